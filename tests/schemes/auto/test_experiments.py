"""An experiment is judged at the point that will be run: on the grid, and along the constraints on the inputs."""

import numpy as np
import pyomo.environ as pyo
import pytest
from designs import all_pairs

import pyomo_ma as ma
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.auto.record import Record

OPTIMA = [(0.2, 0.2, 0.6), (0.7, 0.1, 0.2), (0.3, 0.6, 0.1)]
SUMS = {
    "equality": lambda total: [total == 1],
    "two inequalities": lambda total: [total <= 1, total >= 1],
    "narrow band": lambda total: [pyo.inequality(0.999, total, 1.001)],
}


def quality(x, best):
    return 3 - 4 * sum((x[i] - best[i]) ** 2 for i in range(3))


def blend(rules, step, optimum):
    """Return the history of a blend that starts at the model's optimum, and the share of the gain that is missed."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1), initialize=1 / 3)
    m.y = pyo.Expression(expr=quality(m.x, (0.5, 0.3, 0.2)))
    m.goal = pyo.Objective(expr=m.y, sense=pyo.maximize)
    m.whole = pyo.ConstraintList()
    for rule in SUMS[rules](sum(m.x.values())):
        m.whole.add(rule)
    pyo.TransformationFactory("ma.directional").apply_to(
        m, inputs=m.x, outputs=m.y, resolution={"x": step} if step else None
    )
    campaign = ma.Campaign(m, start={"x[0]": 0.5, "x[1]": 0.3, "x[2]": 0.2}, noise=0.001)
    history = campaign.run(lambda u: {"y": quality(list(u.values()), optimum)}, 15)
    missed = 3 - quality(list(campaign.recommend().values()), optimum)
    return history, missed / (3 - quality((0.5, 0.3, 0.2), optimum))


@pytest.mark.parametrize(("rules", "step", "optimum"), all_pairs(SUMS, [0, 0.05, 0.1], OPTIMA))
def test_a_blend_reaches_its_optimum_however_its_sum_is_written(rules, step, optimum):
    history, missed = blend(rules, step, optimum)
    assert missed < 0.02
    x = history[["x[0]", "x[1]", "x[2]"]].to_numpy()
    assert x.sum(axis=1) == pytest.approx(1, abs=1.001e-3)
    has_moved = np.abs(np.diff(x, axis=0)).max(axis=1) > 1e-4
    assert has_moved[history["status"][1:] == Status.EXPLORING].all()


@pytest.mark.parametrize("trust_region", [None, 1.0])
@pytest.mark.parametrize("start", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("worth", [0.2, -0.2])
def test_a_switch_that_the_model_dislikes_is_tried_and_left_on_if_it_pays(worth, start, trust_region):
    m = pyo.ConcreteModel()
    m.flow, m.fan = pyo.Var(bounds=(0, 1), initialize=start), pyo.Var(bounds=(0, 1), initialize=0)
    m.y = pyo.Expression(expr=1 - (m.flow - 0.5) ** 2 - 0.03 * m.fan)
    m.goal = pyo.Objective(expr=m.y, sense=pyo.maximize)
    pyo.TransformationFactory("ma.directional").apply_to(
        m, inputs=[m.flow, m.fan], outputs=m.y, resolution={"fan": 1}, trust_region=trust_region
    )
    campaign = ma.Campaign(m, start={"flow": start, "fan": 0}, noise={"y": 0.001})
    history = campaign.run(lambda u: {"y": 1 - (u["flow"] - 0.6) ** 2 + worth * u["fan"]}, 15)
    assert campaign.recommend() == pytest.approx({"flow": 0.6, "fan": float(worth > 0)}, abs=0.03)
    assert worth > 0 or 1 <= history["fan"].sum() <= 2


@pytest.mark.parametrize("start", [140, 150, 175])
def test_a_reading_that_is_exactly_on_its_target_is_an_ordinary_result(start):
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(100, 200), initialize=150), pyo.Var(initialize=60)
    m.balance = pyo.Constraint(expr=m.y == 0.4 * m.u)
    m.cost = pyo.Objective(expr=(m.y - 60) ** 2 + 0.001 * m.u)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=m.u, outputs=m.y)
    campaign = ma.Campaign(m, start={"u": start})
    history = campaign.run(lambda inputs: {"y": 60 + 0.5 * (inputs["u"] - start)}, 8)
    assert not history["status"].str.contains("holding the last good point").any()
    assert campaign.recommend()["u"] == pytest.approx(start - 0.002, abs=0.5)


def test_trust_in_experiments_falls_with_each_that_finds_nothing_and_never_exceeds_one():
    assert [Record(made, 0).trust for made in (0, 3, 9)] == [1, 0.5, 0.25]
    assert Record(made=2, found=10).trust == 1


@pytest.mark.parametrize("start", [(4, 0), (3, 1), (0, 4)])
@pytest.mark.parametrize("steps", [5, 8])
def test_pumps_are_traded_along_a_limit_although_one_must_stop_before_another_starts(steps, start):
    def plant(u):
        return {"cost": (u["a"] - 3) ** 2 + 2 * (u["b"] - 4) ** 2, "power": 1.05 * u["a"] + u["b"]}

    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, steps), initialize=1), pyo.Var(bounds=(0, steps), initialize=1)
    m.cost = pyo.Expression(expr=(m.a - 3.3) ** 2 + 2 * (m.b - 3.8) ** 2)
    m.power = pyo.Expression(expr=m.a + m.b)
    m.supply = pyo.Constraint(expr=m.power <= 4.5)
    m.goal = pyo.Objective(expr=m.cost)
    pyo.TransformationFactory("ma.directional").apply_to(
        m, inputs=[m.a, m.b], outputs=[m.cost, m.power], resolution={"a": 1, "b": 1}, trust_region=1.2 / steps
    )
    history = ma.Campaign(m, start=dict(zip("ab", start)), noise=0.001).run(plant, 16)

    grid = [{"a": a, "b": b} for a in range(steps + 1) for b in range(steps + 1)]
    best = min((u for u in grid if plant(u)["power"] <= 4.5), key=lambda u: plant(u)["cost"])
    assert history[["a", "b"]].tail(4).to_dict("records") == 4 * [best]
    assert (history["power"] <= 4.5).all()
    assert (history[["a", "b"]].diff().abs().sum(axis=1) <= 1).all()
