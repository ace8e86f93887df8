"""What a campaign with `settling` gains in plant time, and what it costs to keep one for a year.

python benchmarks/settling.py [ROW...] [--first N] [--plants N]
python benchmarks/settling.py year [--days N]

The rows run the plants of `settling_units.py` for 30 settling times. The loss is in settling times of the loss at the
start, and the time over a limit is that more than 5 % over it.
"""

import argparse
import tempfile
import time
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import scoreboard
from comparison import STUCK, Figure, largest, mean, median
from process_units import FAMILIES
from scoreboard_rows import Row
from settling_units import PER_ASK, SAMPLES, Setting, SettlingUnit, operate
from unit_campaigns import build_model, draw_plant

import pyomo_ma as ma

FIRST_PLANT = 100  # those with lower numbers were used in development
SETTINGS = {
    "wait": Setting(guess=None),
    "observe": Setting(),
    "half": Setting(guess=0.5),
    "twice": Setting(guess=2.0),
    "strict": Setting(is_strict=True),
    "tail-wait": Setting(guess=None, has_tail=True),
    "tail": Setting(has_tail=True),
    "swing-wait": Setting(guess=None, swings=True),
    "swing": Setting(swings=True),
}
FIGURES = [
    Figure("loss, median", "lost", median, 0.0),
    Figure("loss, worst", "lost", largest, 0.0),
    Figure("over, mean", "over", mean, 0.0),
    Figure("peak, worst", "peak", largest, 0.0),
    Figure("gap, median", "gap", median, 0.0),
    Figure("stuck", "gap", lambda gaps: (gaps > STUCK).sum(axis=-1), 0.0),
]
MINUTES = 1440  # in a day, which is the settling time of the plant that runs for a year
WEEK = 7


def compare(names, numbers):
    """Print the figures of these settings over the plants with these numbers in each family."""
    print(
        f"{len(numbers) * len(FAMILIES)} plants".ljust(12) + "".join(f"{each.name:>14}" for each in FIGURES)
    )
    for name in names:
        campaigns = {
            f"{family.name} {number}": partial(operate, family.name, number, SETTINGS[name])
            for family in FAMILIES
            for number in numbers
        }
        row = Row(name, campaigns, FIGURES)
        results = scoreboard.run([row], {})
        values = [figure.of(scoreboard.scores_of(row, results, figure.score)) for figure in FIGURES]
        print(f"{name:12}" + "".join(f"{value:14.3g}" for value in values), flush=True)
        for campaign, error in scoreboard.errors_of(row, results).items():
            print(f"    {campaign} raised {error}")


def year(days):
    """Run one plant with a sample a minute and an ask every two hours, and print the store's size and an ask's time."""
    plant = draw_plant(FAMILIES[0], FIRST_PLANT)
    unit, model = SettlingUnit(plant, Setting(swings=True), 0), build_model(plant)
    pyo.TransformationFactory("ma.directional").apply_to(
        model, inputs=list(plant.family.bounds), outputs=list(plant.family.noise)
    )
    minutes, seconds = MINUTES // SAMPLES, []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plant.db")
        with ma.Campaign(model, start=plant.start, settling=timedelta(days=1), store=path) as campaign:
            for ask in range(days * SAMPLES // PER_ASK):
                began = time.process_time()
                trial = campaign.ask()
                seconds.append(time.process_time() - began)
                rows = pd.DataFrame([unit.sample(trial.inputs) for _ in range(PER_ASK)])
                rows = rows.loc[rows.index.repeat(minutes)]  # the simulator's step is longer than a minute
                offsets = pd.to_timedelta(ask * len(rows) + np.arange(len(rows)), "min")
                campaign.observe(rows.assign(time=pd.Timestamp("2026-01-01", tz="UTC") + offsets))
            runs = len(campaign.history)
        print(f"{days} days and {runs} runs take {path.stat().st_size / 1e6:.1f} MB.")
    asks = WEEK * SAMPLES // PER_ASK
    first, last = 1000 * np.mean(seconds[:asks]), 1000 * np.mean(seconds[-asks:])
    print(
        f"An ask takes {first:.0f} ms in the first week and {last:.0f} ms in the last: {last / first:.2f} times."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"year, or any of {', '.join(SETTINGS)}")
    parser.add_argument("--first", type=int, default=FIRST_PLANT, help="the first plant's number")
    parser.add_argument("--plants", type=int, default=2, help="of each family")
    parser.add_argument("--days", type=int, default=365)
    args = parser.parse_args()
    if args.rows == ["year"]:
        scoreboard.prepare_worker()
        year(args.days)
    else:
        compare(args.rows or SETTINGS, range(args.first, args.first + args.plants))


if __name__ == "__main__":
    main()
