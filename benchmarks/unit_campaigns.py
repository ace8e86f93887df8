"""Draw the plants of a family of process units, and run one campaign on such a plant.

`scoreboard.py units` counts the campaigns that go wrong. The names `u`, `p` and `y` are as in `process_units.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from process_units import Family
from scipy.optimize import minimize

import pyomo_ma as ma

# Drawing a plant.
MOST_DRAWS = 500  # this ends the search in a family that has no acceptable plant
START_MARGIN = 0.03  # in scales of a limit: the first run must be safe beyond doubt
LEAST_GAIN = 20  # in standard deviations of the measured cost, so that a gap of 0.1 can be told from noise

# Finding a plant's optimum.
DESCENT_STEP = 0.06  # in ranges: short steps keep the search in the valley where it starts
MOST_DESCENT_STEPS = 25  # enough to cross every range one and a half times
DESCENT_ENDS = 1e-5  # in ranges: after a step as short as this, the cost no longer changes visibly
SOLVER_TOLERANCE = 1e-12  # of the start's cost, of which the possible gain may be under a hundredth
ROUNDING_EXCESS = 1e-4  # in scales of a limit: an optimum that lies further outside is a failed search

# Declaring a parameter as uncertain.
RANGE_WIDENING = 1.3  # an engineer's range is somewhat wider than the largest true error
WIDEST_RANGE = 0.9  # of the nominal value on each side, which keeps the parameter positive

# A campaign.
RUNS = 30  # with four inputs at most, the last ten runs should all be at the optimum
WILD_RUNS = (2, 3, 4, 5, 6)  # so early that there are few other runs to contradict a wild reading
WILD_FACTORS = (0.8, 1.25)  # these errors are far beyond the noise, but could pass for the model's
TRIPS_AT = 0.7  # of the way to the optimum, so that the plant is drawn on toward its trip
MISSING_VALUE_CODE = -9999.0  # what many data historians record for a failed sensor


@dataclass(frozen=True)
class Plant:
    """One member of a family, with its true parameters, its start and the optimum downhill from that start."""

    family: Family
    truth: Mapping[str, float]
    start: Mapping[str, float]
    start_cost: float
    optimum: Mapping[str, float]
    optimal_cost: float


def draw_plant(family, number):
    """Return the family's plant of that number, which is the first draw with a safe start and enough to gain."""
    rng = np.random.default_rng([number, sum(family.name.encode())])
    for _ in range(MOST_DRAWS):
        truth = {name: rng.uniform(known.low, known.high) for name, known in family.parameters.items()}
        start = family.draw_start(family, truth, rng)
        start_cost, excesses = family.assess(start, truth)
        if not excesses.max() < -START_MARGIN:
            continue
        optimum = descend(family, truth, start)
        optimal_cost, excesses = family.assess(optimum, truth)
        is_worthwhile = start_cost - optimal_cost > LEAST_GAIN * cost_noise(family, truth, start)
        if is_worthwhile and excesses.max() < ROUNDING_EXCESS:
            return Plant(family, truth, start, start_cost, optimum, optimal_cost)
    raise ValueError(f"None of {MOST_DRAWS} draws of {family.name} has a safe start with enough to gain.")


def cost_noise(family, p, u):
    """Return the standard deviation that the outputs' noise gives the measured cost, to first order."""
    y = family.simulate(u, p)
    disturbed = [{**y, name: y[name] + deviation} for name, deviation in family.noise.items()]
    return np.linalg.norm([family.cost(u, outputs) - family.cost(u, y) for outputs in disturbed])


def descend(family, p, start):
    """Return the set points of the local optimum that short downhill steps reach from the start."""
    low, high = family.box()
    cost_scale = abs(family.assess(start, p)[0])

    def inputs_at(position):
        return family.named(low + position * (high - low))

    def cost(position):
        return family.assess(inputs_at(position), p)[0] / cost_scale

    def margins(position):
        u = inputs_at(position)
        return np.append(-family.assess(u, p)[1], family.input_margins(u))

    def surplus(position):
        return sum(inputs_at(position).values()) - family.total

    constraints = [{"type": "ineq", "fun": margins}]
    if family.total:
        constraints.append({"type": "eq", "fun": surplus})
    position = (np.array([start[name] for name in family.bounds]) - low) / (high - low)
    for _ in range(MOST_DESCENT_STEPS):
        nearby = list(zip(np.maximum(position - DESCENT_STEP, 0), np.minimum(position + DESCENT_STEP, 1)))
        best = minimize(
            cost, position, method="SLSQP", bounds=nearby, constraints=constraints, tol=SOLVER_TOLERANCE
        )
        if np.abs(best.x - position).max() < DESCENT_ENDS:
            break
        position = best.x
    return inputs_at(position)


