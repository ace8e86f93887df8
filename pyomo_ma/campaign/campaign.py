"""`Campaign`: what a user calls."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_ma.advice.advisor import Advisor
from pyomo_ma.advice.benefit import benefit
from pyomo_ma.advice.diagnosis import parameters, sensors
from pyomo_ma.advice.predict import predict
from pyomo_ma.campaign import asking, notebook, observing, results
from pyomo_ma.campaign.arguments import read_disturbances
from pyomo_ma.campaign.conditions import credible
from pyomo_ma.campaign.loop import Loop
from pyomo_ma.campaign.opening import Arguments, checkpoint_for_store
from pyomo_ma.campaign.storage.history import history_table, record_table
from pyomo_ma.campaign.storage.shown import shown_rows
from pyomo_ma.campaign.storage.store import back_up
from pyomo_ma.campaign.times import read_time
from pyomo_ma.campaign.trial import Trial
from pyomo_ma.errors import StoreError, TrialFailed
from pyomo_ma.schemes.base import Scheme
from pyomo_ma.validation import require_count

logger = logging.getLogger(__name__)

Values = Mapping[str, float]
Measured = Mapping[str, float | None]


class Campaign:
    """Takes a plant to its optimum, one run at a time, and keeps it there.

    All names and values are in the names and units of the declaration, and any other spelling that it takes is
    accepted too.

    Threads may share a campaign: its calls take turns. After an interrupt it goes on, and agrees with its store.
    Reading its history, its best run or any advice changes neither the store nor any later answer.

    Args:
        model: A model that `ma.directional` has been applied to.
        scheme: How the next trial is chosen: a scheme object, or a name that studies take, such as "admay". By default
            `Auto()`. If a name stands for other options of the transformation, the model's block is built again.
        start: `{input name: value}` of the first trial. By default the model's optimum, which may be unsafe.
        noise: `{output name: standard deviation}`, with 0 for those left out, or one fraction of every measured
            value. By default it is unknown.
        seed: The seed of the scheme's random choices. By default 0.
        store: An SQLite file that holds every ask and tell. If it exists, its campaign goes on, and a
            `scheme`, `start`, `noise` or `seed` that is left out takes the stored value.
        settling: Roughly how long the plant takes to settle after a move: a timedelta if its times are datetimes, and
            otherwise a number in their unit. The campaign then learns from the trend that you give to `observe`, and
            does not wait for steady state. A stored campaign keeps its value unless you give another.
    """

    def __init__(
        self,
        model: Any,
        scheme: Scheme | str | None = None,
        *,
        start: Values | None = None,
        noise: Values | float | None = None,
        seed: int | None = None,
        store: str | os.PathLike[str] | None = None,
        settling: float | timedelta | None = None,
    ) -> None:
        self._loop = Loop(Arguments(model, scheme, start, noise, seed, store, settling=settling))

    def ask(self, *, disturbances: Values | None = None, time: float | datetime | None = None) -> Trial:
        """Return the next set points.

        Until they are told or marked failed, asking again returns the same trial, which takes on the new `time`. It is
        replaced if new bounds exclude it, or if new disturbances or a very long wait call for other set points.

        With `settling`, the ask also decides when a trial ends. It returns the same trial until the trend heads over a
        limit, or until waiting teaches less than a move. It then records that run, and returns the next trial.
        A disturbance has its recent level in the trend, and the value that you give counts only without recent samples.

        Args:
            disturbances: Their values now, by name. One that is left out keeps its latest value: the one that was last
                given or that of a later imported run, unless you have set it on the model since. So does one that is
                a code such as -9999, far outside its declared range.
            time: A number in any unit, or a datetime. By default runs are one step apart.
        """
        loop = self._loop
        with loop.changing():
            given = read_disturbances(disturbances, loop.problem)
            if loop.ledger.trend:
                number = observing.ask(loop, given, time)
            else:
                number = asking.ask(loop, given, read_time(time, loop.ledger.told_time_kind))
            loop.publisher.publish(loop.problem, loop.scheme, loop.ledger)
            return loop.ledger.trial(number)

    def observe(self, samples: pd.DataFrame) -> None:
        """Record samples of the plant's trend. The campaign must have a `settling` time.

        Samples may also be from before the campaign, or from set points that it did not ask for. One that is given
        again is skipped, except that it fills in outputs that were empty, such as a laboratory's.

        Args:
            samples: One row per sample, with a column `time` or an index of dates, and a column for each input,
                disturbance and output. The inputs are the set points that were in effect. An empty cell is an output
                that was not measured, or an input or disturbance that keeps its last value.
        """
        with self._loop.changing():
            observing.observe(self._loop, samples)

    def tell(
        self,
        trial: Trial | int,
        outputs: Measured,
        *,
        inputs: Values | None = None,
        disturbances: Values | None = None,
        time: float | datetime | None = None,
        noise: Values | float | None = None,
    ) -> None:
        """Record a trial's measurements.

        Args:
            trial: The trial, or its id.
            outputs: A value for every output, by name. None stands for one that is late or lost.
            inputs: The set points that differed from those asked.
            disturbances: Their values during the run. By default those of the ask.
            time: When the run was made. By default the time of the ask.
            noise: This run's own standard deviations. By default the campaign's.
        """
        with self._loop.changing():
            results.tell(self._loop, trial, outputs, inputs, disturbances, time, noise)

    def amend(self, trial: Trial | int, outputs: Measured, *, noise: Values | float | None = None) -> None:
        """Fill in values that were told as None, any number of runs later.

        Args:
            trial: The trial, or its id.
            outputs: The late values, by name.
            noise: Their standard deviations. By default the campaign's.
        """
        with self._loop.changing():
            results.amend(self._loop, trial, outputs, noise)

    def fail(self, trial: Trial | int, reason: str = "") -> None:
        """Mark a trial as one that the plant could not run. The scheme backs away from it.

        For a run that only lost its samples, tell None.

        Args:
            trial: The trial, or its id.
            reason: Any text, for the history.
        """
        with self._loop.changing():
            results.fail(self._loop, trial, reason)

    def withdraw(self, trial: Trial | int, reason: str = "") -> None:
        """Take back a trial's result, so that it can be told again. The record keeps both.

        A pending trial is dropped, since it may rest on the wrong result. It can still be told if it was run.

        Args:
            trial: The trial, or its id.
            reason: Any text, for the record.
        """
        with self._loop.changing():
            results.withdraw(self._loop, trial, reason)

    def add_runs(self, table: pd.DataFrame) -> int:
        """Add past plant runs, all or none, and return how many were new.

        Args:
            table: One row per run, with a column for each input, disturbance and output. An empty cell is an output
                that was not measured. A column `time` or an index of dates gives the runs' times, and columns
                `noise[output]` their own noise. A row that matches a recorded run to five digits is skipped.
        """
        with self._loop.changing():
            return results.add_runs(self._loop, table)

    def run(self, plant: Callable[[dict[str, float]], Measured], runs: int) -> pd.DataFrame:
        """Make `runs` more plant runs and return the history.

        Args:
            plant: From `{input name: value}` to `{output name: value}`. It raises `TrialFailed` to mark a run failed.
            runs: How many runs to make.
        """
        require_count("runs", runs, 0)
        loop = self._loop
        try:
            for k in range(runs):
                with loop.changing():
                    trial = loop.ledger.unexplained_trial(asking.ask(loop, {}, None, thorough=k == 0))
                self._run_trial(plant, trial)
        finally:
            with loop.locked():
                loop.publisher.publish(loop.problem, loop.scheme, loop.ledger)
        return self.history

    def _run_trial(self, plant: Callable[[dict[str, float]], Measured], trial: Trial) -> None:
        """Run one trial and record its result. If that cannot be recorded, it is logged, so that it is not lost."""
        try:
            outputs = plant(dict(trial.inputs))
        except TrialFailed as error:
            logger.warning("Trial %d failed: %s", trial.id, error)
            self.fail(trial, str(error))
            return
        try:
            self.tell(trial, outputs, inputs=trial.inputs)
        except Exception:
            logger.error("Trial %d is still pending. The plant had returned %r.", trial.id, outputs)
            raise

    @property
    def pending(self) -> Trial | None:
        """The trial that has been asked and not yet told."""
        with self._loop.locked():
            return self._loop.ledger.pending

    @property
    def history(self) -> pd.DataFrame:
        """One row per finished plant run.

        If your model uses one of these names, our column gets the prefix `ma.`. Schemes add columns of their own.

        - `trial`, `kind`: the number, from 1, and "operate", "probe" or "past".
        - Each input, disturbance and output, as applied and measured.
        - `time`: as it was given, or the trial's number if none ever was.
        - `objective`: yours with the measurements put in, at the prices of that time.
        - `excess[limit]`, `feasible`: how far each limit was exceeded (negative if met), and whether all were met.
        - `value[limit]`, `bound[limit]`, `excess_noise[limit]`: the limited quantity, its bound, and the standard
          deviation of its reading. They are left out for a Var's bounds that no run has come near.
        - `mismatch[output]`, `noise[output]`: plant minus model, and the run's own standard deviation.
        - `failed`, `set_aside`: whether the run failed, and whether it is taken for wrong or outdated.
        - `status`: why the step was taken, or the reason for the failure.
        - `duration`, `ended`: with `settling`, for how long the run was observed, and why a trial ended. The duration
          is in hours if the times are datetimes. The outputs are then the estimated steady states.
        - `cause`: the error, if no step could be computed.
        - `moved_for`: the limits for which the trial was moved from what its scheme proposed, if any.
        - `center`, `radius`: the trial from which the step was taken, and the trust region.
        - `predicted_change`, `measured_change`: in the objective, from the centre. `Auto` adds
          `predicted_change_std` and `predicted_objective`.
        - `active`: the limits and bounds within 1 % of a range of the centre.
        - `unmeasured_limits`: those that hold the plant back although nothing measures them, if there are any.
        - `reduced_gradient`: the estimated gain in the objective per range of the inputs, along those limits. It is
          near 0 at the plant's optimum.
        - `min_eigenvalue`, `max_eigenvalue`: of the corrected model's reduced Hessian at the centre.
        """
        with self._loop.locked():
            return history_table(self._loop.with_best()).frame()

    @property
    def record(self) -> pd.DataFrame:
        """Every ask, tell, amendment, failure and withdrawal, with the time at which it was recorded."""
        with self._loop.locked():
            return record_table(self._loop.ledger).frame()

    @property
    def best(self) -> dict[str, float] | None:
        """The set points of the best run that meets the plant's limits, or None.

        It holds for now: at today's prices, bounds and disturbances, and for the plant as it has become. Runs that
        the scheme has set aside do not count.
        """
        with self._loop.locked():
            advisor = advisor_of(self._loop)
            if (run := advisor.best) is None:
                return None
            inside = advisor.context.problem.region.project(run.inputs)
            return self._loop.ledger.named((run.inputs if inside is None else inside).tolist())

    def predict(
        self, inputs: Values, disturbances: Values | None = None, *, also: Any = None
    ) -> pd.DataFrame:
        """Return what the plant would give now at these set points, without its measurement noise.

        Args:
            inputs: A value for every input, by name.
            disturbances: Their values, by name. One that is left out has its latest value.
            also: Any further Vars or Expressions of the model, measured or not, as components, slices or names.

        Returns:
            The columns `mean` and `std`, with a row for each output, the objective, each limit and each of `also`, by
            name. A limit's row is the quantity that it limits.
        """
        loop = self._loop
        with loop.locked():
            point = loop.problem.named(loop.problem.inputs).read("inputs", inputs, may_share=True)
            return _shown(loop, predict(advisor_of(loop, disturbances).estimate_of_outputs, point, also))

    def recommend(self, disturbances: Values | None = None) -> dict[str, float] | None:
        """Return the set points to hold now, by name. They are no experiment, and nothing is recorded.

        They are the best that the corrected model expects within the limits, among those that the runs give evidence
        for. It is None while no set points are known to meet the limits.

        Args:
            disturbances: Their values, by name. One that is left out has its latest value.
        """
        with self._loop.locked():
            found = advisor_of(self._loop, disturbances).recommendation
        return None if found is None else self._loop.ledger.labels.shown(found["inputs"])

    def benefit(self, baseline: Values | None = None) -> pd.DataFrame:
        """Return the gain against holding `baseline`, under each run's own disturbances and at today's prices.

        Args:
            baseline: A value for every input, by name. By default the first set points.

        Returns:
            One row per plant run, by trial, without imported and failed ones. `mean` and `std` are that run's gain,
            positive whatever the objective's sense. `total` and `total_std` are the sum up to it. With `settling`,
            each run counts in that sum times its duration.
        """
        loop = self._loop
        with loop.locked():
            advisor, set_points = advisor_of(loop), loop.problem.named(loop.problem.inputs)
            held = advisor.first_set_points if baseline is None else set_points.read("baseline", baseline)
            table = benefit(advisor.estimate, held)
            table *= loop.ledger.labels[loop.ledger.header["objective"]].factor
            table.attrs["baseline"] = set_points.shown(held)
            return table

    def parameters(self) -> pd.DataFrame:
        """Return what the runs say about the `uncertain` parameters today. Your own Params are not changed.

        If none is declared, the default scheme estimates some of the model's constants in their place.

        Returns:
            One row per parameter, by name. `nominal` is the model's value, and `estimate` the plant's, with the
            standard deviation `std`. `identified` is False if the runs have not even halved its range's variance.
        """
        with self._loop.locked():
            return _shown(self._loop, parameters(advisor_of(self._loop).estimate_of_outputs))

    def sensors(self) -> pd.DataFrame:
        """Return what the runs say about the meters today.

        Returns:
            One row per output, by name. `noise` is the standard deviation of one reading. `bias` is by how much the
            meter reads too high, with the standard deviation `bias_std`. Both are NaN if no balance checks the meter.
            `suspect` is True for a meter that the balances single out as biased, or else for all that it may be.
        """
        with self._loop.locked():
            advisor = advisor_of(self._loop)
            return _shown(self._loop, sensors(advisor.estimate_of_outputs, advisor.balance_checks))

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Write the campaign as it is now to a store of its own, or bring an earlier backup up to date.

        Use this in place of copying an open store, which can catch a write half done and drops the writer's lock.
        """
        loop = self._loop
        with loop.locked():
            target = Path(path).expanduser()
            store = loop.journal.store
            if store and target.exists() and target.samefile(store.path):
                raise StoreError(f"{path} is this campaign's own store. Give the backup another name.")
            back_up(loop.with_best(), checkpoint_for_store(loop.problem), target)

    def close(self) -> None:
        """Release the store for another writer. The history stays readable."""
        loop = self._loop
        journal = loop.journal
        try:
            if journal.store and not journal.is_closed:
                with suppress(StoreError), loop.locked():
                    loop.conclude()
        finally:
            loop.close()

    def __repr__(self) -> str:
        with self._loop.locked():
            return f"<Campaign: {notebook.headline(self._loop.ledger)}>"

    def _repr_html_(self) -> str:
        return notebook.html(self._loop.ledger, self.history, self.best)

    def __getstate__(self) -> None:
        raise TypeError("A Campaign cannot be pickled or copied. Give it a `store`, and open that again.")

    def __enter__(self) -> Campaign:
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        if error is None:
            self.close()
        else:
            self._loop.close()


def _shown(loop: Loop, table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of advice, which has a row for each of some quantities, in the user's names and units."""
    if loop.ledger.labels.are_plain or table.empty:
        return table
    rows = shown_rows(loop.ledger.labels, table.to_dict("index"))
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(table.index.name)


def advisor_of(loop: Loop, disturbances: Any = None) -> Advisor:
    """Return the advice for now, under a user's disturbances and the latest values of those that are left out."""
    given = read_disturbances(disturbances, loop.problem)
    return loop.tracker.advisor(credible(loop.problem, loop.ledger, given, warns=True))


def campaign_on(loop: Loop) -> Campaign:
    """Return the `Campaign` for a loop. The library's other layers open one with more than a user may give."""
    campaign = Campaign.__new__(Campaign)
    campaign._loop = loop
    return campaign


def loop_of(campaign: Campaign) -> Loop:
    """Return a campaign's loop, for the library's other layers."""
    return campaign._loop
