"""What `nlp/sqp.py` saves: the CPU time without its Newton steps, as a ratio to the time with them."""

import contextlib
import io
import logging
import time
from functools import partial
from unittest import mock

import pyomo_ma as ma
from pyomo_ma import cli

ROUNDS = 3  # the two take turns, so that a spell of load on the machine falls on both


def control():
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        cli.main(["run", "williams-otto-dynamic", "--runs", "60"])


def seconds(job):
    began = time.process_time()
    job()
    return time.process_time() - began


def ratio(job):
    job()  # so that no import is timed
    with_steps = without = 0.0
    for _ in range(ROUNDS):
        with_steps += seconds(job)
        with (
            mock.patch("pyomo_ma.mpc.horizon.refine", return_value=None),
            mock.patch("pyomo_ma.problem.solve.full_space.refine", return_value=None),
        ):
            without += seconds(job)
    return without / with_steps


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(f"The controller on the dynamic reactor: {ratio(control):.2f}")
    for scheme in ("cay", "may"):
        study = partial(ma.study, "williams-otto", scheme, seeds=4, workers=1, progress=False)
        print(f"A study of {scheme} on the flowsheet: {ratio(study):.2f}")
