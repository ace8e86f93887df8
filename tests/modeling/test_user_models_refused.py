"""A model that cannot work is refused by name, with the remedy, and is left as it was."""

import math

import pyomo.environ as pyo
import pyomo.kernel
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port
from small_process import DIRECTIONAL, UNCERTAIN, build, declare, printed


def undiscretized(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)


def unexpanded(m):
    m.inflow = pyo.Var()
    m.outlet, m.inlet = Port(initialize={"flow": m.product}), Port(initialize={"flow": m.inflow})
    m.pipe = Arc(source=m.outlet, destination=m.inlet)


def a_freedom_over(m):
    return {"inputs": ["feed"]}


def an_input_too_many(m):
    return {"inputs": ["feed", "heat", ("product", 0, 5)], "outputs": ["waste"], "uncertain": UNCERTAIN}


def nothing_to_optimize(m):
    m.point = pyo.Constraint([0, 1], rule={0: m.feed == 2, 1: m.heat == 0.5})


def a_freedom_in_the_wrong_place(m):
    m.spare = pyo.Var()
    m.cost.set_value(m.cost.expr + m.spare**2)
    m.specification = pyo.Constraint(expr=m.product == 1)


def unbounded(m):
    m.heat.setub(None)


def integer(m):
    m.feed.domain = pyo.Integers


def a_disjunction(m):
    m.either = Disjunction(expr=[[m.feed <= 2], [m.feed >= 3]])


def no_objective(m):
    m.cost.deactivate()


def two_objectives(m):
    m.second = pyo.Objective(expr=m.waste)


def immutable(m):
    m.constant = pyo.Param(initialize=2.0)
    return {"uncertain": [(m.constant, 1, 3)]}


def immutable_member(m):
    m.constants = pyo.Param([1], initialize=2.0)
    return {"uncertain": [(m.constants[1], 1, 3)]}


def immutable_member_by_name(m):
    m.constants = pyo.Param([1], initialize=2.0)
    return {"uncertain": [("constants[1]", 1, 3)]}


def transformed(m):
    declare(m)


def name_taken(m):
    m.ma = pyo.Var()


def named_twice(m):
    m.inlet = Port(initialize={"flow": m.feed})
    return {"inputs": [m.feed, m.heat, m.inlet.flow]}


def of_another_model(m):
    m.other = [build()]
    return {"inputs": [m.other[0].feed, m.heat]}


def python_callback(m):
    m.callback = pyo.ExternalFunction(math.tanh)
    m.balance.set_value(m.product == m.feed * m.callback(m.heat))


def nothing_reached(m):
    m.gauge = pyo.Expression(expr=m.feed * pyo.sqrt(m.heat))
    return {"outputs": [m.gauge]}


def unnamed_expression(m):
    return {"outputs": [m.product / m.feed]}


def fixed_output(m):
    m.ambient = pyo.Var()
    m.ambient.fix(20)
    return {"outputs": [m.product, m.ambient]}


def foreign_parameter(m):
    m.other = [build()]
    return {"uncertain": [(m.other[0].rate, 2, 4)]}


def no_value(m):
    m.unknown = pyo.Param(mutable=True)
    m.cost.set_value(m.cost.expr + m.unknown * m.feed)


def limit_switched_off(m):
    m.permit = pyo.Param(initialize=math.inf, mutable=True)
    m.waste_limit.set_value(m.waste <= m.permit)


def kink(m):
    m.cost.set_value(m.cost.expr + pyo.ceil(m.feed))


def a_maximum(m):
    m.cost.set_value(m.cost.expr + MaxExpression((m.feed, m.product)))


def a_complementarity(m):
    m.valve = Complementarity(expr=complements(m.feed >= 2, m.heat >= 0.5))


def a_lone_disjunct(m):
    m.mode = Disjunct()
    m.mode.low = pyo.Constraint(expr=m.feed <= 2)
    m.mode.indicator_var.fix(True)


def a_range_up_to_an_input(m):
    m.feed.fix()
    m.window = pyo.Constraint(expr=pyo.inequality(0, 2 * m.product, m.feed))


