"""Eight families of textbook process units. Each has one wrong model and any number of plants.

A plant is drawn by its number. Its parameters differ from the model's, and it has at least one effect that the model
lacks. It starts inside its limits, at a point from which much more than the noise can be gained. `unit_campaigns.py`
draws the plants and runs campaigns on them.

In this file `u` maps the names of the inputs to their values, `p` does so for the parameters and `y` for the outputs.
An equation that takes `lib` serves the plant with `numpy` and the model with `pyomo.environ`. The coefficients in the
equations are not those of any real unit. They are chosen to give each family the difficulty that its docstring names.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import brentq

START_SCATTER = 0.08  # in ranges of the inputs, so that the plants of a family do not share one start


@dataclass(frozen=True)
class Parameter:
    """A parameter has the value `nominal` in the model, and is uniform from `low` to `high` among the plants.

    A nominal value of 0 marks an effect that the model lacks altogether.
    """

    nominal: float
    low: float
    high: float


@dataclass(frozen=True)
class Limit:
    """An output must stay below `bound`, or above it if `is_lower`. An excess is measured in units of `scale`."""

    bound: float
    scale: float
    is_lower: bool = False

    def excess(self, value):
        """Return by how many scales the value lies outside the limit. Inside it, the result is negative."""
        outside = self.bound - value if self.is_lower else value - self.bound
        return outside / self.scale


@dataclass(frozen=True)
class Family:
    """The equations and numbers that the plants of one kind share.

    Attributes:
        name: The family's name. It also seeds the draws, so another name gives other plants.
        bounds: The lowest and highest value of each input.
        parameters: The model's value and the plants' range of each parameter.
        noise: The standard deviation of each measured output.
        limits: The limit on each output that has one.
        cost: The function of `(u, y)` to minimize.
        simulate: A function of `(u, p)` that returns the outputs as numbers.
        formulate: A function of `(model, u, p)` that returns the outputs as Pyomo expressions, after it has added
            any states and balances to the model.
        draw_start: A function of `(family, p, rng)` that returns the first set points of a plant.
        input_margins: A function of `u` that returns the quantities which must not be negative.
        total: The value to which the inputs must add up, if they are shares of a whole.
    """

    name: str
    bounds: Mapping[str, tuple[float, float]]
    parameters: Mapping[str, Parameter]
    noise: Mapping[str, float]
    limits: Mapping[str, Limit]
    cost: Callable
    simulate: Callable
    formulate: Callable
    draw_start: Callable
    input_margins: Callable = lambda u: []
    total: float | None = None

    def box(self):
        """Return the inputs' lower bounds and their upper bounds as two arrays."""
        return np.transpose(list(self.bounds.values()))

    def named(self, values):
        """Return an array of the inputs as a dict by their names."""
        return {name: float(value) for name, value in zip(self.bounds, values)}

    def assess(self, u, p):
        """Return the noise-free cost, and an array with the excess over each limit."""
        y = self.simulate(u, p)
        excesses = [limit.excess(y[name]) for name, limit in self.limits.items()]
        return self.cost(u, y), np.array(excesses)


def explicit(outputs):
    """Return the `simulate` and `formulate` of a family whose outputs are a formula `outputs(u, p, lib)`."""
    return {"simulate": partial(outputs, lib=np), "formulate": lambda model, u, p: outputs(u, p, pyo)}


def start_near(usual, family, p, rng):
    """Draw set points around the `usual` ones, within the bounds and with the family's total."""
    low, high = family.box()
    scatter = START_SCATTER * (high - low) * rng.uniform(-1, 1, len(usual))
    start = np.clip(np.array(usual) + scatter, low, high)
    if family.total:
        start = start * (family.total / start.sum())
    return family.named(start)


def values_of(components):
    """Return the present numbers in a dict of Pyomo variables or parameters."""
    return {name: pyo.value(component) for name, component in components.items()}


