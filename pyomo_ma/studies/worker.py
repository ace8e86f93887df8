"""One campaign of a study, in whatever process the executor has chosen."""

from __future__ import annotations

import copy
import pickle
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from pyomo_ma.campaign.storage.table import column
from pyomo_ma.cases.case import Case
from pyomo_ma.cases.catalog import Setup, copy_of, load_case, prepare
from pyomo_ma.logs import captured
from pyomo_ma.plants.simulated import ModelPlant
from pyomo_ma.schemes.files import import_file, load_scheme
from pyomo_ma.studies.scores import doubt, gaps, in_hours, optima, scores, tracking
from pyomo_ma.studies.simulation import simulate
from pyomo_ma.studies.sources import Sources

MOST_WARNINGS = 10

# Pyomo is not thread-safe, so the threads of one process take turns.
_turn = threading.RLock()
_latest: dict[str, tuple[str, Any]] = {}


@dataclass(frozen=True)
class Parcel:
    """What a study sends with each job that leaves its process.

    Attributes:
        key: The same for the jobs of one study.
        version: Of pyomo_ma.
        sources: The user's own code, as pickled `Sources`.
        witness: A pickled `Witness` of the case, or None.
    """

    key: str
    version: str
    sources: bytes
    witness: bytes


@dataclass(frozen=True)
class Job:
    """`content` is the variant's (case, changes, scheme, settings), pickled if there is a `parcel`.

    Equal keys mean equal content.
    """

    case_key: str
    variant_key: str
    content: Any
    noise: float
    runs: int
    seed: int
    parcel: Parcel | None = None


def run_job(job: Job) -> dict[str, Any]:
    """The campaign's part of its row, as plain data. A failure is a result too."""
    # Warnings go into the row, since hundreds of campaigns would drown the terminal.
    with _turn, _thread_pools().limit(limits=1), captured() as warnings, ExitStack() as stack:
        began = time.process_time()
        try:
            importer = import_file if job.parcel is None else _unpack(job.parcel, stack).import_file
            case, setup, earlier = _prepared(job, importer, warnings)
            warnings[:] = earlier
            began = time.process_time()
            fresh = replace(setup, model=copy_of(setup.model), scheme=_copied(setup.scheme))
            history = simulate(case, fresh, job.seed, job.runs, diagnostics=False)[1]
            result = _scored(history, case.optimum)
            if case.optimum is not None and (message := doubt(history, case.optimum)):
                warnings.insert(0, message)
        except (Exception, SystemExit) as error:
            result = {"error": described(error), "traceback": traceback.format_exc()}
        seconds = time.process_time() - began
    return result | {
        "cpu_seconds": seconds,
        "warnings": "\n".join(list(dict.fromkeys(warnings))[:MOST_WARNINGS]),
    }


def described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def forget() -> None:
    """Free the models that this process keeps between campaigns."""
    _latest.clear()


@cache
def _thread_pools() -> ThreadpoolController:
    """One BLAS thread per campaign: more would fight the other workers, and change the rounding."""
    return ThreadpoolController()


def _kept(what: str, key: str, make: Any) -> Any:
    held = _latest.get(what)
    if held is None or held[0] != key:
        held = _latest[what] = (key, make())
    return held[1]


def _unpack(parcel: Parcel, stack: ExitStack) -> Sources:
    """The study's own code stands in for this process's until the `stack` is closed."""

    def unpack() -> tuple[Sources, dict[str, Any]]:
        if parcel.version != (ours := version("pyomo-ma")):
            raise ValueError(
                f"This worker has pyomo_ma {ours}, and the study was started with {parcel.version}. "
                "Install the same version on every node."
            )
        return pickle.loads(parcel.sources), {}

    sources, loaded = _kept("sources", parcel.key, unpack)
    stack.enter_context(sources.installed(loaded))
    return sources


def _prepared(
    job: Job, importer: Callable[[Path], Any], warnings: list[str]
) -> tuple[Case, Setup, list[str]]:
    """Seeds share the transformation, which can take longer than a campaign."""

    def make() -> tuple[Case, Setup, list[str]]:
        spec, changes, scheme, settings = pickle.loads(job.content) if job.parcel else job.content
        case = (
            _kept("case", job.case_key, lambda: load_case(spec, importer)) if isinstance(spec, str) else spec
        )
        if job.parcel and (witness := pickle.loads(job.parcel.witness)):
            _kept("witness", job.case_key, lambda: witness.require_same(case))
        case = replace(case, **changes) if changes else case
        warnings.clear()  # those of loading would show in the first variant only
        return case, prepare(case, load_scheme(scheme, importer), settings, job.noise), list(warnings)

    case, setup, earlier = _kept("variant", job.variant_key, make)
    return replace(case, plant=_copied(case.plant)), setup, earlier


def _copied(thing: Any) -> Any:
    """So that a plant or scheme that remembers its calls starts each campaign the same."""
    if type(thing) is ModelPlant and not thing.is_noisy:
        return thing  # it remembers nothing, and a copy would have to be compiled again
    with suppress(Exception):  # it holds something like a connection, and is used as it is
        return copy.deepcopy(thing)
    return thing


def _scored(history: pd.DataFrame, optimum: Any) -> dict[str, Any]:
    names = ("true_objective", "failed", "violation", "kind")
    objective, failed, violated, kinds = (column(history, name).to_numpy() for name in names)
    operated = objective[(kinds == "operate") & ~failed]
    result = {
        "violations": int(violated.sum()),
        "final_objective": float(operated[-1]) if len(operated) else np.nan,
        "failed_runs": int(failed.sum()),
        "objective_name": history.attrs["objective"],
        "kinds": kinds.tolist(),
        "objectives": objective.tolist(),
        "gaps": [np.nan] * len(history),
        "optima": [np.nan] * len(history),
        "violated": violated.tolist(),
        "excesses": {
            name: column(history, f"true_excess[{name}]").tolist() for name in history.attrs["limits"]
        },
        "inputs": {name: history[name].tolist() for name in history.attrs["inputs"]},
    }
    if optimum is not None:
        result |= scores(history, optimum) | {
            "optimum": float(np.mean(optima(history, optimum))) if callable(optimum) else float(optimum),
            "optima": optima(history, optimum).tolist(),
            **tracking(history, optimum),
            **in_hours(history, optimum),
            "gaps": gaps(history, optimum).tolist(),
        }
    return result
