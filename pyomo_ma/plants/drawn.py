"""Draw plants around a model, as the default scheme's estimate imagines them before the first run.

A plant is the model at other parameters, plus a mismatch in each output that is drawn from the prior of
estimation/kernel.py. docs/rehearsal.md explains the method.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from pyomo_ma.errors import SolveError, TrialFailed
from pyomo_ma.estimation import constants
from pyomo_ma.estimation.kernel import LINEAR, STATIC
from pyomo_ma.estimation.prior import Prior, Warp, expand, make_prior
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.implied import with_implied_parameters
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.region import Evaluation
from pyomo_ma.problem.solve.search import search
from pyomo_ma.problem.start import new_problem
from pyomo_ma.validation import listing

# How wrong a plant's model is, against the prior's amplitudes. The estimate allows for yet smaller shares, but those
# would hardly change what there is to gain.
SHARES = constants.STRUCTURAL_SHARES[:2]
# The usual amplitude of each part. The estimate leaves an output's level wide open, since its first run will show it.
# Here that would give most plants a wide margin to their limits, so the level is as uncertain as the response.
AMPLITUDES = constants.STATIC_PARTS | {"offset": constants.STATIC_PARTS["gain"]}
WAVES = 64  # random cosines that stand for each squared-exponential part (Rahimi and Recht, 2007)
TRIES = 200  # values of the parameters for one plant, before the start is taken for unsafe
MISMATCHES = 5  # that are tried for each of those values, since they need no simulation
STEP = 0.1  # in ranges: a search for a plant's optimum goes downhill by such steps, as a campaign would
MOST_STEPS = 30  # enough to cross the ranges several times
ARRIVED = 0.9  # of a step: a shorter one has ended at an optimum


@dataclass(frozen=True)
class Mismatch:
    """One draw of plant minus model, in the scales of a prior. Each array has the output as its first axis.

    Attributes:
        linear: The coefficients of the regressors (1, model, x); shape (outputs, 2 + inputs).
        frequencies: Those of the cosines; shape (outputs, waves, inputs).
        phases: Their phases; shape (outputs, waves).
        heights: Their amplitudes; shape (outputs, waves).
    """

    linear: Array
    frequencies: Array
    phases: Array
    heights: Array

    def at(self, x: Array, model: Array) -> tuple[Array, Array]:
        """Return the mismatch at the inputs x, in ranges from the start, and its slopes by x at a constant `model`."""
        angles = self.frequencies @ x + self.phases
        values = self.linear[:, 0] + self.linear[:, 1] * model + self.linear[:, 2:] @ x
        slopes = self.linear[:, 2:] - np.einsum("iw,iwj->ij", self.heights * np.sin(angles), self.frequencies)
        return values + (self.heights * np.cos(angles)).sum(axis=1), slopes


def draw_mismatch(prior: Prior, inputs: int, share: float, rng: np.random.Generator) -> Mismatch:
    """Return a draw from the static parts of the prior, whose amplitudes are drawn around a `share` of the usual."""
    kernel, outputs = prior.kernel, len(prior.scales)
    logarithms = constants.SPREAD * rng.standard_normal((outputs, len(STATIC)))
    logarithms[:, 1:] += constants.STATIC_SPREAD * rng.standard_normal((outputs, 1))
    amplitudes = {name: share * AMPLITUDES[name] * np.exp(own) for name, own in zip(STATIC, logarithms.T)}

    # The parameters are drawn for the model itself, so their regressors are left out, as are the disturbances.
    size = 2 + inputs
    covariances = np.einsum(
        "pi,ipjk->ijk",
        np.array([amplitudes[name] ** 2 for name in LINEAR]),
        kernel.coefficient_covariances[:, :, :size, :size],
    )
    linear = np.array([rng.multivariate_normal(np.zeros(size), each, method="eigh") for each in covariances])

    # An additive wave runs along one input, and a smooth one in any direction.
    relevance = kernel.relevance[:, None, :inputs]
    along = np.eye(inputs)[np.arange(WAVES) % inputs]
    additive = along * rng.standard_normal((outputs, WAVES, 1)) / constants.ADDITIVE_LENGTH
    smooth = np.sqrt(relevance) * rng.standard_normal((outputs, WAVES, inputs)) / constants.SMOOTH_LENGTH
    shares = (relevance * along / np.maximum(along.sum(axis=0), 1)).sum(axis=2)
    heights = np.hstack(
        [
            amplitudes["additive"][:, None] * np.sqrt(2 * shares),
            np.outer(amplitudes["smooth"], [(2 / WAVES) ** 0.5] * WAVES),
        ]
    )
    return Mismatch(
        linear, np.hstack([additive, smooth]), rng.uniform(0, 2 * math.pi, heights.shape), heights
    )


@dataclass(frozen=True)
class Surroundings:
    """What all plants that are drawn around one model share.

    Attributes:
        problem: The model at its start, with the constants that stand in for parameters if it declares none.
        prior: The prior of the mismatch in every output.
        balancing: The matrix that changes a mismatch as little as possible, in scales, such that it keeps the balances
            and the plain sums; shape (outputs, outputs).
    """

    problem: Problem
    prior: Prior
    balancing: Array

    @staticmethod
    def of(model: Any, start: Mapping[str, float] | None) -> Surroundings:
        """Return them for a transformed model, which is not changed."""
        problem = with_implied_parameters(new_problem(model, start))
        problem = replace(problem, on_outputs=True, modified=problem.outputs)
        point, rows = problem.anchor, np.arange(len(problem.outputs))
        expansion = expand(problem, point, rows, np.zeros(len(rows)))
        adding = Warp(np.zeros(len(rows)))
        prior = make_prior(problem, expansion, adding, point.uncorrected.by_offsets, point.outputs)
        sums = [each.matrix(point, point.outputs) for each in (problem.balances, problem.plain_sums) if each]
        relations = np.vstack([np.zeros(len(rows)), *sums])
        correction = prior.scales[:, None] * np.linalg.pinv(relations * prior.scales) @ relations
        return Surroundings(problem, prior, np.eye(len(rows)) - correction)


@dataclass(frozen=True)
class DrawnPlant:
    """A plant without noise: call it with `{input name: value}` to get `{output name: value}`.

    Attributes:
        around: The model and its prior.
        problem: The model at this plant's parameters. It gives the truth of all that is not measured.
        mismatch: How the outputs differ from that.
    """

    around: Surroundings
    problem: Problem
    mismatch: Mismatch

    def __call__(self, inputs: Mapping[str, float]) -> dict[str, float]:
        problem = self.problem
        try:
            point = problem.at(problem.named(problem.inputs).read("inputs", inputs))
        except SolveError as error:
            raise TrialFailed(f"the drawn plant has no solution at these inputs: {error}") from error
        return problem.named(problem.outputs).shown(point.outputs + self.offsets(point)[0])

    def offsets(self, point: Point) -> tuple[Array, Array]:
        """Return plant minus model at a point, shape (outputs,), and its slopes, shape (outputs, inputs)."""
        prior, span = self.around.prior, self.problem.region.span
        x, model_slopes = (point.inputs - self.problem.start) / span, point.outputs_by_free[:, : len(span)]
        scales = prior.scales
        mismatch, slopes = self.mismatch.at(x, (point.outputs - prior.expansion.values) / scales)
        slopes = scales[:, None] * slopes / span + self.mismatch.linear[:, 1:2] * model_slopes
        return self.around.balancing @ (scales * mismatch), self.around.balancing @ slopes

    def values(self, point: Point) -> Evaluation:
        """Return the plant's cost and limits at a point, with their gradients by the inputs in rows."""
        offsets, slopes = self.offsets(point)
        functions = self.problem.corrected(point, offsets)
        return functions.values, functions.by_inputs + functions.by_offsets @ slopes

    def optimum(self) -> Point:
        """Return the model at the plant's optimum, which is the one that lies downhill from the start."""
        problem, scales = self.problem, self.problem.function_scales
        point, radius = problem.anchor, STEP * float(np.mean(problem.region.span / problem.region.unit))

        def scaled(point: Point) -> Evaluation:
            values, gradients = self.values(point)
            return values / scales, gradients / scales[:, None]

        for _ in range(MOST_STEPS):
            before, point = point, search(problem, scaled, point, point.inputs, radius) or point
            if problem.region.distance(point.inputs, before.inputs) < ARRIVED * radius:
                break
        return point


