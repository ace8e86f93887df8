"""A limit that no measurement corrects is warned of if, and only if, it can come near its bound."""

import pyomo.environ as pyo
import pytest
from small_process import DIRECTIONAL

import pyomo_ma as ma
from pyomo_ma.problem import stakes


def kiln(bound, law=lambda m: m.gain * m.fuel, outputs=("gas",), **options):
    """The fuel is 2 and ranges from 1 to 5, and the unmeasured wall is at `law`, by default 10 times that."""
    m = pyo.ConcreteModel()
    m.fuel = pyo.Var(bounds=(1, 5), initialize=2)
    m.gain, m.draft, m.air = (pyo.Param(initialize=10, mutable=True) for _ in range(3))
    m.gas, m.wall, m.flue = (pyo.Var(initialize=1) for _ in range(3))
    m.burning = pyo.Constraint(expr=m.gas == m.draft * m.fuel**2)
    m.venting = pyo.Constraint(expr=m.flue == m.gain * pyo.sqrt(m.fuel))
    m.heating = pyo.Constraint(expr=m.wall == law(m))
    m.hot = pyo.Constraint(expr=bound(m) if callable(bound) else m.wall <= bound)
    m.cost = pyo.Objective(expr=m.gas + 90 / m.fuel)
    DIRECTIONAL.apply_to(m, inputs=m.fuel, outputs=outputs, **options)
    return m


def test_the_warning_gives_the_numbers_and_the_model_keeps_its_values(caplog):
    m = kiln(60)
    (message,) = caplog.messages
    assert "has it at 20, and the inputs can raise it by about 30, against its upper bound of 60." in message
    assert "The plant may break the limit unnoticed" in message and "declare in `uncertain`" in message
    assert (m.fuel.value, m.gas.value, m.wall.value) == (2, 1, 1)
    assert ma.check(m).warnings == [message]


def test_a_limit_out_of_reach_is_listed_without_a_warning(caplog):
    report = ma.check(kiln(1000))
    assert not caplog.messages and not report.warnings
    assert (
        "uncorrected in it: wall" in report.text and "no warning: its bounds are out of reach" in report.text
    )


def test_the_side_that_is_near_is_named(caplog):
    kiln(lambda m: (8, m.wall, 1000))
    assert "can lower it by about 10, against its lower bound of 8." in caplog.text


@pytest.mark.parametrize(
    ("bound", "law", "options"),
    [
        (1000, lambda m: pyo.exp(3 * m.fuel - 7), {}),
        (50, lambda m: 1 + 8 * (m.fuel - 2) ** 2, {}),
        (lambda m: m.wall <= 1000 + m.fuel, lambda m: 990 + 1.001 * m.fuel, {}),
        (100, lambda m: m.air + 0.1 * m.fuel, {"disturbances": ("air", 0, 120)}),
        (100, lambda m: m.air + 0.1 * m.fuel, {"uncertain": ("air", 0, 120)}),
    ],
    ids=["steep", "flat here", "a difference", "disturbed", "uncertain"],
)
def test_a_limit_that_its_slope_alone_would_not_bring_near_is_named(bound, law, options, caplog):
    kiln(bound, law, **options)
    assert "hot depends on wall" in caplog.text


def test_without_a_solution_every_doubtful_limit_is_named(caplog):
    kiln(1000, lambda m: m.wall**2 + m.fuel)
    assert "could not be solved to tell how near it comes to its upper bound of 1000" in caplog.text


def test_a_model_with_nothing_to_warn_of_is_not_solved(monkeypatch, caplog):
    monkeypatch.setattr(stakes, "Evaluator", None)
    kiln(60, outputs=["gas", "wall"])
    assert not caplog.messages


@pytest.mark.parametrize(("outputs", "is_estimated"), [(["gas", "flue"], True), (["gas"], False)])
def test_a_parameter_that_moves_an_output_too_estimates_the_limit(outputs, is_estimated, caplog):
    m = kiln(60, outputs=outputs, uncertain=[("gain", 8, 12), ("draft", 8, 12)])
    (message,) = caplog.messages
    assert ("only estimated through the uncertain gain." in message) == is_estimated
    assert ("unnoticed" in message) != is_estimated
    assert ("estimated through: gain" in ma.check(m).text) == is_estimated


@pytest.mark.parametrize("uncertain", [None, ("gain", 8, 12)])
def test_outputs_that_share_only_a_parameter_with_the_limit_are_accepted(uncertain, caplog):
    kiln(60, outputs=["flue"], uncertain=uncertain)
    assert ("bear on the objective and the limits only through gain." in caplog.text) == (uncertain is None)


def test_sharing_a_disturbance_is_not_enough():
    with pytest.raises(ValueError, match="flue reach neither the objective nor a limit"):
        kiln(60, outputs=["flue"], disturbances=("gain", 8, 12))


@pytest.mark.parametrize(
    ("bounds", "is_named"), [((0, 2000), False), ((1e-4, 1 - 1e-6), False), ((0.01, 2000), True)]
)
def test_the_sign_of_an_inferred_variable_is_never_named(bounds, is_named, caplog):
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(bounds=(1, 5), initialize=2)
    m.top, m.held, m.rest = pyo.Var(), pyo.Var(), pyo.Var(bounds=bounds)
    m.laws = pyo.ConstraintList()
    for law in (m.top == 0.5 * m.feed, m.held == 0.49 * m.feed, m.rest == m.feed - m.top - m.held):
        m.laws.add(law)
    m.cost = pyo.Objective(expr=m.top)
    DIRECTIONAL.apply_to(m, inputs=m.feed, outputs=m.top)
    assert "rest" in m.ma.limits and ("rest depends on held" in caplog.text) == is_named
