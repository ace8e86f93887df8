"""The in-process layer, against closed forms, Pyomo's own derivatives and the original Ipopt."""

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate
from small_process import DIRECTIONAL

from pyomo_ma.errors import SolveError
from pyomo_ma.models import williams_otto
from pyomo_ma.nlp.compiled import Compiled, Submatrix
from pyomo_ma.nlp.expressions import LeafReader, Substitution
from pyomo_ma.nlp.program import Program, minimize
from pyomo_ma.nlp.square import SquareSystem
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.publish import publish
from pyomo_ma.problem.solve.step import solve_step
from pyomo_ma.problem.start import new_problem


def scalars():
    m = pyo.ConcreteModel()
    m.x, m.y, m.fixed = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var()
    m.fixed.fix(3)
    m.p = pyo.Param(initialize=2, mutable=True)
    m.shared = pyo.Expression(expr=m.p * pyo.exp(m.x) + m.y)
    return m


def test_values_and_derivatives_match_pyomos():
    m = scalars()
    columns = [m.y, m.p, m.x, m.fixed]
    rows = [m.shared**2, 4 * m.x + 7, 5.0, m.fixed * m.shared / m.y]
    compiled, z = Compiled(columns, rows), np.array([0.7, 1.5, -0.3, 2.0])
    assert m.fixed.fixed and m.p.value == 2
    for column, value in zip(columns, z):
        column.set_value(value)

    assert compiled.values(z) == pytest.approx([pyo.value(row) for row in rows])
    jacobian = Submatrix(compiled, np.arange(4), np.arange(4)).dense(compiled.jacobian(z))
    assert jacobian == pytest.approx(
        np.array([differentiate(row + 0 * m.x, wrt_list=columns) for row in rows])
    )
    weights = np.array([2.0, 1.0, 1.0, -3.0])
    gradient = differentiate(2 * rows[0] - 3 * rows[3], wrt_list=columns, mode="reverse_symbolic")
    hessian = np.array([differentiate(entry, wrt_list=columns) for entry in gradient])
    assert compiled.hessian_product(z, weights, np.eye(4)) == pytest.approx(hessian)


def test_a_free_variable_that_is_no_column_is_named():
    m = scalars()
    with pytest.raises(ValueError, match="y must be fixed"):
        Compiled([m.x], [m.shared])


def test_substitution_leaves_named_expressions_alone():
    m = scalars()
    before = str(m.shared.expr)
    copy = Substitution({id(m.y): 10.0})(m.shared * m.shared)
    assert str(m.shared.expr) == before
    assert pyo.value(copy) == pytest.approx((2 * np.e + 10) ** 2)
    assert [var.name for var in LeafReader().read(copy).variables.values()] == ["x"]


def system(equation):
    """x is given and y is unknown."""
    m = scalars()
    return SquareSystem(Compiled([m.x, m.y], [equation(m.x, m.y), m.y**3]), np.array([0]), np.array([1]))


def test_newton_converges_where_full_steps_diverge():
    square = system(lambda x, y: pyo.atan(y - x))
    assert square.newton(np.array([2.0, 12.0])) == pytest.approx([2, 2], abs=1e-12)


def test_following_keeps_to_the_branch():
    square = system(lambda x, y: y**2 - x)
    assert square.follow(np.array([1.0, -1.0]), np.array([400.0, 5.0])) == pytest.approx([400, -20])
    with pytest.raises(SolveError):
        square.follow(np.array([1.0, -1.0]), np.array([-1.0, 0.0]))


def test_from_a_guess_the_root_within_the_bounds_is_preferred():
    square = system(lambda x, y: (y - x) * (y + 1) * (y + 2))
    assert square.from_guess(np.array([0.2, -3.0]), np.zeros(1), np.full(1, np.inf))[1] == pytest.approx(0.2)


def test_the_reduced_hessian_eliminates_the_unknowns():
    square = system(lambda x, y: y**2 - x)  # y^3 = x^1.5
    hessian = square.reduced_hessian(np.array([4.0, 2.0]), np.array([0.0, 1.0]), np.array([0]))
    assert hessian == pytest.approx(np.array([[0.75 / 2]]))


@pytest.mark.parametrize(("bound", "solved"), [(2.0, True), (-1.0, False)])
def test_minimize_finds_the_optimum_or_says_that_there_is_none(bound, solved):
    m, free = scalars(), np.full(2, np.inf)
    compiled = Compiled([m.x, m.y], [m.x + m.y, m.x**2 + m.y**2])
    rows = np.array([1]), np.array([-np.inf]), np.array([bound])
    program = Program(np.arange(2), -free, free, np.ones(2), *rows, weights=np.array([1.0, 0.0]))
    solution = minimize(compiled, program, np.array([0.3, 0.1]))
    assert solution.solved is solved
    assert solution.z == pytest.approx([-1, -1] if solved else [0, 0], abs=1e-3)


def test_the_original_ipopt_takes_the_same_step(tmp_path):
    case = williams_otto.case()
    m = DIRECTIONAL.create_using(case.model, **case.options)
    problem = new_problem(m)
    slopes = np.array([[0.02, -0.01, 0.001, 0.1], [0.05, 0.02, -0.002, 0.3]])
    modifiers = Modifiers(problem.start, np.array([-0.08, 0.1]), slopes)
    step = solve_step(problem, modifiers, 0.1)

    publish(problem, modifiers, 0.1)
    m.write(str(tmp_path / "step.nl"), io_options={"symbolic_solver_labels": True})
    names = (tmp_path / "step.col").read_text().splitlines()
    m.write(
        str(tmp_path / "step.nl"),
        io_options={"symbolic_solver_labels": False, "export_defined_variables": False},
    )
    nl = casadi.NlpBuilder()
    nl.import_nl(str(tmp_path / "step.nl"))
    statement = {"x": casadi.vertcat(*nl.x), "f": nl.f, "g": casadi.vertcat(*nl.g)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
    ipopt = casadi.nlpsol("ipopt", "ipopt", statement, options)
    answer = ipopt(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    assert ipopt.stats()["success"]
    values = dict(zip(names, answer["x"].full().ravel()))
    assert [values[name] for name in problem.inputs] == pytest.approx(step.inputs, rel=1e-6)
