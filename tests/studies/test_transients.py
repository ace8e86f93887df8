"""Cases with a dynamic plant: the bundled reactor, and the scores in plant hours."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lagging import Lagging
from toy import Toy

import pyomo_ma as ma
from pyomo_ma.cli import main
from pyomo_ma.models import williams_otto_settling as reactor
from pyomo_ma.studies.scores import in_hours

ELSEWHERE = {"F_B": 4.5, "T_r": 82.0}


def test_the_bundled_reactor_settles_at_its_steady_state_in_about_its_settling_time():
    case = reactor.case()
    step, before, after = case.dynamics(case.start), case.plant(case.start), case.plant(ELSEWHERE)
    assert step(case.start, 0.1) == pytest.approx(before, rel=1e-5)
    assert step(ELSEWHERE, 0.9 * reactor.DEAD_TIME) == pytest.approx(before, rel=1e-5)
    course = [step(ELSEWHERE, reactor.SETTLING / 60)["X_G"] for _ in range(60)]
    left = (np.array(course) - after["X_G"]) / (before["X_G"] - after["X_G"])
    assert abs(left[-1]) < 0.05 < left[20]
    assert step(ELSEWHERE, 10) == pytest.approx(after, rel=1e-3)


def test_a_study_scores_a_dynamic_plant_in_hours():
    results = ma.study("williams-otto-settling", "auto", seeds=2, runs=15, workers=1, progress=False)
    assert not results["error"].any()
    # To wait would take two settling times for each of at least four runs.
    assert (results["hours_to_90"] < 5 * reactor.SETTLING).all()
    assert (results["hours"] < 15 * reactor.SETTLING).all()
    assert (results["hours_lost"] < results["hours_to_90"] + 0.1 * results["hours"]).all()


def test_the_scores_in_hours_by_hand():
    history = pd.DataFrame({"true_objective": [10.0, 4.0, 0.5], "violation": False, "failed": False})
    samples = {
        "trial": [1, 2, 2, 3, 3],
        "objective": [10.0, 8.0, -2.0, -1.0, 0.5],
        "violation": [False, False, True, False, False],
        "hours": [2.0] * 5,
    }
    history.attrs = {"sense": 1, "samples": samples, "start_objective": 10.0}
    # The profit beyond the optimum counts in the fourth sample, but not in the third, which violates a limit.
    lost = 2 * (1 + 0.8 + 0 - 0.1 + 0.05)
    expected = {"hours": 10, "hours_to_90": 6, "hours_lost": lost, "hours_over": 2}
    assert in_hours(history, 0.0) == pytest.approx(expected)


def test_the_run_command_reports_plant_hours(capsys):
    assert main(["run", "williams-otto-settling", "--runs", "3"]) == 0
    assert "plant hours" in capsys.readouterr().out


@pytest.mark.parametrize("changes", [{"settling": None}, {"settling": -1.0}, {"dynamics": None}])
def test_dynamics_and_a_settling_time_go_together(changes):
    with pytest.raises(ValueError, match="settling"):
        replace(reactor.case(), **changes)


def test_the_plot_shows_each_batch_and_each_steady_state():
    toy, plant = Toy(), Lagging()
    campaign = ma.Campaign(toy.model(), start=toy.start, settling=1.0)
    with pytest.raises(ValueError, match="observed some samples"):
        ma.plots.observed(campaign)
    history = plant.operate(campaign, until=3)
    (panel,) = (axes for axes in ma.plots.observed(campaign).axes if axes.get_title("left") == "y")
    trend, *bars = panel.lines
    truth = np.interp(trend.get_xdata(), plant.truth["time"], plant.truth["y"])
    assert trend.get_ydata() == pytest.approx(truth, abs=0.01)
    assert [bar.get_ydata()[0] for bar in bars] == pytest.approx(list(history["y"]))
