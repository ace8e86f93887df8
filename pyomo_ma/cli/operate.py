"""`pyomo-ma operate`: run a stored campaign on a plant behind an OPC UA server."""

from __future__ import annotations

import argparse
import logging
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import TYPE_CHECKING

from pyomo_ma.campaign.campaign import Campaign, loop_of
from pyomo_ma.campaign.explanation import with_units
from pyomo_ma.campaign.storage import store
from pyomo_ma.campaign.storage.shown import shown_event
from pyomo_ma.campaign.storage.table import column, one_line
from pyomo_ma.campaign.trend import recent_levels
from pyomo_ma.campaign.trial import Trial
from pyomo_ma.cli import stored
from pyomo_ma.cli.output import output_file, show, spelled, trial_data
from pyomo_ma.cli.trials import result
from pyomo_ma.errors import TrialFailed
from pyomo_ma.modeling.block import block_of

if TYPE_CHECKING:
    from pyomo_ma.plants.opcua.plant import Measurement, OpcUaPlant

logger = logging.getLogger(__name__)

Bounds = dict[str, tuple[float, float]]
MAX_FAILURES = 3  # in a row. By then the cause is not the set points
REFRESH_SECONDS = 15  # of the report in a browser: short beside a run, long enough to read a plot


def add_operate(parser: argparse.ArgumentParser) -> None:
    stored.add_campaign(parser)
    stored.add_start(parser)
    parser.set_defaults(handler=operate)
    parser.add_argument(
        "--config", type=Path, required=True, metavar="FILE", help="TOML: server, nodes and times"
    )
    parser.add_argument(
        "--write", action="store_true", help="write the set points; by default they are advised"
    )
    parser.add_argument(
        "--report", type=output_file, metavar="FILE", help="an HTML page to rewrite after each run"
    )
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--runs", type=int, metavar="N", help="make N more plant runs")
    length.add_argument(
        "--until",
        type=int,
        metavar="N",
        help="go on until the store has N, imports aside; by default the case's",
    )


def operate(args: argparse.Namespace) -> int:
    try:
        from pyomo_ma.cli.listening import listener_for
        from pyomo_ma.plants.opcua import OpcUaPlant
        from pyomo_ma.plants.opcua.plant import listen, settling_of
    except ModuleNotFoundError as error:
        raise ValueError(str(error)) from None
    if any(count is not None and count < 1 for count in (args.runs, args.until)):
        raise ValueError("--runs and --until must be at least 1.")
    if args.report and args.report.resolve() in (args.store.resolve(), args.config.resolve()):
        raise ValueError(f"--report would overwrite {args.report}. Give a name that ends in .html.")
    with OpcUaPlant(args.config, write=args.write) as plant:
        found = stored.find(args, create=True)
        if not found.is_new:
            plant.namespaces.update(store.read(args.store).cached_summary.get("namespaces", {}))
        plant.connect(found.inputs, found.outputs, found.disturbances.keys, bounds=found.bounds)
        with _open(found, plant, settling_of(plant)) as campaign:
            loop_of(campaign).journal.save_summary({"namespaces": plant.namespaces})
            listen(plant, listener_for(campaign, found.bounds, observes=bool(settling_of(plant))))
            done = int((column(campaign.history, "kind") != "past").sum())
            runs = args.runs or (args.until or found.case.runs) - done
            if runs < 1:
                logger.warning("%s has %d plant runs already. Give --runs N for more.", args.store, done)
            operation = _Operation(args, campaign, plant, found.bounds, _watching_limits(found))
            operation.write_report()  # now, so that a file that cannot be written is refused before any move
            operation.run(runs)
            operation.finish(write=args.write and runs > 0)
    return 0


