"""A wild value among the first runs, when few others can contradict it."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ma as ma
from pyomo_ma.models import williams_otto


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("run, factor", [(1, 1.1), (2, 0.8), (2, 0.9), (2, 1.25), (3, 1.25)])
def test_an_early_wild_value_is_found_although_a_steep_slope_could_explain_it(run, factor, seed):
    case, rng = williams_otto.case(), np.random.default_rng(seed)
    pyo.TransformationFactory("ma.directional").apply_to(case.model, **case.options)
    campaign = ma.Campaign(case.model, noise=case.noise)
    for k in range(1, 10):
        trial = campaign.ask()
        measured = {
            name: y * rng.normal(1, williams_otto.NOISE) for name, y in case.plant(trial.inputs).items()
        }
        campaign.tell(trial, measured | {"F_P": measured["F_P"] * (factor if k == run else 1)})
    assert campaign.history["set_aside"][run - 1]
    assert not campaign.history["set_aside"][run + 1 :].any()
