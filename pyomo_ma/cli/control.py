"""`pyomo-ma run` for a control case: economic MPC against a simulated dynamic plant."""

from __future__ import annotations

import argparse
import inspect
import math
import sys
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import pandas as pd
from tqdm import tqdm

from pyomo_ma.campaign.storage.table import one_line
from pyomo_ma.cli.console import say
from pyomo_ma.mpc import BroydenUpdates, ControlCase, EconomicMPC
from pyomo_ma.mpc.simulation import plot, simulate
from pyomo_ma.reporting.export import write_frame


def run(case: Any, args: argparse.Namespace) -> int:
    if not isinstance(case, ControlCase):
        raise ValueError(f"The case must be a pyomo_ma.Case or a pyomo_ma.mpc.ControlCase, not {case!r}.")
    samples, scheme = case.runs if args.runs is None else args.runs, args.scheme or "auto"
    if samples < 1:
        raise ValueError(f"--runs must be at least 1, not {samples}.")
    if not 0 <= args.noise < math.inf:
        raise ValueError(f"--noise must be at least 0, not {args.noise}.")
    scheme = "empc2" if scheme == "auto" else scheme
    case = with_settings(case, dict(args.set))
    with tqdm(total=samples, unit="sample", leave=False, disable=args.quiet, file=sys.stderr) as bar:
        history = simulate(case, scheme, samples, noise=args.noise, seed=args.seed, on_sample=bar.update)
    if args.csv:
        write_frame(history, args.csv)
    say(summary(case, history))
    if args.plot:
        plot(case, {scheme: history}).savefig(args.plot, dpi=150)
        say(f"Plot saved to {one_line(args.plot)}")
    return 0


def with_settings(case: ControlCase, settings: Mapping[str, Any]) -> ControlCase:
    """`--set` takes the arguments of the controller and of its Broyden updates."""
    options = [
        name for name in inspect.signature(EconomicMPC).parameters if name not in ("model", "gradients")
    ]
    broyden = [field.name for field in fields(BroydenUpdates)]
    if unknown := [name for name in settings if name not in options + broyden]:
        raise ValueError(
            f"--set: a control case has no {', '.join(unknown)}. It has {', '.join(options + broyden)}."
        )
    return replace(
        case,
        options={**case.options, **{name: settings[name] for name in options if name in settings}},
        broyden={**case.broyden, **{name: settings[name] for name in broyden if name in settings}},
    )


def summary(case: ControlCase, history: pd.DataFrame) -> str:
    columns = ["time", *history.attrs["inputs"], *history.attrs["outputs"]]
    shown = history.iloc[sorted({round(k * (len(history) - 1) / 7) for k in range(8)})]
    scored = case.objective is not None
    lines = [shown[columns + ["objective"] * scored].to_string(index=False, float_format="{:.6g}".format)]
    if scored and case.optimum:
        loss = abs(history.objective.iloc[-1] / case.optimum - 1)
        lines.append(
            f"The plant's optimum is {case.optimum:.7g}. The last sample is {100 * loss:.3f} % from it."
        )
    troubled, fallbacks = (history.reason != "").sum(), (history.kind == "fallback").sum()
    return "\n".join(
        [*lines, f"{len(history)} samples: {troubled} with a warning, {fallbacks} without a new plan."]
    )
