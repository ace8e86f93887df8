"""Dominant directions by sIPOPT, against finite differences, a closed form and recorded values."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo_pounce.v2 import Pounce
from small_process import DIRECTIONAL, basis, solve

import pyomo_ma as ma
from pyomo_ma.models import williams_otto
from pyomo_ma.problem.directions import mixed_by_adjoint, mixed_by_sipopt
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.optimality import kkt_report
from pyomo_ma.problem.solve.optimum import anchored_at_optimum

ROUTES = pytest.mark.parametrize(
    "sipopt", [None, Pounce.CONFIG.executable.path()], ids=["process", "program"]
)
MULTIPLIER = 1175.07


def flowsheet(**options):
    case = williams_otto.case()
    DIRECTIONAL.apply_to(case.model, **{**case.options, **options})
    return case.model


@pytest.fixture(scope="module")
def by_differences():
    """d2L/du dtheta from simulations of the untransformed model, scaled as the spectrum is."""
    m, h = williams_otto.build_model(), 2e-4
    solve(m)
    names = list(williams_otto.BOUNDS)
    optimum = np.array([m.component(name).value for name in names])
    steps = h * np.diag([high - low for low, high in williams_otto.BOUNDS.values()])
    simulate = ma.ModelPlant(m, names)

    def slope(step):
        above, below = (simulate(dict(zip(names, optimum + sign * step))) for sign in (1, -1))
        change = {name: (above[name] - below[name]) / (2 * h) for name in above}
        return -change["ROI"] + MULTIPLIER * change["production_limit"]

    columns = []
    for name, (value, low, high) in williams_otto.UNCERTAIN.items():
        gradients = []
        for sign in (1, -1):
            m.component(name).value = value + sign * h * (high - low) / 2
            gradients.append(np.array([slope(step) for step in steps]))
        m.component(name).value = value
        columns.append((gradients[0] - gradients[1]) / (2 * h))
    return np.column_stack(columns)


@ROUTES
def test_the_mixed_derivative_matches_finite_differences(sipopt, by_differences):
    problem = anchored_at_optimum(Evaluator.of(flowsheet(sipopt=sipopt)))
    optimum = problem.anchor
    none = problem.no_modifiers(optimum.inputs)
    multipliers = kkt_report(problem, optimum, none).multipliers
    assert multipliers == pytest.approx([MULTIPLIER], abs=0.01)
    # Column by column, because the factor of size 1e13 has a small one.
    size = np.abs(by_differences).max(axis=0)
    for matrix in (
        mixed_by_sipopt(problem, optimum, multipliers),
        mixed_by_adjoint(problem, optimum, none, multipliers),
    ):
        assert matrix / size == pytest.approx(by_differences / size, abs=2e-4)


@ROUTES
def test_the_flowsheets_directions_and_spectrum(sipopt):
    m = flowsheet(directions=2, sipopt=sipopt)
    expected = [[0.7127, -0.1360, 0.5063, -0.4661], [0.5210, 0.7577, -0.3207, 0.2271]]
    assert basis(m).T == pytest.approx(np.array(expected), abs=1e-4)
    table = m.ma.spectrum()
    assert list(table["eigenvalue"]) == pytest.approx([1.754e8, 7.501e6, 4.509e4, 89.45], rel=1e-3)
    assert table["share"].sum() == pytest.approx(1)
    assert table[list(williams_otto.BOUNDS)].to_numpy()[:2] == pytest.approx(basis(m).T)


def test_the_spectrum_is_there_without_a_choice_of_directions(by_differences):
    m = flowsheet()
    assert basis(m) == pytest.approx(np.eye(4))
    _, values, right = np.linalg.svd(by_differences)
    assert m.ma.spectrum()["singular_value"][0] == pytest.approx(values[0], rel=1e-4)
    first = m.ma.parameter_spectrum()[list(williams_otto.UNCERTAIN)].to_numpy()[0]
    assert abs(first @ right[0]) == pytest.approx(1, abs=1e-6)


def quadratic(sense=pyo.minimize):
    """d2L/du dtheta is -(3, 4), whereas du*/dtheta is (3, 0.04)."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var([0, 1], bounds=(-10, 10), initialize=0)
    m.theta = pyo.Param(initialize=1, mutable=True)
    m.y = pyo.Var()
    m.equation = pyo.Constraint(expr=m.y == m.theta * (3 * m.u[0] + 4 * m.u[1]))
    m.cost = pyo.Objective(expr=sense * (m.u[0] ** 2 / 2 + 50 * m.u[1] ** 2 - m.y), sense=sense)
    return m


@ROUTES
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_directions_follow_the_lagrangian_and_not_the_move_of_the_optimum(sipopt, sense):
    m = quadratic(sense)
    options = {"uncertain": [(m.theta, 0, 2)], "directions": 1, "scale_inputs": False, "sipopt": sipopt}
    DIRECTIONAL.apply_to(m, inputs=m.u, outputs=m.y, **options)
    assert basis(m)[:, 0] == pytest.approx([0.6, 0.8], abs=1e-5)
    assert m.ma.spectrum()["singular_value"][0] == pytest.approx(5, rel=1e-4)


@pytest.mark.parametrize(("directions", "width"), [(0, 0), (1, 1), ("auto", 2), (4, 4)])
def test_the_basis_is_orthonormal_and_as_wide_as_asked(directions, width):
    columns = basis(flowsheet(directions=directions))
    assert columns.T @ columns == pytest.approx(np.eye(width))


def test_given_columns_keep_their_span():
    given = np.array(williams_otto.PAPER_DIRECTIONS).T
    columns = basis(flowsheet(directions=given, scale_inputs=False))
    assert columns.shape == (4, 2)
    assert columns @ columns.T @ given == pytest.approx(given)


def test_with_an_active_set_the_directions_are_projected_on_its_null_space():
    free, m = basis(flowsheet(directions=1)), flowsheet(directions=1, active_set=["production_limit"])
    null_space = basis(m, "null_space")
    assert null_space.shape == (4, 3)
    projected = null_space @ null_space.T @ free
    assert basis(m) == pytest.approx(projected / np.linalg.norm(projected))
