"""A campaign takes a scheme by the name that a study takes."""

import named_unit as unit
import pytest
from paths import ROOT

import pyomo_ma as ma
from pyomo_ma.cases.catalog import prepare


def trials(model, scheme, runs=5, **arguments):
    with ma.Campaign(model, scheme, start=unit.START, **arguments) as campaign:
        return list(campaign.run(unit.plant, runs)["duty"])


@pytest.mark.parametrize("name", ["admay", "ma", "cay", "may-kas", "dual-dma", "gp-ei", "two-step"])
def test_a_name_gives_the_trials_of_a_study(name):
    case = ma.Case(unit.named(active_set=["hot_spot"]), unit.plant, start=unit.START)
    (expected,) = ma.study(case, name, seeds=1, runs=5, workers=1, progress=False)["inputs"]
    assert trials(unit.named(active_set=["hot_spot"]), name) == pytest.approx(expected["duty"], rel=1e-6)


def test_a_file_can_be_named():
    assert len(set(trials(unit.named(), f"{ROOT / 'examples' / 'own_scheme.py'}:Broyden"))) > 1


def test_one_scheme_leaves_nothing_behind_for_the_next():
    m = unit.named()
    for name in ("cay", "ma", "admay", None):
        assert trials(m, name) == pytest.approx(trials(unit.named(), name), rel=1e-6)


def test_a_store_remembers_the_name(tmp_path):
    trials(unit.named(), "adma", 2, store=tmp_path / "a.db")
    assert trials(unit.named(), None, 3, store=tmp_path / "a.db") == pytest.approx(
        trials(unit.named(), "adma")
    )

    m = unit.named()
    with pytest.raises(ma.StoreError, match="another problem"):
        ma.Campaign(m, "cay", store=tmp_path / "a.db")
    assert m.ma.declaration.options["directions"] is None


def test_an_input_that_is_held_stays_held_when_the_block_is_built_again():
    m = unit.named()
    m.fs.heater.heat[0].bounds = (150e3, 150e3)
    assert trials(prepare(ma.Case(m)).model, None) == [150] * 5
    assert trials(m, "ma") == [150] * 5


def test_a_name_that_the_declaration_cannot_serve_is_refused():
    units = {name: text for name, text in unit.UNITS.items() if name != "UA"}
    m = unit.named(uncertain=None, units=units)
    for name, message in [("admay", "none is declared"), ("may-kas", "needs a known active set")]:
        with pytest.raises(ValueError, match=message):
            ma.Campaign(m, name)
    assert len(trials(m, None, 2)) == 2
