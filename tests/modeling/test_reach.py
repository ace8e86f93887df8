"""A measurement corrects the same quantity wherever the model derives it, and the warnings say what it does not."""

import json
import sqlite3
import zlib
from contextlib import closing

import pyomo.environ as pyo
import pytest
from small_process import DIRECTIONAL

import pyomo_ma as ma
from pyomo_ma.modeling import copies
from pyomo_ma.modeling.structure import is_sign_or_fraction


def stream(b, form):
    """A state block, which derives `quality` from its flows."""
    b.water, b.salt = pyo.Var(initialize=1), pyo.Var(initialize=0.01)
    b.temperature = pyo.Var(initialize=1)
    if form == "expression":
        b.quality = pyo.Expression(expr=b.salt / (b.water + b.salt))
        return
    b.quality, b.other = pyo.Var(initialize=0.01), pyo.Var(initialize=1)
    if form == "chain":
        b.total = pyo.Constraint(expr=b.other == b.water + b.salt)
        b.fraction = pyo.Constraint(expr=b.quality * b.other == b.salt * b.temperature)
    else:
        b.closure = pyo.Constraint(expr=b.quality + b.other == b.temperature)
        b.ratio = pyo.Constraint(expr=b.quality * b.water == b.other * b.salt)


def membrane(form, dilution=None, as_bound=False, measured=("water", "quality")):
    m = pyo.ConcreteModel()
    m.rate = pyo.Var(bounds=(1, 4), initialize=1.5)
    m.end = pyo.Block(range(3), rule=lambda b, _: stream(b, form))
    outlet, product = m.end[0], m.end[2]
    outlet.temperature.fix()
    m.flux = pyo.Constraint(expr=outlet.water == m.rate)
    m.passage = pyo.Constraint(expr=outlet.salt == 0.004 * m.rate**2)
    m.arcs = pyo.ConstraintList()
    for k in (0, 1):
        for name in ("water", "salt", "temperature"):
            upstream = m.end[k].component(name)
            diluted = dilution and (k, name) == (1, "water")
            m.arcs.add(m.end[k + 1].component(name) == (dilution * upstream if diluted else upstream))
    if as_bound:
        outlet.quality.setub(0.01)
    else:
        m.purity = pyo.Constraint(expr=outlet.quality <= 0.01)
    m.sales = pyo.Objective(expr=product.water - product.quality, sense=pyo.maximize)
    DIRECTIONAL.apply_to(m, inputs=m.rate, outputs=list(map(product.component, measured)))
    return m


def leaky(inputs):
    ratio = 0.005 * inputs["rate"]
    return {"end[2].water": inputs["rate"], "end[2].quality": ratio / (1 + ratio)}


BEST_RATE = 0.01 / 0.99 / 0.005


@pytest.mark.parametrize(("form", "as_bound"), [("chain", True), ("coupled", False), ("expression", False)])
def test_a_measurement_downstream_corrects_the_limit_upstream(form, as_bound, caplog):
    m = membrane(form, as_bound=as_bound)
    assert not caplog.text
    history = ma.Campaign(m, ma.ModifierAdaptation()).run(leaky, 13)
    assert history["rate"].iloc[-1] == pytest.approx(BEST_RATE, rel=1e-3)
    assert not history["feasible"][0]


@pytest.mark.parametrize("form", ["chain", "coupled", "expression"])
def test_the_same_formula_of_another_stream_is_another_quantity(form):
    assert "end[2].quality" not in ma.check(membrane(form, dilution=2)).reached_by["purity"]


def test_a_store_from_before_a_bound_was_a_limit_goes_on_with_it(tmp_path, monkeypatch):
    def model():
        return membrane("chain", as_bound=True, measured=["quality"])

    def analyser(inputs):
        return {"end[2].quality": leaky(inputs)["end[2].quality"]}

    store = tmp_path / "plant.db"
    with monkeypatch.context() as patch:
        patch.setattr(copies, "DEPTH", 0)  # as in the release that wrote format 1
        with ma.Campaign(model(), store=store) as campaign:
            before = campaign.run(analyser, 3)
    with pytest.raises(ma.StoreError, match="its limits"):  # in a store of today, the user has changed them
        ma.Campaign(model(), store=store)
    with closing(sqlite3.connect(store)) as connection, connection:
        header = json.loads(connection.execute("SELECT data FROM events WHERE number = 0").fetchone()[0])
        del header["disturbances"]
        text = json.dumps(header)
        connection.execute(
            "UPDATE events SET data = ?, checksum = ? WHERE number = 0", (text, zlib.crc32(text.encode()))
        )
    with ma.Campaign(model(), store=store) as campaign:
        after = campaign.run(analyser, 9)
        assert campaign.best["rate"] == pytest.approx(BEST_RATE, rel=0.01)
    assert list(after["rate"][:3]) == list(before["rate"])
    assert list(after["excess[end[0].quality]"][3:]) == pytest.approx(
        list(after["end[2].quality"][3:] - 0.01)
    )


