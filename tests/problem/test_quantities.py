"""Any quantity of the model can be evaluated at corrected outputs, and says how much of it is unchecked."""

import numpy as np
import pyomo.environ as pyo
import pytest
from small_process import DIRECTIONAL

from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.quantities import quantities_of

FEED, SPLIT, RATE, OFFSET = 2.0, 0.5, 0.3, 0.1
SPAN = np.array([2.0, 0.8])
PRODUCT = RATE * FEED * SPLIT + OFFSET


def process(formulation="output"):
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(bounds=(1, 3), initialize=2)
    m.split = pyo.Param(initialize=0.4, mutable=True)
    m.rate = pyo.Param(initialize=0.2, mutable=True)
    for name in ("branch", "product", "piped", "rest", "heat", "steam", "mixed", "area"):
        m.add_component(name, pyo.Var(initialize=1))
    m.laws = pyo.ConstraintList()
    for law in (
        m.branch == m.split * m.feed,
        m.product == m.rate * m.branch,
        m.piped == m.product,
        m.rest == m.branch - m.piped,
        m.heat == 4 * m.rate * m.feed**2,
        m.steam == 3 * m.piped**2,
        m.mixed == m.heat * m.steam,
        m.area == 7,
    ):
        m.laws.add(law)
    m.conversion = pyo.Expression(expr=m.piped / m.branch)
    m.hot = pyo.Constraint(expr=m.heat + m.product <= 9)
    m.profit = pyo.Objective(expr=5 * m.product - m.feed, sense=pyo.maximize)
    inputs = [m.feed, (m.split, 0.1, 0.9)]
    DIRECTIONAL.apply_to(
        m, inputs=inputs, outputs=m.product, uncertain=(m.rate, 0.1, 0.4), formulation=formulation
    )
    return m


def evaluated(m, spec):
    problem = Evaluator.of(m)
    point = problem.at(np.array([FEED, SPLIT]), np.array([RATE]))
    return quantities_of(problem, spec).at(point, np.array([OFFSET]))


@pytest.mark.parametrize("formulation", ["output", "standard", "lagrangian"])
def test_values_and_slopes_follow_the_corrected_output(formulation):
    heat, steam = 4 * RATE * FEED**2, 3 * PRODUCT**2
    expected = {  # the value, and its slopes by the offset and by the rate
        "feed": (FEED, 0, 0),
        "split": (SPLIT, 0, 0),
        "rate": (RATE, 0, 1),
        "piped": (PRODUCT, 1, 0),
        "rest": (1 - PRODUCT, -1, 0),
        "heat": (heat, 0, heat / RATE),
        "mixed": (heat * steam, heat * 6 * PRODUCT, heat / RATE * steam),
        "conversion": (PRODUCT, 1, 0),
        "hot": (heat + PRODUCT, 1, heat / RATE),
        "profit": (5 * PRODUCT - FEED, 5, 0),
    }
    found = evaluated(process(formulation), list(expected))
    table = np.column_stack([found.values, found.by_offsets, found.by_parameters])
    assert table == pytest.approx(np.array(list(expected.values())))


def test_nothing_is_unchecked_in_plain_sums_and_ratios_of_what_is_known():
    found = evaluated(process(), ["feed", "product", "piped", "branch", "rest", "conversion", "mixed"])
    assert found.unchecked[:-1].tolist() == [0] * 6 and found.unchecked[-1] > 0


def test_the_unchecked_part_is_the_effect_over_the_ranges_of_the_inputs():
    product_slopes = RATE * np.array([SPLIT, FEED])
    heat = 8 * RATE * FEED * SPAN[0]
    steam = np.linalg.norm(6 * (PRODUCT - OFFSET) * product_slopes * SPAN)
    mixed = np.hypot(3 * PRODUCT**2 * heat, 4 * RATE * FEED**2 * steam)
    profit = np.linalg.norm((5 * product_slopes - [1, 0]) * SPAN)
    found = evaluated(process(), ["heat", "steam", "mixed", "profit", "area"])
    assert found.unchecked == pytest.approx([heat, steam, mixed, profit, 0.02 * 7])


def test_the_model_is_left_alone_and_a_later_expression_can_be_named():
    m = process()
    m.late = pyo.Expression([1, 2], rule=lambda m, k: k * m.split * m.steam)

    def snapshot():
        return [
            (c.name, getattr(c, "value", None)) for c in m.component_data_objects((pyo.Var, pyo.Constraint))
        ]

    before = snapshot()
    assert quantities_of(Evaluator.of(m), [m.late[:], "late[1]"]).names == ["late[1]", "late[2]"]
    assert evaluated(m, m.late).values == pytest.approx(np.array([1, 2]) * SPLIT * 3 * PRODUCT**2)
    assert snapshot() == before


def test_what_cannot_be_predicted_is_refused():
    m, other = process(), process()
    m.spare = pyo.Var(initialize=1)
    m.with_spare = pyo.Expression(expr=m.spare + m.feed)
    for spec, message in [
        (other.heat, "heat is not part of the campaign's own model"),
        (m.ma.corrected, "is not part of the campaign's own model"),
        (m.spare, "no equation determines spare"),
        (m.with_spare, "no equation determines spare"),
        (m.laws[1], "has no value to predict"),
        ("stem", "no component named 'stem'"),
    ]:
        with pytest.raises(ValueError, match=f"^also: .*{message}"):
            quantities_of(Evaluator.of(m), spec)
