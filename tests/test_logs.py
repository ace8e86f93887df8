"""Taking messages out of the user's log."""

import gc
import logging
from unittest import mock

import pytest
from toy import NAMES, START, Toy

import pyomo_ma as ma
from pyomo_ma.logs import captured

LOGGER = logging.getLogger("pyomo_ma.any")


@pytest.mark.parametrize("level", [logging.DEBUG, logging.WARNING, logging.ERROR])
def test_warnings_are_captured_whatever_level_the_user_has_set(level, caplog):
    with caplog.at_level(level, "pyomo_ma"):
        with captured() as messages:
            LOGGER.info("detail")
            LOGGER.warning("trouble")
        assert logging.getLogger("pyomo_ma").level == level
    assert messages == ["trouble"]
    assert not caplog.messages


def test_no_level_is_set_without_need_since_that_is_not_safe_from_an_interrupt(caplog):
    with (
        caplog.at_level(logging.WARNING, "pyomo_ma"),
        mock.patch.object(logging.Logger, "setLevel") as set_level,
        captured(),
    ):
        LOGGER.warning("trouble")
    set_level.assert_not_called()


def test_an_inner_capture_keeps_its_messages_to_itself():
    with captured() as outer:
        with captured() as inner:
            LOGGER.warning("inner")
        LOGGER.warning("outer")
    assert (inner, outer) == (["inner"], ["outer"])


def test_a_running_campaign_never_takes_the_lock_of_logging_which_an_interrupt_could_leave_locked(tmp_path):
    toy = Toy()
    start = dict(zip(NAMES, START))
    with ma.Campaign(toy.model(), "may", start=start, store=tmp_path / "plant.db") as campaign:
        campaign.run(toy.plant, 4)
        gc.collect()  # a handler that an earlier test has left takes the lock as it goes
        with mock.patch.object(logging, "_lock") as lock:
            for _ in range(3):
                trial = campaign.ask()
                campaign.tell(trial, toy.plant(trial.inputs))
    lock.acquire.assert_not_called()
    lock.__enter__.assert_not_called()
