"""The estimate's slopes against finite differences, and what it takes from the model unasked."""

import numpy as np
import pyomo.environ as pyo
import pytest
from inside import estimate_of
from toy import Toy

import pyomo_ma as ma
from pyomo_ma.campaign.campaign import loop_of


def exponential():
    m = pyo.ConcreteModel()
    m.u = pyo.Var([0, 1], bounds=(0, 1), initialize=0.2)
    m.rate, m.price = pyo.Param(initialize=3.0, mutable=True), pyo.Param(initialize=4.0, mutable=True)
    m.y = pyo.Expression(expr=pyo.exp(m.rate * m.u[0] - m.u[1] ** 2))
    m.cost = pyo.Objective(expr=m.y - m.price * (m.u[0] + m.u[1]))
    m.limit = pyo.Constraint(expr=m.y <= 30)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=m.u, outputs=m.y)
    return m


def told_of(wrong):
    campaign = ma.Campaign(exponential(), start={"u[0]": 0.2, "u[1]": 0.2})
    points = np.random.default_rng(0).uniform(size=(10, 2))
    model = np.exp(3 * points[:, 0] - points[:, 1] ** 2)
    campaign.add_runs([{"u[0]": a, "u[1]": b, "y": wrong(y, b)} for (a, b), y in zip(points, model)])
    return campaign


def multiplied(y, u):
    return y * (2 + np.sin(3 * u))


def added(y, u):
    return y + 2 + np.sin(3 * u)


@pytest.mark.parametrize("wrong", [multiplied, added])
def test_it_learns_whether_an_error_adds_or_multiplies(wrong):
    campaign = told_of(wrong)
    assert estimate_of(campaign).prior.warp.rates.any() == (wrong is multiplied)
    expected = wrong(np.exp(3 * 0.5 - 0.5**2), 0.5)
    assert campaign.predict({"u[0]": 0.5, "u[1]": 0.5})["mean"]["y"] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("wrong", [multiplied, added])
def test_the_slopes_of_the_mean_and_the_variance(wrong):
    estimate, step = estimate_of(told_of(wrong)), 1e-5

    def at(inputs):
        return estimate.local(estimate.problem.at(inputs))

    u = np.array([0.9, 0.35])
    here, pairs = at(u), [(at(u + shift), at(u - shift)) for shift in step * np.eye(2)]
    means = np.array([(above.values - below.values) / (2 * step) for above, below in pairs])
    variances = np.array([(above.variances - below.variances) / (2 * step) for above, below in pairs])
    assert here.gradients == pytest.approx(means.T, rel=1e-4)
    assert here.variance_gradients == pytest.approx(variances.T, rel=1e-2)


def test_constants_that_move_an_output_are_taken_for_uncertain_and_prices_are_not():
    assert loop_of(ma.Campaign(exponential())).problem.parameters == ["rate"]
    assert sorted(loop_of(ma.Campaign(Toy().model(uncertain=None))).problem.parameters) == ["a", "b"]
    assert loop_of(ma.Campaign(Toy().model(uncertain=[("b", 0.6, 1.3)]))).problem.parameters == ["b"]