# The hot reactor.

REACTOR_TEMPERATURES = (290, 450)  # in K: the heat balance changes sign between these at any set points
TEMPERATURE_TOLERANCE = 1e-13  # in K: the search for the optimum takes finite differences of the solution


def reactor_production(u, p, temperature, lib):
    """Return the rate at which a stirred tank makes its product by a first-order reaction."""
    rate = p["rate"] * lib.exp(-p["energy"] * (1 / temperature - 1 / 340))
    return u["flow"] * u["strength"] * rate / (u["flow"] + rate)


def reactor_heat_balance(u, p, temperature, lib):
    """Return the net heat that the tank gains. Only the plant's jacket works better at a higher flow."""
    from_feed = u["flow"] * (320 - temperature)
    from_reaction = 90 * reactor_production(u, p, temperature, lib)
    to_jacket = p["jacket"] * (u["flow"] / 0.8) ** p["film"] * (temperature - u["coolant"])
    return from_feed + from_reaction - to_jacket


def simulate_reactor(u, p):
    """Solve the heat balance, and return the temperature and the production."""
    balance = partial(reactor_heat_balance, u, p, lib=np)
    temperature = brentq(balance, *REACTOR_TEMPERATURES, xtol=TEMPERATURE_TOLERANCE)
    return {"T": temperature, "made": reactor_production(u, p, temperature, np)}


def formulate_reactor(model, u, p):
    """Add the temperature and the heat balance to the model, solved at the present set points."""
    balance = partial(reactor_heat_balance, values_of(u), values_of(p), lib=np)
    model.temperature = pyo.Var(initialize=brentq(balance, *REACTOR_TEMPERATURES))
    model.heat_balance = pyo.Constraint(expr=reactor_heat_balance(u, p, model.temperature, pyo) == 0)
    return {"T": model.temperature, "made": reactor_production(u, p, model.temperature, pyo)}


def reactor_cost(u, y):
    """Return feed, pumping and cooling less sales. Below the temperature limit this cost is not convex."""
    feed = 4 * u["flow"] * u["strength"]
    cooling = 0.03 * (335 - u["coolant"])
    return feed + u["flow"] ** 2 + cooling - 10 * y["made"]


HOT_REACTOR = Family(
    name="HotReactor",
    bounds={"flow": (0.3, 1.5), "coolant": (300, 335), "strength": (0.5, 1.5)},
    parameters={
        "rate": Parameter(0.85, 0.7, 1.2),
        "energy": Parameter(6000, 5500, 7800),
        "jacket": Parameter(2.3, 1.9, 2.6),
        "film": Parameter(0, 0, 0.2),
    },
    noise={"T": 0.1, "made": 0.001},
    limits={"T": Limit(352, scale=32)},
    cost=reactor_cost,
    simulate=simulate_reactor,
    formulate=formulate_reactor,
    draw_start=partial(start_near, (0.6, 314, 0.85)),
)


# The boiler.


def boiler_outputs(u, p, lib):
    """Return a boiler's efficiency and emissions. The carbon monoxide has a sharp knee close to the optimum.

    Excess air carries heat up the stack, and too little of it leaves carbon monoxide. Recirculated flue gas cools the
    flame and so makes less NOx. Only in the plant does it also hinder the combustion.
    """
    excess_air = u["air"] - 1
    useful_air = excess_air - p["quench"] * u["recirculation"] + p["spray"] * (u["atomizing"] - 1)
    monoxide = 10 + 1500 * lib.exp(-useful_air / p["knee"])
    stack_loss = p["stack"] * (excess_air + 0.3 * u["recirculation"])
    oxides = p["flame"] * (u["air"] - 0.9) ** 0.3 * lib.exp(-4 * u["recirculation"])
    return {"efficiency": 94 - stack_loss - 0.002 * monoxide, "CO": monoxide, "NOx": oxides}


