"""The bound on the work of one ask's searches, and their memory of where the model's solution ends.

Work is counted in evaluations of the equations and not in seconds, and each ask starts afresh. So a campaign
proposes the same trials on any machine, and after a restart.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ma.nlp.branch import Bounds
from pyomo_ma.nlp.square import PathEnds
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point

# An ask takes a few hundred evaluations. SLSQP needs more iterations with more inputs, so the bound grows with them.
EVALUATIONS = 1500
EVALUATIONS_PER_INPUT = 250
MISSES = 12  # points without a solution in one search. By then it only creeps along the edge
SHORTEST_STAGE = 0.01  # of a search's step. The search takes a shorter step itself at less cost
PATIENCE = 3  # failed continuations in an ask, after which a step is tried whole or not at all


@dataclass(frozen=True)
class _Edge:
    """Where a path ended, and the unit vector along which it was heading. Both are in ranges of the inputs."""

    place: Array
    heading: Array

    def hides(self, point: Array) -> bool:
        """Whether `point` lies beyond the edge, within 45 degrees of the heading."""
        offset = point - self.place
        ahead = offset @ self.heading
        return bool(ahead > 0 and offset @ offset < 2 * ahead**2)


class Effort:
    """Attributes:
    evaluations: Of the model's equations so far.
    misses: The points at which no solution was found, or none was to be expected.
    """

    def __init__(self, span: Array) -> None:
        self._span = span
        self._edges: dict[bytes, list[_Edge]] = {}  # by the parameters and disturbances, which move them
        self._failures = 0
        self.evaluations = 0
        self.misses = 0

    def is_spent(self, misses_before: int) -> bool:
        """Whether a search that began at `misses_before` must stop."""
        allowed = EVALUATIONS + EVALUATIONS_PER_INPUT * len(self._span)
        return self.evaluations > allowed or self.misses - misses_before >= MISSES

    def follow(self, near: Point, target: Array, bounds: Bounds) -> Array:
        """The solution for the given columns of `target`, on the branch of `near`. Raises PathEnds."""
        layout = near.layout
        start = near.inputs / self._span
        end = target[layout.inputs] / self._span
        key = target[layout.parameters].tobytes() + target[layout.disturbances].tobytes()
        if any(edge.hides(end) and not edge.hides(start) for edge in self._edges.get(key, ())):
            self.misses += 1
            raise PathEnds
        is_patient = self._failures < PATIENCE
        shortest = SHORTEST_STAGE if is_patient else 1.0
        before = layout.model.evaluations
        try:
            return layout.model.follow(near.z, target, lambda: near.factor, bounds, shortest)
        except PathEnds as ended:
            self.misses += 1
            self._failures += 1
            way = end - start
            if way.any():
                share = min(1.0, ended.share + shortest)
                edge = _Edge(start + share * way, way / np.linalg.norm(way))
                self._edges.setdefault(key, []).append(edge)
            raise
        finally:
            self.evaluations += layout.model.evaluations - before
