"""Print each headline figure of the default scheme beside the release's, and exit with 1 if one is worse.

python benchmarks/scoreboard.py [GROUP...] [--save FILE] [--against FILE] [--load FILE] [--bad]

The groups are these:

cases   The bundled cases that hold still, with their noise given, and the controller on the dynamic reactor.
hard    Eastman, SnAr, the kite and generated plants with the noise not given, and the flowsheet without `uncertain`.
moving  The living reactor, the evaporator and generated moving plants. Loss and runs over a limit count from run 21.
units   The process units: plain, with loud noise that is not given, with a wild reading, with declared parameters,
        and with strict limits.

To renew the release's scores, run this with an interpreter that has the release installed, and give
`--save benchmarks/released_scores.json --label TEXT`.
"""

import argparse
import json
import logging
import math
import multiprocessing
import os
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from importlib.metadata import version
from pathlib import Path

import numpy as np
from comparison import BETTER, SAME, STUCK, WORSE, Comparison, compare, compare_errors
from scoreboard_rows import GROUPS, CampaignError
from tqdm import tqdm

RELEASED_SCORES = Path(__file__).with_name("released_scores.json")
WORKERS = 2  # the campaigns were counted out for a machine with two cores
DIGITS = 4  # significant ones in a stored score, which is far finer than any figure's noise
BAD_EXCESS = 0.05  # in scales of a limit: loud noise alone can cause a smaller excess
RAISED = "raised an error"  # the name of the figure that every row has besides its own
NOT_RECORDED = "not recorded"  # the verdict where the reference lacks the row's campaigns or scores
LINE = "{:<28}{:<30}{:>10}{:>11}{:>9}{:>9}  {}"

# The results of a run are `{row's name: {campaign's name: record}}`. A record is a dict with the campaign's CPU
# `seconds`, and with either its scores or the `error` that ended it.


def prepare_worker():
    """Keep the warnings of hundreds of campaigns off the terminal. A study still collects them in its table."""
    logging.getLogger("pyomo_ma").setLevel(logging.ERROR)


def run_campaign(campaign, scheme, score_names):
    """Run one campaign and return its record. An exception is a result too."""
    began = time.process_time()
    try:
        scores = campaign(scheme)
        record = {name: float(f"{scores[name]:.{DIGITS}g}") for name in score_names}
        if not all(map(math.isfinite, record.values())):
            raise ValueError(f"A score is not finite: {record}")
    except Exception as error:
        record = {"error": describe(error)}
    return {**record, "seconds": round(time.process_time() - began, 1)}


def describe(error):
    """Return an exception's type and message on one line."""
    text = str(error) if isinstance(error, CampaignError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split())


def run(rows, earlier):
    """Run the rows' campaigns in worker processes, and return the results.

    Those that took longest in the `earlier` results go first, so that no worker is left alone with one at the end.
    """

    def expected_seconds(job):
        row, name = job
        return earlier.get(row.name, {}).get(name, {}).get("seconds", math.inf)

    jobs = sorted(((row, name) for row in rows for name in row.campaigns), key=expected_seconds, reverse=True)
    results = {row.name: dict.fromkeys(row.campaigns) for row in rows}

    # The workers inherit these. More threads would compete with the other worker, and change the rounding.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    # A forked process can hang once its parent has used the solver, so the workers are spawned.
    pool = ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn"), initializer=prepare_worker)
    try:
        places = {}
        for row, name in jobs:
            score_names = list(dict.fromkeys(figure.score for figure in row.figures))
            places[pool.submit(run_campaign, row.campaigns[name], row.scheme, score_names)] = (row, name)
        for future in tqdm(as_completed(places), total=len(places), unit="campaign", disable=None):
            row, name = places[future]
            crash = future.exception()
            results[row.name][name] = {"error": describe(crash), "seconds": 0} if crash else future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def save(path, label, results):
    """Write the results as JSON, with one line for each campaign."""
    text = json.dumps({"label": label, "rows": results}, indent=1)
    # Only the entries of a record and its closing brace are indented so far.
    path.write_text(re.sub(r"\n {4}|\n {3}(?=})", "", text) + "\n")