def boiler_cost(u, y):
    """Return the fan's power and the atomizing steam less the efficiency, all in points of efficiency."""
    return 8 * u["recirculation"] ** 2 + 0.4 * u["atomizing"] ** 2 - y["efficiency"]


BOILER = Family(
    name="Boiler",
    bounds={"air": (1.02, 1.4), "recirculation": (0, 0.25), "atomizing": (0.5, 1.5)},
    parameters={
        "knee": Parameter(0.03, 0.022, 0.045),
        "stack": Parameter(38, 30, 48),
        "flame": Parameter(150, 115, 170),
        "quench": Parameter(0, 0, 0.25),
        "spray": Parameter(0.02, 0, 0.05),
    },
    noise={"efficiency": 0.03, "CO": 1.0, "NOx": 0.4},
    limits={"CO": Limit(100, scale=100), "NOx": Limit(80, scale=80)},
    cost=boiler_cost,
    draw_start=partial(start_near, (1.28, 0.16, 1.1)),
    **explicit(boiler_outputs),
)


# The petrol blender.

VAPOUR_PRESSURES = {"naphtha": 11, "cracked": 6, "reformate": 3, "butane": 52}  # in psi
COMPONENT_PRICES = {"naphtha": 62, "cracked": 84, "reformate": 98, "butane": 40}  # per barrel


def blender_outputs(u, p, lib):
    """Return the octane number, vapour pressure and sulphur of a blend.

    In the model all three are linear in the shares, so it always recommends a vertex. In the plant the components
    interact in the octane number, and the vapour pressure blends by a power law.
    """
    naphtha, cracked, reformate = u["naphtha"], u["cracked"], u["reformate"]
    linear_octane = p["low"] * naphtha + p["middle"] * cracked + p["high"] * reformate + 93 * u["butane"]
    interaction = p["synergy"] * (naphtha * cracked - 0.7 * naphtha * reformate)
    exponent = 1 + p["index"]
    blending_index = sum(u[name] * pressure**exponent for name, pressure in VAPOUR_PRESSURES.items())
    return {
        "octane": linear_octane + interaction,
        "vapour": blending_index ** (1 / exponent),
        "S": 3 * naphtha + p["sulphur"] * cracked + reformate,
    }


def blender_cost(u, y):
    """Return the price of the components in one barrel of the blend."""
    return sum(u[name] * price for name, price in COMPONENT_PRICES.items())


BLENDER = Family(
    name="Blender",
    bounds={"naphtha": (0, 0.5), "cracked": (0, 0.7), "reformate": (0, 0.7), "butane": (0, 0.15)},
    parameters={
        "low": Parameter(70, 66, 74),
        "middle": Parameter(92, 90, 94),
        "high": Parameter(100, 97, 102),
        "synergy": Parameter(0, -8, 12),
        "index": Parameter(0, 0.1, 0.3),
        "sulphur": Parameter(20, 15, 26),
    },
    noise={"octane": 0.04, "vapour": 0.03, "S": 0.06},
    limits={
        "octane": Limit(91, scale=10, is_lower=True),
        "vapour": Limit(9, scale=9),
        "S": Limit(10, scale=10),
    },
    cost=blender_cost,
    draw_start=partial(start_near, (0.08, 0.3, 0.59, 0.03)),
    total=1,
    **explicit(blender_outputs),
)


# The heat exchangers.

COLD_INLET = 120  # in degrees Celsius
HOT_SIDES = (240, 200, 215, 185)  # in degrees Celsius, one for each branch
BRANCHES = range(len(HOT_SIDES))


