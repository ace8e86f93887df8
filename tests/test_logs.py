"""Taking messages out of the user's log."""

import logging
from unittest import mock

import pytest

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
