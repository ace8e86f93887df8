"""Turn the model's balances into matrices that tell how far measured outputs are from closing them.

The model meets every balance, and so does the plant. The difference between their outputs therefore meets linear
relations, which are found by eliminating the unmeasured states, as in Crowe's projection for data reconciliation.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ma.modeling.balances import coefficients_of
from pyomo_ma.modeling.building import corrected_in_place
from pyomo_ma.modeling.linear import Row, eliminate, independent_rows
from pyomo_ma.modeling.structure import DeclaredBalances
from pyomo_ma.nlp.compiled import Compiled, Submatrix, guess_for
from pyomo_ma.nlp.expressions import Substitution, plus, residual
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.layout import Layout
from pyomo_ma.problem.point import Point
from pyomo_ma.validation import listing

# The rank of the balances is found at the model's values, each lowered by up to this share. That parts values that
# are equal by chance, and keeps a fraction below 1.
GENERIC_SHIFT = 0.01
# Rounds of estimating the plant's unmeasured states. Each shrinks the error by about the relative model error.
ROUNDS = 12
SETTLED = 1e-10  # of an unmeasured state's value: a smaller change in one round ends them


@dataclass(frozen=True, eq=False)
class Balances:
    """Independent linear relations that the measured outputs meet if the balances hold and the meters are true.

    Attributes:
        constant: The `matrix` if it is the same everywhere, or else None; shape (relations, outputs).
        names: For each output, the names of the balances that tie it. The list is empty if none does.
        digest: A text that changes when the relations do.
        varying: The function that computes the `matrix` if it is not constant, or else None.
    """

    constant: Array | None
    names: list[list[str]]
    digest: str
    varying: Callable[[Point, Array], Array] | None = None

    def matrix(self, point: Point, outputs: Array) -> Array:
        """Return the matrix M for which `M @ (outputs - point.outputs)` is the imbalance of measured outputs.

        Args:
            point: The model, solved at the inputs and conditions of the measurement.
            outputs: The measured values in the model's units; shape (outputs,). NaN counts as the model's value.

        Returns:
            An array of shape (relations, outputs), whose rows mean the same at every point. The column of an
            output that is in no relation is exactly 0.
        """
        if self.varying is not None:
            return self.varying(point, np.where(np.isnan(outputs), point.outputs, outputs))
        assert self.constant is not None
        return self.constant


def balances_of(layout: Layout) -> tuple[Balances | None, Balances | None]:
    """Return the relations from the option `balances`, and those from the model's other plain sums.

    Each is None if its equalities give no relation among the measured values.
    """
    return _declared(layout), _plain(layout)


def balance_warnings(block: Any) -> list[str]:
    """Return a warning if an `ma` block has declared balances that give no relation, or else an empty list."""
    declared = block.declaration.structure.balances
    if declared is None or _declared(Layout(block)) is not None:
        return []
    return [
        f"The balances {listing(declared.equalities)} tie no measured values together, so they have no effect: an "
        "unmeasured variable can close each of them. Measure more of their terms, or declare the balances that "
        "determine those."
    ]


def _plain(layout: Layout) -> Balances | None:
    relations = layout.structure.relations
    if not relations:
        return None
    matrix = _dense([coefficients_of(relation.terms) for relation in relations], len(layout.corrected))
    return _constant(matrix, _names_by_output(matrix != 0, [relation.names for relation in relations]))


def _declared(layout: Layout) -> Balances | None:
    if layout.structure.balances is None:
        return None
    projection = _Projection(layout, layout.structure.balances)
    if not projection.relations:
        return None
    names = _names_by_output(projection.generic != 0, projection.names)
    if projection.is_linear:
        return _constant(projection.generic, names)
    return Balances(None, names, projection.compiled.digest, projection.matrix)


def _constant(matrix: Array, names: list[list[str]]) -> Balances:
    matrix.flags.writeable = False  # every call of `Balances.matrix` returns this one array
    return Balances(matrix, names, hashlib.sha256(repr((matrix.tolist(), names)).encode()).hexdigest()[:16])


def _dense(rows: Sequence[Row], n_outputs: int) -> Array:
    """Return the outputs' coefficients in rows that are keyed by the outputs' numbers; shape (rows, outputs)."""
    return np.array([[row.get(k, 0.0) for k in range(n_outputs)] for row in rows]).reshape(-1, n_outputs)


def _names_by_output(is_tied: Array, names: Sequence[Sequence[str]]) -> list[list[str]]:
    """Return the balances' names for each output, from those for each relation and a mask (relations, outputs)."""
    return [
        list(dict.fromkeys(name for group in compress(names, tied) for name in group)) for tied in is_tied.T
    ]


