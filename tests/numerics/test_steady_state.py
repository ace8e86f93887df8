import runpy

import numpy as np
import pytest
from paths import ROOT
from scipy import signal

from pyomo_ma.numerics.steady_state import steady_state


def noise(count=200, length=120):
    return np.random.default_rng(0).standard_normal((count, length))


def share_steady(windows):
    return np.mean([steady_state(window).steady for window in windows])


BENCHMARK = runpy.run_path(str(ROOT / "benchmarks" / "steady_state.py"))


@pytest.mark.parametrize(("kind", "drift"), list(zip(BENCHMARK["SIGNALS"], [3, 10, 6, 4, 12, 15])))
def test_it_is_honest_on_signals_as_plants_record_them(kind, drift):
    accepted, true, stated = BENCHMARK["trial"](kind, 0, windows=300, samples=60)
    assert accepted >= 0.9
    assert 1 / 1.75 < true / stated < 1.25  # slow noise can look like a creep, so it errs on the large side
    assert BENCHMARK["trial"](kind, drift, windows=60, samples=60)[0] <= 0.1


@pytest.mark.parametrize("shape", [lambda t: t**2, lambda t: (2 * t - 1) ** 2], ids=["creep", "turn"])
def test_a_slow_course_that_passes_has_a_noise_of_half_its_extent_or_more(shape):
    slow = signal.lfilter([0.7], [1, -0.7], noise(length=60))
    states = [steady_state(window) for window in slow + 6 * shape(np.linspace(0, 1, 60))]
    assert np.median([state.noise for state in states if state.steady]) > 3


def test_a_last_digit_that_flickers_is_steady_and_no_more_exact_than_it_is():
    window = np.full(60, 0.64)
    assert steady_state(window, resolution=0.01).noise == pytest.approx(0.01 / np.sqrt(12))
    for place in (0, 20, 59):
        state = steady_state(window + 0.01 * (np.arange(60) == place))
        assert state.steady
        assert 0.002 < state.noise < 0.003
    assert not steady_state(window * (np.arange(60) != 40)).steady
    assert not steady_state(window + 0.03 * (np.arange(60) > 40)).steady


def test_white_and_filtered_noise_are_steady():
    assert share_steady(noise()) > 0.95
    assert share_steady(signal.lfilter([1], [1, -0.6], noise())) > 0.88


@pytest.mark.parametrize(
    "shape",
    [
        lambda t: 2 * t,
        lambda t: 6 * np.exp(-4 * t),
        lambda t: 2.0 * (t > 0.6),
        lambda t: 2 * np.cos(2 * np.pi * t),
    ],
    ids=["ramp", "lag", "step", "swing"],
)
def test_a_change_near_the_size_of_the_noise_is_found(shape):
    assert share_steady(noise() + shape(np.linspace(0, 1, 120))) < 0.04


@pytest.mark.parametrize("rows", [slice(90, 91), slice(112, 120), slice(80, 100), slice(65, 115, 20)])
def test_a_dropout_or_a_late_trip_is_not_averaged(rows):
    windows = 500 + noise(50)
    windows[:, rows] = 0
    assert not any(steady_state(window, significance=0.005).steady for window in windows)


@pytest.mark.parametrize("memory", [0.0, 0.6])
def test_the_noise_level_is_the_scatter_of_the_mean(memory):
    states = [steady_state(w) for w in 7 + signal.lfilter([1], [1, -memory], noise(400))]
    assert np.mean([s.mean for s in states]) == pytest.approx(7, abs=0.04)
    assert np.mean([s.noise for s in states]) == pytest.approx(np.std([s.mean for s in states]), rel=0.2)


def test_units_do_not_matter():
    for window in noise(40) + np.linspace(0, 0.7, 120):
        assert steady_state(window).steady == steady_state(1e5 - 1e-3 * window).steady


def test_a_signal_without_noise_needs_a_tolerance_unless_constant():
    tail = 1 + 1e-6 * np.exp(-np.linspace(0, 2, 30))
    assert not steady_state(tail).steady
    assert steady_state(tail, tolerance=1e-5).steady
    assert steady_state([0.1] * 31).steady
    assert steady_state([0.0] * 10).noise == 0


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        ([1.0] * 9, {}, "at least 10"),
        ([1.0] * 10 + [np.nan], {}, "Sample 10"),
        ([1.0] * 10, {"tolerance": -1}, "tolerance"),
        ([1.0] * 10, {"significance": 5}, "significance"),
        ([1.0] * 10, {"resolution": -1}, "resolution"),
    ],
)
def test_bad_input(samples, options, message):
    with pytest.raises(ValueError, match=message):
        steady_state(samples, **options)
