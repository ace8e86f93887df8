import logging
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toy import NAMES, START, Toy, true_optimum

import pyomo_ma as ma
from pyomo_ma.nlp.program import Solution
from pyomo_ma.problem.solve import full_space, step

TOY = Toy()


def new(scheme=None, model=None, **arguments):
    return ma.Campaign(
        model or TOY.model(), scheme or ma.ModifierAdaptation(), **{"start": TOY.start, **arguments}
    )


def test_importing_loads_neither_idaes_nor_matplotlib():
    code = "import sys, pyomo_ma; print([name for name in ('idaes', 'matplotlib') if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    "scheme",
    [
        ma.ModifierAdaptation(),
        ma.ModifierAdaptation(filter="modifiers", gain=0.8),
        ma.ModifierAdaptation(gradient=ma.FiniteDifference(0.01, method="central")),
    ],
)
def test_reaches_the_plants_optimum_in_silence(scheme, capfd):
    campaign = new(scheme)
    history = campaign.run(TOY.plant, 85)
    inputs, cost = true_optimum()
    last = history[history["kind"] == "operate"].iloc[-1]
    assert last[NAMES].tolist() == pytest.approx(inputs, abs=2e-3)
    assert TOY.plant(campaign.best)["y"] == pytest.approx(cost, abs=2e-5)
    assert last["active"] == "limit (upper)"
    assert last["reduced_gradient"] < 1e-3 < history["reduced_gradient"].max()
    assert capfd.readouterr() == ("", "")


def test_starts_at_the_models_optimum_and_leaves_the_models_values_alone():
    m = TOY.model()
    campaign = ma.Campaign(m, ma.ModifierAdaptation())
    assert list(campaign.ask().inputs.values()) == pytest.approx([0.5, 0.5, 0.4], abs=1e-6)
    campaign.run(TOY.plant, 6)
    assert [var.value for var in m.u.values()] == [0.5] * 3


def test_the_gain_is_the_share_of_the_step():
    def first_step(gain):
        return TOY.scaled(new(ma.ModifierAdaptation(gain=gain)).run(TOY.plant, 5))[4] - START

    assert np.linalg.norm(first_step(1)) == pytest.approx(0.25, rel=1e-6)
    assert first_step(0.3) == pytest.approx(0.3 * first_step(1))


def test_a_plain_solve_of_the_block_gives_the_trial():
    m = TOY.model()
    campaign = new(ma.ModifierAdaptation(gain=1), m)
    campaign.run(TOY.plant, 8)
    trial = campaign.ask()
    pyo.SolverFactory("pounce").solve(m)
    assert [var.value for var in m.u.values()] == pytest.approx(list(trial.inputs.values()), abs=1e-5)


def test_predicted_and_measured_change_agree_on_a_perfect_model():
    history = new().run(ma.ModelPlant(TOY.untransformed(), NAMES, ["y", "g"]), 5)
    assert history["predicted_change"][4] == pytest.approx(history["objective"][4] - history["objective"][0])
    assert history["measured_change"][4] == pytest.approx(history["predicted_change"][4])
    assert history["reduced_gradient"][4] == pytest.approx(2 * np.linalg.norm(START - [0.5, 0.5, 0.4]))


def test_asking_twice_gives_the_same_trial():
    campaign = new()
    assert campaign.pending is None and campaign.best is None and campaign.history.empty
    assert campaign.ask() == campaign.ask() == campaign.pending


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"y": 1.0}, "g is missing"),
        ({"y": 1.0, "g": 1.0, "h": 2.0}, "h is unknown"),
        ({"y": np.nan, "g": 1.0}, "y = nan"),
        ({"y": 1.0, "g": np.inf}, "g = inf"),
        ({"y": "1.0", "g": 1.0}, "y = '1.0'"),
        ({"y": np.nan, "g": 1.0}, "Give None"),
        ({"y": np.ma.masked, "g": 1.0}, "y = masked"),
        ({"y": np.ma.array(1.0, mask=True), "g": 1.0}, "y = masked"),
        ([1.0, 1.0], "give a dict"),
    ],
)
def test_a_bad_measurement_is_refused_by_name(outputs, message):
    campaign = new()
    trial = campaign.ask()
    with pytest.raises(ValueError, match=message):
        campaign.tell(trial, outputs)
    assert campaign.history.empty and campaign.pending == trial


def test_a_measurement_in_the_wrong_units_is_recorded_with_a_warning(caplog):
    campaign = new()
    campaign.tell(campaign.ask(), {"y": 1400.0, "g": 0.6})
    assert "y is 1400" in caplog.text and "g is" not in caplog.text
    assert campaign.history["y"][0] == 1400


def test_a_trial_is_told_once():
    campaign = new()
    trial = campaign.ask()
    campaign.tell(trial.id, pd.Series({"y": 1.0, "g": 0.5}))
    for again in (lambda: campaign.tell(trial, {"y": 2.0, "g": 0.5}), lambda: campaign.fail(trial)):
        with pytest.raises(ValueError, match="Trial 1 has already been told"):
            again()
    with pytest.raises(ValueError, match="no trial 7"):
        campaign.tell(7, {"y": 2.0, "g": 0.5})
    assert campaign.history["y"].tolist() == [1.0]


