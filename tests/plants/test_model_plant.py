"""A second Pyomo model as the plant."""

import gc
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from small_process import build, expenses, printed

import pyomo_ma as ma
from pyomo_ma.errors import TrialFailed
from pyomo_ma.models import williams_otto

AT = {"feed": 4.0, "heat": 1.0}
EXACT = {"product": 3.0, "waste": 1.6}


def test_it_solves_the_equalities_and_may_break_limits_and_bounds():
    m = build()
    m.waste.setub(1)
    m.feed.fix(2)
    before = printed(m)
    assert ma.ModelPlant(m, [m.feed, m.heat], [m.product, m.waste])(AT) == pytest.approx(EXACT, rel=1e-12)
    assert printed(m) == before


def test_by_default_it_measures_the_objective_and_inequalities_at_the_inputs_it_is_given():
    assert ma.ModelPlant(build())(AT) == pytest.approx({"cost": expenses(4, 1) - 18, "waste_limit": 1.6})


def test_mappings_give_the_names_of_another_model():
    m = build()
    plant = ma.ModelPlant(m, {"F": m.feed, "Q": "heat"}, {"P": m.product})
    assert plant({"Q": 1.0, "F": 4.0}) == pytest.approx({"P": 3.0})


def test_the_flowsheet_gives_the_known_figures_whatever_ran_before():
    plant = ma.ModelPlant(williams_otto.build_plant())
    first = plant(williams_otto.MODEL_OPTIMUM)
    assert first["ROI"] == pytest.approx(639.09, abs=0.01)
    assert first["production_limit"] == pytest.approx(0.6174, abs=1e-4)
    plant({"F_A": 5.0, "F_B": 1.0, "T_r": 100.0, "alpha": 0.0})
    assert plant(williams_otto.PLANT_OPTIMUM)["ROI"] == pytest.approx(725.12, abs=0.02)
    assert plant(williams_otto.MODEL_OPTIMUM) == first


@pytest.mark.parametrize(("noise", "expected"), [({"waste": 0.2}, [0, 0.2]), (0.01, [0.03, 0.016])])
def test_noise_is_seeded_and_of_the_given_size(noise, expected):
    def runs(seed, count):
        plant = ma.ModelPlant(build(), outputs=list(EXACT), noise=noise, seed=seed)
        return np.array([list(plant(AT).values()) for _ in range(count)])

    sample = runs(1, 600)
    assert sample.std(axis=0) == pytest.approx(expected, rel=0.1, abs=1e-12)
    assert sample.mean(axis=0) == pytest.approx([3, 1.6], abs=0.03)
    assert (runs(1, 3) == sample[:3]).all() and (runs(2, 3) != sample[:3]).any()


def test_a_changed_param_shows_in_the_next_run():
    m = build()
    plant = ma.ModelPlant(m, outputs="product")
    plant(AT)
    m.rate = 1
    assert plant(AT) == pytest.approx({"product": 2.0})


def test_a_pickled_plant_goes_on_with_the_same_noise():
    plant = ma.ModelPlant(build(), noise=0.01)
    plant(AT)
    assert pickle.loads(pickle.dumps(plant))(AT) == plant(AT)


@pytest.mark.parametrize("outputs", ["root", "logarithm"])
def test_a_run_without_a_solution_fails_and_the_next_works(outputs):
    m = build()
    m.logarithm = pyo.Expression(expr=pyo.log(4.5 - m.feed))
    if outputs == "root":
        m.root = pyo.Var(initialize=1)
        m.square = pyo.Constraint(expr=m.root**2 == 4.5 - m.feed)
    plant = ma.ModelPlant(m, outputs=outputs)
    with pytest.raises(TrialFailed):
        plant({"feed": 5.0, "heat": 1.0})
    assert plant({"feed": 3.5, "heat": 1.0})[outputs] == pytest.approx(1 if outputs == "root" else 0)


@pytest.mark.parametrize(
    ("options", "inputs", "message"),
    [
        ({"noise": {"wast": 1}}, AT, "wast is not an output"),
        ({"noise": -1}, AT, "at least 0"),
        ({"inputs": ["feed"]}, AT, "1 degree"),
        ({"inputs": ["feed", "heat"]}, {"feed": 1}, "inputs are feed, heat"),
        ({}, {"feed": float("nan"), "heat": 1}, "feed must be a finite number"),
        ({"outputs": ["product"], "units": {"product": "t/h"}}, AT, "does not say in which unit"),
        ({"outputs": ["balance"]}, AT, "balance is an equality"),
    ],
)
def test_bad_input_is_named(options, inputs, message):
    with pytest.raises(ValueError, match=message):
        ma.ModelPlant(build(), **options)(inputs)


@pytest.mark.parametrize("copied", [False, True])
def test_edited_equations_show_in_the_next_run(copied):
    m = build()
    m.activity = pyo.Expression(expr=m.rate)
    m.balance.set_value(m.product == m.activity * m.heat * (m.feed - m.product))
    plant = ma.ModelPlant(m, outputs=list(EXACT))
    assert plant(AT) == pytest.approx(EXACT)
    if copied:
        m, plant = pickle.loads(pickle.dumps((m, plant)))
    m.activity.set_value(1)
    assert plant(AT)["product"] == pytest.approx(2)
    m.side_reaction.set_value(m.waste == m.feed)
    assert plant(AT)["waste"] == pytest.approx(4)
    m.waste.fix(7)
    m.side_reaction.deactivate()
    assert plant(AT)["waste"] == pytest.approx(7)
    m.waste.unfix()
    with pytest.raises(ValueError, match=r"freedom over.*waste"):
        plant(AT)


def test_it_takes_a_row_of_a_table_and_noise_by_component():
    m = build()
    plant = ma.ModelPlant(m, outputs=list(EXACT), noise=pyo.ComponentMap([(m.waste, 0.1)]))
    measured = plant(pd.Series(AT))
    assert measured["product"] == pytest.approx(3) and measured["waste"] != pytest.approx(1.6)


def test_a_sub_block_keeps_its_names_when_nothing_else_holds_its_model():
    m = pyo.ConcreteModel()
    m.unit = build()
    plant = ma.ModelPlant(m.unit, outputs="product")
    del m
    gc.collect()
    assert plant({"unit.feed": 4, "unit.heat": 1}) == pytest.approx({"unit.product": 3})
