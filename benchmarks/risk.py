"""How often the default scheme's runs exceed a limit, by the number of the run, beside the risk that it claims.

python benchmarks/risk.py [SETTING...] [--plants N]

The claim is that a run exceeds any one limit by more than 0.8 % of its scale with a chance of at most 0.5 %. A strict
limit is exceeded at all with a chance of 0.01 %. This counts the runs that exceed any of their one to three limits.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import process_units
import scoreboard
from unit_campaigns import RUNS, SETTINGS, draw_plant, operate

FIRST_PLANT = 60  # the scoreboard's plants, and those on which the scheme was developed, have lower numbers
TOLERATED = 0.008  # in scales of a limit: the back-off fades out below this
STRETCHES = [(2, 3), (4, 6), (7, 12), (13, RUNS), (2, RUNS)]  # the first run is the user's start


def excesses_of(setting, plant):
    """Return each run's largest excess in one campaign. `plant` is the place of the family, and the plant's number."""
    family, number = plant
    return operate(draw_plant(process_units.FAMILIES[family], number), setting, number)[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("settings", nargs="*", metavar="SETTING", help=f"any of {', '.join(SETTINGS)}")
    parser.add_argument("--plants", type=int, default=12, help="of each family")
    args = parser.parse_args()
    numbers = range(FIRST_PLANT, FIRST_PLANT + args.plants)
    plants = [(family, number) for family in range(len(process_units.FAMILIES)) for number in numbers]

    print(f"Per cent of the runs in {len(plants)} campaigns")
    print(f"{'Runs':10}" + "".join(f"{f'{first} to {last}':>10}" for first, last in STRETCHES))
    os.environ.update(OMP_NUM_THREADS="1")  # the workers inherit it
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(scoreboard.WORKERS, spawning, initializer=scoreboard.prepare_worker) as pool:
        for name in args.settings or SETTINGS:
            excesses = np.array(list(pool.map(partial(excesses_of, SETTINGS[name]), plants)))
            is_over = excesses > (0.0 if SETTINGS[name].is_strict else TOLERATED)
            shares = [100 * is_over[:, first - 1 : last].mean() for first, last in STRETCHES]
            print(f"{name:10}" + "".join(f"{share:10.2f}" for share in shares), flush=True)


if __name__ == "__main__":
    main()
