"""Start Newton's method from the user's own simulation, such as an ODE integrator's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ma.errors import SolveError, TrialFailed
from pyomo_ma.modeling.declaration import components
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.layout import Layout

# The most Newton iterations from a simulation. One that needs more is no better a guess than continuation gives.
ITERATIONS = 25


class Simulator:
    """The function that the user gives as the option `simulator`, used as a source of guesses for the states.

    Continuation moves a steep front in a profile by about one element per Newton step. An integrator puts
    it in the right place at once. Its answer is only a guess: the model's equations are still solved.

    Args:
        layout: The compiled equations.
        function: It takes `{name: value}` of the inputs, and a second such dict of the uncertain parameters and the
            declared disturbances. It returns `{Var name: values}`, with the values in the order of the Var's index.
    """

    def __init__(self, layout: Layout, function: Any) -> None:
        self._layout = layout
        self._function = function
        self._state_at = {id(layout.columns[j]): j for j in layout.states}
        self._columns: dict[str, Array] = {}

    def solve(self, z: Array) -> Array:
        """Return a copy of the vector z in which the states solve the model for its other columns.

        Raises:
            SolveError: If the simulation fails, or Newton's method does not converge from it.
            ValueError: If the function returns something of the wrong form.
        """
        layout = self._layout
        z = z.copy()
        declared = [*layout.parameters, *layout.disturbances[: len(layout.structure.disturbances)]]
        inputs = {layout.columns[j].name: float(z[j]) for j in layout.inputs}
        constants = {layout.columns[j].name: float(z[j]) for j in declared}
        try:
            guess = self._function(inputs, constants)
        except (TrialFailed, ArithmeticError) as error:
            raise SolveError(f"the simulator failed: {error}") from error
        if not isinstance(guess, Mapping):
            raise ValueError(f"simulator must return {{Var name: values}}, not {type(guess).__name__}.")
        for name, values in guess.items():
            columns = self._columns_of(name)
            flat = np.ravel(values)
            if len(flat) != len(columns):
                raise ValueError(
                    f"simulator gave {len(flat)} value(s) for {name}. Give {len(columns)}, in the order of its index."
                )
            is_state = columns >= 0
            z[columns[is_state]] = flat[is_state]
        return layout.model.newton(z, iterations=ITERATIONS)

    def _columns_of(self, name: str) -> Array:
        """Return the place in z of each member of a Var, or -1 for one that is no state, such as a fixed start."""
        if name not in self._columns:
            members = components(self._layout.block.parent_block(), name, "simulator")
            if members[0].ctype is not pyo.Var:
                raise ValueError(f"simulator gave values for {name}, which is not a Var. Leave it out.")
            self._columns[name] = np.array([self._state_at.get(id(var), -1) for var in members])
        return self._columns[name]
