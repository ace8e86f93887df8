"""The DataFrame of a study: one row per campaign."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.studies.scores import HOURS, SCORES, TRACKING

KEYS = ("case", "scheme", "settings", "noise", "runs", "seed")
NUMBERS = (*SCORES, "final_objective", "failed_runs", "cpu_seconds", "optimum", *TRACKING)
TEXTS = ("objective_name", "error", "warnings")
# These have one entry per plant run.
TRACES = ("kinds", "objectives", "gaps", "violated", "excesses", "inputs", "optima")


def is_study(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) and {*KEYS, *SCORES, "error"} <= set(table.columns)


def has_traces(table: pd.DataFrame) -> bool:
    """Not after a trip through CSV, or `explode`."""
    return all(
        name in table and all(isinstance(cell, (list, dict)) for cell in table[name]) for name in TRACES
    )


def tabulate(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Each row's `varied` settings become columns of their own."""
    ours = [*KEYS, *NUMBERS, *TEXTS, *TRACES]
    columns: dict[str, Any] = {name: [row[name] for row in rows] for name in KEYS}
    for name in dict.fromkeys(name for row in rows for name in row["varied"] if name not in ours):
        values = [row["varied"].get(name, np.nan) for row in rows]
        columns[name] = pd.Series(values, dtype=object if None in values else None)
    numbers = [*NUMBERS, *(name for name in HOURS if any(name in row for row in rows))]
    columns |= {name: np.array([row.get(name) for row in rows], dtype=float) for name in numbers}
    columns |= {name: [row.get(name, "") for row in rows] for name in TEXTS}
    for name in TRACES:
        empty = dict if name in ("excesses", "inputs") else list
        columns[name] = pd.Series([row.get(name) or empty() for row in rows], dtype=object)
    return pd.DataFrame(columns)


def texts(table: pd.DataFrame, name: str) -> pd.Series:
    """Empty text comes back from CSV as NaN."""
    return table[name].map(lambda cell: "" if pd.isna(cell) else str(cell))


def succeeded(table: pd.DataFrame) -> pd.Series:
    return texts(table, "error") == ""


def labels(table: pd.DataFrame) -> pd.Series:
    """What tells a campaign from the others on its case, apart from its seed."""
    text, settings = texts(table, "scheme"), texts(table, "settings")
    text = text.where(settings == "", text + ", " + settings)
    for name in ("noise", "runs"):
        varies = table[name].groupby([table["case"], text]).transform("nunique") > 1
        text = text.where(~varies, text + table[name].map(f", {name}={{:g}}".format))
    return text


def moving_cases(table: pd.DataFrame) -> set[str]:
    """Those whose optimum changes from run to run."""
    traces = zip(table["case"], table.get("optima", ()))
    return {case for case, optima in traces if isinstance(optima, list) and optima and np.ptp(optima) > 0}


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Medians over the seeds that ran to the end."""
    table = table.reset_index(drop=True)
    if "cpu_seconds" in table:
        table["cpu_seconds"] = table["cpu_seconds"].where(succeeded(table))
    groups = table.assign(scheme=labels(table), failed=~succeeded(table)).groupby(
        ["case", "scheme"], sort=False
    )
    tracking = TRACKING if moving_cases(table) else ()
    medians = groups[
        [name for name in (*SCORES, *tracking, *HOURS, "final_objective", "cpu_seconds") if name in table]
    ].median()
    return medians.assign(campaigns=groups.size(), failed=groups["failed"].sum()).reset_index()


def per_run(table: pd.DataFrame) -> pd.DataFrame:
    """One row per plant run."""
    parts = []
    for row in table[succeeded(table)].to_dict("records"):
        data = {name: row[name] for name in KEYS} | {"run": np.arange(1, len(row["kinds"]) + 1)}
        data |= {"kind": row["kinds"], "objective": row["objectives"], "gap": row["gaps"]}
        data |= {"violation": row["violated"]}
        data |= {f"excess[{name}]": values for name, values in row["excesses"].items()}
        data |= {f"input[{name}]": values for name, values in row["inputs"].items()}
        parts.append(pd.DataFrame(data))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=[*KEYS, "run"])
