"""Cases x schemes x settings x seeds in, one DataFrame out."""

from __future__ import annotations

import logging
import os
import pickle
import sys
import uuid
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from importlib.metadata import version
from typing import Any

import pandas as pd

from pyomo_ma.cases.catalog import BUNDLED
from pyomo_ma.errors import StoreError
from pyomo_ma.studies import executors, fingerprint, plan, worker
from pyomo_ma.studies.archive import Archive
from pyomo_ma.studies.plan import Variant
from pyomo_ma.studies.scores import BEATEN, NO_SCALE
from pyomo_ma.studies.sources import Sources, forget_imports
from pyomo_ma.studies.table import tabulate
from pyomo_ma.validation import require_count

logger = logging.getLogger(__name__)


def study(
    cases: Any,
    schemes: Any = "auto",
    *,
    settings: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    seeds: int | Iterable[int] = 10,
    runs: int | None = None,
    noise: float = 1.0,
    workers: int | None = None,
    executor: Executor | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run a campaign against the simulated plant for every case, scheme, setting and seed.

    Args:
        cases: A `Case`, a bundled case's name or "file.py:function"; a list of those; or a dict of them by label.
        schemes: A preset's name, a scheme object, "file.py:name" or a pair `(scheme, {setting: value})`; a list
            of those; or a dict of them by label. A preset takes the gains and steps that the case brings for it.
            A scheme object, or an estimator given as `gradient`, is used as it is.
        settings: `{name: [values]}` for every combination, or a list of `{name: value}`. A setting is a
            transformation option, a field of the scheme or of its gradient estimator, "noise" or "runs". Every
            scheme must have each name; use a pair for a setting of one scheme alone. A value that is itself a list
            or an array needs a list around it, as in `{"active_set": [["a", "b"]]}`. A wrong name or value for a
            field is refused before any campaign runs, as is a name that could mean either a field or an option.
            With "outputs", each set of sensors meets the same plant, which gives all of them.
        seeds: How many, counting from 0, or the seeds themselves.
        runs: Plant runs per campaign. By default the case's.
        noise: A multiple of the case's noise. A case without one takes only 0 and 1.
        workers: Local processes; by default one per core. With 1, everything runs in this process.
        executor: Any `concurrent.futures.Executor` or a Dask `Client`, in place of local processes.
        store: An SQLite file that keeps each campaign as it finishes. Those found in it are not run again.
        progress: Show a progress bar on stderr.

    Returns:
        One row per campaign, in the order of the arguments. docs/studies.md defines the scores.

        - `case`, `scheme`, `settings`, `noise`, `runs`, `seed`: which campaign it is. Each name in `settings` also
          has its own column.
        - `runs_to_90`, `regret`, `final_gap`, `violations`, `loss`, `over`: the scores.
        - `failed_runs`: their count.
        - `final_objective`, `optimum`, `objective_name`: the objective at the last operating point, the case's
          optimum, and the objective's name.
        - `cpu_seconds`: of the campaign and its plant, without the transformation, which the seeds share.
        - `error`: empty, or the exception that ended the campaign. Its scores are then NaN, and its traceback goes
          to the logger `pyomo_ma` at level DEBUG.
        - `warnings`: up to ten different warnings that the campaign logged, one per line.
        - `kinds`, `objectives`, `optima`, `gaps`, `violated`: lists with one entry per plant run, for
          `DataFrame.explode`.
        - `excesses`, `inputs`: such lists by the name of the limit or input. A limit is met if its excess is at most 0.
    """
    executor = read_executor(executor, workers)
    seed_list = plan.read_seeds(seeds)
    imported = set(sys.modules)
    try:
        variants = plan.variants(cases, schemes, settings, runs, noise)
    except BaseException:
        forget_imports(imported)  # the user is about to correct them
        raise
    rows = run_variants(variants, seed_list, imported, executor, workers, store, progress)
    if failed := [row for row in rows if "error" in row]:
        first = failed[0]
        logger.warning(
            "%d of %d campaigns failed; the column `error` says why. The first, %s on %s with seed %d: %s",
            *(len(failed), len(rows), first["scheme"], first["case"], first["seed"], first["error"]),
        )
    for message in (BEATEN, NO_SCALE):
        for case in dict.fromkeys(row["case"] for row in rows if message in row.get("warnings", "")):
            logger.warning("%s: %s", case, message)
    return tabulate(rows)


def run_variants(
    variants: Sequence[Variant],
    seeds: Sequence[int],
    imported: Collection[str],
    executor: Executor | None,
    workers: int | None,
    store: str | os.PathLike[str] | None,
    progress: bool,
) -> list[dict[str, Any]]:
    """Run each variant with each seed, and return their rows in that order. `study` explains the arguments.

    `imported` has the names of the modules that were loaded before the variants' files.
    """
    from tqdm import tqdm

    campaigns = [(variant, seed) for variant in variants for seed in seeds]
    rows = [variant.row | {"seed": seed} for variant, seed in campaigns]

    with ExitStack() as stack:
        stack.callback(worker.forget)
        # The next study reads them again, and so what they import.
        if any(variant.files for variant in variants):
            stack.callback(forget_imports, imported)
        archive = None if store is None else stack.enter_context(closing(Archive(store)))
        digests = _digests(variants) if archive else {}
        done = _recall(archive, rows, [digests[variant] for variant, _ in campaigns]) if archive else set()
        todo = {index: campaign for index, campaign in enumerate(campaigns) if index not in done}
        if archive and todo:
            archive.require_writable()
        unsaved: list[tuple[dict[str, Any], str, int]] = []
        results = stack.enter_context(closing(_results(todo, executor, workers)))
        bar = stack.enter_context(
            tqdm(total=len(rows), initial=len(done), unit="campaign", disable=not progress, file=sys.stderr)
        )
        failed = 0
        for index, result in results:
            if "error" in result:
                failed += 1
                bar.set_postfix(failed=failed, refresh=False)
                logger.debug("%s failed.\n%s", rows[index], result.pop("traceback", result["error"]))
            rows[index] |= result
            if archive:
                unsaved.append((rows[index], digests[campaigns[index][0]][0], index))
                _save(archive, unsaved)
            bar.update()
    if unsaved:
        logger.error(
            "%d campaigns are missing from %s. Save the table that is returned.", len(unsaved), store
        )
    return rows


def read_executor(executor: Any, workers: int | None) -> Executor | None:
    """Check these two arguments of a study, and return the executor that they stand for, if any."""
    require_count("workers", workers, optional=True)
    if executor is None:
        return None
    if workers is not None:
        raise ValueError("Give `workers` or `executor`, not both: an executor has its own workers.")
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    return executor


def _digests(variants: Sequence[Variant]) -> dict[Variant, list[str]]:
    cases = {variant.row["case"]: variant.loaded for variant in variants}
    by_case = {label: fingerprint.of_case(case) for label, case in cases.items()}
    return {variant: fingerprint.of_variant(variant, by_case[variant.row["case"]]) for variant in variants}


def _recall(archive: Archive, rows: list[dict[str, Any]], digests: Sequence[list[str]]) -> set[int]:
    """Fill in the rows that the archive holds, and return their places. Failed campaigns get another try."""
    done, stale = set(), 0
    for index, valid in enumerate(digests):
        found = archive.find(rows[index])
        if found is None or "error" in found[1]:
            continue
        if found[0] in valid:
            rows[index] = found[1]
            done.add(index)
        else:
            stale += 1
    if stale:
        logger.warning(
            "The case, the scheme or pyomo_ma has changed since %d campaigns in %s were run. They are run again.",
            *(stale, archive.path),
        )
    return done


def _save(archive: Archive, unsaved: list[tuple[dict[str, Any], str, int]]) -> None:
    """A store that fails must not end the study. What it has missed is offered again with the next campaign."""
    try:
        while unsaved:
            archive.put(*unsaved[0])
            del unsaved[0]
    except StoreError as error:
        if len(unsaved) == 1:
            logger.warning("The study goes on, and keeps its results in memory: %s", error)


def _parcels(
    token: str, variants: Sequence[Variant], sources: Sources, is_remote: bool
) -> dict[str, worker.Parcel]:
    """By the case's label. Local processes need no witness, and a bundled case comes with the version."""
    code = pickle.dumps(sources)
    parcels = {}
    for label, variant in {variant.row["case"]: variant for variant in variants}.items():
        is_bundled = isinstance(variant.case, str) and variant.case in BUNDLED
        witness = fingerprint.Witness.of(variant.loaded) if is_remote and not is_bundled else None
        parcels[label] = worker.Parcel(token, version("pyomo-ma"), code, pickle.dumps(witness))
    return parcels


def _results(
    todo: Mapping[int, tuple[Variant, int]], executor: Executor | None, workers: int | None
) -> executors.Results:
    if executor is None and workers is None:
        import loky

        workers = loky.cpu_count()  # it heeds CPU affinity and containers' quotas
    count = min(workers or 1, len(todo))
    local = count <= 1 if executor is None else isinstance(executor, ThreadPoolExecutor)

    token = uuid.uuid4().hex
    variants = list(dict.fromkeys(variant for variant, _ in todo.values()))
    contents: dict[Variant, Any] = {
        variant: (variant.case, variant.changes, variant.scheme, variant.settings) for variant in variants
    }
    parcels: dict[str, worker.Parcel] = {}
    if not local:
        sources = Sources()
        for file in dict.fromkeys(file for variant in variants for file in variant.files):
            sources.add_file(file)
        for variant in variants:
            label = f"{variant.row['case']} with {variant.row['scheme']}"
            contents[variant] = executors.packed(label, contents[variant], sources)
        parcels = _parcels(token, variants, sources, is_remote=executor is not None)
    places = {variant: place for place, variant in enumerate(variants)}
    jobs = {
        index: worker.Job(
            case_key=f"{token} {variant.row['case']}",
            variant_key=f"{token} {places[variant]}",
            content=contents[variant],
            noise=variant.row["noise"],
            runs=variant.row["runs"],
            seed=seed,
            parcel=parcels.get(variant.row["case"]),
        )
        for index, (variant, seed) in todo.items()
    }
    if executor is not None:
        return executors.on_executor(jobs, executor)
    return executors.in_process(jobs) if local else executors.on_local_cores(jobs, count)
