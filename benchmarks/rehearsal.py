"""Whether a rehearsal foretells what the plants of the process units then give.

python benchmarks/rehearsal.py [--plants N]

A rehearsal knows the model, the start and the noise, and nothing else of the plant. Its range should hold the true gain
8 times in 10. The first plant of each family also gets a full rehearsal, beside a campaign on the plant itself.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import process_units
import pyomo.environ as pyo
import scoreboard
from unit_campaigns import SETTINGS, build_model, draw_plant, operate, uncertain_parameters

import pyomo_ma as ma

FIRST_PLANT = 60  # the draws were shaped on plants with lower numbers
RUNS = 20  # as in a rehearsal by default
TOLERATED = 0.008  # in scales of a limit
LEAST_HELD = 0.7  # of the ranges must hold the true gain: 0.8, less two standard errors of 64 plants


def rehearsed(plant, declares, runs):
    """Return the rehearsal of a plant's model."""
    family, model = plant.family, build_model(plant)
    uncertain = uncertain_parameters(family, model) if declares else None
    options = {"inputs": list(family.bounds), "outputs": list(family.noise), "uncertain": uncertain}
    pyo.TransformationFactory("ma.directional").apply_to(model, **options)
    return ma.rehearse(model, start=plant.start, noise=family.noise, runs=runs, workers=1, progress=False)


def foretold_gains(declares, place):
    """Return the lowest gain, the 10, 50 and 90 % quantiles and the highest, each as a multiple of the true gain."""
    plant = draw_plant(process_units.FAMILIES[place[0]], place[1])
    gains = rehearsed(plant, declares, runs=1).plants["gain"]
    return np.quantile(gains, [0, 0.1, 0.5, 0.9, 1]) / (plant.start_cost - plant.optimal_cost)


def foretold_and_true(family):
    """Return the runs to 90 % of the gain and the per cent of runs beyond a limit, as foretold and as they come."""
    plant = draw_plant(process_units.FAMILIES[family], FIRST_PLANT)
    foretold = rehearsed(plant, declares=False, runs=RUNS).plants
    gaps, excesses = (each[:RUNS] for each in operate(plant, SETTINGS["plain"], FIRST_PLANT))
    reached = np.flatnonzero((gaps <= 0.1) & (excesses <= TOLERATED))
    needed = np.quantile(foretold["runs_to_90"], [0.5, 0.9], method="higher")
    true_runs = reached[0] + 1 if len(reached) else np.inf
    return *needed, true_runs, 100 * foretold["over"].mean(), 100 * (excesses > TOLERATED).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plants", type=int, default=8, help="of each family")
    count = parser.parse_args().plants
    families = range(len(process_units.FAMILIES))
    places = [(family, FIRST_PLANT + k) for family in families for k in range(count)]

    os.environ.update(OMP_NUM_THREADS="1")  # the workers inherit it
    spawning, is_met = multiprocessing.get_context("spawn"), True
    with ProcessPoolExecutor(scoreboard.WORKERS, spawning, initializer=scoreboard.prepare_worker) as pool:
        for declares in (False, True):
            least, low, median, high, most = np.array(
                list(pool.map(partial(foretold_gains, declares), places))
            ).T
            holds = (low <= 1) & (high >= 1)
            is_met &= holds.mean() >= LEAST_HELD
            print(
                f"Parameters {'declared' if declares else 'not declared'}: the range holds the true gain for "
                f"{holds.mean():.0%} of {len(places)} plants, and the extremes do for "
                f"{((least <= 1) & (most >= 1)).mean():.0%}. In medians, the range is {np.median(low):.2g} to "
                f"{np.median(high):.2g} times the true gain, and its middle {np.median(median):.2g} times."
            )
            by_family = zip(process_units.FAMILIES, holds.reshape(-1, count).sum(axis=1))
            print("  " + ", ".join(f"{family.name} {held}" for family, held in by_family), flush=True)
        print(f"{'':20}{'runs to 90 %':>24}{'% beyond a limit':>20}")
        print(f"{'':20}{'median':>8}{'9 in 10':>8}{'true':>8}{'foretold':>10}{'true':>10}")
        for family, row in zip(process_units.FAMILIES, pool.map(foretold_and_true, families)):
            print(f"{family.name:20}" + "{:8.0f}{:8.0f}{:8.0f}{:10.1f}{:10.1f}".format(*row), flush=True)
    raise SystemExit(int(not is_met))


if __name__ == "__main__":
    main()