def cooler(law, as_bound=False, scale=1):
    m = pyo.ConcreteModel()
    m.rate = pyo.Var(bounds=(0.2, 1), initialize=0.8)
    m.hot, m.cold, m.outlet = (pyo.Var(initialize=300) for _ in range(3))
    m.compressor = pyo.Constraint(expr=m.hot == 380 + 20 * m.rate)
    m.valve = pyo.Constraint(expr=m.cold == 60 - 10 * m.rate)
    m.law = pyo.Constraint(expr=(m.outlet - law(m)) * scale == 0)
    m.sales = pyo.Objective(expr=m.rate, sense=pyo.maximize)
    if as_bound:
        m.outlet.setub(345)
    else:
        m.cool = pyo.Constraint(expr=m.outlet <= 345)
    DIRECTIONAL.apply_to(m, inputs=m.rate, outputs=[m.hot, m.cold])
    return m


@pytest.mark.parametrize(("as_bound", "name"), [(False, "cool"), (True, "outlet")])
def test_a_limit_that_is_inferred_through_physics_is_named(as_bound, name, caplog):
    report = ma.check(cooler(lambda m: 300 + 0.47 * (m.hot - 300), as_bound))
    message = f"{name}: not measured, but inferred from hot"
    assert message in report.warnings[0] and message in caplog.text
    assert f"{name}: inferred from hot" in report.text


@pytest.mark.parametrize("scale", [1, 0.01])
def test_one_that_follows_from_a_plain_balance_is_not(scale, caplog):
    cooler(lambda m: m.hot - m.cold, scale=scale)
    assert not caplog.text


def test_the_warnings_put_the_limits_first_and_leave_out_constants():
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 2), initialize=1)
    m.y, m.steam, m.purity, m.area, m.capital = (pyo.Var(initialize=1) for _ in range(5))
    m.laws = pyo.ConstraintList()
    for law in (
        m.y == (m.u - 1) ** 2,
        m.steam == 0.1 * m.u,
        m.purity == m.u**2,
        m.area == 4,
        m.capital == m.area**0.6,
    ):
        m.laws.add(law)
    m.cost = pyo.Objective(expr=m.capital + m.y + m.steam)
    m.pure = pyo.Constraint(expr=m.purity <= m.area)
    DIRECTIONAL.apply_to(m, inputs=m.u, outputs=m.y)
    beginnings = [warning.partition(", which")[0] for warning in ma.check(m).warnings]
    assert beginnings == ["pure depends on purity", "cost depends on steam"]


@pytest.mark.parametrize(
    ("law", "is_exact"),
    [
        (lambda m: m.split * m.feed, True),
        (lambda m: m.feed - m.rain + m.split * m.piped, True),  # a recycle
        (lambda m: 0.9 * m.split * m.feed, False),
        (lambda m: m.area * m.feed, False),
        (lambda m: pyo.sqrt(m.feed), False),
    ],
)
def test_a_state_that_follows_from_the_inputs_without_coefficients_is_not_unreached(law, is_exact):
    m = pyo.ConcreteModel()
    m.feed, m.split, m.rain, m.area, m.branch, m.piped, m.power = (pyo.Var(initialize=0.5) for _ in range(7))
    for var in (m.feed, m.split, m.rain, m.area):
        var.fix()
    m.tee = pyo.Constraint(expr=m.branch == law(m))
    m.pipe = pyo.Constraint(expr=m.piped == m.branch)
    m.pump = pyo.Constraint(expr=m.power == 1.5 * m.piped**2)
    m.cost = pyo.Objective(expr=m.power - m.piped)
    inputs = [(m.feed, 1, 3), (m.split, 0.1, 0.9)]
    DIRECTIONAL.apply_to(m, inputs=inputs, outputs=m.power, disturbances=(m.rain, 0, 1))
    assert m.ma.declaration.structure.unreached == ({} if is_exact else {"cost": ["piped"]})


def test_the_bounds_of_inferred_variables_are_soft():
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(bounds=(1, 3), initialize=2)
    for name in ("top", "piped", "bottom", "steam", "held", "outlet"):
        m.add_component(name, pyo.Var(bounds=(0, 2000 + len(name)), initialize=1))
    m.laws = pyo.ConstraintList()
    for law in (
        m.top == 0.4 * m.feed,
        m.piped == m.top,
        m.bottom == m.feed - m.top,
        m.steam == 3 * m.bottom,
        m.held == 0.1 * m.feed,
        m.outlet == m.bottom - m.held,
    ):
        m.laws.add(law)
    m.cost = pyo.Objective(expr=m.steam)
    DIRECTIONAL.apply_to(m, inputs=m.feed, outputs=m.top)
    assert set(m.ma.limits) == {"top", "piped", "bottom", "steam", "outlet"}
    assert m.ma.declaration.structure.soft_bounds == {"steam": False, "outlet": True}


def test_signs_and_fractions_are_told_from_other_bounds():
    assert all(is_sign_or_fraction(*side) for side in [(-1, 0), (-1, 1e-8), (1, 0), (1, 1), (1, 1.001)])
    assert not any(is_sign_or_fraction(*side) for side in [(-1, 1), (-1, 0.01), (1, 1e-8), (1, 0.9), (1, 2)])