def test_another_campaigns_trial_is_refused():
    campaign = new()
    campaign.ask()
    with pytest.raises(ValueError, match="not as this campaign asked"):
        campaign.tell(new(start=None).ask(), {"y": 1.0, "g": 0.5})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": {"u[0]": 0.5}}, r"u\[1\], u\[2\] is missing"),
        ({"start": dict.fromkeys(NAMES, 2.0)}, "outside its bounds"),
        ({"start": dict.fromkeys(NAMES, 0.9)}, "breaks budget"),
        ({"noise": {"z": 1.0}}, "z is unknown"),
        ({"noise": {"y": -1.0}}, "negative"),
        ({"seed": -1}, "seed"),
        ({"scheme": "mya"}, "no scheme named 'mya'. Choose from auto"),
        ({"scheme": ma.Auto}, "or an object such as"),
        ({"model": TOY.untransformed()}, "not been transformed"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        new(**arguments)


def test_the_inputs_that_were_applied_are_the_ones_used():
    campaign = new()
    applied = TOY.start | {"u[0]": 0.35}
    campaign.tell(campaign.ask(), TOY.plant(applied), inputs={"u[0]": 0.35})
    assert campaign.history["u[0]"][0] == 0.35
    assert campaign.ask().inputs == pytest.approx(applied | {"u[0]": 0.351})


def test_a_steady_offset_in_an_input_is_named(caplog):
    campaign = new()
    for _ in range(5):
        trial = campaign.ask()
        applied = trial.inputs | {"u[1]": trial.inputs["u[1]"] + 0.02}
        campaign.tell(trial, TOY.plant(applied), inputs=applied)
    assert "u[1] is applied to one side" in caplog.text and "u[0] is applied" not in caplog.text


def test_a_failed_probe_is_mirrored_and_a_failed_step_halved():
    campaign = new()
    campaign.run(TOY.plant, 1)
    campaign.fail(campaign.ask(), "tripped")
    assert campaign.ask().inputs["u[0]"] == pytest.approx(START[0] - 0.001)
    campaign.run(TOY.plant, 3)
    campaign.fail(campaign.ask())
    history = campaign.run(TOY.plant, 1)
    u = TOY.scaled(history)
    assert u[6] - START == pytest.approx((u[5] - START) / 2)
    assert history["failed"].tolist() == [False, True, False, False, False, True, False]
    assert history["status"][1] == "failed: tripped" and np.isnan(history["y"][1])


def test_a_plant_that_raises_loses_nothing():
    campaign = new()
    campaign.run(TOY.plant, 3)
    with pytest.raises(ZeroDivisionError):
        campaign.run(lambda inputs: 1 / 0, 3)
    pd.testing.assert_frame_equal(campaign.run(TOY.plant, 3), new().run(TOY.plant, 6))


def test_a_withdrawn_measurement_stays_in_the_record():
    campaign = new()
    trial = campaign.ask()
    campaign.tell(trial, {"y": 14.0, "g": 0.6})
    campaign.withdraw(trial, "decimal point")
    assert campaign.history.empty and campaign.ask() == trial
    campaign.tell(trial, {"y": 1.4, "g": 0.6})
    assert campaign.record["event"].tolist() == ["asked", "told", "withdrawn", "told"]
    assert campaign.record["y"].dropna().tolist() == [14.0, 1.4]


def test_past_runs_are_added_once_and_all_or_nothing():
    table = new().run(TOY.plant, 5)
    campaign = new()
    with pytest.raises(ValueError, match="Past run 3: y = inf"):
        campaign.add_runs(table.assign(y=table["y"].mask(table.index == 3, np.inf)))
    assert campaign.history.empty
    assert [campaign.add_runs(rows) for rows in (table[:3], table, table)] == [3, 2, 0]
    assert campaign.history["kind"].tolist() == ["past"] * 5
    assert campaign.best == table.iloc[4][NAMES].to_dict()


def test_best_meets_the_limits_at_todays_prices():
    m = TOY.model()
    campaign = new(model=m)
    rows = [[0.1, 0.1, 0.9, 1.0, 0.9], [0.2, 0.2, 0.1, 1.1, 0.9], [0.3, 0.3, 0.0, 0.5, 1.1]]
    campaign.add_runs(pd.DataFrame(rows, columns=[*NAMES, "y", "g"]))
    assert campaign.best["u[0]"] == 0.1
    m.price = 1
    assert campaign.best["u[0]"] == 0.2
    m.most = 2
    assert campaign.best["u[0]"] == 0.3


def test_an_infeasible_problem_steps_toward_feasibility_and_says_so(caplog):
    m = TOY.model(trust_region=0.1)
    m.most = 0.5
    with caplog.at_level(logging.WARNING):
        history = new(model=m, start=dict(zip(NAMES, [0.9, 0.5, 0.2]))).run(TOY.plant, 53)
    operating = history[history["kind"] == "operate"]
    assert operating["status"].iloc[1].startswith("infeasible") and "limit <= 0.5" in caplog.text
    assert (np.diff(operating["g"][:6]) < -0.08).all()
    assert operating["status"].iloc[-1] == "optimal" and operating["g"].iloc[-1] < 0.502


def test_a_failed_solve_holds_the_last_point_and_recovers(monkeypatch, caplog):
    campaign = new()
    campaign.run(TOY.plant, 4)
    with monkeypatch.context() as patch:
        patch.setattr(
            full_space,
            "minimize",
            lambda compiled, program, z, *_, **__: Solution(z * np.nan, False, "broken"),
        )
        patch.setattr(full_space, "refine", lambda *_: None)
        patch.setattr(step, "search", lambda *_, **__: None)
        assert campaign.ask().inputs == pytest.approx(TOY.start)
    history = campaign.run(TOY.plant, 5)
    assert "Holding the last good point" in caplog.text
    assert history["status"][4].startswith("solve failed") and history["status"][8] == "optimal"


def test_the_inputs_are_searched_when_the_solver_fails(monkeypatch):
    expected, campaign = new().run(TOY.plant, 9), new()
    monkeypatch.setattr(full_space, "refine", lambda *_: None)
    monkeypatch.setattr(
        full_space, "minimize", lambda compiled, program, z, *_, **__: Solution(z, False, "broken")
    )
    np.testing.assert_allclose(TOY.scaled(campaign.run(TOY.plant, 9)), TOY.scaled(expected), atol=1e-4)


@dataclass(frozen=True)
class Reckless:
    targets: tuple

    def propose(self, problem, runs, state, rng):
        return ma.Proposal(np.array(self.targets[len(runs)]))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(*[st.floats(-3, 3) | st.floats()] * 3), min_size=6, max_size=6))