def build_model(plant):
    """Return the family's Pyomo model, initialized at the plant's start. It knows nothing else of the plant."""
    family, model = plant.family, pyo.ConcreteModel()
    for name, bounds in family.bounds.items():
        model.add_component(name, pyo.Var(bounds=bounds, initialize=plant.start[name]))
    u = {name: model.component(name) for name in family.bounds}

    nominal = {name: known.nominal for name, known in family.parameters.items() if known.nominal}
    model.p = pyo.Param(list(nominal), initialize=nominal, mutable=True)
    p = {name: model.p[name] if name in nominal else 0 for name in family.parameters}

    for name, expression in family.formulate(model, u, p).items():
        model.add_component(name, pyo.Expression(expr=expression))
    y = {name: model.component(name) for name in family.noise}

    model.limit = pyo.Constraint(list(family.limits))
    for name, limit in family.limits.items():
        model.limit[name] = y[name] >= limit.bound if limit.is_lower else y[name] <= limit.bound
    model.input_rules = pyo.ConstraintList()
    for margin in family.input_margins(u):
        model.input_rules.add(margin >= 0)
    if family.total:
        model.input_rules.add(sum(u.values()) == family.total)
    model.cost = pyo.Objective(expr=family.cost(u, y))
    return model


def uncertain_parameters(family, model):
    """Return the `uncertain` option that declares each of the model's parameters, centred on its nominal value."""
    declared = []
    for name, parameter in model.p.items():
        known = family.parameters[name]
        largest_error = max(abs(known.low - known.nominal), abs(known.high - known.nominal))
        half_width = min(RANGE_WIDENING * largest_error, WIDEST_RANGE * known.nominal)
        declared.append((parameter, known.nominal - half_width, known.nominal + half_width))
    return declared


# Campaigns.


@dataclass(frozen=True)
class Setting:
    """The circumstances of a campaign.

    Attributes:
        loudness: The noise, as a multiple of the family's.
        gives_noise: Whether the campaign is told the noise.
        has_wild_reading: Whether one early reading of one output is grossly wrong.
        declares_parameters: Whether the model's parameters are declared as `uncertain`.
        is_strict: Whether every limit has an `overshoot` of 0.
        trips: Whether the plant trips part of the way to its optimum, in the input that has to move most.
        trust_region: The option of that name.
    """

    loudness: float = 1
    gives_noise: bool = True
    has_wild_reading: bool = False
    declares_parameters: bool = False
    is_strict: bool = False
    trips: bool = False
    trust_region: float | None = 0.25


SETTINGS = {
    "plain": Setting(),
    "loud": Setting(loudness=5, gives_noise=False),
    "wild": Setting(has_wild_reading=True),
    "declared": Setting(declares_parameters=True),
    "strict": Setting(declares_parameters=True, is_strict=True),
}


def with_wild_reading(readings, seed):
    """Return the readings with one of them spoiled. Successive seeds take the outputs and the errors in turn."""
    name = list(readings)[seed % len(readings)]
    wild_values = [*(factor * readings[name] for factor in WILD_FACTORS), MISSING_VALUE_CODE]
    return {**readings, name: wild_values[seed % len(wild_values)]}


def is_tripped(plant, u):
    """Return whether the input that has to move most, in ranges, has gone beyond its trip."""
    moves = {
        name: (plant.optimum[name] - plant.start[name]) / (high - low)
        for name, (low, high) in plant.family.bounds.items()
    }
    name = max(moves, key=lambda name: abs(moves[name]))
    return (u[name] - plant.start[name]) / (plant.optimum[name] - plant.start[name]) > TRIPS_AT


def operate(plant, setting, seed, scheme=None):
    """Run one campaign on a plant, and judge each run by the plant's noise-free outputs.

    Args:
        plant: The result of `draw_plant`.
        setting: One of the values in `SETTINGS`.
        seed: The seed of the noise and of the scheme. It also chooses the wild reading.
        scheme: A scheme object, or None for the default scheme.

    Returns:
        Two arrays with one entry for each run. The first is the gap, which is the share of the possible gain that the
        run misses. The second is the largest excess over a limit, in that limit's scale. A run that trips has
        a gap of 1 and an excess of NaN.
    """
    family, model = plant.family, build_model(plant)
    options = {
        "inputs": list(family.bounds),
        "outputs": list(family.noise),
        "trust_region": setting.trust_region,
    }
    if setting.declares_parameters:
        options["uncertain"] = uncertain_parameters(family, model)
    if setting.is_strict:
        options["overshoot"] = {"limit": 0}
    pyo.TransformationFactory("ma.directional").apply_to(model, **options)
    noise = {name: setting.loudness * deviation for name, deviation in family.noise.items()}
    given_noise = noise if setting.gives_noise else None
    campaign = ma.Campaign(model, scheme=scheme, start=plant.start, noise=given_noise, seed=seed)

    rng = np.random.default_rng(seed)
    gaps, largest_excesses = [], []
    for run in range(1, RUNS + 1):
        trial = campaign.ask()
        if "raised an error" in str(trial.explanation):
            raise RuntimeError(str(trial.explanation))
        if setting.trips and is_tripped(plant, trial.inputs):
            campaign.fail(trial, "tripped")
            gaps.append(1.0)
            largest_excesses.append(np.nan)
            continue
        cost, excesses = family.assess(trial.inputs, plant.truth)
        gaps.append(max(cost - plant.optimal_cost, 0) / (plant.start_cost - plant.optimal_cost))
        largest_excesses.append(excesses.max())

        exact = family.simulate(trial.inputs, plant.truth)
        readings = {name: float(exact[name]) + noise[name] * rng.standard_normal() for name in noise}
        if setting.has_wild_reading and run == WILD_RUNS[seed % len(WILD_RUNS)]:
            readings = with_wild_reading(readings, seed)
        campaign.tell(trial, readings)
    return np.array(gaps), np.array(largest_excesses)
