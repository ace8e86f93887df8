"""What the process model says about its own errors: the kernel's shape, and the scale of each quantity."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation import constants
from pyomo_ma.estimation.kernel import Kernel, Sites, transposed
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem

DIFFERENCE = 0.01  # in ranges: the step for the model's second derivatives, which only shape the prior
CANCELLED = 1e-9  # of its terms: a smaller difference is their rounding
LARGEST_EXPONENT = 50  # of the warp's inverse: beyond any real value, and far from an overflow


@dataclass(frozen=True)
class Warp:
    """The mismatch is modelled in asinh(rate y) / rate. That is y for a rate of 0, and like log y above 1 / rate.

    So an output's error adds or multiplies. Unlike the logarithm, it is defined for a noisy reading below zero.
    Arrays of values have the output as their first axis, and `rates` has one entry for each output.
    """

    rates: Array

    def _rates_like(self, values: Array) -> Array:
        return np.maximum(self.rates, 1e-150).reshape(-1, *[1] * (values.ndim - 1))

    def __call__(self, values: Array) -> Array:
        rates = self._rates_like(values)
        return np.arcsinh(rates * values) / rates

    def inverse(self, warped: Array) -> Array:
        """Return the plain values that have these warped ones."""
        rates = self._rates_like(warped)
        return np.sinh(np.clip(rates * warped, -LARGEST_EXPONENT, LARGEST_EXPONENT)) / rates

    def slope(self, values: Array) -> Array:
        """Return the derivative of the warp at these plain values."""
        return 1 / np.hypot(1.0, self._rates_like(values) * values)

    def bend(self, values: Array) -> Array:
        """Return the second derivative of the warp over the first, at these plain values."""
        return -values * (self._rates_like(values) * self.slope(values)) ** 2


def coordinates_of(problem: Problem, places: Sequence[Run | Point], center: Array) -> Array:
    """Return the inputs and disturbances of runs or points; shape (places, coordinates).

    They are in ranges, from the set points `center` under today's disturbances.
    """
    declared = len(problem.disturbances)
    values = np.array([np.concatenate([place.inputs, place.conditions[:declared]]) for place in places])
    origin = np.concatenate([center, problem.condition_values[:declared]])
    return (values - origin) / np.concatenate([problem.region.span, problem.disturbance_span])


@dataclass(frozen=True)
class Expansion:
    """The model to second order at the centre.

    Coordinates are the inputs and then the disturbances, in ranges. Parameters are in half ranges.

    Attributes:
        rows: The places, in `problem.modified`, of the quantities that are expanded.
        tangent: Orthonormal columns that span the moves which keep the equalities on the inputs, in ranges.
        values: The quantities at the centre; shape (rows,).
        gradients: Their slopes along those moves and the disturbances; shape (rows, coordinates).
        hessians: Their second derivatives; shape (rows, coordinates, coordinates).
        sensitivities: Their slopes by the parameters; shape (rows, parameters).
        sensitivity_slopes: How those change with the coordinates; shape (rows, parameters, coordinates).
        unmeasured: The `unmeasured_effects` of the declared parameters at the centre, followed by their slopes by
            the coordinates; shape (1 + limits, parameters, 1 + coordinates). It is zero for implied parameters.
    """

    rows: Array
    tangent: Array
    values: Array
    gradients: Array
    hessians: Array
    sensitivities: Array
    sensitivity_slopes: Array
    unmeasured: Array

    def warped(self, warp: Warp) -> Expansion:
        """Return the expansion of the warped quantities, by the chain rule."""
        slope = warp.slope(self.values)[:, None]
        bend = warp.bend(self.values)[:, None, None] * self.gradients[:, None]
        sensitivity_slopes = self.sensitivity_slopes + self.sensitivities[:, :, None] * bend
        return replace(
            self,
            values=warp(self.values),
            gradients=slope * self.gradients,
            hessians=slope[:, None] * (self.hessians + self.gradients[:, :, None] * bend),
            sensitivities=slope * self.sensitivities,
            sensitivity_slopes=slope[:, None] * sensitivity_slopes,
        )


def unmeasured_effects(problem: Problem, point: Point, offsets: Array) -> Array:
    """Return the slopes of the cost and limits by the parameters at fixed outputs; shape (1 + limits, parameters).

    They are the effects that no measurement shows. The outputs are the model's plus the `offsets`.
    """
    functions = problem.corrected(point, offsets)
    measured = functions.by_offsets @ problem.model_gradients(point)[:, len(problem.inputs) :]
    effects = functions.by_parameters - measured
    return np.where(np.abs(effects) > CANCELLED * np.abs(measured), effects, 0.0)


def expand(problem: Problem, center: Point, rows: Array, offsets: Array) -> Expansion:
    """Expand the modified quantities in `rows` at the centre, with one simulation for each input and disturbance.

    Second derivatives are differences of exact slopes. One that cannot be simulated counts as zero. The `offsets` are
    the plant's mismatch there, in all modified quantities.
    """
    region, n = problem.region, len(problem.inputs)
    coordinates = n + len(problem.disturbances)
    tangent = np.linalg.qr(region.tangent(center.inputs) * region.unit_in_ranges[:, None])[0]
    units = np.concatenate([region.span, problem.parameter_half_ranges])

    has_unmeasured = not problem.implied and unmeasured_effects(problem, center, offsets).any()

    def derivatives(point: Point) -> Array:
        """Return the slopes of the quantities, followed by the unmeasured ones of the cost and limits."""
        unmeasured = np.zeros((len(problem.function_scales), len(units)))
        if has_unmeasured:
            unmeasured[:, n:] = unmeasured_effects(problem, point, offsets)
        slopes = np.vstack([problem.model_gradients(point)[rows], unmeasured])
        return np.nan_to_num(slopes * units, posinf=0.0, neginf=0.0)

    values = problem.modified_values(center)[rows]
    first = derivatives(center)
    gradients = np.zeros((len(rows), coordinates))
    gradients[:, :n] = first[: len(rows), :n] @ tangent @ tangent.T
    second = np.zeros((*first.shape, coordinates))
    # Each difference is taken toward the middle of the ranges, so that it stays within the bounds.
    inward = (region.low + region.high - 2 * center.inputs) / region.span
    for direction in tangent.T:
        step = DIFFERENCE if direction @ inward > -1e-6 else -DIFFERENCE
        with suppress(SolveError):
            beside = problem.at(center.inputs + step * direction * region.span, near=center)
            second[:, :, :n] += (derivatives(beside) - first)[:, :, None] * direction / step
    for k, name in enumerate(problem.disturbances):
        moved = problem.condition_values[k] + DIFFERENCE * problem.disturbance_span[k]
        with suppress(SolveError):
            beside = problem.with_conditions({name: moved}).at(center.inputs, near=center)
            gradients[:, n + k] = (problem.modified_values(beside)[rows] - values) / DIFFERENCE
            second[:, :, n + k] = (derivatives(beside) - first) / DIFFERENCE
    unmeasured = np.concatenate([first[:, :, None], second], axis=2)[len(rows) :, n:]
    first, second = first[: len(rows)], second[: len(rows)]
    hessians = np.zeros((len(rows), coordinates, coordinates))
    hessians[:, :n] = tangent @ tangent.T @ second[:, :n]
    hessians[:, n:, :n] = transposed(hessians[:, :n, n:])
    return Expansion(rows, tangent, values, gradients, hessians, first[:, n:], second[:, n:], unmeasured)


@dataclass(frozen=True)
class Prior:
    """Everything about the mismatch that is known before the runs.

    Attributes:
        warp: It makes each quantity's error add or multiply.
        expansion: The warped model at the centre.
        scales: Each warped quantity's change over one range; shape (quantities,).
        combinations: The kernel's parameters as changes of the model's, in their units; shape (parameters,
            combinations).
        kernel: The shape of the prior covariance.
    """

    warp: Warp
    expansion: Expansion
    scales: Array
    combinations: Array
    kernel: Kernel

    def sites(self, x: Array, model: Array, by_parameters: Array) -> Sites:
        """Return sites from their coordinates and from what the model gives there, in its own units.

        Args:
            x: The coordinates; shape (sites, coordinates).
            model: The uncorrected quantities; shape (quantities, sites).
            by_parameters: Their slopes by the parameters; shape (quantities, sites, parameters).
        """
        scales = self.scales[:, None]
        change = (self.warp(model) - self.expansion.values[:, None]) / scales
        to_scales = self.warp.slope(model) / scales
        return Sites(x, change, by_parameters @ self.combinations * to_scales[:, :, None])

    def in_model_units(self, changes: Array) -> tuple[Array, Array]:
        """Return the quantities that lie `changes` scales from the model at the centre, and one scale's size there.

        All three arrays have the shape (quantities, sites).
        """
        scales = self.scales[:, None]
        values = self.warp.inverse(self.expansion.values[:, None] + scales * changes)
        return values, scales / self.warp.slope(values)


def make_prior(problem: Problem, plain: Expansion, warp: Warp, effects: Array, measured: Array) -> Prior:
    """Return the scales and the kernel that follow from the model's expansion at the centre.

    Args:
        problem: It gives the trust region and the function scales.
        plain: The expansion, before any warp.
        warp: The kind of each quantity's error.
        effects: The slopes of the cost and the limits by the quantities; shape (1 + limits, rows).
        measured: The plant's values of the quantities near the centre.
    """
    model = plain.warped(warp)
    coordinates = model.gradients.shape[1]
    # The mean square slope in each coordinate, over the places that a few steps in any direction reach.
    region = problem.region
    radius_in_ranges = float(region.radius * np.mean(region.unit_in_ranges))
    reach = np.clip(2 * radius_in_ranges, *constants.REACH)
    directions = max(constants.FEWEST_DIRECTIONS, model.tangent.shape[1])
    from_curvature = (model.hessians**2).sum(axis=2) * reach**2 / directions
    from_slope = model.gradients**2 + 1e-300
    response = np.sqrt((from_slope + from_curvature).sum(axis=1))

    # A quantity to which the model gives no response gets a scale from its influence on the cost and limits,
    # or from its own size if it has none.
    influence = np.max(np.abs(effects) / problem.function_scales[:, None], axis=0)
    size = np.maximum(np.abs(measured), np.abs(plain.values))
    least = constants.LEAST_SCALE * np.divide(1.0, influence, out=size + 1e-12, where=influence > 0)
    least *= warp.slope(size)
    # A model whose level is far off has its slopes in doubt too, up to the size of its response.
    offset = np.minimum(np.abs(warp(measured) - model.values), response + least)
    scales = np.sqrt(response**2 + least**2 + (offset / 2) ** 2)
    # In a high-purity column, a range of the inputs would change an impurity by thousands of times its limit.
    closeness = np.max(np.abs(effects[1:]) / problem.limit_scales[:, None], axis=0, initial=1e-300)
    scales = np.minimum(scales, constants.LARGEST_SCALE * np.maximum(1 / closeness, size) * warp.slope(size))

    def shares(squares: Array) -> Array:
        evenly = constants.IRRELEVANT_SHARE
        return (1 - evenly) * squares / response[:, None] ** 2 + evenly / coordinates

    combinations = _combinations(model, scales)
    kernel = Kernel(
        steepness=shares(from_slope),
        relevance=shares(from_slope + from_curvature),
        hessians=model.hessians / scales[:, None, None],
        parameters=combinations.shape[1],
    )
    return Prior(warp, model, scales, problem.parameter_half_ranges[:, None] * combinations, kernel)


def _combinations(model: Expansion, scales: Array) -> Array:
    """Return the most influential combinations of the parameters as columns, in half ranges."""
    levels = model.sensitivities / scales[:, None]
    slopes = model.sensitivity_slopes / scales[:, None, None]
    # Over a wide range, the linearized effect of a parameter in an exponent is far too large.
    combinations = np.diag(1 / np.hypot(1, np.linalg.norm(slopes, axis=2).max(axis=0)))
    if len(combinations) <= constants.MOST_PARAMETERS:
        return combinations
    influence = combinations @ np.hstack([levels.T, *slopes])
    return combinations @ np.linalg.svd(influence, full_matrices=False)[0][:, : constants.MOST_PARAMETERS]