def _open(found: stored.Stored, plant: OpcUaPlant, settling: timedelta | None) -> Campaign:
    """Without a start, a new campaign begins where the plant is: the one point known to be workable."""
    from pyomo_ma.cli.listening import ON_BOUND

    given = found.start or {}
    unset = {name: bounds for name, bounds in found.bounds.items() if name not in given}
    if not found.is_new or not unset:
        return found.open(settling)
    plant.wait_while_off()
    present = plant.set_points()
    inside = _within(present, unset)
    for name, (low, high) in unset.items():
        if abs(inside[name] - present[name]) > ON_BOUND * (high - low):
            raise ValueError(
                f"The plant is at {spelled(present)}, outside the bounds of {name}, {low:g} to {high:g}. Check the "
                f"node and its units, or give --start {name}=VALUE."
            )
    try:
        return replace(found, setup=replace(found.setup, start=inside | given)).open(settling)
    except ValueError as error:
        if given or not str(error).startswith("start:"):
            raise
        raise ValueError(
            f"The plant is at {spelled(present)}. As a {error} Or give --start NAME=VALUE."
        ) from None


def _watching_limits(found: stored.Stored) -> set[str]:
    """The outputs without which a limit would go unwatched."""
    declaration = block_of(found.setup.model).declaration
    reaching = (declaration.structure.reached_by[limit.name] for limit in declaration.structure.limits)
    return {declaration.labels[output].key for outputs in reaching for output in outputs}


def _within(inputs: dict[str, float], bounds: Bounds) -> dict[str, float]:
    return {name: min(max(inputs[name], low), high) for name, (low, high) in bounds.items()}


