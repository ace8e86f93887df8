"""The living reactor against its targets, two yardsticks on moving plants, and the cost of an ask late in a campaign.

python benchmarks/moving.py [targets] [yardsticks] [long]

The default scheme's own figures on these plants come from `python benchmarks/scoreboard.py moving`.
"""

import argparse
import logging
import time
import tracemalloc
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import scoreboard
from comparison import LOSS, MEAN_GAP, RUNS_OVER
from scoreboard_rows import GROUPS, study_scores

import pyomo_ma as ma
from pyomo_ma.models import williams_otto_living as living

# The usual practice, which shifts the model by its filtered error and does not correct any slope.
BIAS_UPDATE = ("cay", {"gain": 0.8})
# The most that each row of the scoreboard may lose, and be over a limit, in per cent.
TARGETS = {
    "reactor-still": (0.1, 0.0),
    "reactor-feed-moves": (0.4, 2.5),
    "reactor-ages": (1.0, 2.5),
    "reactor-both": (1.5, 2.5),
    "williams-otto-living": (3.0, 2.5),
}
NEW_SEEDS = range(500, 520)  # neither the scoreboard nor the scheme's development has used these


def targets():
    """Print the living reactor's median loss and mean share of runs over a limit on new seeds, with their targets."""
    rows = []
    for row in GROUPS["moving"]:
        if row.name in TARGETS:
            make_case = row.campaigns["seed 0"].args[0]
            campaigns = {f"seed {seed}": partial(study_scores, make_case, seed) for seed in NEW_SEEDS}
            rows.append(replace(row, campaigns=campaigns, figures=(LOSS, RUNS_OVER)))
    results = scoreboard.run(rows, earlier={})
    for row in rows:
        for figure, target in zip(row.figures, TARGETS[row.name]):
            value = figure.of(scoreboard.scores_of(row, results, figure.score))
            print(f"{row.name:<24}{figure.name:<30}{scoreboard.formatted(value):>8} (target {target})")
        for name, error in scoreboard.errors_of(row, results).items():
            print(f"{row.name}, {name} raised {error}")


@dataclass(frozen=True)
class Fixed:
    """A scheme that never leaves the first set points."""

    accepts_missing = True

    def propose(self, problem, runs, state, rng):
        return ma.Proposal(problem.start)


def yardsticks():
    """Print the figures of a bias update and of fixed set points, on the scoreboard's moving plants and seeds."""
    for label, scheme in {"Bias update": BIAS_UPDATE, "Fixed set points": Fixed()}.items():
        rows = []
        for row in GROUPS["moving"]:
            figures = [figure for figure in row.figures if figure in (LOSS, MEAN_GAP, RUNS_OVER)]
            rows.append(replace(row, scheme=scheme, figures=figures))
        results = scoreboard.run(rows, earlier={})
        print(label)
        for row in rows:
            for figure in row.figures:
                value = figure.of(scoreboard.scores_of(row, results, figure.score))
                print(f"  {row.name:<24}{figure.name:<30}{scoreboard.formatted(value):>8}", flush=True)
            for name, error in scoreboard.errors_of(row, results).items():
                print(f"  {row.name}, {name} raised {error}")


def long_campaign():
    """Print the time and memory of an ask near run 100 and near run 10,000 of the living reactor.

    Runs 101 to 9,900 are imported, with the set points of the first 100 in turn.
    """
    case, rng = living.case(laboratory=False), np.random.default_rng(0)
    pyo.TransformationFactory("ma.directional").apply_to(case.model, **case.options)
    campaign = ma.Campaign(case.model, start=case.start, noise=case.noise)
    schedule = living.schedule(10_000, rng, feed_moves=True, ages=True)

    def measure(inputs, k):
        exact = case.plant({**inputs, **schedule[k]})
        return {name: value + case.noise[name] * rng.standard_normal() for name, value in exact.items()}

    def advance(first):
        seconds, peaks = [], []
        for k in range(first, first + 100):
            if is_traced := k >= first + 90:
                tracemalloc.start()
            began = time.process_time()
            trial = campaign.ask(disturbances={"F_A": schedule[k]["F_A"]}, time=k)
            if is_traced:
                peaks.append(tracemalloc.get_traced_memory()[1])
                tracemalloc.stop()
            else:
                seconds.append(time.process_time() - began)
            campaign.tell(trial, measure(trial.inputs, k))
        return np.array([1000 * np.median(seconds[-20:]), np.median(peaks) / 1e6])

    early = advance(0)
    visited = campaign.history[list(case.start)].to_dict("records")
    rows = [
        {**visited[k % 100], **measure(visited[k % 100], k), **schedule[k], "time": k}
        for k in range(100, 9900)
    ]
    campaign.add_runs(pd.DataFrame(rows))
    late = advance(9900)
    for what, first, last in zip(("ms of CPU", "MB"), early, late):
        print(
            f"An ask near run 100: {first:.1f} {what}; near run 10,000: {last:.1f}; ratio {last / first:.2f} (target 2)"
        )


BENCHMARKS = {"targets": targets, "yardsticks": yardsticks, "long": long_campaign}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; by default all"
    )
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in args.names or BENCHMARKS:
        BENCHMARKS[name]()