def exchanger_outputs(u, p, lib):
    """Return the temperature after four parallel exchangers are mixed again, and that of the hottest branch.

    The model takes the branches to be equally fouled, and their heat transfer to be independent of the flow. The mixed
    temperature depends only weakly on the split, so the noise easily hides the way to the optimum.
    """
    shares = [u[f"s{i}"] for i in BRANCHES]
    outlets = []
    for i, (share, hot) in enumerate(zip(shares, HOT_SIDES)):
        film_factor = (len(shares) * share) ** p["film"]
        approach = (hot - COLD_INLET) * lib.exp(-p[f"UA{i}"] * film_factor / share)
        outlets.append(hot - approach)
    mixed = sum(share * outlet for share, outlet in zip(shares, outlets))
    return {"mixed": mixed, "first": outlets[0]}


EXCHANGERS = Family(
    name="Exchangers",
    bounds={f"s{i}": (0.08, 0.55) for i in BRANCHES},
    parameters={**{f"UA{i}": Parameter(0.4, 0.15, 0.7) for i in BRANCHES}, "film": Parameter(0, 0.2, 0.6)},
    noise={"mixed": 0.04, "first": 0.1},
    limits={"first": Limit(215, scale=60)},
    cost=lambda u, y: -y["mixed"],
    draw_start=partial(start_near, (0.25, 0.25, 0.25, 0.25)),
    total=1,
    **explicit(exchanger_outputs),
)


# The fuel cell.

CELLS = 6  # in series in the stack
LEAST_FUEL_LEFT = 1e-3  # a plant that leaks can run out of fuel, and its voltage must then stay finite
HIGHEST_UTILIZATION = 0.92  # the operators' rule against starving the cells, which ignores any leak


def fuel_cell_outputs(u, p, lib):
    """Return a cell's voltage and the stack's power and temperature.

    The voltage falls with the logarithm of the unused fuel, so it has a cliff. Only the plant leaks fuel, which brings
    that cliff closer than the model expects.
    """
    fuel_left = 1 - (u["current"] / u["fuel"] + p["leak"])
    if lib is np:
        fuel_left = np.maximum(fuel_left, LEAST_FUEL_LEFT)
    ohmic_loss = p["resistance"] * u["current"] * (1 + p["cooling"] * u["air"])
    volts = p["open"] - ohmic_loss + p["starving"] * lib.log(fuel_left)
    warming = 50 * (1.25 - volts) * u["current"] / (u["air"] + 0.5)
    return {"volts": volts, "watts": CELLS * volts * u["current"], "heat": 650 + warming}


def fuel_cell_cost(u, y):
    """Return the negative of the efficiency, after the blower has taken its power."""
    net_power = y["watts"] - 0.08 * u["air"] ** 3
    return -net_power / (7.5 * u["fuel"])


FUEL_CELL = Family(
    name="FuelCell",
    bounds={"current": (10, 32), "fuel": (14, 50), "air": (2, 7)},
    parameters={
        "open": Parameter(1.0, 0.96, 1.03),
        "resistance": Parameter(0.007, 0.006, 0.009),
        "starving": Parameter(0.02, 0.02, 0.06),
        "cooling": Parameter(0.03, 0.01, 0.06),
        "leak": Parameter(0, 0, 0.07),
    },
    noise={"volts": 0.0007, "watts": 0.15, "heat": 0.5},
    limits={
        "volts": Limit(0.72, scale=0.3, is_lower=True),
        "watts": Limit(90, scale=90, is_lower=True),
        "heat": Limit(800, scale=150),
    },
    cost=fuel_cell_cost,
    draw_start=partial(start_near, (22, 42, 4.8)),
    input_margins=lambda u: [HIGHEST_UTILIZATION * u["fuel"] - u["current"]],
    **explicit(fuel_cell_outputs),
)


# The absorber.