def test_no_scheme_can_make_an_unsafe_trial(targets):
    u = TOY.scaled(new(Reckless(tuple(targets)), start=dict(zip(NAMES, [0.6, 0.6, 0.4]))).run(TOY.plant, 6))
    assert ((u >= 0) & (u <= 1)).all() and (u.sum(axis=1) <= 1.7 + 1e-9).all()
    assert (np.linalg.norm(np.diff(u, axis=0), axis=1) <= 0.25 + 1e-9).all()


def test_the_users_names_win_in_the_history():
    m = pyo.ConcreteModel()
    m.radius = pyo.Var(bounds=(0, 2), initialize=1)
    m.kind = pyo.Expression(expr=(m.radius - 1) ** 2)
    m.cost = pyo.Objective(expr=m.kind)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=[m.radius], outputs=[m.kind])
    history = ma.Campaign(m, ma.ModifierAdaptation()).run(lambda u: {"kind": (u["radius"] - 1.2) ** 2}, 3)
    assert history["ma.kind"].tolist() == ["operate", "probe", "operate"]
    assert history["radius"][0] == pytest.approx(1) and history["kind"][0] == pytest.approx(0.04)


def test_a_withdrawn_trial_that_is_run_again_is_recorded_as_asked(caplog):
    campaign = new()
    trial = campaign.ask()
    campaign.tell(trial, TOY.plant(trial.inputs), inputs={"u[0]": 0.35})
    campaign.withdraw(trial)
    campaign.tell(trial, TOY.plant(trial.inputs))
    assert campaign.history["u[0]"][0] == 0.35 and "keeps u[0] = 0.35" in caplog.text
    campaign.withdraw(trial)
    assert campaign.run(TOY.plant, 1)["u[0]"][0] == trial.inputs["u[0]"]


def test_a_run_that_was_read_back_just_beyond_a_bound_can_be_the_best():
    campaign = new(start=dict(zip(NAMES, [0.3, 0.4, 0.0])))
    trial = campaign.ask()
    campaign.tell(trial, TOY.plant(trial.inputs), inputs={"u[2]": -1e-4})
    assert campaign.best == trial.inputs


def test_runs_that_were_saved_again_with_fewer_digits_are_not_new():
    campaign = new()
    table = campaign.run(TOY.plant, 12)[[*NAMES, "y", "g"]]
    rounded = table.apply(lambda values: values.map(lambda value: float(f"{value:.6g}")))
    assert not rounded.equals(table) and campaign.add_runs(rounded) == 0
    assert campaign.add_runs(pd.concat([table[:2], table[:1], table[2:3] * 1.0001], ignore_index=True)) == 2


@pytest.mark.scheme_raises
def test_a_scheme_may_use_any_plain_name_in_its_state_but_cannot_move_the_start():
    @dataclass(frozen=True)
    class Careless:
        def propose(self, problem, runs, state, rng):
            state["basis"] = [1, 2, 3]
            if runs:
                problem.start[0] += 0.1
            return ma.Proposal(problem.start)

    campaign = new(Careless())
    campaign.run(TOY.plant, 1)
    assert "read-only" in str(campaign.ask())


def test_options_of_global_sensitivity_are_not_ignored_in_silence(caplog):
    TOY.model(directions=1, samples=16)
    assert 'samples has no effect without sensitivity="global"' in caplog.text
