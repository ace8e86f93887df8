"""Follow the user's Pyomo model and the ledger, and make the context of each moment from them."""

from __future__ import annotations

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ma.advice.advisor import Advisor
from pyomo_ma.campaign.conditions import follow_constants, latest_conditions, recorded_conditions
from pyomo_ma.campaign.runs import RunCache, exact_limits, noise_after
from pyomo_ma.campaign.storage.identity import other_limits
from pyomo_ma.campaign.storage.ledger import Event, Ledger, state_of
from pyomo_ma.campaign.times import Time, time_in_numbers
from pyomo_ma.campaign.trend import joint_evidence, open_batches
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.memory import Memory
from pyomo_ma.estimation.reconciliation import check_balances, reconciled
from pyomo_ma.estimation.run import Run
from pyomo_ma.problem.implied import with_implied_parameters
from pyomo_ma.problem.joint import JointEvidence
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.recompiling import ranges_restored, with_edits
from pyomo_ma.schemes.auto import Auto
from pyomo_ma.schemes.base import Scheme, State
from pyomo_ma.validation import listing

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Followed:
    """The Pyomo model as it was at one time, with the values of its constants in earlier runs, and those runs."""

    problem: Problem
    earlier: Mapping[str, float]
    runs: RunCache


class Tracker:
    """The campaign's view of the Pyomo model.

    A call that changes the campaign takes up the user's edits with `follow_model`. A call that only reads gets an
    `advisor` that has them too, but leaves the campaign as it was, so the user may still take them back.
    """

    def __init__(self, problem: Problem, scheme: Scheme, ledger: Ledger) -> None:
        self._scheme = scheme
        self._ledger = ledger
        self._edited: tuple[Any, _Followed] | None = None  # with what it was made from
        self._advisor: tuple[Any, Advisor] | None = None  # likewise
        self._joint: tuple[Any, JointEvidence | None] | None = None  # likewise
        self._followed = self._follow(problem, ledger.constants["values"] if ledger.constants else {})
        self._warn_of_new_conditions(problem)

    @property
    def problem(self) -> Problem:
        """The model as the latest change of the campaign has left it. Its conditions mean nothing."""
        return self._followed.problem

    @property
    def earlier(self) -> Mapping[str, float]:
        """Each constant's value in the runs that do not record it."""
        return self._followed.earlier

    def follow_model(self, strict: bool = False, thorough: bool = False) -> None:
        """Take up new prices, bounds and conditions from the Pyomo model.

        Args:
            strict: Whether to raise for an edit that cannot be followed. A result must not be lost over one.
            thorough: As for `with_edits`.
        """
        before = self.problem
        self._followed = self._with_edits(strict, thorough)
        self._warn_of_new_conditions(before)

    def move_anchor(self, anchor: Point) -> None:
        """Start all later simulations from this solution."""
        self._followed = replace(self._followed, problem=self.problem.with_anchor(anchor, always=True))

    def context(self, disturbances: Mapping[str, float], time: Time, asked: Event) -> Context:
        """Return the context of a trial at this time.

        Args:
            disturbances: The values that are given for it. Any other condition has its latest.
            time: When the trial is to be run.
            asked: The event whose scheme state and verdicts it starts from.
        """
        return self._context(self._followed, disturbances, time, asked)

    def advisor(self, disturbances: Mapping[str, float] | None = None) -> Advisor:
        """Return the advice for now: for the Pyomo model as it is, and for these disturbances or else the latest."""
        ledger, followed = self._ledger, self._for_reading()
        conditions = latest_conditions(followed.problem, ledger) | dict(disturbances or {})
        key = (followed, len(ledger.events), conditions)  # all that the context is made from
        if self._advisor is None or self._advisor[0] != key:
            self._advisor = (
                key,
                Advisor(self._context(followed, conditions, ledger.pending_time, ledger.current)),
            )
        return self._advisor[1]

    def scheme_state(self, asked: Event, problem: Problem) -> State:
        """Return a copy of the scheme's state after an asked event, or an empty one if the limits have changed since.

        A state has an entry for each limit, so it is of no use with other limits.
        """
        fits = asked.get("limits") == other_limits(self._ledger.header, problem).get("limits")
        return state_of(asked) if fits else {}

    def _context(
        self, followed: _Followed, disturbances: Mapping[str, float], time: Time, asked: Event
    ) -> Context:
        ledger, problem = self._ledger, followed.problem
        if waived := ledger.first_told.get("waived"):
            is_waived = [list(limit.key) in waived for limit in problem.limits]
            problem = replace(problem, waived=problem.waived | is_waived)
        runs, levels = followed.runs.runs(problem), ledger.header["noise"]
        problem = problem.with_conditions(latest_conditions(problem, ledger) | dict(disturbances))
        problem = replace(
            problem,
            region=problem.region.enforcing(exact_limits(problem, runs)),
            noise=noise_after(problem, runs, levels),
            relative_noise=levels if isinstance(levels, float) else None,
            time=time_in_numbers(time),
            joint=self._joint_evidence(followed, problem, runs),
        )
        if not (ledger.asked or problem.start_given) and (batches := open_batches(ledger)):
            # The plant's present set points are the one start that is known to be workable.
            present = problem.region.project(np.array(batches[-1].coordinates[: len(problem.inputs)]))
            problem = problem if present is None else replace(problem, start=present, start_given=True)
        set_aside = asked.get("set_aside", [])
        if isinstance(self._scheme, Auto):
            memory = Memory.read(self.scheme_state(asked, problem), runs)
        elif "check" in asked:  # the estimate goes on from the one that checked the strict limits
            memory = Memory.read(json.loads(asked["check"]), runs)
            set_aside = list(dict.fromkeys([*memory.set_aside, *set_aside]))
        else:  # the estimate starts afresh, with the scheme's own verdicts
            memory = Memory(changes=[asked["valid_from"]] if asked.get("valid_from") else [])
        context = Context(problem, runs, replace(memory, set_aside=set_aside))
        check = check_balances(context, problem.balances)
        return reconciled(context, check) if check else context

    def _joint_evidence(
        self, followed: _Followed, problem: Problem, runs: Sequence[Run]
    ) -> JointEvidence | None:
        """Return what the observed trend says about the runs. It takes a fit, so it is kept until a result changes."""
        key = (followed.runs, self._ledger.version)
        if self._joint is None or self._joint[0] != key:
            self._joint = key, joint_evidence(problem, self._ledger, runs)
        return self._joint[1]

    def _with_edits(self, strict: bool, thorough: bool) -> _Followed:
        """Return the model as it is now. The arguments are those of `follow_model`."""
        followed = self._followed
        try:
            problem = with_edits(followed.problem, thorough)
            if problem is followed.problem:
                return followed
            if problem.revision == followed.problem.revision:
                return replace(followed, problem=problem)
            return self._follow(problem, followed.earlier)
        except (SolveError, ValueError):
            if strict:
                raise
            return followed

    def _for_reading(self) -> _Followed:
        """Return the model as it is now, and leave no trace of it on the block. Compiling is slow, so it is kept."""
        try:
            key = (self._followed, len(self._ledger.events), self.problem.layout.current_values())
        except ValueError:  # an edit that cannot be followed
            return self._followed
        if self._edited is None or self._edited[0] != key:
            with ranges_restored(self.problem.block):
                self._edited = key, self._with_edits(strict=False, thorough=False)
        return self._edited[1]

    def _follow(self, problem: Problem, earlier: Mapping[str, float]) -> _Followed:
        """Return the view of a problem whose revision is new."""
        with_conditions, earlier = follow_constants(problem, self._ledger, earlier)
        if with_conditions is not problem and isinstance(self._scheme, Auto):
            with_conditions = with_implied_parameters(with_conditions)
        return _Followed(with_conditions, earlier, RunCache(self._ledger, earlier))

    def _warn_of_new_conditions(self, before: Problem) -> None:
        known = {*before.conditions, *recorded_conditions(self._ledger)}
        if new := [name for name in self.problem.conditions if name not in known]:
            logger.warning(
                "%s has changed, and it moves a measured output. It is taken for a condition of the plant, so earlier "
                "runs keep the value of their time. If the plant measures it, declare it in `disturbances`. If it is "
                "a better estimate of a constant, declare it in `uncertain`, and earlier runs will be valued anew.",
                listing(new),
            )