def absorber_outputs(u, p, lib):
    """Return the per cent of carbon dioxide that escapes an amine absorber, and the lean solvent's loading.

    More solvent and more steam both lower the slip, so the optimum has to be found along a curved limit. Only the
    plant has a temperature bulge, which hinders the absorption when there is little solvent.
    """
    stripping_steam = u["steam"] - p["sensible"] * u["solvent"]
    lean = 0.08 + 0.42 * lib.exp(-p["stripping"] * stripping_steam / u["solvent"])
    capacity = u["solvent"] * (0.5 - lean)
    hindrance = 1 + p["bulge"] / u["solvent"]
    slip = 100 * lib.exp(-p["units"] * capacity**2 / (0.45 + capacity**2) / hindrance)
    return {"slip": slip, "lean": lean}


def absorber_cost(u, y):
    """Return the steam, the pumping and a charge on the emission, all in units of steam."""
    return u["steam"] + 0.02 * u["solvent"] ** 2 + 0.02 * y["slip"]


ABSORBER = Family(
    name="Absorber",
    bounds={"solvent": (2, 7), "steam": (2.5, 6)},
    parameters={
        "units": Parameter(3.6, 3.1, 4.4),
        "stripping": Parameter(1.5, 1.2, 2.1),
        "sensible": Parameter(0.25, 0.15, 0.32),
        "bulge": Parameter(0, 0, 0.5),
    },
    noise={"slip": 0.06, "lean": 0.001},
    limits={"slip": Limit(10, scale=10)},
    cost=absorber_cost,
    draw_start=partial(start_near, (5.4, 5.4)),
    **explicit(absorber_outputs),
)


# The distillation column. Flows are per unit of liquid feed, and compositions are fractions of the light component.

CONDENSER = 40  # the stages count upward from the reboiler, which is stage 0
FEED_STAGE = 20  # in the middle, since both products are about equally pure
PUREST_BOTTOMS = 1e-9  # the lower end of the bracket, which no allowed boil-up reaches
COMPOSITION_TOLERANCE = 1e-15  # an error in the bottoms grows with each stage on the way up
ALLOWED_DISTILLATE = (0.3, 0.7)  # the operators' rule for a column that is run by its reflux
# The search for the optimum may break that rule on its way, but the column must keep both its products.
SIMULATED_DISTILLATE = (0.2, 0.8)


def equilibrium(volatility, liquid):
    """Return the composition of the vapour over a liquid, at a constant relative volatility."""
    return volatility * liquid / (1 + (volatility - 1) * liquid)


def column_profile(distillate, boil_up, p):
    """Return the liquid's composition on each stage. Only the plant loses volatility as it approaches flooding."""
    volatility = p["alpha"] - p["flooding"] * np.exp((boil_up - 4.3) / 0.3)

    def profile_above(bottoms):
        """Find each stage's liquid from a balance around all the stages below it."""
        liquids = [bottoms]
        for stage in range(1, CONDENSER):
            is_above_feed = stage > FEED_STAGE
            leaving = boil_up * equilibrium(volatility, liquids[-1]) + (1 - distillate) * bottoms
            fed = p["z"] if is_above_feed else 0
            liquid_flow = boil_up - distillate + (0 if is_above_feed else 1)
            liquids.append(min(max((leaving - fed) / liquid_flow, 0), 1))
        return [*liquids, equilibrium(volatility, liquids[-1])]

    def overall_balance(bottoms):
        return distillate * profile_above(bottoms)[CONDENSER] + (1 - distillate) * bottoms - p["z"]

    return profile_above(brentq(overall_balance, PUREST_BOTTOMS, p["z"], xtol=COMPOSITION_TOLERANCE))


def impurities(liquids):
    """Return the fraction of the wrong component in each product."""
    return {"top": 1 - liquids[CONDENSER], "bottom": liquids[0]}


