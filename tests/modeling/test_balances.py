"""Balances tie the measured values together, and tell how far those are from closing them."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from small_process import DIRECTIONAL

import pyomo_ma as ma
from pyomo_ma.problem.balances import balances_of
from pyomo_ma.problem.evaluator import Evaluator


def network(scale=1):
    """feed = a + b and b = c + d, where b passes through a pipe."""
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(bounds=(1, 5), initialize=2)
    m.share = pyo.Param(initialize=0.3, mutable=True)
    m.a, m.b, m.piped, m.c, m.d, m.heat = (pyo.Var(initialize=1) for _ in range(6))
    m.first_split = pyo.Constraint(expr=m.a == m.share * m.feed)
    m.second_split = pyo.Constraint(expr=m.c == 0.1 * m.piped**2)
    m.pipe = pyo.Constraint(expr=m.piped == m.b)
    m.node = pyo.Constraint([1, 2])
    m.node[1] = scale * m.feed == scale * (m.a + m.b)
    m.node[2] = m.piped == m.c + m.d
    m.heating = pyo.Constraint(expr=m.heat == 2 * m.a + m.c)
    m.demand = pyo.Constraint(expr=m.c >= 0.1)
    m.cost = pyo.Objective(expr=m.heat + (m.d - 1) ** 2)
    return m


def balances(m, outputs=("a", "c", "d", "heat"), inputs="feed", **options):
    DIRECTIONAL.apply_to(m, inputs=inputs, outputs=outputs, **options)
    return balances_of(Evaluator.of(m).layout)


def normalized(relations):
    (row,) = relations.constant
    return list(row / row[0])


@pytest.mark.parametrize("scale", [1, 1e-3])
def test_an_unmeasured_stream_is_eliminated_from_plain_sums(scale):
    declared, plain = balances(network(scale))
    assert declared is None
    assert np.abs(plain.constant).tolist() == [[1, 1, 1, 0]] and normalized(plain) == [1, 1, 1, 0]
    assert plain.names == [["node[1]", "node[2]"]] * 3 + [[]]


@pytest.mark.parametrize(
    "spelling", [lambda m: m.node, lambda m: m.node[:], lambda m: ["node[1]", "node[2]"]]
)
def test_declared_balances_are_joined_through_copies_and_are_not_plain_too(spelling):
    m = network()
    declared, plain = balances(m, balances=spelling(m))
    assert plain is None
    assert normalized(declared) == [1, 1, 1, 0]
    assert declared.names == [["node[1]", "node[2]"]] * 3 + [[]]


def test_an_alias_counts_as_its_output():
    declared, plain = balances(network(), ["a", "b", "c", "d"], balances="node[1]")
    assert normalized(declared) == [1, 1, 0, 0]
    assert (plain.constant / plain.constant[0, 1]).tolist() == [[0, 1, -1, -1]]
    assert declared.digest != plain.digest


def test_two_meters_on_one_stream_give_a_relation():
    _, plain = balances(network(), ["b", "piped", "heat"])
    assert normalized(plain) == [1, -1, 0] and plain.names == [["pipe"], ["pipe"], []]


@pytest.mark.parametrize("options", [{}, {"balances": "node"}])
def test_a_measured_total_stands_for_its_terms(options):
    m = network()
    m.total = pyo.Expression(expr=m.c + m.d)
    (found,) = filter(None, balances(m, ["a", "total", "heat"], **options))
    assert normalized(found) == [1, 1, 0]


@pytest.mark.parametrize("loss", ["number", "Param", "fixed Var", "coefficient"])
def test_a_sum_with_a_constant_that_may_be_wrong_is_not_plain(loss):
    m = network()
    m.leak = pyo.Var()
    m.leak.fix(0.1)
    m.node[2] = m.piped == m.c + m.d + {"number": 0.1, "Param": m.share, "fixed Var": m.leak}.get(loss, m.c)
    assert balances(m) == (None, None)


def test_disturbances_and_exact_states_are_known():
    m = network()
    m.split, m.branch = pyo.Var(bounds=(0.2, 0.8)), pyo.Var()
    m.rain = pyo.Param(initialize=0.1, mutable=True)
    m.tee = pyo.Constraint(expr=m.branch == m.split * m.feed)
    m.node[1] = m.branch + m.rain == m.a + m.b
    _, plain = balances(m, inputs=["feed", "split"], disturbances=(m.rain, 0, 1))
    assert normalized(plain) == [1, 1, 1, 0]


def test_balances_that_tie_nothing_are_named(caplog):
    m = network()
    assert balances(m, ["a", "c", "heat"], balances=m.node) == (None, None)
    message = "node[1], node[2] tie no measured values together"
    assert message in caplog.text and any(message in warning for warning in ma.check(m).warnings)


def still(recovery):
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(bounds=(1, 5), initialize=2)
    m.top, m.bottom, m.y, m.x, m.duty = (pyo.Var(initialize=0.5) for _ in range(5))
    m.draw = pyo.Constraint(expr=m.top == recovery * m.feed**0.8)
    m.equilibrium = pyo.Constraint(expr=m.y == 6 * recovery * m.x)
    m.boiling = pyo.Constraint(expr=m.duty == 3 * m.top)
    m.total = pyo.Constraint(expr=m.feed == m.top + m.bottom)
    m.light = pyo.Constraint(expr=0.4 * m.feed == m.top * m.y + m.bottom * m.x)
    m.cost = pyo.Objective(expr=m.duty - m.top * m.y)
    return m


def test_a_bilinear_balance_gives_the_exact_imbalance():
    m = still(0.4)
    declared, _ = balances(m, ["top", "bottom", "y", "x", "duty"], balances=[m.total, m.light])
    point = Evaluator.of(m).at(np.array([3.0]))
    top, bottom, y, x, _ = measured = np.array([1.3, 1.9, 0.7, 0.2, 9.0])
    matrix = declared.matrix(point, measured)
    assert declared.constant is None and not matrix[:, 4].any()
    assert np.abs(matrix @ (measured - point.outputs)) == pytest.approx([0.2, top * y + bottom * x - 1.2])
    assert declared.names == [["total", "light"], ["total", "light"], ["light"], ["light"], []]
    lacking, completed = measured.copy(), measured.copy()
    lacking[2], completed[2] = np.nan, point.outputs[2]
    assert (declared.matrix(point, lacking) == declared.matrix(point, completed)).all()


def test_it_is_exact_too_if_an_unmeasured_flow_multiplies_a_measured_fraction():
    m, outputs = still(0.4), ["top", "y", "x"]
    declared, _ = balances(m, outputs, balances=[m.total, m.light])
    point = Evaluator.of(m).at(np.array([3.0]))
    true = np.array(list(ma.ModelPlant(still(0.55), outputs=outputs)({"feed": 3.0}).values()))
    for top, y, x in (true, true * [1.04, 1, 1]):
        measured = np.array([top, y, x])
        imbalance = declared.matrix(point, measured) @ (measured - point.outputs)
        assert np.abs(imbalance) == pytest.approx([abs(top * y + (3 - top) * x - 1.2)], abs=1e-9)


def test_balances_survive_copies_and_the_reversal():
    m = network()
    options = {"inputs": m.feed, "outputs": [m.a, m.c, m.d, m.heat], "balances": m.node[:]}
    first = DIRECTIONAL.create_using(m, **options)
    again = DIRECTIONAL.create_using(first, reverse=True)
    assert balances(again)[0] is None
    found = [
        balances_of(Evaluator.of(c).layout)[0]
        for c in (first, first.clone(), pickle.loads(pickle.dumps(first)))
    ]
    assert [normalized(declared) for declared in found] == [[1, 1, 1, 0]] * 3
    assert len({declared.digest for declared in found}) == 1


def test_balances_can_be_added_to_a_stored_campaign(tmp_path):
    outputs = ["a", "c", "d", "heat"]
    plant = ma.ModelPlant(network(), outputs=outputs)
    for runs, declared in [(2, None), (4, "node")]:
        m = DIRECTIONAL.create_using(network(), inputs="feed", outputs=outputs, balances=declared)
        with ma.Campaign(m, ma.ModifierAdaptation(), store=tmp_path / "plant.db") as campaign:
            campaign.run(plant, 2)
            assert len(campaign.history) == runs


def inactive(m):
    m.spare = pyo.Block()
    m.spare.node = pyo.Constraint(expr=m.a == m.c)
    m.spare.deactivate()
    return m.spare.node


OTHER = network()


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (lambda m: m.demand, "demand is an inequality"),
        (lambda m: m.a, "a is not a Constraint"),
        (lambda m: "nodes", "the model has no component named 'nodes'"),
        (inactive, "spare.node is not active"),
        (lambda m: OTHER.pipe, "pipe is not part of the block"),
        (lambda m: m.first_split, "first_split holds the uncertain share"),
    ],
)
def test_what_is_no_balance_is_refused(spec, message):
    m = network()
    with pytest.raises(ValueError, match=f"^balances: {message}"):
        balances(m, balances=spec(m), uncertain=(m.share, 0.2, 0.4))
    assert m.component("ma") is None
