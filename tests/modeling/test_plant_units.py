"""The table of units, against factors that are known by definition."""

import math
import re
import time

import pytest
from paths import ROOT

from pyomo_ma.modeling.plant_units import TABLE, UnknownUnit, conversion, model_unit, plant_unit

POUND, GALLON, PSI = 0.45359237, 3.785411784e-3, 6894.757293168


@pytest.mark.parametrize(
    ("text", "value", "in_model", "expected"),
    [
        ("bbl/d", 1000, "m**3/day", 42_000 * GALLON),
        ("gpm", 60, "m**3/s", GALLON),
        ("MGD", 1, "m**3/day", 1e6 * GALLON),
        ("klb/hr", 1, "kg/hour", 1000 * POUND),
        ("lbmol/h", 1, "mol/hour", 1000 * POUND),
        ("MT/h", 3.6, "kg/s", 1),
        ("M3/H", 36, "m**3/s", 0.01),
        ("Lpm", 60, "l/s", 1),
        ("mg/L", 1000, "kg/m**3", 1),
        ("LMH", 3.6, "m/s", 1e-6),
        ("MMBtu/h", 1, "MJ/hour", 1055.056),
        ("MW", 1, "W", 1e6),
        ("mW", 1, "W", 1e-3),
        ("kWh/m³", 1, "J/m**3", 3.6e6),
        ("kJ/(kg °C)", 4.2, "J/kg/K", 4200),
        ("Btu/lb/degF", 1, "J/kg/K", 4186.8),
        ("W/m2.K", 5, "W/m**2/K", 5),
        ("kg·m⁻³", 2, "kg/m**3", 2),
        ("1/h", 3600, "1/s", 1),
        ("degC", -40, "degF", -40),
        ("°F", 212, "K", 373.15),
        ("psig", 10, "Pa", 101_325 + 10 * PSI),
        ("PSIA", 10, "Pa", 10 * PSI),
        ("kPa(g)", 1, "Pa", 102_325),
        ("kgf/cm2", 1, "Pa", 98_066.5),
        ("inH2O", 1, "Pa", 0.0254 * 9806.65),
        ("kilograms/minute", 60, "kg/s", 1),
        ("rpm", 60, "1/min", 60),
        ("rpm", 60, "Hz", 1),
        ("rpm", 60, "rad/s", 2 * math.pi),
        ("RPM", 60, "rpm", 60),
        ("ppm", 330, "dimensionless", 330e-6),
    ],
)
def test_a_unit_converts_as_a_plant_means_it(text, value, in_model, expected):
    factor, offset = conversion(plant_unit(text), model_unit(in_model))
    assert factor * value + offset == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "Mlb/h",
        "MBtu/h",
        "Mt/yr",
        "ML/d",
        "ton/h",
        "hp",
        "Nm3/h",
        "Sm³/h",
        "mw",
        "Mg",
        "mile",
        "km3/h",
        "MM3/D",
        "mWh",
        "Mmol/h",
        "Mbar",
    ],
)
def test_a_unit_that_could_mean_several_things_or_is_not_listed_is_refused(text):
    with pytest.raises(UnknownUnit) as refusal:
        plant_unit(text)
    assert refusal.value.is_unit


@pytest.mark.parametrize(
    "text", ["kg**9**9**9", "9**9**9", "1000 kg", "__import__('os')", "kg/", "", "m" * 10**6, "outlet"]
)
def test_a_text_is_never_evaluated(text):
    began = time.process_time()
    with pytest.raises(UnknownUnit):
        plant_unit(text)
    assert time.process_time() - began < 5


def test_a_share_converts_only_to_a_share_of_the_same_thing():
    assert conversion(plant_unit("mg/kg"), plant_unit("wt%")) == (1e-4, 0)
    assert conversion(plant_unit("vol %"), plant_unit("ppmv")) == (1e4, 0)
    assert conversion(plant_unit("wt%"), plant_unit("ppm")) == (1e4, 0)
    for text in ("wt%", "vol%", "ppmw", "mg/kg"):
        assert conversion(plant_unit(text), plant_unit("mol%")) is None


def test_an_angle_over_time_is_no_frequency():
    assert conversion(plant_unit("Hz"), model_unit("rad/s")) is None
    assert conversion(plant_unit("kg/cm2"), model_unit("Pa")) is None


def test_every_unit_of_the_table_and_of_the_manual_is_known():
    page = (ROOT / "docs" / "names-and-units.md").read_text(encoding="utf-8")
    rows = [line for line in page.splitlines() if line.startswith("| ")]
    listed = [word for row in rows for word in re.findall(r"`([^`]+)`", row.partition(". With")[0])]
    assert len(listed) > 70
    for word in [*listed, *(word for spellings in TABLE.values() for word in spellings.split())]:
        assert plant_unit(word).size > 0, word