def formulate_column(distillate_of, profile_of, model, u, p):
    """Add each stage's composition and balance to the model, solved at the present set points."""
    profile = profile_of(values_of(u), values_of(p))
    model.x = pyo.Var(range(CONDENSER + 1), bounds=(0, 1), initialize=lambda _, stage: float(profile[stage]))
    liquids = list(model.x.values())
    vapours = [equilibrium(p["alpha"], liquid) for liquid in liquids]
    distillate, boil_up = distillate_of(u), u["V"]

    def liquid_leaving(stage):
        flow = boil_up - distillate + int(stage <= FEED_STAGE) if stage else 1 - distillate
        return flow * liquids[stage]

    model.stages = pyo.ConstraintList()
    for stage in range(CONDENSER):
        by_liquid = liquid_leaving(stage + 1) - liquid_leaving(stage)
        by_vapour = boil_up * (vapours[stage - 1] - vapours[stage]) if stage else -boil_up * vapours[0]
        by_feed = p["z"] if stage == FEED_STAGE else 0
        model.stages.add(by_liquid + by_vapour + by_feed == 0)
    model.stages.add(vapours[CONDENSER - 1] == liquids[CONDENSER])
    return impurities(liquids)


def column_family(name, bounds, distillate_of, profile_of, inputs_for, input_margins=lambda u: []):
    """Return the high-purity column, operated by the boil-up `V` and one other input.

    Args:
        name: The family's name.
        bounds: The lowest and highest value of the two inputs.
        distillate_of: A function of `u` that returns the distillate flow.
        profile_of: A function of `(u, p)` that returns the stages' compositions.
        inputs_for: A function of the distillate flow and the boil-up that returns `u`.
        input_margins: A function of `u` that returns the quantities which must not be negative.
    """

    def draw_start(family, p, rng):
        """Both products are pure only if the distillate is about the light component's feed."""
        distillate = p["z"] - rng.uniform(0, 0.006)
        return inputs_for(distillate, rng.uniform(3.7, 4.1))

    return Family(
        name=name,
        bounds=bounds,
        parameters={
            "alpha": Parameter(1.53, 1.47, 1.56),
            "z": Parameter(0.5, 0.485, 0.515),
            "flooding": Parameter(0, 0, 0.04),
        },
        noise={"top": 1e-4, "bottom": 2e-4},
        limits={"top": Limit(0.01, scale=0.01), "bottom": Limit(0.02, scale=0.02)},
        cost=lambda u, y: 0.06 * u["V"] - distillate_of(u),
        simulate=lambda u, p: impurities(profile_of(u, p)),
        formulate=partial(formulate_column, distillate_of, profile_of),
        draw_start=draw_start,
        input_margins=input_margins,
    )


def profile_by_reflux(u, p):
    """Return the stages' compositions at a given reflux and boil-up, whose difference is the distillate."""
    least, most = SIMULATED_DISTILLATE
    reflux = u["V"] - min(max(u["V"] - u["L"], least), most)
    return column_profile(u["V"] - reflux, u["V"], p)


def distillate_margins(u):
    """Return by how much the distillate lies above its least and below its greatest allowed flow."""
    least, most = ALLOWED_DISTILLATE
    return [u["V"] - u["L"] - least, most - u["V"] + u["L"]]


COLUMN = column_family(
    name="Column",
    bounds={"D": (0.42, 0.58), "V": (2.6, 4.6)},
    distillate_of=lambda u: u["D"],
    profile_of=lambda u, p: column_profile(u["D"], u["V"], p),
    inputs_for=lambda distillate, boil_up: {"D": distillate, "V": boil_up},
)

# Here the purities depend on a small difference between two large inputs, so the problem is ill-conditioned.
COLUMN_BY_REFLUX = column_family(
    name="ColumnByReflux",
    bounds={"L": (2.1, 4.1), "V": (2.6, 4.6)},
    distillate_of=lambda u: u["V"] - u["L"],
    profile_of=profile_by_reflux,
    inputs_for=lambda distillate, boil_up: {"L": boil_up - distillate, "V": boil_up},
    input_margins=distillate_margins,
)

FAMILIES = (HOT_REACTOR, BOILER, BLENDER, EXCHANGERS, FUEL_CELL, ABSORBER, COLUMN, COLUMN_BY_REFLUX)
