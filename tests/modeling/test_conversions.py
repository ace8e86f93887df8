"""A sensor in other units measures its Var, and a coefficient of physics is not taken for a unit."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.environ import units
from pyomo.util.check_units import assert_units_consistent
from small_process import DIRECTIONAL

import pyomo_ma as ma
from pyomo_ma.modeling import analysis
from pyomo_ma.modeling.upstream import in_conversions
from pyomo_ma.problem.balances import balances_of
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.quantities import quantities_of

AT = np.array([2.0])


def process(formula, as_var=False, is_used=False, gain=50.0, x_units=None, sensor_units=None):
    """The cost holds x = gain * u**2, and the plant measures `formula(m)`."""
    m = pyo.ConcreteModel()
    unit = 1 if x_units is None else x_units
    m.u = pyo.Var(bounds=(1, 3), initialize=2)
    m.day = pyo.Param(initialize=86400, mutable=True)
    m.efficiency = pyo.Param(initialize=1.0, mutable=True)
    m.x = pyo.Var(initialize=200, units=x_units)
    m.other = pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=m.x == gain * m.u**2 * unit)
    m.other_law = pyo.Constraint(expr=m.other == m.u**3)
    if as_var:
        m.sensor = pyo.Var(initialize=1, units=sensor_units)
        m.reading = pyo.Constraint(expr=m.sensor == formula(m))
    else:
        m.sensor = pyo.Expression(expr=formula(m))
    if is_used:
        m.rating = pyo.Constraint(
            expr=m.sensor <= 1e9 * (pyo.units.get_units(m.sensor) if x_units is not None else 1)
        )
    m.cost = pyo.Objective(expr=m.x / unit + 400 * m.other / m.u**4)
    return m


def transformed(m, outputs=("sensor", "other"), **options):
    return DIRECTIONAL.create_using(m, inputs="u", outputs=outputs, **options)


def corrected_x(m, formula, **options):
    """Return the x in the corrected cost, when the sensor reads what it would at x = 260 and the model has 200."""
    plant = ma.ModelPlant(process(formula, gain=65.0, **options), outputs=["sensor", "other"])
    measured = np.array(list(plant({"u": 2.0}).values()))
    return Evaluator.of(m).at(AT).values(measured)[0] - 200


def nested(m):
    m.hours = pyo.Expression(expr=m.x / 3600)
    return m.hours / 24


def chained(m):
    m.piped, m.hours = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.pipe = pyo.Constraint(expr=m.piped == m.x)
    m.clock = pyo.Constraint(expr=3600 * m.hours == m.piped)
    return m.hours / 24


UNITS = {
    "days": lambda m: m.x / 86400,
    "Param": lambda m: m.x / m.day,
    "t/h": lambda m: 3.6 * m.x,
    "percent": lambda m: 100 * m.x,
    "cooling in kW": lambda m: -m.x / 1000,
    "degC": lambda m: m.x - 273.15,
    "degF": lambda m: 1.8 * (m.x - 273.15) + 32,
    "barg": lambda m: (m.x - 101325) / 1e5,
    "psi": lambda m: m.x / 6894.76,
    "nested": nested,
    "chained": chained,
}


@pytest.mark.parametrize("as_var", [False, True])
@pytest.mark.parametrize("name", UNITS)
def test_a_change_of_units_corrects_the_variable(name, as_var):
    m = transformed(process(UNITS[name], as_var, is_used=True))
    assert corrected_x(m, UNITS[name]) == pytest.approx(260)
    assert m.ma.declaration.structure.reached_by["cost"] == ["sensor", "other"]


@pytest.mark.parametrize("as_var", [False, True])
@pytest.mark.parametrize("is_used", [False, True])
@pytest.mark.parametrize("factor", [1.5, 0.1, 0.01])
def test_another_number_counts_only_if_the_sensor_would_correct_nothing(factor, is_used, as_var):
    def formula(m):
        return factor * m.x

    m = transformed(process(formula, as_var, is_used))
    assert corrected_x(m, formula) == pytest.approx(200 if is_used else 260)


def test_a_limit_behind_such_a_number_is_inferred(caplog):
    m = process(lambda m: 1.5 * m.x + 7)
    m.x.bounds = (0, 300)
    assert transformed(m).ma.declaration.structure.soft_bounds == {"x": False}
    assert "x: not measured, but inferred from sensor" in caplog.text


def test_such_a_number_does_not_overrule_a_balance_of_other_measurements():
    m = process(lambda m: 1.5 * m.x)
    m.law.set_value(m.x == m.other + m.u)
    assert not transformed(m).ma.declaration.structure.aliases


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (lambda m: m.efficiency * m.x, {}),
        (lambda m: m.efficiency * m.x / 1000, {}),
        (lambda m: m.x / m.day, {"uncertain": ("day", 8e4, 9e4)}),
        (lambda m: m.x / m.day, {"disturbances": ("day", 8e4, 9e4)}),
        (lambda m: m.x / 1000 + m.u, {}),
    ],
)
def test_nothing_that_may_vary_is_a_unit(formula, options):
    assert not transformed(process(formula, as_var=True), **options).ma.declaration.structure.aliases


def test_an_exact_state_stays_exact():
    m = process(lambda m: 1000 * m.x)
    m.law.set_value(m.x == m.u * m.u)
    assert not transformed(m).ma.declaration.structure.aliases


@pytest.mark.parametrize("as_var", [False, True])
@pytest.mark.parametrize("name", ["Param", "chained"])
def test_two_sensors_on_one_variable_keep_their_own_values_and_check_each_other(name, as_var):
    problem = Evaluator.of(transformed(process(UNITS[name], as_var), ["x", "sensor"]))
    point = problem.at(AT)
    assert point.values(np.array([230.0, 1.0]))[0] == pytest.approx(430)
    (row,) = balances_of(problem.layout)[1].constant
    assert row[1] / row[0] == pytest.approx(-86400)


@pytest.mark.parametrize("declared", [None, "node"])
def test_a_balance_is_checked_in_the_units_of_its_meters(declared):
    m = process(UNITS["t/h"])
    m.rest = pyo.Var(initialize=1)
    m.node = pyo.Constraint(expr=m.u == m.x + m.rest)
    problem = Evaluator.of(transformed(m, ["sensor", "rest"], balances=declared))
    (row,) = balances_of(problem.layout)[declared is None].constant
    assert row[0] / row[1] == pytest.approx(1 / 3.6)


@pytest.mark.parametrize("as_var", [False, True])
def test_pyomo_units_tell_any_conversion_and_stay_consistent(as_var):
    def formula(m):
        return units.convert(m.x, units.ft)

    options = {"x_units": units.m, "sensor_units": units.ft, "as_var": as_var}
    m = transformed(process(formula, is_used=True, **options))
    assert corrected_x(m, formula, **options) == pytest.approx(260)
    assert_units_consistent(m)


@pytest.mark.parametrize(
    ("factor", "sensor_units"), [(1e-3, units.m**3), (1000 * units.kg / units.m**3, units.kg)]
)
def test_pyomo_units_tell_physics_with_a_round_number(factor, sensor_units):
    m = process(lambda m: factor * m.x, True, True, x_units=units.m**3, sensor_units=sensor_units)
    assert not transformed(m).ma.declaration.structure.aliases


def test_a_converting_param_is_followed_in_copies_too():
    first = transformed(process(UNITS["Param"]))
    for m in (first.clone(), pickle.loads(pickle.dumps(first))):
        assert in_conversions(m.ma.declaration.structure) == {id(m.day)}
        m.day = 3600
        assert Evaluator.of(m).at(AT).values(np.array([0.1, 8.0]))[0] == pytest.approx(360 + 200)


def test_the_twins_of_the_converted_state_follow():
    m = process(lambda m: m.u)
    m.end = pyo.Block([0, 1])
    for end in m.end.values():
        end.a, end.b, end.share = (pyo.Var(initialize=1) for _ in range(3))
        end.fraction = pyo.Constraint(expr=end.share * (end.a + end.b) == end.a)
    m.arcs = pyo.ConstraintList()
    for left, right in [
        (m.end[0].a, m.x),
        (m.end[0].b, m.other),
        (m.end[1].a, m.end[0].a),
        (m.end[1].b, m.end[0].b),
    ]:
        m.arcs.add(left == right)
    m.ppm = pyo.Expression(expr=1e6 * m.end[1].share)
    m.pure = pyo.Constraint(expr=m.end[0].share <= 0.5)
    assert Evaluator.of(transformed(m, "ppm")).at(AT).values(np.array([7e5]))[1] == pytest.approx(0.2)


def test_quantities_in_other_units_are_checked():
    problem = Evaluator.of(transformed(process(nested)))
    found = quantities_of(problem, ["x", "hours"]).at(problem.at(AT), np.array([1.0, 0.0]))
    assert found.values == pytest.approx([86600, 86600 / 3600])
    assert found.by_offsets[:, 0] == pytest.approx([86400, 24]) and not found.unchecked.any()


def test_a_store_from_before_a_sensor_counted_for_its_variable_goes_on(tmp_path, monkeypatch):
    def model(bounds=(0, 130), gain=50.0):
        m = process(UNITS["days"], gain=gain)
        m.x.bounds = bounds
        return m

    store, plant = tmp_path / "plant.db", ma.ModelPlant(model(gain=65.0), outputs=["sensor", "other"])
    with monkeypatch.context() as patch:
        patch.setattr(analysis, "find_conversions", lambda *_: [])  # as in the earlier releases
        with ma.Campaign(transformed(model()), store=store) as campaign:
            before = campaign.run(plant, 3)
    other = model()
    other.other.setub(100)
    with pytest.raises(ma.StoreError, match="its limits"):
        ma.Campaign(transformed(other), store=store)
    with pytest.raises(ma.StoreError, match="equations or limits differ"):
        ma.Campaign(transformed(model(gain=51.0)), store=store)
    with ma.Campaign(transformed(model()), store=store) as campaign:
        after = campaign.run(plant, 8)
    assert list(after["u"][:3]) == list(before["u"])
    assert after["u"].iloc[-1] == pytest.approx(np.sqrt(130 / 65), rel=0.01)


def test_a_store_that_has_the_converted_bounds_is_not_opened_without_them(tmp_path):
    m = process(UNITS["days"])
    m.x.setub(500)
    ma.Campaign(transformed(m), store=tmp_path / "plant.db").close()
    m.x.setub(None)
    with pytest.raises(ma.StoreError, match="its limits"):
        ma.Campaign(transformed(m), store=tmp_path / "plant.db")