@dataclass
class _Operation:
    args: argparse.Namespace
    campaign: Campaign
    plant: OpcUaPlant
    bounds: Bounds
    required: set[str]
    way_back: dict[str, float] | None = (
        None  # the set points before the last trial, if that headed over a limit
    )

    def run(self, runs: int) -> None:
        failures = 0
        for _ in range(runs):
            failures = 0 if self._run_trial() else failures + 1
            try:
                self.write_report()
            except Exception as error:  # a full disk or a locked file is no reason to stop at a probe
                logger.warning("%s could not be brought up to date: %s", self.args.report, error)
            if failures == min(MAX_FAILURES, runs):
                raise OSError(f"Stopped after {failures} failed in a row. Check the plant, then start again.")

    def write_report(self) -> None:
        if self.args.report:
            from pyomo_ma.reporting.report import write_report

            write_report(self.campaign, self.args.report, refresh=REFRESH_SECONDS)

    def finish(self, write: bool) -> None:
        """The last trial may be a probe or break a limit, so do not leave the plant there."""
        disturbances = self._disturbances()
        recommended = self.campaign.recommend(disturbances=disturbances or None)
        target = _within(recommended, self.bounds) if recommended else self.way_back
        moved = write and target is not None and self._move(target)
        if recommended is None:
            outcome = "is set back to where it was before the last trial" if moved else "is left as it is"
            text = f"No set points are known to meet every limit. The plant {outcome}."
        else:
            outcome = "The plant is set to it." if moved else "It was not written."
            text = f"Recommended{self._under(disturbances)}: {self._spelled(recommended)}. {outcome}"
        finished = {"event": "finished", "best": self.campaign.best, "written": moved}
        show(self.args, text, finished | {"recommended": recommended, "disturbances": disturbances})

    def _move(self, target: dict[str, float]) -> bool:
        from pyomo_ma.plants.opcua import ModeChanged

        try:
            self.plant.move(target, required=self.required)
        except ModeChanged as change:
            logger.warning("The set points are left as they are, since %s.", change)
            return False
        except TrialFailed as error:
            raise OSError(f"The plant could not be moved to {self._spelled(target)}: {error}") from None
        return True

    def _run_trial(self) -> bool:
        """A trial stays pending in the store until it is told, so one that is cut short is run again, and told once."""
        from pyomo_ma.plants.opcua import ModeChanged
        from pyomo_ma.plants.opcua.plant import NeverSteady, NotBegun

        while True:
            trial = self._ask()
            ledger = loop_of(self.campaign).ledger
            before = self.plant.set_points() if ledger.trend else None
            try:
                measured = self.plant.measure(trial.inputs, required=self.required)
            except ModeChanged as change:
                paused = {"event": "paused", "trial": trial.id, "reason": str(change)}
                show(self.args, f"Trial {trial.id} is paused: {one_line(change)}.", paused)
                continue
            except TrialFailed as error:
                # The scheme would shun the set points of a failed run, so only those that may be at fault get one.
                was_run = not isinstance(error, NotBegun | NeverSteady) and self.campaign.pending == trial
                if was_run:
                    self.campaign.fail(trial, str(error))
                cause = "found no steady state" if isinstance(error, NeverSteady) else "could not begin"
                outcome = "failed" if was_run else f"{cause}, and stays pending"
                failed = {"event": "failed", "trial": trial.id, "reason": str(error)}
                show(
                    self.args,
                    f"Trial {trial.id} {outcome}: {one_line(error)}",
                    failed | {"pending": not was_run},
                )
                return False
            if measured.outputs:
                self._tell(trial, measured)
            else:
                self._show_observed(trial)
                self.way_back = before if "alarm" in ledger.results[trial.id] else None
            return True

    def _show_observed(self, trial: Trial) -> None:
        """Show the run that the campaign has made of a trial's trend."""
        ledger = loop_of(self.campaign).ledger
        told = shown_event(ledger.labels, ledger.header, ledger.results[trial.id])
        text, data = result(self.campaign, trial.id)
        ended = f"These are the steady states that its trend points to. It ended for this reason: {told['ended']}."
        fields = {"ended": told["ended"], "disturbances": told.get("disturbances", {})}
        show(self.args, f"{text}\n{ended}", {"event": "told", **data, **fields})

    def _ask(self) -> Trial:
        self.plant.wait_while_off()
        disturbances = self._disturbances()
        trial = self.campaign.ask(disturbances=disturbances or None, time=self._now())
        text = f"Trial {trial.id} ({trial.kind}){self._under(disturbances)}: {self._spelled(trial.inputs)}"
        asked = {"event": "asked", **trial_data(trial), "disturbances": disturbances}
        show(self.args, f"{text}\n{trial.explanation}".rstrip(), asked)
        return trial

    def _tell(self, trial: Trial, measured: Measurement) -> None:
        try:
            self.campaign.tell(
                trial,
                measured.outputs,
                # A set point on its bound may read back a hair beyond it, which would rule the run out as the best.
                inputs=_within(measured.inputs, self.bounds),
                disturbances=measured.disturbances or None,
                time=self._now(),
                # A signal that stood still shows no noise, but is not exact. The campaign's noise holds for it.
                noise={name: level for name, level in measured.noise.items() if level > 0} or None,
            )
        except Exception:
            logger.error("Trial %d is still pending. The plant had given %r.", trial.id, measured)
            raise
        text, data = result(self.campaign, trial.id)
        units = loop_of(self.campaign).ledger.units
        noise = ", ".join(
            with_units(f"{name} {level:.2g}", units.get(name)) for name, level in measured.noise.items()
        )
        told = {"event": "told", **data, "noise": measured.noise, "disturbances": measured.disturbances}
        if measured.crossed:
            text += (
                f"\nThe run was ended early, since the plant was heading over {', '.join(measured.crossed)}."
            )
            told["crossed"] = list(measured.crossed)
        show(self.args, f"{text}\nNoise: {noise}.", told)

    def _disturbances(self) -> dict[str, float]:
        """Return their recent levels. A campaign that observes the trend knows them best."""
        loop, levels = loop_of(self.campaign), self.plant.disturbances()
        if loop.ledger.trend:
            now = datetime.now(timezone.utc).timestamp()
            levels |= loop.ledger.labels.shown(recent_levels(loop.problem, loop.ledger, now))
        return levels

    def _spelled(self, values: dict[str, float]) -> str:
        return spelled(values, loop_of(self.campaign).ledger.units)

    def _under(self, disturbances: dict[str, float]) -> str:
        return f" for {self._spelled(disturbances)}" if disturbances else ""

    def _now(self) -> datetime | None:
        """None for a store whose times are numbers, since their unit and origin are unknown."""
        return None if loop_of(self.campaign).ledger.time_kind is float else datetime.now(timezone.utc)
