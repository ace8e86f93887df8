"""What each part and each rule of the default scheme is worth: it is turned off, alone and together with others.

python benchmarks/ablation.py [NAME...] [--units N] [--hard N] [--moving N] [--living N]

Every variant meets the same plants and the same noise. A regret is the geometric mean of its ratio to the whole
scheme's, with the standard error of that mean. All variants together take about 25 minutes on two cores.
"""

import argparse
import math
from dataclasses import replace
from functools import partial

import comparison as figures
import generated
import numpy as np
import scoreboard
from scoreboard_rows import Row, bundled, seeds_of, study_scores, units_in
from unit_campaigns import SETTINGS, Setting
from variants import Variant, Wrapped

from pyomo_ma.models import williams_otto_living

FIRST_UNIT = 40  # the scoreboard's plants, and those on which the scheme was developed, have lower numbers
FIRST_GENERATED = 2000  # likewise
OFF = 1e-9  # an amplitude that no evidence can raise to any effect
WANDER = 0.01  # of the catalyst's activity in each run, which moves the outputs by a few times their noise
TRIPS = figures.Figure("trips, mean", "trips", figures.mean)

WHOLE = "the whole scheme"
# These two are not the scheme's own, so no patch removes them.
IMPLIED = "implied parameters"
TRUST_REGION = "trust region"


def nothing(*arguments):
    """Stand in for a function that looks for something."""


def parts(*names):
    """Return the patches that turn off these parts of the kernel."""
    return dict.fromkeys(names, OFF)


CAUTION = {
    "least amplitudes": {"LEAST_SHARE": OFF},
    "caution after a miss": {"USUAL_MISS": math.inf},
    "caution about the noise": {"STUDENT": OFF},
    "steepening": {"STEEPENING": 0.0},
}
ON_STILL_PLANTS = {
    **{name: parts(name) for name in ("gain", "slope", "shift", "parameters", "additive", "smooth")},
    "additive and smooth": parts("additive", "smooth"),
    "gain, shift and parameters": parts("gain", "shift", "parameters"),
    "single slopes": {"SINGLE_SLOPE": OFF},
    IMPLIED: {},
    "pooling": {"POOLING": 0.0},
    "errors that multiply": {"ALIKE": math.inf},
    "back-off": {"BACK_OFF": OFF},
    **CAUTION,
    "those four": {name: value for patches in CAUTION.values() for name, value in patches.items()},
    "soft return": {"RETURN_TOLERANCE": 0.0},
    "experiments": {"schemes.auto.scheme.experiment": nothing},
    "inflated posterior": {"DOUBT": 0.0},
    "record of experiments": {"PROMISES": 1 / OFF},
    TRUST_REGION: {},
    "outlier rules": {"estimation.outliers.THRESHOLD": math.inf},
    "early outlier rules": {"IMPLAUSIBLE": 5.0, "estimation.outliers._earlier_culprit": nothing},
}
ON_MOVING_PLANTS = {
    **{name: parts(name) for name in ("drift", "slope_drift", "walk")},
    "shared drift": {"SHARED_DRIFT": OFF},
    "all ageing": parts("drift", "slope_drift", "walk", "SHARED_DRIFT"),
    **{name: ON_STILL_PLANTS[name] for name in ("back-off", "experiments", "record of experiments")},
}
# Those that do not earn their place in the tables above get a second chance here.
ON_LIVING_PLANTS = {
    name: (ON_STILL_PLANTS | ON_MOVING_PLANTS)[name]
    for name in (
        "shift",
        "parameters",
        "smooth",
        "soft return",
        "steepening",
        "drift",
        "walk",
        "shared drift",
    )
}
ON_TRIPPING_PLANTS = {"walls": {"schemes.auto.subproblem.walls_of": nothing}}


def with_trust_region(generate, number, radius):
    """Return a generated case with another trust region."""
    case = generate(number)
    return replace(case, options={**case.options, "trust_region": radius})


def generated_plants(generate, count, name):
    """Return the campaigns of the variant of this name on `count` generated plants."""
    numbers = range(FIRST_GENERATED, FIRST_GENERATED + count)
    make = partial(with_trust_region, generate, radius=None) if name == TRUST_REGION else generate
    return {str(number): partial(study_scores, partial(make, number), 0) for number in numbers}


