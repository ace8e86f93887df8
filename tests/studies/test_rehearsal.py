"""Rehearsals, and studies that compare sets of sensors."""

import json
import math

import named_unit as unit
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ma as ma
from pyomo_ma.cli import main
from pyomo_ma.estimation.kernel import STATIC, Sites
from pyomo_ma.plants import drawn
from pyomo_ma.plants.drawn import Surroundings, draw_mismatch, draw_plant

QUIET = {"workers": 1, "progress": False}


def bowl(outputs=("y", "spare"), limit=None):
    """The cost is the measured y = (x - a)^2. With a from 1 to 2, the gain over x = 0 is a^2."""
    m = pyo.ConcreteModel()
    m.x, m.a = pyo.Var(bounds=(0, 3), initialize=0), pyo.Param(initialize=1.5, mutable=True)
    m.y, m.spare, m.hidden = pyo.Var(), pyo.Var(), pyo.Var()
    m.parts = pyo.ConstraintList()
    for equation in (m.y == (m.x - m.a) ** 2, m.spare == 2 * m.x, m.hidden == m.a * m.x):
        m.parts.add(equation)
    m.cost = pyo.Objective(expr=m.y)
    if limit is not None:
        m.cap = pyo.Constraint(expr=m.hidden <= limit)
    pyo.TransformationFactory("ma.directional").apply_to(
        m, inputs=[m.x], outputs=outputs, uncertain=[(m.a, 1, 2)]
    )
    return m


def test_without_other_errors_the_gains_are_those_of_the_declared_range(monkeypatch):
    monkeypatch.setattr(drawn, "SHARES", (1e-9,))
    found = ma.rehearse(bowl(), start={"x": 0}, noise={"y": 0.001}, runs=7, plants=12, **QUIET)
    roots = np.sqrt(found.plants["gain"])
    assert roots.between(1, 2).all() and roots.mean() == pytest.approx(1.5, abs=0.25) and np.ptp(roots) > 0.5
    assert found.plants["runs_to_90"].between(2, 5).all() and not found.plants["excess"].any()
    assert list(found.gains[1]) == pytest.approx([0] * 12, abs=1e-9)
    assert list(found.gains[7]) == pytest.approx(list(found.plants["gain"]), rel=0.01)
    assert (
        found.sensors["worth"]["spare"] == pytest.approx(0, abs=0.02) and found.sensors["worth"]["y"] > 0.05
    )
    assert "Without spare, no loss of gain shows." in str(found)


def test_a_limit_that_nothing_measures_is_judged_by_the_plants_own_parameters(monkeypatch):
    monkeypatch.setattr(drawn, "SHARES", (1e-9,))
    found = ma.rehearse(bowl(["y"], limit=0.9), start={"x": 0}, noise={"y": 0.001}, runs=6, plants=6, **QUIET)
    # The limit holds x at 0.9 / a, which gains 1.8 - 0.81 / a^2.
    assert (
        found.plants["gain"].between(1.8 - 0.81, 1.8 - 0.81 / 4).all() and found.plants["gain"].std() > 0.02
    )
    assert list(found.limits.index) == ["cap"] and "excess[cap]" in found.plants
    assert math.isnan(found.sensors["over"]["y"]) and "no campaign can be run" in str(found)


def test_every_plant_is_safe_at_the_start_or_the_start_is_refused():
    around = Surroundings.of(unit.named(), {"feed": 7.2, "duty": 218})  # the model is 0.5 K from its limit
    rng = np.random.default_rng(0)
    plants = [draw_plant(around, rng) for _ in range(20)]
    hot = [plant({"feed": 7.2, "duty": 218})["TI-101"] for plant in plants]
    assert max(hot) <= 70 and np.ptp(hot) > 1
    with pytest.raises(ValueError, match="no plant that is like the model meets cap <="):
        ma.rehearse(bowl(limit=0.9), start={"x": 2}, **QUIET)


def test_a_drawn_plant_has_the_slopes_and_the_optimum_that_it_claims():
    around = Surroundings.of(unit.named(), unit.START)
    plant = draw_plant(around, np.random.default_rng(3))
    problem = plant.problem
    inputs, steps = np.array([2.5, 2e5]), 1e-6 * np.diag(problem.region.span)
    differences = [
        plant.values(problem.at(inputs + h))[0] - plant.values(problem.at(inputs - h))[0] for h in steps
    ]
    assert plant.values(problem.at(inputs))[1] @ (2 * steps) == pytest.approx(
        np.transpose(differences), rel=1e-4
    )
    grid = [
        plant.values(problem.at(np.array([f, q])))[0]
        for f in np.linspace(1, 5, 17)
        for q in np.linspace(5e4, 5e5, 19)
    ]
    least = min(values[0] for values in grid if (values[1:] <= 0).all())
    assert least - 0.05 * abs(least) < plant.values(plant.optimum())[0][0] <= least


def test_the_mismatch_has_the_covariance_of_the_estimates_kernel(monkeypatch):
    monkeypatch.setattr(drawn.constants, "SPREAD", 0.0)
    monkeypatch.setattr(drawn.constants, "STATIC_SPREAD", 0.0)
    prior, rng = Surroundings.of(unit.named(), unit.START).prior, np.random.default_rng(0)
    x, model = np.array([[0, 0, 0], [0.3, 0.1, 0], [-0.2, 0.6, 0]]), np.array([[0, 0.5, -1]] * 2)
    sites = Sites(x, model, np.zeros((2, 3, prior.kernel.parameters)))
    parts = np.concatenate(
        [prior.kernel.linear(sites, sites), prior.kernel.stationary_between(sites, sites)], axis=1
    )
    expected = np.einsum("p,pjk->jk", [drawn.AMPLITUDES[name] ** 2 for name in STATIC], parts[0])
    draws = [draw_mismatch(prior, 2, 1.0, rng) for _ in range(3000)]
    values = [[draw.at(x[k, :2], model[:, k])[0][0] for k in range(3)] for draw in draws]
    assert np.cov(np.transpose(values)) == pytest.approx(expected, abs=0.012)


