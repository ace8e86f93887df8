"""Process units on which a campaign easily goes wrong."""

import sys

import pytest
from paths import ROOT

sys.path.append(str(ROOT / "benchmarks"))
from process_units import COLUMN_BY_REFLUX, FUEL_CELL, HOT_REACTOR
from unit_campaigns import SETTINGS, draw_plant, operate


@pytest.mark.parametrize("number", [0, 2])
def test_a_high_purity_column_set_by_its_reflux_keeps_its_limits(number):
    gaps, excesses = operate(draw_plant(COLUMN_BY_REFLUX, number), SETTINGS["declared"], number)
    assert excesses.max() < 0.1 and gaps[-10:].mean() < 0.1


@pytest.mark.parametrize("number", [1, 2, 4])
def test_an_optimum_on_a_limit_is_not_left_where_the_cost_is_not_convex(number):
    gaps, _ = operate(draw_plant(HOT_REACTOR, number), SETTINGS["plain"], number)
    assert gaps[-10:].mean() < 0.1


@pytest.mark.parametrize("setting", ["declared", "loud"])
def test_a_formula_that_is_undefined_nearby_stops_no_ask(setting):
    gaps, _ = operate(draw_plant(FUEL_CELL, 5), SETTINGS[setting], 5)
    assert gaps[-10:].mean() < 0.1