def load(path):
    """Return the label and the results in a file that `save` has written."""
    try:
        content = json.loads(path.read_text())
        return content["label"], content["rows"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a file that --save has written. {describe(error)}") from error


def is_recorded(row, results):
    """Return whether the results have all of the row's campaigns, with the scores that its figures need."""
    records = results.get(row.name, {})
    needed = {figure.score for figure in row.figures}
    return all(
        name in records and ("error" in records[name] or needed <= set(records[name]))
        for name in row.campaigns
    )


def scores_of(row, results, score):
    """Return an array with one score for each of the row's campaigns. It is NaN for one that raised."""
    return np.array([results[row.name][name].get(score, math.nan) for name in row.campaigns])


def errors_of(row, results):
    """Return the error of each of the row's campaigns that raised, by the campaign's name."""
    records = results[row.name]
    return {name: records[name]["error"] for name in row.campaigns if "error" in records[name]}


def expected_errors(row, reference):
    """Return how many of the row's campaigns would raise at the rate that the reference has in the row's group."""
    group = next((rows for rows in GROUPS.values() if row in rows), [row])
    recorded = [other for other in group if is_recorded(other, reference)]
    errors = sum(len(errors_of(other, reference)) for other in recorded)
    return len(row.campaigns) * errors / sum(len(other.campaigns) for other in recorded)


def compare_row(row, today, reference):
    """Return a `Comparison` for each of the row's figures, by the figure's name.

    The count of the campaigns that raised comes first. It is left out if none did, and none in the reference's group.
    """
    comparisons = {}
    raised, expected = len(errors_of(row, today)), expected_errors(row, reference)
    if raised or expected:
        comparisons[RAISED] = compare_errors(raised, len(errors_of(row, reference)), expected)
    for figure in row.figures:
        both = [scores_of(row, results, figure.score) for results in (today, reference)]
        comparisons[figure.name] = compare(figure, *both)
    return comparisons


def table_lines(row, today, reference):
    """Return the name, the comparison and the verdict of each of the row's figures.

    If the reference lacks the row, there is nothing to compare, but a campaign that raised is still worse.
    """
    if is_recorded(row, reference):
        return [(name, found, found.verdict) for name, found in compare_row(row, today, reference).items()]
    lines = []
    if raised := len(errors_of(row, today)):
        lines.append((RAISED, Comparison(raised, math.nan, math.nan), WORSE))
    for figure in row.figures:
        value = figure.of(scores_of(row, today, figure.score))
        lines.append((figure.name, Comparison(value, math.nan, math.nan), NOT_RECORDED))
    return lines


def formatted(number, digits=3):
    """Return a number with that many significant digits, or a dash for NaN."""
    return "-" if math.isnan(number) else f"{float(f'{number:.{digits}g}'):g}"


def print_table(rows, today, reference):
    """Print the rows' figures and errors, and return the names of the figures under each verdict."""
    by_verdict = {BETTER: [], SAME: [], WORSE: [], NOT_RECORDED: []}
    print(LINE.format("Row (campaigns)", "Figure", "Today", "Reference", "Noise", "Margin", "Verdict"))
    for row in rows:
        heading = f"{row.name} ({len(row.campaigns)})"
        for name, found, verdict in table_lines(row, today, reference):
            values = formatted(found.today), formatted(found.reference)
            doubts = formatted(found.noise, 2), formatted(found.margin, 2)
            print(LINE.format(heading, name, *values, *doubts, verdict))
            by_verdict[verdict].append(f"{row.name}: {name}")
            heading = ""
        for name, error in errors_of(row, today).items():
            print(f"    {name} raised {error}")
    return by_verdict


def print_bad_campaigns(rows, results):
    """Name the campaigns that ended far from the optimum, and those on a process unit that went far over a limit."""
    print(
        f"\nCampaigns that ended with a gap above {STUCK}, or went over a unit's limit by {100 * BAD_EXCESS:g} %:"
    )
    for row in rows:
        for name in row.campaigns:
            record = results[row.name][name]
            faults = []
            if record.get("final_gap", 0) > STUCK:
                faults.append(f"ended with a gap of {record['final_gap']:.2f}")
            if record.get("excess", 0) > BAD_EXCESS:
                faults.append(f"went over a limit by {100 * record['excess']:.0f} %")
            if faults:
                print(f"    {row.name}: {name} {' and '.join(faults)}")


def print_summary(rows, today, by_verdict):
    """Print the CPU time and the count of each verdict, and repeat the names of the figures that are worse."""
    seconds = [today[row.name][name]["seconds"] for row in rows for name in row.campaigns]
    print(f"\n{len(seconds)} campaigns took {sum(seconds) / 60:.1f} minutes of CPU time.")
    counts = ", ".join(f"{len(names)} {verdict}" for verdict, names in by_verdict.items() if names)
    print(f"Figures: {counts}. A difference counts if it exceeds the margin.")
    for name in by_verdict[WORSE]:
        print(f"    {WORSE}: {name}")


def choose_rows(names):
    """Return the rows that have one of the names, or whose group has. Without names, return all."""
    every_row = [(group, row) for group, rows in GROUPS.items() for row in rows]
    known = [*GROUPS, *(row.name for _, row in every_row)]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"There is no group or row {', '.join(unknown)}. Choose from {', '.join(known)}.")
    return [row for group, row in every_row if not names or group in names or row.name in names]


def build_parser():
    """Return the parser of the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("groups", nargs="*", metavar="GROUP", help="groups or single rows; by default all")
    files = {"type": Path, "metavar": "FILE"}
    parser.add_argument("--against", default=RELEASED_SCORES, help="compare with these scores", **files)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--save", help="write each campaign's scores to this file", **files)
    source.add_argument("--load", help="take today's scores from this file, and run nothing", **files)
    parser.add_argument("--label", help="what --save calls the scores; by default the library's version")
    parser.add_argument("--bad", action="store_true", help="name the campaigns that went wrong")
    return parser


def main(argv=None):
    """Run the command, and return its exit status. Faults in the arguments are found before any campaign runs."""
    parser = build_parser()
    args = parser.parse_args(argv)
    try:
        rows = choose_rows(args.groups)
        reference_label, reference = load(args.against)
        if args.save and (args.save.is_dir() or not os.access(args.save.parent, os.W_OK)):
            raise ValueError(f"{args.save} cannot be written. Give a file in a folder that exists.")
        if args.load:
            label, today = load(args.load)
            if missing := [row.name for row in rows if not is_recorded(row, today)]:
                raise ValueError(f"{args.load} lacks {', '.join(missing)}. Name the groups that it has.")
    except ValueError as error:
        parser.error(str(error))

    if not args.load:
        label, today = args.label or f"pyomo-ma {version('pyomo-ma')}", run(rows, reference)
    if args.save:
        save(args.save, label, today)
    print(f"Today: {label}. Reference: {reference_label}. Less is better in every figure.\n")
    by_verdict = print_table(rows, today, reference)
    if args.bad:
        print_bad_campaigns(rows, today)
    print_summary(rows, today, by_verdict)
    return 1 if by_verdict[WORSE] else 0


if __name__ == "__main__":
    sys.exit(main())
