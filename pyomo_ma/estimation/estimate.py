"""The estimate of the plant: the process model plus the posterior of its mismatch, around a centre."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.calibration import Calibration, calibration_of
from pyomo_ma.estimation.caution import cautious
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.kernel import Sites, transposed
from pyomo_ma.estimation.memory import Memory
from pyomo_ma.estimation.observations import Readings, readings_of, sites_of
from pyomo_ma.estimation.posterior import Posterior, Prediction
from pyomo_ma.estimation.prior import Prior, coordinates_of
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem

SHIFT = 1e-6  # of a combination of the parameters: so small that a linear update of the states is exact


@dataclass(frozen=True)
class LocalEstimate:
    """The plant at one point, with slopes, for a search. Rows are the cost and limits, in the model's units.

    Attributes:
        modifiers: The expected correction there, with its slopes.
        values: The corrected model's values; shape (1 + limits,).
        gradients: Their slopes; shape (1 + limits, inputs).
        variances: Their variance by the `cautious` estimate, without noise; shape (1 + limits,).
        variance_gradients: Its slopes; shape (1 + limits, inputs).
    """

    modifiers: Modifiers
    values: Array
    gradients: Array
    variances: Array
    variance_gradients: Array


@dataclass(frozen=True, eq=False)
class PlantEstimate:
    """What is known of the plant at the time of the next trial, and under its conditions.

    The *quantities* are those of `problem.modified` whose mismatch is modelled. `rows` gives their places.

    Attributes:
        context: What it was made from.
        problem: The model under the conditions of the next trial, at the calibrated parameters. Every point that is
            passed to the estimate must have been simulated with it.
        memory: What it hands on to the next estimate, with its verdicts on the runs.
        center: The model at the set points around which the prior is made.
        readings: The runs that the posterior rests on, in its order.
        prior: The scales of the quantities, and the kernel.
        posterior: The mismatch, given the runs.
        effects: The slopes of the cost and limits by the quantities, at the centre; shape (1 + limits, quantities).
    """

    context: Context
    problem: Problem
    memory: Memory
    center: Point
    readings: Readings
    prior: Prior
    posterior: Posterior
    effects: Array

    @property
    def runs(self) -> Sequence[Run]:
        """The runs that the posterior rests on, in its order."""
        return self.readings.runs

    @cached_property
    def calibration(self) -> Calibration:
        """What the runs say about the parameters."""
        return calibration_of(self.problem, self.center, self.prior, self.readings, self.posterior)

    @cached_property
    def cautious(self) -> PlantEstimate:
        """The estimate whose variances the limits are backed off by. caution.py explains it."""
        if not self.problem.limits:
            return self
        return self.with_posterior(cautious(self.posterior, self.memory.caution))

    @cached_property
    def wandering(self) -> Array:
        """The variance that is backed off from because the plant never rests; shape (1 + limits,)."""
        joint, problem, warp = self.problem.joint, self.problem, self.prior.warp
        if joint is None:
            return np.zeros(len(self.effects))
        expansion = self.prior.expansion
        unwarped = expansion.gradients / warp.slope(warp.inverse(expansion.values))[:, None]
        by_disturbances = self.effects @ unwarped[:, len(problem.inputs) :]
        by_outputs = self.center.uncorrected.by_offsets
        variances = by_outputs**2 @ joint.fluctuations**2 + by_disturbances**2 @ joint.level_errors**2
        return constants.WANDERING**2 * variances

    @property
    def rows(self) -> Array:
        """The places of the quantities in `problem.modified`."""
        return self.prior.expansion.rows

    def with_posterior(self, posterior: Posterior) -> PlantEstimate:
        """Return the estimate with another posterior of the same runs."""
        return replace(self, posterior=posterior)

    def is_valid(self, run: Run) -> bool:
        """Return whether a run shows today's plant: it is no wrong reading, and no step change has come since."""
        return run.trial not in self.memory.set_aside and run.trial >= self.memory.valid_from

    def expect(self, point: Point) -> tuple[Array, Array]:
        """Return the plant's cost and limits at a point, and their standard deviations without noise."""
        prediction = self.posterior.predict(self.site(point))
        functions = self.problem.corrected(point, self.offsets([point], prediction)[0])
        variances = self.variances(prediction, functions.by_offsets[:, self.rows])
        variances += self.unmeasured_variances(prediction.sites.x)[0]
        return functions.values, np.sqrt(variances[:, 0])

    def expect_quantities(self, point: Point) -> tuple[Array, Array]:
        """Return the plant's quantities at a point, and their standard deviations without noise."""
        prediction = self.posterior.predict(self.site(point))
        variances = self.variances(prediction, np.eye(len(self.rows)))
        return self.plant_values(prediction)[0][:, 0], np.sqrt(variances[:, 0])

    def expect_repeats(self, runs: Sequence[Run]) -> tuple[Array, Array]:
        """Return the cost and limits that these runs would give if they were made again, and their variances.

        Both have the shape (runs, 1 + limits). The runs must be complete and made under today's conditions.
        """
        readings = readings_of(self.problem, self.memory, runs)
        prediction = self.posterior.predict(sites_of(self.problem, self.center, self.prior, readings))
        changes = (self.plant_values(prediction)[0] - readings.measured[self.rows]).T
        values = np.array([run.values for run in runs]) + changes @ self.effects.T
        return values, self.variances(prediction, self.effects).T

    def change_deviation(self, start: Point, end: Point) -> float:
        """Return the standard deviation of the change in the plant's cost between two points."""
        prediction = self.posterior.predict(Sites.joined([self.site(start), self.site(end)]))
        covariance = self.covariance(prediction, np.eye(len(self.effects))[0])
        return float(np.sqrt(max(np.trace(covariance) - 2 * covariance[0, 1], 0.0)))

    def quantity_noise(self) -> Array:
        """Return the standard deviation of one measurement of each quantity, in the model's units."""
        runs = self.posterior.runs
        newest = (runs.sites.model + np.nan_to_num(runs.mismatch))[self.posterior.newest]
        return self.prior.in_model_units(newest[:, None])[1][:, 0] * self.posterior.noise

    def noise(self, weights: Array) -> float:
        """Return the standard deviation of one measurement of `weights` @ (cost, limits)."""
        return float(np.linalg.norm(weights @ self.effects * self.quantity_noise()))

    def local(self, point: Point) -> LocalEstimate:
        """Return the mean and the variance of the plant's cost and limits at a point, with their slopes."""
        problem = self.problem
        span, n = problem.region.span, len(problem.inputs)
        prediction = self.posterior.predict(self.value_and_gradient(point))
        plant, units = self.plant_values(prediction)
        # These are the plant's slopes by the inputs in ranges.
        slopes = units * (prediction.sites.model + prediction.mean)[:, 1:]
        (offsets,) = self.offsets([point], prediction)
        first_order = np.zeros((len(offsets), n))
        first_order[self.rows] = slopes / span - problem.model_gradients(point)[self.rows, :n]
        modifiers = Modifiers(point.inputs, offsets, first_order)
        values, gradients = problem.evaluate(point, modifiers)

        # Column 0 is a variance and the others are half its slopes. An error that multiplies grows with its output.
        growth = -self.prior.warp.bend(plant) * slopes
        prediction = self.cautious.posterior.predict(prediction.sites)
        own = self.cautious._own_variances(prediction)
        own[:, 1:] += growth * own[:, :1]
        unexplained = prediction.unexplained.copy()
        unexplained[:, 1:] += growth[:, :, None] * unexplained[:, :1]
        weights = self.effects * units.T
        shared = (weights @ unexplained.reshape(len(self.rows), -1)).reshape(len(weights), n + 1, -1)
        variances = weights**2 @ own + (shared[:, :1] @ transposed(shared))[:, 0]
        unmeasured, unmeasured_slopes = self.unmeasured_variances(prediction.sites.x[:1])
        variance_gradients = (2 * variances[:, 1:] + unmeasured_slopes[:, 0, :n]) / span
        total = variances[:, 0] + unmeasured[:, 0] + self._bias_variances(self.effects) + self.wandering
        return LocalEstimate(modifiers, values, gradients, total, variance_gradients)

    def unmeasured_variances(self, x: Array) -> tuple[Array, Array]:
        """Return the variance that the parameters add to the unmeasured parts of the cost and limits, and its slopes.

        For the coordinates `x` of some sites, the shapes are (1 + limits, sites) and (1 + limits, sites, coordinates).
        """
        unmeasured = self.prior.expansion.unmeasured
        if not unmeasured.any():
            return np.zeros((len(unmeasured), len(x))), np.zeros((len(unmeasured), *x.shape))
        half_ranges = self.problem.parameter_half_ranges
        effects = np.column_stack([np.ones(len(x)), x]) @ transposed(unmeasured)
        weighted = effects @ (self.calibration.mean_square_error / np.outer(half_ranges, half_ranges))
        return (weighted * effects).sum(axis=2), 2 * weighted @ unmeasured[:, :, 1:]

    def site(self, point: Point) -> Sites:
        """Return a simulated point as the kernel needs it."""
        problem = self.problem
        x = coordinates_of(problem, [point], self.center.inputs)
        by_parameters = problem.model_gradients(point)[self.rows, len(problem.inputs) :]
        return self.prior.sites(x, problem.modified_values(point)[self.rows, None], by_parameters[:, None])

    def value_and_gradient(self, point: Point) -> Sites:
        """Return the site of a point, followed by its derivatives by each input in ranges."""
        problem, prior = self.problem, self.prior
        span, n = problem.region.span, len(problem.inputs)
        site = self.site(point)
        values = problem.modified_values(point)[self.rows, None]
        gradients = problem.model_gradients(point)[self.rows, :n]
        to_scales = prior.warp.slope(values) / prior.scales[:, None]
        mixed = self._mixed_derivatives(point, gradients) * (to_scales * span)[:, :, None]
        mixed += (prior.warp.bend(values) * gradients * span)[:, :, None] * site.sensitivities
        return Sites(
            x=np.vstack([site.x, np.eye(n, site.x.shape[1])]),
            model=np.hstack([site.model, to_scales * gradients * span]),
            sensitivities=np.concatenate([site.sensitivities, mixed], axis=1),
            has_slopes=True,
        )

    def _mixed_derivatives(self, point: Point, gradients: Array) -> Array:
        """Return how the model's `gradients` change with each combination of the parameters, by differences.

        The shape is (quantities, inputs, combinations).
        """
        problem, layout, n = self.problem, self.problem.layout, len(point.inputs)
        mixed = np.empty((*gradients.shape, self.prior.kernel.parameters))
        for k, shift in enumerate(SHIFT * self.prior.combinations.T):
            z = point.z.copy()
            z[layout.parameters] += shift
            z[layout.states] += point.states_by_free[:, n:] @ shift
            shifted = problem.model_gradients(Point(layout, z))[self.rows, :n]
            mixed[:, :, k] = (shifted - gradients) / SHIFT
        return mixed

    def plant_values(self, prediction: Prediction) -> tuple[Array, Array]:
        """Return the expected quantities, and the size of one scale there, in the model's units.

        Both have the shape (quantities, sites).
        """
        return self.prior.in_model_units(
            (prediction.sites.model + prediction.mean)[:, prediction.sites.places]
        )

    def offsets(self, points: Sequence[Point], prediction: Prediction) -> Array:
        """Return the expected mismatch at the points of a prediction; shape (points, all modified quantities)."""
        offsets = np.zeros((len(points), len(self.problem.modified)))
        model = np.array([self.problem.modified_values(point)[self.rows] for point in points])
        offsets[:, self.rows] = self.plant_values(prediction)[0].T - model
        return offsets

    def variances(self, prediction: Prediction, effects: Array) -> Array:
        """Return the variance of each row of `effects` @ quantities at each site; shape (effects, sites)."""
        units = self.plant_values(prediction)[1]
        shared = np.tensordot(effects, units[:, :, None] * prediction.unexplained, 1)
        own = effects**2 @ (units**2 * self._own_variances(prediction))
        return own + (shared**2).sum(axis=2) + self._bias_variances(effects)[:, None]

    def covariance(self, prediction: Prediction, weights: Array) -> Array:
        """Return the covariance of `weights` @ (cost, limits) between the sites; shape (sites, sites)."""
        units = self.plant_values(prediction)[1]
        return self.posterior.covariance(prediction, (weights @ self.effects)[:, None] * units)

    def _bias_variances(self, effects: Array) -> Array:
        """Return the variance that the meters' doubtful biases add to each row of `effects` @ quantities."""
        covariance = self.problem.bias_covariance
        if covariance is None or not self.problem.on_outputs:
            return np.zeros(len(effects))
        return (effects @ covariance[np.ix_(self.rows, self.rows)] * effects).sum(axis=1)

    def _own_variances(self, prediction: Prediction) -> Array:
        """Return the posterior's, plus the drift that may have begun unseen since an output was last measured."""
        posterior = self.posterior
        ages = posterior.runs.ages
        last_seen = np.where(posterior.observed, ages, ages.max()).min(axis=1)
        unseen_drift = constants.CHANGE_PARTS["drift"] * np.maximum(last_seen - 1, 0.0)
        variances = posterior.own_variances(prediction)
        variances[:, prediction.sites.places] += unseen_drift[:, None] ** 2
        return variances
