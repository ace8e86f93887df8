"""A solver that fails, is wrong or is interrupted never passes in silence."""

import signal
import time

import numpy as np
import pytest
from small_process import UNCERTAIN, basis, build, declare, plant, trials

import pyomo_ma as ma
from pyomo_ma.cli import main, progress
from pyomo_ma.nlp import sipopt
from pyomo_ma.nlp.callbacks import Callbacks
from pyomo_ma.nlp.program import ScaledProgram, Solution
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.solve import optimum


@pytest.mark.parametrize("callback", ["objective", "jacobian", "hessian", "intermediate"])
def test_ctrl_c_in_a_callback_reaches_the_caller_at_once(callback, monkeypatch, capfd):
    owner = Callbacks if callback == "intermediate" else ScaledProgram
    original, calls = getattr(owner, callback), []

    def pressed(*arguments, **named):
        calls.append(1)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return original(*arguments, **named)

    monkeypatch.setattr(owner, callback, pressed)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ma.Campaign(declare(build()))
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert len(calls) == 3
    assert not capfd.readouterr().err


def test_a_named_solver_that_fails_is_named_when_slsqp_takes_over(caplog):
    start = {"feed": 1.5, "heat": 0.5}
    m = declare(build(), solver="pounce", solver_options={"max_iter": 0})
    with pytest.raises(ma.SolveError, match="give `start=`"):
        ma.Campaign(m)
    assert trials(m, plant, 4, start=start) == pytest.approx(
        trials(declare(build()), plant, 4, start=start), rel=1e-3
    )
    assert "The solver 'pounce' failed" in caplog.text


def test_wrong_sensitivities_from_an_executable_are_replaced(monkeypatch, caplog):
    expected = basis(declare(build(), uncertain=UNCERTAIN, directions=1))
    monkeypatch.setattr(sipopt, "with_executable", lambda *_: np.eye(2))
    found = basis(declare(build(), uncertain=UNCERTAIN, directions=1, sipopt="ipopt_sens"))
    assert found == pytest.approx(expected, abs=1e-6)
    assert "ipopt_sens differ from the model's exact ones" in caplog.text


def test_a_command_says_what_takes_long(monkeypatch, capsys):
    original = optimum.optimize_model
    monkeypatch.setattr(progress, "PATIENCE", 0.02)
    monkeypatch.setattr(optimum, "optimize_model", lambda *given: time.sleep(0.3) or original(*given))
    assert main(["check", "quadratic"]) == 0
    said = capsys.readouterr()
    assert "checking the model: finding the model's optimum (" in said.err
    assert "pyomo-ma:" not in said.out


def test_the_search_finds_the_models_optimum_where_the_bundled_solver_stalls(monkeypatch):
    expected = ma.check(declare(build())).optimum
    monkeypatch.setattr(
        optimum, "solve_full", lambda problem, z, *_: Solution(z, False, "maximum iterations exceeded")
    )
    assert ma.check(declare(build())).optimum == pytest.approx(expected, rel=1e-4)


def test_a_search_gives_up_soon_on_limits_that_cannot_be_met():
    region, calls = Evaluator.of(declare(build())).region, []

    def evaluate(u):
        calls.append(u)
        return np.array([u[0], 0.1 + (u[0] - 1) * u[1]]), np.array([[1, 0], [u[1], u[0] - 1]])

    center = np.array([3.0, 0.8])
    assert region.search(evaluate, center, center, 0.1) is None
    assert len(calls) < 40