def living_plants(count, name):
    """Return the campaigns on the two bundled plants that move, which are the same for every variant."""
    cases = ("williams-otto-living", "evaporator")
    return {f"{case} {seed}": campaign for case in cases for seed, campaign in bundled(case, count).items()}


def wandering_reactor():
    """Return the living reactor with a catalyst whose activity follows a random walk."""
    case = williams_otto_living.case(feed_moves=False, ages=True, laboratory=False)

    def schedule(runs, rng):
        activities = np.exp(WANDER * np.cumsum(rng.standard_normal(runs)))
        return [{**row, "activity": value} for row, value in zip(case.schedule(runs, rng), activities)]

    return replace(case, schedule=schedule)


def process_units(settings, count, name):
    """Return the campaigns of the variant of this name on `count` plants of each family, in each setting."""
    campaigns = {}
    for k, setting in enumerate(settings):
        setting = replace(setting, trust_region=None) if name == TRUST_REGION else setting
        numbers = range(FIRST_UNIT + k * count, FIRST_UNIT + (k + 1) * count)
        campaigns |= units_in(setting, numbers)
    return campaigns


def compare(title, campaigns_of, variants, ratio, counts, is_told_noise=True):
    """Print a line for each variant: the ratio of one score to the whole scheme's, and some figures of its own."""
    rows = []
    for name, patches in {WHOLE: {}, **variants}.items():
        scheme = Variant(is_told_noise, patches)
        rows.append(
            Row(name, campaigns_of(name), [ratio, *counts], Wrapped(scheme) if name == IMPLIED else scheme)
        )
    if not (variants and rows[0].campaigns):
        return
    results = scoreboard.run(rows, earlier={})
    print(
        f"\n{title}, {len(rows[0].campaigns)} campaigns: {ratio.score}; {'; '.join(f.name for f in counts)}; raised"
    )
    for row in rows:
        changes = np.log(
            scoreboard.scores_of(row, results, ratio.score)
            / scoreboard.scores_of(rows[0], results, ratio.score)
        )
        error = np.nanstd(changes, ddof=1) / math.sqrt(len(changes))
        own = [figure.of(scoreboard.scores_of(row, results, figure.score)) for figure in counts]
        cells = "".join(f"{value:8.3g}" for value in [*own, len(scoreboard.errors_of(row, results))])
        print(f"{row.name:30}{math.exp(np.nanmean(changes)):5.2f} +- {error:.2f}{cells}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="parts or rules; by default all")
    parser.add_argument("--units", type=int, default=2, help="plants of each family in each setting")
    parser.add_argument("--hard", type=int, default=12, help="hard generated plants; the noise is not given")
    parser.add_argument("--moving", type=int, default=6, help="moving generated plants")
    parser.add_argument(
        "--living", type=int, default=6, help="seeds of the living reactor and of the evaporator"
    )
    args = parser.parse_args()

    def chosen(variants):
        return {name: patches for name, patches in variants.items() if name in (args.names or variants)}

    stuck, regret = figures.ENDED_STUCK, figures.MEAN_REGRET
    units = partial(process_units, [SETTINGS[name] for name in ("plain", "loud", "wild")], args.units)
    compare("Process units", units, chosen(ON_STILL_PLANTS), regret, [stuck, *figures.OVER_A_LIMIT])
    hard = partial(generated_plants, generated.hard, args.hard)
    compare(
        "Hard plants", hard, chosen(ON_STILL_PLANTS), regret, [stuck, figures.VIOLATIONS], is_told_noise=False
    )
    moving = partial(generated_plants, generated.moving, args.moving)
    compare("Moving plants", moving, chosen(ON_MOVING_PLANTS), figures.MEAN_GAP, [figures.RUNS_OVER])
    compare(
        "Living reactor and evaporator",
        partial(living_plants, args.living),
        chosen(ON_LIVING_PLANTS),
        figures.LOSS,
        [figures.RUNS_OVER],
    )
    compare(
        "Reactor that wanders",
        lambda name: seeds_of(wandering_reactor, 2 * args.living),
        chosen({"walk": ON_MOVING_PLANTS["walk"]}),
        figures.LOSS,
        [figures.RUNS_OVER],
    )
    tripping = partial(process_units, [Setting(trips=True)], args.units)
    most_trips = replace(TRIPS, name="most trips", statistic=figures.largest)
    compare("Units that trip", tripping, chosen(ON_TRIPPING_PLANTS), regret, [TRIPS, most_trips])


if __name__ == "__main__":
    main()