def test_a_drawn_plant_keeps_the_balances():
    m = pyo.ConcreteModel()
    m.feed, m.top, m.bottom = pyo.Var(bounds=(1, 3)), pyo.Var(), pyo.Var()
    m.split = pyo.Constraint(expr=m.top == 0.6 * m.feed**0.8)
    m.mass = pyo.Constraint(expr=m.feed == m.top + m.bottom)
    m.cost = pyo.Objective(expr=m.bottom - m.top)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=[m.feed], outputs=[m.top, m.bottom])
    outputs = draw_plant(Surroundings.of(m, {"feed": 2}), np.random.default_rng(0))({"feed": 2.5})
    assert outputs["top"] + outputs["bottom"] == pytest.approx(2.5) and outputs["top"] != 0.6 * 2.5**0.8


def test_a_rehearsal_has_the_users_terms_and_repeats_on_workers(tmp_path, capsys, caplog):
    m = unit.named(units=unit.UNITS | {"profit": "t/s"})
    block, size = m.ma, {"runs": 4, "plants": 2, "seed": 1}
    found = ma.rehearse(m, start=unit.START, noise=unit.NOISE, **size, **QUIET)
    plain = ma.rehearse(unit.plain(), start=unit.PLAIN_START, noise=unit.PLAIN_NOISE, **size, **QUIET)
    assert list(1000 * found.plants["gain"]) == pytest.approx(list(plain.plants["gain"]), rel=1e-4)
    assert m.ma is block and not block.is_centered and not caplog.messages
    assert "fs." not in str(found) and "t/s" in str(found) and list(found.sensors.index) == ["TI-101", "made"]
    assert ma.plots.rehearsal(found).axes[0].get_ylabel() == "gain in profit (t/s)"

    source = "import named_unit as n, pyomo_ma as ma\n\ndef case():\n    return ma.Case(n.named(), noise=n.NOISE)\n"
    (tmp_path / "live.py").write_text(source)
    flags = [
        "--start",
        "feed=7.2",
        "--start",
        "duty=150",
        "--runs",
        "4",
        "--plants",
        "2",
        "--seed",
        "1",
        "--json",
    ]
    assert (
        main(
            [
                "rehearse",
                f"{tmp_path / 'live.py'}:case",
                *flags,
                "--workers",
                "2",
                "--plot",
                str(tmp_path / "a.png"),
            ]
        )
        == 0
    )
    printed = capsys.readouterr()
    earned = [row["earned"] for row in json.loads(printed.out)["plants"]]
    assert earned == pytest.approx(list(1000 * found.plants["earned"]), rel=1e-6)
    assert "6/6" in printed.err and (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "wrong", [{"plants": 0}, {"runs": 1.5}, {"noise": {"z": 1}}, {"start": {"x": 9}}, {"workers": 0}]
)
def test_bad_arguments_are_refused(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        ma.rehearse(bowl(), **{"start": {"x": 0}} | wrong)


def test_a_sub_block_can_be_rehearsed_and_so_can_the_sensor_of_a_strict_bound(caplog):
    m = unit.model()
    m.fs.hot_spot.deactivate()
    m.fs.outlet.temperature.setub(343.15)
    options = {"inputs": [(unit.FEED, 1, 5), unit.DUTY], "outputs": {"T": unit.HOT, "made": unit.MADE}}
    pyo.TransformationFactory("ma.directional").apply_to(m.fs, **options, overshoot={"T": 0})
    found = ma.rehearse(m.fs, start=unit.PLAIN_START, noise=0.001, runs=3, plants=1, progress=False)
    assert found.plants["gain"][1] > 0 and found.sensors["over"].notna().all() and not caplog.messages


def test_sets_of_sensors_meet_one_plant_and_are_scored_by_all_its_outputs():
    options = {
        "inputs": {"feed": (unit.FEED, 1, 5), "duty": unit.DUTY},
        "outputs": {"TI-101": unit.HOT, "made": unit.MADE},
    }
    options["units"] = {name: unit.UNITS[name] for name in ("feed", "duty", "TI-101", "made")}
    case = ma.Case(
        unit.model(),
        unit.plant,
        options=options,
        start=unit.START,
        noise=unit.NOISE,
        laboratory={"made": (1, 0)},
    )
    sets = [["TI-101", "made"], ["TI-101"], [unit.MADE]]
    results = ma.study(case, settings={"outputs": sets}, seeds=1, runs=5, **QUIET)
    assert not results["error"].any()
    for row in results.to_dict("records"):
        feed, duty = (np.array(row["inputs"][name]) for name in ("feed", "duty"))
        true = unit.plant({"feed": feed, "duty": duty})
        assert row["objectives"] == pytest.approx(
            true["made"] - 100 * feed - 0.06 / 3.6e-3 * feed**2 - 1.8 * duty
        )
        assert row["excesses"]["fs.hot_spot"] == pytest.approx(true["TI-101"] - 70, abs=1e-6)
    (alone,) = ma.study(case, seeds=1, runs=5, **QUIET)["objectives"]
    assert results["objectives"][0] == pytest.approx(alone) and results["objectives"][1] != pytest.approx(
        alone
    )
