"""`pytest --nudge K` changes the rounding of every campaign, to show up a test that passes by its luck.

The nudge does not reach other processes, so the few tests that compare with one to the last digit fail under it.
"""

import logging
from dataclasses import replace

import pytest

from pyomo_ma.problem.evaluator import Evaluator


def pytest_configure(config):
    config.addinivalue_line("markers", "scheme_raises: the test has a scheme raise an error on purpose")
    # IDAES makes its folder at the first import, and workers that all do so at once trip over each other.
    if getattr(config.option, "numprocesses", None):
        import idaes  # noqa: F401


def pytest_addoption(parser):
    parser.addoption("--nudge", type=int, default=0, metavar="K", help="scale every search by 1 + K / 1e12")


@pytest.fixture(autouse=True, scope="session")
def nudged(request):
    measure, factor = Evaluator.with_function_scales, 1 + 1e-12 * request.config.getoption("--nudge")

    def measure_and_nudge(*arguments):
        problem = measure(*arguments)
        return replace(problem, function_scales=factor * problem.function_scales)

    with pytest.MonkeyPatch.context() as patch:
        if factor != 1:
            patch.setattr(Evaluator, "with_function_scales", measure_and_nudge)
        yield


@pytest.fixture(autouse=True)
def no_scheme_raises(request):
    """A campaign holds the plant when its scheme raises an error. Only a test that is marked for it may get there."""
    errors = []
    handler = logging.Handler(logging.ERROR)
    handler.emit = lambda record: errors.append(record.exc_info[1])
    logger = logging.getLogger("pyomo_ma.campaign.proposing")
    logger.addHandler(handler)
    yield
    logger.removeHandler(handler)
    if errors and not request.node.get_closest_marker("scheme_raises"):
        raise errors[0]
