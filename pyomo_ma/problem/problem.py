"""What a scheme is given: the model as functions, with the campaign's start and noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.joint import JointEvidence
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.solve.step import solve_step
from pyomo_ma.validation import require_number


@dataclass(frozen=True)
class Simulation:
    """The model at some inputs. Everything is in the model's units, and derivatives are exact.

    Attributes:
        outputs: The uncorrected model's outputs, shape (outputs,).
        by_inputs: The uncorrected model's slopes, shape (mismatches, inputs).
        by_parameters: Its sensitivities to the uncertain parameters, shape (mismatches, parameters).
        values: The corrected cost, then the limits, which are met at or below 0; shape (1 + limits,).
        gradients: The slopes of `values` by the inputs at a constant correction, shape (1 + limits, inputs).
        by_mismatch: The slopes of `values` by the correction, shape (1 + limits, mismatches).
    """

    outputs: Array
    by_inputs: Array
    by_parameters: Array
    values: Array
    gradients: Array
    by_mismatch: Array


@dataclass(frozen=True)
class Solution:
    """Where the modified problem leads.

    Attributes:
        inputs: The set points, in the model's units.
        status: "optimal", or text that starts with "infeasible" or "solve failed".
        predicted_change: The change in the cost that is minimized, from the centre.
    """

    inputs: Array
    status: str
    predicted_change: float


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Evaluator):
    """The model as a scheme gets it for one ask. `start.py` makes the first, and each ask gets a copy.

    The noise and the time are only carried to the scheme. Nothing in this package depends on them.

    Attributes:
        start: The inputs of the first trial.
        start_given: Whether the user chose them.
        noise: The outputs' standard deviations, or None if they are unknown.
        relative_noise: The fraction of every measured value that `noise` is, if the user gave it so.
        bias_covariance: That of the meters' biases which the balances leave in doubt; shape (outputs, outputs). It is
            None unless the runs are reconciled.
        joint: What an observed trend says about the latest runs together, or None if there is none.
        time: The time of the trial that is asked for, in the unit of `Run.time`. It is NaN if none was given.
    """

    start: Array
    start_given: bool
    noise: Array | None = None
    relative_noise: float | None = None
    bias_covariance: Array | None = None
    joint: JointEvidence | None = None
    time: float = math.nan

    def simulate(self, inputs: Array, mismatch: Array | None = None) -> Simulation:
        """Return the model's values and slopes. Raises SolveError where it has no solution.

        Args:
            inputs: The set points; shape (inputs,).
            mismatch: Plant minus model, which is added as a correction; shape (mismatches,). By default zeros.
        """
        inputs = _shaped("inputs", inputs, len(self.inputs))
        offsets = _shaped("mismatch", mismatch, len(self.modified))
        point = self.at(inputs)
        by_inputs, by_parameters = np.hsplit(self.model_gradients(point).copy(), [len(inputs)])
        functions = self.corrected(point, offsets)
        return Simulation(
            outputs=point.outputs.copy(),
            by_inputs=by_inputs,
            by_parameters=by_parameters,
            values=functions.values,
            gradients=functions.by_inputs,
            by_mismatch=functions.by_offsets.copy(),
        )

    def solve(
        self,
        center: Array,
        zeroth_order: Array,
        first_order: Array | None = None,
        *,
        radius: float | None = None,
    ) -> Solution:
        """Solve the problem in which plant - model = zeroth_order + first_order @ (inputs - center).

        Args:
            center: The inputs at which the mismatch was found; shape (inputs,).
            zeroth_order: The mismatch there, in the model's units; shape (mismatches,).
            first_order: Its slopes; shape (mismatches, inputs). By default zeros.
            radius: The radius of the trust region around `center`, in scaled inputs. It is at most the declared one.
        """
        require_number("radius", radius, 0, optional=True)
        modifiers = Modifiers(
            _shaped("center", center, len(self.inputs)),
            _shaped("zeroth_order", zeroth_order, len(self.modified)),
            _shaped("first_order", first_order, len(self.modified), len(self.inputs)),
        )
        here = self.at(modifiers.center)
        step = solve_step(self, modifiers, min(radius or np.inf, self.region.radius), here)
        return Solution(step.inputs, step.status, self.predicted_change(here, step.point, modifiers))

    def optimize(self, center: Array, zeroth_order: Array, first_order: Array | None = None) -> Array:
        """Return the inputs that `solve` gives, within the declared trust region."""
        return self.solve(center, zeroth_order, first_order).inputs


def _shaped(name: str, given: Any, *shape: int) -> Array:
    """Return a copy of a scheme's array, or zeros for None. Raises ValueError if it has another shape."""
    array = np.zeros(shape) if given is None else np.array(given, dtype=float)
    if array.shape != shape:
        raise ValueError(
            f"{name} has the shape {array.shape}, but needs {shape}. The modifiers' shapes have a row for each "
            "mismatch and a column for each input."
        )
    return array
