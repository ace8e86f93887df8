"""The ages of runs, against what can be counted by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_ma.estimation.clock import Clock

NAN = np.nan


def ages(times, now=NAN, past=()):
    runs = [
        SimpleNamespace(trial=k + 1, time=time, kind="past" if k in past else "operate", outcome="told")
        for k, time in enumerate(times)
    ]
    return Clock.of(runs, now).ages(runs)


def test_ages_are_in_usual_intervals():
    assert ages([NAN] * 3).tolist() == [3, 2, 1]
    assert ages([NAN, 10, 20, 30], 40).tolist() == [4, 3, 2, 1]
    assert ages([100, 102, 80], 104, past=[2]).tolist() == [2, 1, 12]  # an import that came late
    assert ages([0, 5, NAN], past=[0, 1]).tolist() == [3, 2, 1]
    assert ages([0, 1, 2], 1002, past=[0, 1, 2]).tolist() == [1002, 1001, 1000]


@pytest.mark.parametrize("per_day", [2, 5, 24])
@pytest.mark.parametrize("count", [1, 3, 24, 25, 60])
def test_runs_that_share_a_date_are_one_interval_apart(per_day, count):
    *times, now = np.arange(count + 1) // per_day
    assert ages(times, now) == pytest.approx(np.arange(count, 0, -1))


def test_equal_stamps_are_not_spread_over_a_shutdown():
    times = [*np.repeat(np.arange(10), 3), 1000]
    assert -np.diff(ages(times, 1001))[-3:-1] == pytest.approx([1, 1])


@pytest.mark.parametrize("per_day", [2, 3, 10, 40])
@pytest.mark.parametrize("days", [1, 2, 5, 20])
def test_a_night_after_bunched_runs_counts_as_about_a_days_runs(per_day, days):
    minutes = [1440 * day + minute for day in range(days) for minute in range(per_day)]
    night = ages(minutes, 1440 * days)[-1]
    # The first night could be a shutdown.
    assert 0.9 * per_day < night < (250 if days == 1 else 1.5 * per_day)


def test_a_longer_pause_always_counts_for_more():
    waits = [ages(range(30), 29 + pause)[-1] for pause in (1, 10, 100, 1000, 10_000)]
    assert waits[0] == 1 and waits[-1] > 500 and (np.diff(waits) > 7).all()


def test_an_ask_just_after_a_tell_does_not_set_the_pace():
    assert ages([0, 3600], 3600.001) == pytest.approx([1, 0], abs=1e-5)


@pytest.mark.parametrize("wrong", [1e6, -1e6, 100])
@pytest.mark.parametrize("place", [1, 5, 9])
def test_a_time_far_out_of_order_is_not_believed(wrong, place):
    times = np.arange(10.0)
    times[place] = wrong
    assert ages(times, 10) == pytest.approx(np.arange(10, 0, -1), rel=0.15)


def test_an_ask_in_the_past_or_an_import_in_the_future_is_not_believed():
    assert ages(range(5), -1e6).tolist() == [5, 4, 3, 2, 1]
    assert ages([1e6, 1, 2, 3], 4, past=[0]).tolist() == [4, 3, 2, 1]


def test_a_time_slightly_out_of_order_is_believed():
    found = ages([0, 1, 2, 3, 500], 499.9)
    assert found[-1] == 0 and found[-2] > 30


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    st.lists(st.one_of(st.just(NAN), st.integers(0, 20), st.integers(-(10**6), 10**6)), min_size=2), st.data()
)
def test_ages_are_finite_and_do_not_depend_on_the_unit_of_time(times, data):
    past = data.draw(st.sets(st.integers(0, len(times) - 2)))
    found = [
        ages(scaled[:-1], scaled[-1], past) for scaled in (np.array(times), 64.0 * np.array(times) + 2**20)
    ]
    assert np.isfinite(found).all() and np.min(found) >= 0
    assert found[0] == pytest.approx(found[1])
