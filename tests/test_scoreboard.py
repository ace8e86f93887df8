"""The scoreboard flags real regressions, passes over chance, and loses no campaign."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from paths import ROOT

from pyomo_ma.cases.catalog import BUNDLED
from pyomo_ma.models import quadratic

# This stays on the path, because the scoreboard's spawned workers import their campaigns from there.
sys.path.append(str(ROOT / "benchmarks"))

import comparison
import scoreboard
import scoreboard_rows
from comparison import BETTER, SAME, WORSE

ROWS = {row.name: row for row in scoreboard.choose_rows([])}


def verdict(figure, today, reference):
    return comparison.compare(figure, np.array(today, float), np.array(reference, float)).verdict


@pytest.fixture
def released():
    return scoreboard.load(scoreboard.RELEASED_SCORES)[1]


def test_every_bundled_case_has_a_row_and_every_row_a_record(released):
    assert set(BUNDLED) <= set(ROWS)
    lacking = [name for name, row in ROWS.items() if not scoreboard.is_recorded(row, released)]
    assert lacking == [
        "williams-otto-settling",
        "units-strict",
    ]  # the release has no `settling` or `overshoot`


@pytest.mark.parametrize("campaigns", [1, 2, 3, 10])
def test_eight_violations_in_place_of_one_are_worse_but_two_are_not(campaigns):
    assert verdict(comparison.VIOLATIONS, [8] * campaigns, [1] * campaigns) == WORSE
    assert verdict(comparison.VIOLATIONS, [2] + [1] * (campaigns - 1), [1] * campaigns) == SAME


def test_one_chaotic_campaign_is_worse_only_if_it_ends_far_from_the_optimum():
    assert verdict(comparison.FINAL_GAP, [0.035], [1e-5]) == SAME
    assert verdict(comparison.FINAL_GAP, [0.15], [1e-5]) == WORSE


def test_pairing_finds_a_change_that_is_small_beside_the_spread_of_the_plants():
    regrets = np.geomspace(1, 30, 40)
    assert verdict(comparison.REGRET, 1.3 * regrets, regrets) == WORSE
    assert verdict(comparison.REGRET, regrets, 1.3 * regrets) == BETTER
    assert verdict(comparison.REGRET, 1.3 * regrets[::-1], regrets) == SAME


def test_a_figure_is_worse_if_all_its_campaigns_raised():
    assert verdict(comparison.REGRET, [np.nan], [3]) == WORSE
    assert verdict(comparison.REGRET, [3], [np.nan]) == BETTER


def test_a_new_error_is_shown_and_fails_the_command(released, tmp_path, capsys):
    def broken(inputs):
        raise RuntimeError("the pump has tripped")

    campaign = partial(scoreboard_rows.study_scores, lambda: replace(quadratic.case(), plant=broken), 3)
    released["quadratic"]["seed 3"] = scoreboard.run_campaign(campaign, None, ["regret"])
    scoreboard.save(tmp_path / "today.json", "broken", released)
    assert scoreboard.main(["quadratic", "--load", str(tmp_path / "today.json")]) == 1
    printed = capsys.readouterr().out
    assert "seed 3 raised RuntimeError: the pump has tripped" in printed
    assert "WORSE: quadratic: raised an error" in printed


def test_the_default_scheme_still_warns_of_a_surprise_in_the_words_that_are_counted():
    case, runs = quadratic.case(), iter(range(100))

    def plant(inputs):
        error = 1.0 if next(runs) == 18 else 0.0  # some thirty times the noise, once the scheme has settled
        return {name: value + error for name, value in case.plant(inputs).items()}

    assert scoreboard_rows.study_scores(lambda: replace(case, plant=plant), 0, None)["surprises"]


def test_the_workers_scores_are_saved_and_compared(monkeypatch, tmp_path, capsys):
    row = replace(ROWS["units-wild"], campaigns={"Absorber 0": ROWS["units-wild"].campaigns["Absorber 0"]})
    monkeypatch.setattr(scoreboard, "GROUPS", {"units": [row]})
    monkeypatch.setattr(scoreboard.os, "environ", dict(scoreboard.os.environ))
    scoreboard.main(["--save", str(tmp_path / "today.json")])
    assert "regret, mean" in capsys.readouterr().out
    record = scoreboard.load(tmp_path / "today.json")[1]["units-wild"]["Absorber 0"]
    assert record["final_gap"] < comparison.STUCK < record["regret"]