def specified_twice(m):
    m.volume = pyo.Var()
    m.volume.fix(3)
    m.design = pyo.Constraint(expr=m.volume == 2)
    m.rating = pyo.Constraint(expr=m.volume >= 4)
    m.met = pyo.Constraint([0, 1], rule={0: m.volume == m.rate + 1e-9, 1: m.volume <= 4})


def bounds_in_a_pair(m):
    return {"inputs": [(m.feed, (1, 5)), m.heat]}


def bounds_in_a_dict(m):
    return {"inputs": {"feed": (1, 5), "heat": (0.1, 1)}}


def bounds_outside_the_domain(m):
    m.heat.domain = pyo.UnitInterval
    return {"inputs": [m.feed, (m.heat, 10, 100)]}


def bounds_in_other_units(m):
    m.pressure = pyo.Var(units=pyo.units.Pa)
    return {"inputs": [m.feed, m.heat, (m.pressure, 1e5, 2 * pyo.units.K)]}


def a_solver_object(m):
    return {"solver": pyo.SolverFactory("pounce")}


REFUSALS = {
    a_maximum: r"max\(feed, product\).*smooth",
    a_complementarity: "valve: a Complementarity is not supported",
    a_lone_disjunct: "mode: a Disjunct.*gdp.fix_disjuncts",
    a_range_up_to_an_input: "window has the variable feed.*two inequalities",
    specified_twice: "^design, rating: broken by the values of fixed Vars",
    bounds_in_a_pair: r"\(component, low, high\)",
    bounds_in_a_dict: r"\(component, low, high\), not a dict",
    bounds_outside_the_domain: "heat has the bounds.*domain UnitInterval",
    bounds_in_other_units: "pressure is in Pa",
    a_solver_object: "solver must be the name",
    undiscretized: "t is not discretized.*dae.collocation",
    unexpanded: "pipe: expand the Arcs",
    a_freedom_over: "1 degree.*heat.*add as many to `inputs`",
    an_input_too_many: "too few degrees of freedom.*balance.*Name fewer inputs",
    a_freedom_in_the_wrong_place: "spare.*too few degrees of freedom.*specification",
    nothing_to_optimize: r"point\[0\], point\[1\] determine the inputs",
    unbounded: r"heat needs finite bounds.*\(heat, low, high\)",
    integer: "feed: integer variables.*relax",
    a_disjunction: "either: discrete choices",
    no_objective: "no active objective",
    two_objectives: "cost, second. Deactivate",
    immutable: "constant is an immutable Param.*mutable=True",
    immutable_member: "mutable=True",
    immutable_member_by_name: r"constants\[1\].*mutable=True",
    transformed: "already transformed.*reverse=True",
    name_taken: "already has a component named ma",
    named_twice: "feed is named twice",
    of_another_model: "feed is not part of the block",
    python_callback: "callback: an ExternalFunction that calls Python.*AMPL function library",
    nothing_reached: "gauge reach neither the objective nor a limit",
    unnamed_expression: "named Expression",
    fixed_output: "ambient is fixed",
    foreign_parameter: "rate is neither part of",
    no_value: "unknown: .*without a value",
    limit_switched_off: "waste_limit has an infinite bound in the mutable permit",
    kink: "ceil.*smooth",
}


@pytest.mark.parametrize("change", REFUSALS, ids=lambda change: change.__name__)
@pytest.mark.parametrize("route", [DIRECTIONAL.apply_to, DIRECTIONAL.create_using], ids=lambda f: f.__name__)
def test_refused_by_name(change, route):
    m = build()
    options = {"inputs": ["feed", "heat"], "outputs": ["product", "waste"], **(change(m) or {})}
    before = printed(m)
    with pytest.raises(ValueError, match=REFUSALS[change]):
        route(m, **options)
    assert printed(m) == before


def test_a_free_variable_outside_the_block_is_named():
    m = pyo.ConcreteModel()
    m.unit, m.shared = build(), pyo.Var()
    m.unit.link = pyo.Constraint(expr=m.shared == m.unit.product)
    with pytest.raises(ValueError, match="shared: free, but outside the block unit"):
        declare(m.unit)


def test_an_abstract_model_is_refused():
    with pytest.raises(ValueError, match="create_instance"):
        declare(pyo.AbstractModel())


def test_a_kernel_model_is_refused():
    with pytest.raises(ValueError, match=r"pyomo\.environ"):
        declare(pyomo.kernel.block())