def draw_plant(around: Surroundings, rng: np.random.Generator) -> DrawnPlant:
    """Return a plant that meets its limits at the start. Raises ValueError if none is found."""
    problem = around.problem
    broken = np.zeros(len(problem.limits))
    for _ in range(TRIES):
        share = rng.choice(SHARES)
        parameters = rng.uniform(problem.parameter_low, problem.parameter_high)
        if problem.implied:  # their ranges are a guess at the model's errors, like the mismatch
            parameters = problem.nominal + share * (parameters - problem.nominal)
        with suppress(SolveError):
            drawn = problem.with_parameters(parameters, problem.start)
            point = drawn.at(problem.start)
            for _ in range(MISMATCHES):
                plant = DrawnPlant(
                    around, drawn, draw_mismatch(around.prior, len(problem.inputs), share, rng)
                )
                with suppress(SolveError):
                    values = plant.values(point)[0]
                    if np.isfinite(values).all() and (values[1:] <= problem.tolerances).all():
                        return plant
                    broken += values[1:] > problem.tolerances
    if not broken.any():
        raise ValueError("The model has no solution at the start within the `uncertain` ranges. Narrow them.")
    limits = [
        problem.labels.renamed(str(limit)) for limit in compress(problem.limits, broken == broken.max())
    ]
    raise ValueError(
        f"start: no plant that is like the model meets {listing(limits)} there. Give set points at which the plant "
        "runs safely, or correct the model, or widen the `uncertain` ranges."
    )


@dataclass(frozen=True)
class DrawnPlants:
    """The plants of a rehearsal as plain data, which can be sent to a worker. It stands in for a case's plant.

    Attributes:
        outputs: The user's names of all outputs.
        draws: The values of the parameters and the mismatch of each plant, by the seed of its campaigns.
    """

    outputs: tuple[str, ...]
    draws: Mapping[int, tuple[Array, Mismatch]]

    def __call__(self, model: Any, start: Mapping[str, float], seed: int) -> DrawnPlant:
        """Return the plant that the campaigns with this seed meet, given the model with all outputs and the start."""
        around = Surroundings.of(model, start)
        parameters, mismatch = self.draws[seed]
        return DrawnPlant(around, around.problem.with_parameters(parameters, around.problem.start), mismatch)
