"""All the advice for one context. Nothing here changes the campaign."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ma.advice.benefit import sampled_benefit
from pyomo_ma.advice.best import best_run
from pyomo_ma.advice.diagnosis import open_balances, parameters, sensors
from pyomo_ma.advice.recommend import recommend
from pyomo_ma.advice.worth import worth_of_limits
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.biases import BalanceCheck
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.learning import estimate_plant
from pyomo_ma.estimation.reconciliation import check_balances
from pyomo_ma.estimation.run import Run
from pyomo_ma.logs import captured
from pyomo_ma.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Advisor:
    """Each answer is worked out when it is first asked for. It can then be kept, since the context never changes."""

    context: Context

    @cached_property
    def estimate(self) -> PlantEstimate:
        """The estimate of what the cost and the limits need."""
        with captured():  # it is for the next ask to warn of what the runs show
            return estimate_plant(self.context)

    @cached_property
    def quick_estimate(self) -> PlantEstimate:
        """The same at the parameters of the last ask, for what is worked out at every ask or tell."""
        with captured():
            return estimate_plant(self.context, relinearizes=False)

    @cached_property
    def estimate_of_outputs(self) -> PlantEstimate:
        """The estimate of every output."""
        with captured():
            return estimate_plant(self.context, every_output=True)

    @cached_property
    def balance_checks(self) -> list[BalanceCheck]:
        """The check that the runs were reconciled by, and that of the other plain sums, where there are any."""
        checks = [self.context.reconciliation, check_balances(self.context, self.context.problem.plain_sums)]
        return [check for check in checks if check]

    @cached_property
    def best(self) -> Run | None:
        """The best run that meets the limits today, if there is one."""
        return best_run(self.context, lambda: self.quick_estimate)

    @property
    def first_set_points(self) -> Array:
        """The set points of the campaign's own first usable run, or else its start."""
        own = (run.inputs for run in self.context.runs if run.usable and run.kind != "past")
        return next(own, self.context.problem.start)

    @cached_property
    def recommendation(self) -> dict[str, Any] | None:
        """The "inputs" to hold, the "disturbances" that they are for, and what is expected there, as plain data.

        That is the "objective" with its "objective_std", and the "limits" that hold it back. It is None while no set
        points are known to meet the limits.
        """
        estimate = self.estimate
        problem = estimate.problem
        inputs = recommend(replace(estimate, problem=problem.with_bounded_effort()))
        if inputs is None:
            return None
        point = problem.at(inputs)
        values, deviations = estimate.expect(point)
        return {
            "inputs": dict(zip(problem.inputs, inputs.tolist())),
            "disturbances": dict(zip(problem.disturbances, problem.condition_values.tolist())),
            "objective": problem.sense * values[0],
            "objective_std": deviations[0],
            "limits": worth_of_limits(problem, point, estimate.local(point).modifiers)[1],
        }

    @cached_property
    def limit_noise(self) -> dict[str, float]:
        """The standard deviation of one reading of each limited quantity, as the runs show it, by the limit's name."""
        estimate = self.estimate_of_outputs
        levels = np.linalg.norm(estimate.effects[1:] * estimate.quantity_noise(), axis=1)
        return {limit.name: level for limit, level in zip(estimate.problem.limits, levels.tolist())}

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The advice as plain data, for a report. Its cost does not grow with the campaign.

        The entries are "recommendation", "gains", "parameters", "sensors", "limit_noise" and "open_balances". One that
        cannot be found is left out.
        """
        summary: dict[str, Any] = {}
        with suppress(SolveError, np.linalg.LinAlgError):
            summary["recommendation"] = self.recommendation
        with suppress(SolveError, np.linalg.LinAlgError):
            table = sampled_benefit(self.estimate, self.first_set_points)
            summary["gains"] = table.reset_index().to_dict("list") | table.attrs
        with suppress(SolveError, np.linalg.LinAlgError):
            summary["open_balances"] = [text for _, text in open_balances(self.context, self.balance_checks)]
            summary["parameters"] = parameters(self.estimate_of_outputs).to_dict("index")
            summary["sensors"] = sensors(self.estimate_of_outputs, self.balance_checks).to_dict("index")
            summary["limit_noise"] = self.limit_noise
        return summary
