"""Bound the work of one ask's searches, and remember where they found the model's solution to end.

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
    """A place beyond which a simulation found no solution.

    Attributes:
        place: The inputs at which the path ended, in ranges.
        heading: The unit vector along which it was going, in ranges.
    """

    place: Array
    heading: Array

    def hides(self, point: Array) -> bool:
        """Return whether inputs, in ranges, lie beyond the edge and within 45 degrees of its heading."""
        offset = point - self.place
        ahead = offset @ self.heading
        return bool(ahead > 0 and offset @ offset < 2 * ahead**2)


class Effort:
    """The allowance of work that the searches of one ask share, and the edges that they have met.

    Args:
        span: The inputs' ranges, in the model's units; shape (inputs,).

    Attributes:
        evaluations: How often the model's equations have been evaluated so far.
        misses: How many points had no solution, or were not tried because they lay beyond a known edge.
    """

    def __init__(self, span: Array) -> None:
        self._span = span
        self._edges: dict[bytes, list[_Edge]] = {}  # by the parameters and disturbances, which move them
        self._failures = 0
        self.evaluations = 0
        self.misses = 0

    def is_spent(self, misses_before: int) -> bool:
        """Return whether a search must stop. `misses_before` is the count of `misses` when it began."""
        allowed = EVALUATIONS + EVALUATIONS_PER_INPUT * len(self._span)
        return self.evaluations > allowed or self.misses - misses_before >= MISSES

    def follow(self, near: Point, target: Array, bounds: Bounds) -> Array:
        """Return the vector z that solves the model on the branch of `near`, and count the work that it takes.

        Args:
            near: The solution from which the continuation starts.
            target: A vector z with the inputs, parameters and conditions to solve for.
            bounds: The states' declared bounds, by which a jump to another root is recognized.

        Raises:
            PathEnds: If the branch ends on the way, or the target lies beyond an edge that was met before.
        """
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
