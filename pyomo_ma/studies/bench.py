"""Stand between a campaign and a case's plant: run it, add the noise, and judge each run by the truth."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np

from pyomo_ma.campaign.arguments import read_disturbances
from pyomo_ma.campaign.loop import Loop
from pyomo_ma.cases.case import Case
from pyomo_ma.cases.catalog import Setup
from pyomo_ma.errors import SolveError
from pyomo_ma.logs import captured
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plants.drawn import DrawnPlants
from pyomo_ma.plants.simulated import noise_on
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.start import new_problem
from pyomo_ma.validation import listing

Values = Mapping[str, float]


class Bench:
    """A case's plant, which has the user's names and units. Arrays here have the model's.

    If `outputs` is a setting, the campaign may measure only some of the plant's outputs. A run is still judged by all
    of them, and each has the same noise whichever others are measured.

    Args:
        case: It has the plant.
        setup: The arguments of the campaign.
        loop: The campaign.
        seed: That of the noise.
        first_conditions: The plant's conditions in the first run.

    Attributes:
        start: The campaign's first set points, as the plant takes them.
    """

    def __init__(self, case: Case, setup: Setup, loop: Loop, seed: int, first_conditions: Values) -> None:
        assert case.plant is not None
        self._case, self._loop = case, loop
        self._plant: Callable[[Values], Values] = case.plant
        self.start = loop.ledger.named(loop.problem.start.tolist())
        self._judge = None
        if setup.with_outputs and isinstance(case.plant, DrawnPlants):
            with captured():
                drawn = case.plant(setup.with_outputs(case.plant.outputs), self.start, seed)
            self._plant, self._judge = drawn, drawn.problem
        elif setup.with_outputs:
            plant = case.plant
            with suppress(Exception):  # a plant that remembers its calls should not count this one
                plant = deepcopy(plant)
            all_outputs = tuple(plant({**self.start, **first_conditions}))
            with captured():
                self._judge = new_problem(setup.with_outputs(all_outputs), self.start)
        self._sensors = self.judge.named(self.judge.outputs)
        self._noise = noise_on(self._sensors, setup.noise, seed)
        self._measured = loop.problem.named(loop.problem.outputs)
        if lacking := [name for name in loop.problem.outputs if name not in self.judge.outputs]:
            raise ValueError(
                f"The simulated plant does not give {listing(self.judge.labels.names(lacking))}. Add it."
            )

    @property
    def judge(self) -> Problem:
        """The model with all the plant's outputs, by which the true cost and limits are found."""
        return self._judge or self._loop.problem

    def laboratory(self) -> dict[str, tuple[int, int]]:
        """Return the case's `laboratory` for the outputs that the campaign measures, by the user's names."""
        given = self._sensors.keyed("laboratory", self._case.laboratory, may_share=True)
        if unknown := [name for name in given if name not in self._sensors.keys]:
            raise ValueError(
                f"laboratory: {listing(unknown)} is not an output. They are {listing(self._sensors.keys)}."
            )
        return {name: times for name, times in given.items() if name in self._measured.keys}

    def disturbances(self, conditions: Values) -> dict[str, float]:
        """Return those of the plant's conditions that are declared disturbances."""
        declared = self.judge.named(self.judge.disturbances)
        return {
            name: value for name, value in conditions.items() if declared.labels and declared.meant_by(name)
        }

    def point(self, inputs: Values, conditions: Values) -> Point | None:
        """Return the judge's model at these set points and conditions, or None if it has no solution."""
        judge, asked = self.judge, self._loop.ledger.asked.get(self._loop.ledger.pending_id or 0, {})
        set_points = judge.named(judge.inputs).read("inputs", inputs, asked.get("inputs"))
        with suppress(SolveError):
            return judge.with_conditions(read_disturbances(self.disturbances(conditions) or None, judge)).at(
                set_points
            )
        return None

    def judged(self, what: str, outputs: Any, point: Point | None) -> tuple[Array, Array]:
        """Return what the plant gave as an array, and the cost and limits that follow from that at a point."""
        exact = self._sensors.read(what, outputs)
        values = np.full(len(self.judge.limits) + 1, np.nan)
        if point is not None:
            with suppress(SolveError):
                values = self.judge.measured_values(point, exact)
        return exact, values

    def run(self, inputs: Values, conditions: Values) -> tuple[Array, Array]:
        """Run the plant to its steady state, and return what `judged` does."""
        outputs = self._plant({**inputs, **conditions})
        return self.judged("The simulated plant's outputs", outputs, self.point(inputs, conditions))

    def measure(self, exact: Array) -> dict[str, float]:
        """Return the readings of the campaign's own sensors, with noise, from all the plant's exact outputs."""
        readings = self._noise.add(dict(zip(self._sensors.keys, exact.tolist())))
        by_model_name = dict(zip(self._sensors.model_names, readings.values()))
        return self._measured.shown([by_model_name[name] for name in self._measured.model_names])

    def objective(self, cost: float) -> float:
        """Return the objective for a cost, in the user's unit."""
        judge = self.judge
        return judge.labels[judge.declaration.structure.objective.name].shown(judge.sense * float(cost))