class _Projection:
    """Eliminates the unmeasured states from the Jacobian of the declared balances and their links.

    Which equation eliminates which state is decided once, so that each relation is the same balance everywhere.

    Attributes:
        compiled: The residuals of the balances and then of the links, as a function of the layout's columns.
        relations: The numbers of the equations that remain as independent relations among the outputs.
        generic: Their matrix at a point near the model's values; shape (relations, outputs).
        names: For each relation, the names of the declared balances that it is combined from.
        is_linear: Whether the Jacobian by the outputs and the unmeasured states is the same everywhere.
    """

    def __init__(self, layout: Layout, declared: DeclaredBalances) -> None:
        self._layout = layout
        self._unknowns = layout.states[declared.unknowns]
        residuals = [
            residual(source) if source.ctype is pyo.Constraint else plus(source, -source.expr)
            for source in [*declared.equalities, *declared.links]
        ]
        substitute = Substitution(corrected_in_place(layout.block))
        self.compiled = compiled = Compiled(layout.columns, list(map(substitute, residuals)))
        columns = np.concatenate([layout.corrected, self._unknowns])
        self._jacobian = Submatrix(compiled, np.arange(len(residuals)), columns)
        self.is_linear = not np.isin([compiled.hessian_first, compiled.hessian_second], columns).any()
        self._choose_relations([balance.name for balance in declared.equalities])

    def _generic_rows(self) -> list[Row]:
        """Return the Jacobian near the model's values, keyed by the number of each output and then each unknown."""
        layout, pattern = self._layout, self._jacobian
        z = layout.blank.copy()
        z[layout.variables] = guess_for(layout.columns[: len(layout.variables)])
        shifts = GENERIC_SHIFT * np.random.default_rng(0).uniform(size=len(z))
        entries = self.compiled.jacobian(np.where(z == 0, shifts, z * (1 - shifts)))[pattern.entries]
        # Where the model's values are too poor to give a derivative, any number that is not zero serves.
        entries = np.where(np.isfinite(entries), entries, 1.0)
        rows: list[Row] = [{} for _ in range(pattern.shape[0])]
        for i, j, entry in zip(pattern.row.tolist(), pattern.column.tolist(), entries.tolist()):
            if entry:
                rows[i][j] = entry
        return rows

    def _choose_relations(self, names: Sequence[str]) -> None:
        """Choose the pivots and the relations. `names` are those of the declared balances, which come first."""
        n_outputs = len(self._layout.corrected)
        rows = self._generic_rows()
        for row, name in zip(rows, names):
            row[name] = 1.0  # this column records the rows that the balance is combined into
        pivots = eliminate(rows, range(n_outputs, n_outputs + len(self._unknowns)))
        self._pivot_rows = np.array(list(pivots), dtype=int)
        self._pivot_unknowns = np.array(list(pivots.values()), dtype=int) - n_outputs

        left = [i for i, row in enumerate(rows) if i not in pivots and not row.keys().isdisjoint(names)]
        on_outputs = [{k: c for k, c in rows[i].items() if isinstance(k, int)} for i in left]
        self.relations = [left[i] for i in independent_rows(on_outputs)]
        self.generic = _dense([rows[i] for i in self.relations], n_outputs)
        self.names = [[name for name in names if name in rows[i]] for i in self.relations]

    def matrix(self, point: Point, outputs: Array) -> Array:
        """Return the relations' matrix for complete measured outputs; shape (relations, outputs).

        For a bilinear balance, the Jacobian midway between the model and the plant gives the exact difference of
        their residuals. The plant's unmeasured states are those that the pivot equations give for the outputs.
        """
        layout = self._layout
        unknowns = self._unknowns[self._pivot_unknowns]
        z = point.z.copy()
        z[layout.corrected] = (point.outputs + outputs) / 2
        for _ in range(ROUNDS):
            jacobian = self._jacobian.dense(self.compiled.jacobian(z))
            by_outputs, by_unknowns = np.hsplit(jacobian, [len(outputs)])
            by_unknowns = by_unknowns[:, self._pivot_unknowns]
            slopes = -_solve(by_unknowns[self._pivot_rows], by_outputs[self._pivot_rows])
            midway = point.z[unknowns] + slopes @ (outputs - point.outputs) / 2
            if np.allclose(midway, z[unknowns], rtol=SETTLED, atol=0):
                break
            z[unknowns] = midway
        matrix = by_outputs[self.relations] + by_unknowns[self.relations] @ slopes
        return np.where(self.generic != 0, matrix, 0.0)


def _solve(square: Array, right: Array) -> Array:
    """Return the solution of a linear system, or the shortest one if it is singular, as behind a shut valve."""
    try:
        return np.linalg.solve(square, right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(square, right, rcond=None)[0]
