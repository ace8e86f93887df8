"""The rows of the scoreboard: which campaigns are run, and which figures sum them up.

Only the library's public names are used, so that this file runs unchanged on a release and on today's code. Every
campaign builds its own case, so its scores do not depend on the process that runs it or on what ran there before.
"""

import runpy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import comparison as figures
import generated
import numpy as np
import process_units
import snar
import unit_campaigns
from variants import UNTOLD

import pyomo_ma as ma
from pyomo_ma.models import williams_otto, williams_otto_dynamic, williams_otto_living

FIRST_PLANT = 1000  # the default scheme was developed on generated plants with lower numbers
PLANTS_PER_FAMILY = 6  # of the process units, which makes 48 campaigns in each setting
LAST_RUNS = 10  # a final score is taken over as many runs as a study's `final_gap`
SETTLING_RUNS = 20  # of a moving plant's 100, which a study's `loss` and `over` leave out too
SURPRISE = "far from what was expected"  # the default scheme warns in these words when it sets a run aside
EASTMAN_EXAMPLE = Path(__file__).parents[1] / "examples" / "eastman.py"


@dataclass(frozen=True)
class Row:
    """Campaigns that are summed up together.

    Attributes:
        name: What the table, the command line and a file of scores call the row.
        campaigns: For each campaign's name, a function that takes the scheme and returns the scores in a dict.
        figures: The figures that the table gives for the row.
        scheme: The scheme that the campaigns run. None stands for the default.
    """

    name: str
    campaigns: Mapping[str, Callable]
    figures: Sequence[figures.Figure]
    scheme: Any = None


class CampaignError(Exception):
    """A study has caught an exception. The message gives the type and the words of the original."""


def study_scores(make_case, seed, scheme):
    """Run one campaign of a study, and return its scores. `make_case` returns a case or a bundled case's name."""
    schemes = {"scheme": scheme or "auto"}
    result = ma.study({"case": make_case()}, schemes, seeds=[seed], workers=1, progress=False).iloc[0]
    if result["error"]:
        raise CampaignError(result["error"])
    return {
        # A campaign that never gets there counts as one run more than it has, which keeps differences finite.
        "runs_to_90": min(result["runs_to_90"], result["runs"] + 1),
        "regret": result["regret"],
        "violations": result["violations"],
        "final_gap": result["final_gap"],
        "surprises": result["warnings"].count(SURPRISE),
        "loss": 100 * result["loss"],
        "over": 100 * result["over"],
        "mean_gap": 100 * np.mean(result["gaps"][SETTLING_RUNS:]),
    }


def unit_scores(family_name, number, setting, scheme):
    """Run one campaign on a process unit, with the plant's number as the seed, and return its scores."""
    family = next(family for family in process_units.FAMILIES if family.name == family_name)
    plant = unit_campaigns.draw_plant(family, number)
    gaps, excesses = unit_campaigns.operate(plant, setting, number, scheme)
    return {
        "regret": gaps.sum(),
        "final_gap": gaps[-LAST_RUNS:].mean(),
        "excess": np.nanmax(excesses),
        "trips": np.isnan(excesses).sum(),
    }


def control_scores(_scheme):
    """Control the dynamic reactor with Broyden updates, and return the largest loss of its last samples.

    The loss can be negative in a transient, so its size is what tells how far the plant is from the optimum.
    """
    case = williams_otto_dynamic.case()
    controller = ma.EconomicMPC(case.model, **case.options, gradients=ma.BroydenUpdates(**case.broyden))
    losses = []
    for _ in range(case.runs):
        outputs = case.plant.measure()
        move = controller.step(outputs)
        losses.append(100 * (1 - case.objective(move.inputs, outputs) / case.optimum))
        case.plant.advance(move.inputs, case.options["sample_time"])
    return {"control_loss": np.abs(losses[-LAST_RUNS:]).max()}


def eastman_case():
    """Return the Tennessee Eastman case. Without `pyomo-ma[eastman]`, this raises an ImportError."""
    example = runpy.run_path(str(EASTMAN_EXAMPLE))
    example["simulator"]()
    return example["case"]()


def undeclared_flowsheet():
    """Return the Williams-Otto flowsheet without its `uncertain` parameters."""
    case = williams_otto.case()
    return replace(case, options={**case.options, "uncertain": None})


def seeds_of(make_case, count):
    """Return the campaigns on one case with the first `count` seeds."""
    return {f"seed {seed}": partial(study_scores, make_case, seed) for seed in range(count)}


