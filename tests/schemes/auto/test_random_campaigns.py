"""Properties of the whole loop, on random small plants whose readings are wild, missing or exact at random."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ma as ma

RUNS = 10
RADIUS = 0.3
WILD = (-9999.0, 0.0, 1e20, -1e200, 1e-300)


@dataclass
class RandomCase:
    """Inputs x between 0 and 1, a disturbance d, and quadratic outputs y. The user sees them in other units."""

    seed: int
    other_units: bool = False

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.n, self.m = n, m = rng.integers(1, 4, size=2)
        self.slopes, self.bends = rng.normal(size=(m, n + 1)), rng.normal(size=(m, n))
        self.errors = rng.choice([0.0, 0.3]) * rng.normal(size=(m, n + 1))
        self.has_sum = n > 1 and rng.random() < 0.3
        self.step = rng.choice([0.0, 0.0, 0.05])
        self.start = np.array([0.3, 0.7] if n == 2 else [0.3, 0.3, 0.4][:n])
        self.target = float(self.outputs(self.start, 0.5, 1.0)[0] + rng.choice([0.0, 0.5]))
        self.bounds = self.outputs(self.start, 0.5, 1.0) + rng.uniform(-0.05, 0.4, size=m)
        self.is_strict, self.is_disturbed = rng.random(2) < 0.4
        self.noise, self.is_told = rng.choice([0.0, 0.003]), rng.random() < 0.5
        # Powers of two change no rounding, so any difference in the trials comes from a tolerance that has units.
        self.x_unit = 2.0 ** (rng.integers(-10, 10, size=n) * self.other_units)
        self.y_unit = 2.0 ** (rng.integers(-10, 10, size=m) * self.other_units)
        self.cost_unit = 2.0 ** (rng.integers(-10, 10) * self.other_units)

    def outputs(self, x, d, wrong):
        slopes = self.slopes + wrong * self.errors
        terms = [
            [slopes[i, j] * x[j] + self.bends[i, j] * x[j] ** 2 / 2 for j in range(self.n)]
            for i in range(self.m)
        ]
        return np.array([3 + sum(row) + 0.3 * slopes[i, -1] * d for i, row in enumerate(terms)])

    def campaign(self, scheme):
        m = pyo.ConcreteModel()
        m.u = pyo.Var(range(self.n), bounds=lambda m, j: (0, self.x_unit[j]))
        m.d = pyo.Param(initialize=0.5, mutable=True)
        m.y = pyo.Var(range(self.m), initialize=lambda m, i: 3 * self.y_unit[i])
        x = [m.u[j] / self.x_unit[j] for j in range(self.n)]
        y = [m.y[i] / self.y_unit[i] for i in range(self.m)]
        m.balance = pyo.Constraint(range(self.m), rule=lambda m, i: y[i] == self.outputs(x, m.d, 0.0)[i])
        m.limit = pyo.Constraint(
            range(1, self.m), rule=lambda m, i: m.y[i] <= self.bounds[i] * self.y_unit[i]
        )
        m.cost = pyo.Objective(
            expr=self.cost_unit * ((y[0] - self.target) ** 2 + sum((v - 0.6) ** 2 for v in x))
        )
        if self.has_sum:
            m.whole = pyo.Constraint(expr=sum(x) == 1)
        for j in range(self.n):
            m.u[j] = self.start[j] * self.x_unit[j]
        pyo.TransformationFactory("ma.directional").apply_to(
            m,
            inputs=m.u,
            outputs=m.y,
            disturbances=[(m.d, 0, 1)],
            trust_region=RADIUS,
            resolution=[(m.u[j], self.step * self.x_unit[j]) for j in range(self.n) if self.step],
            overshoot={"limit[1]": 0} if self.is_strict and self.m > 1 else None,
        )
        noise = {f"y[{i}]": self.noise * self.y_unit[i] for i in range(self.m)} if self.is_told else None
        return ma.Campaign(m, scheme, start={u.name: u.value for u in m.u.values()}, noise=noise)

    def operate(self, scheme=None, mishaps=0.3):
        """Return the campaign, and the x and d of each of its trials."""
        campaign, rng = self.campaign(scheme), np.random.default_rng(self.seed)
        visited, d = [], 0.5
        for _ in range(RUNS):
            d = rng.choice([d, d, d + 1e-9, rng.random()]) if self.is_disturbed else d
            trial = campaign.ask(disturbances={"d": d})
            x = np.array(list(trial.inputs.values())) / self.x_unit
            visited.append([*x, d])
            y = list((self.outputs(x, d, 1.0) + self.noise * rng.normal(size=self.m)) * self.y_unit)
            i, mishap = rng.integers(self.m), rng.integers(5) if rng.random() < mishaps else None
            readings = [None, rng.choice(WILD) * self.y_unit[i], 1.3 * y[i], self.target * self.y_unit[i]]
            if mishap == len(readings):
                campaign.fail(trial, "tripped")
                continue
            y[i] = y[i] if mishap is None else readings[mishap]
            campaign.tell(trial, {f"y[{k}]": value for k, value in enumerate(y)})
        return campaign, np.array(visited)


def check_promises(case, scheme):
    campaign, visited = case.operate(scheme)
    x, d, history = visited[:, :-1], visited[:, -1], campaign.history
    statuses = history["status"].fillna("")
    assert not statuses.str.contains("raised an error").any()
    assert ((x >= 0) & (x <= 1)).all()
    if case.has_sum:
        assert x.sum(axis=1) == pytest.approx(1, abs=1e-9)
    if case.step:
        assert x / case.step == pytest.approx(np.round(x / case.step), abs=1e-9)
    for k, center in enumerate(history["center"]):
        if center > 0 and np.linalg.norm(x[k] - x[int(center) - 1]) > RADIUS * (1 + 1e-9):
            assert statuses[k].startswith("forced") and abs(d[k] - d[int(center) - 1]) > 1e-6
    campaign.recommend()
    return statuses


@pytest.mark.parametrize("seed", range(30))
def test_the_default_never_fails_and_keeps_the_guards_promise(seed):
    assert not check_promises(RandomCase(seed), None).str.contains("solve failed").any()


@pytest.mark.parametrize("seed", range(100, 110))
def test_a_scheme_with_probes_keeps_that_promise_too(seed):
    check_promises(RandomCase(seed), ma.ModifierAdaptation())


@pytest.mark.parametrize("seed", range(200, 212))
def test_the_trials_are_the_same_in_other_units(seed):
    plain, other = (RandomCase(seed, other_units).operate(mishaps=0.2)[1] for other_units in (False, True))
    assert other == pytest.approx(plain, abs=1e-3)