def bundled(name, count):
    """Return the campaigns on the bundled case of that name with the first `count` seeds."""
    return seeds_of(partial(str, name), count)


def living_reactor(count, feed_moves, ages):
    """Return the campaigns on the living reactor without its slow laboratory."""
    return seeds_of(partial(williams_otto_living.case, feed_moves, ages, laboratory=False), count)


def plants_of(generate, count):
    """Return one campaign on each of `count` generated plants."""
    numbers = range(FIRST_PLANT, FIRST_PLANT + count)
    return {f"plant {number}": partial(study_scores, partial(generate, number), 0) for number in numbers}


def units_in(setting, numbers=range(PLANTS_PER_FAMILY)):
    """Return one campaign on the plants with these numbers in each family of process units."""
    return {
        f"{family.name} {number}": partial(unit_scores, family.name, number, setting)
        for family in process_units.FAMILIES
        for number in numbers
    }


# The 90th percentile is left out of rows with fewer than ten campaigns, where it is no more than the worst of them.
STILL_FEW = (figures.RUNS_TO_90, figures.REGRET, figures.VIOLATIONS, figures.FINAL_GAP)
STILL = (figures.RUNS_TO_90, figures.REGRET, figures.HIGH_REGRET, figures.VIOLATIONS, figures.FINAL_GAP)
HARD = (*STILL, figures.ENDED_STUCK, figures.SURPRISED)
MOVING = (figures.LOSS, figures.RUNS_OVER)
# The optimal cost of a generated plant can be near 0, so its loss is given as a share of the possible gain.
MOVING_GENERATED = (figures.MEAN_GAP, figures.WORST_MEAN_GAP, figures.RUNS_OVER)
UNITS = (figures.ENDED_STUCK, *figures.OVER_A_LIMIT, figures.MEAN_REGRET)

# The counts share out half an hour of CPU time. A campaign takes a minute or two on the kite and on penicillin, a
# quarter of a minute on the photobioreactor, and one to five seconds elsewhere. Penicillin and the dynamic reactor
# have no noise, so a second seed would repeat the first.
GROUPS = {
    "cases": [
        Row("williams-otto", bundled("williams-otto", 30), STILL),
        Row("williams-otto-idaes", bundled("williams-otto-idaes", 5), STILL_FEW),
        Row("williams-otto-reactor", bundled("williams-otto-reactor", 30), STILL),
        Row("williams-otto-settling", bundled("williams-otto-settling", 5), STILL_FEW),
        Row("williams-otto-dynamic", {"no noise": control_scores}, [figures.CONTROL_LOSS]),
        Row("quadratic", bundled("quadratic", 30), STILL),
        Row("photobioreactor", bundled("photobioreactor", 10), STILL),
        Row("kite", bundled("kite", 4), STILL_FEW),
        Row("penicillin", bundled("penicillin", 1), STILL_FEW),
        Row("penicillin-inadequate", bundled("penicillin-inadequate", 1), STILL_FEW),
    ],
    "hard": [
        Row("eastman", seeds_of(eastman_case, 20), HARD, UNTOLD),
        Row("snar", seeds_of(snar.case, 20), HARD, UNTOLD),
        Row("kite-noise-not-given", bundled("kite", 3), (*STILL_FEW, figures.SURPRISED), UNTOLD),
        Row("flowsheet-undeclared", seeds_of(undeclared_flowsheet, 20), HARD),
        Row("generated", plants_of(generated.case, 40), HARD, UNTOLD),
        Row("generated-hard", plants_of(generated.hard, 40), HARD, UNTOLD),
    ],
    "moving": [
        Row("reactor-still", living_reactor(10, feed_moves=False, ages=False), MOVING),
        Row("reactor-feed-moves", living_reactor(10, feed_moves=True, ages=False), MOVING),
        Row("reactor-ages", living_reactor(10, feed_moves=False, ages=True), MOVING),
        Row("reactor-both", living_reactor(10, feed_moves=True, ages=True), MOVING),
        Row("williams-otto-living", bundled("williams-otto-living", 10), (*MOVING, *STILL)),
        Row("evaporator", bundled("evaporator", 10), (*MOVING, *STILL)),
        Row("generated-moving", plants_of(generated.moving, 16), MOVING_GENERATED),
    ],
    "units": [
        Row(f"units-{name}", units_in(setting), UNITS) for name, setting in unit_campaigns.SETTINGS.items()
    ],
}
