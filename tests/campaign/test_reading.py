"""Reading changes nothing, and closing costs little."""

import contextlib
from dataclasses import FrozenInstanceError, asdict

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from heater import heater, plant
from inside import context_of
from paths import released_store
from toy import Toy

import pyomo_ma as ma
from pyomo_ma.advice import benefit
from pyomo_ma.campaign.storage import store
from pyomo_ma.estimation.learning import estimate_plant

SCHEMES = [ma.Auto(), ma.ModifierAdaptation(), ma.GaussianProcess()]


def read_all(campaign, inputs, **disturbances):
    tables = [campaign.history, campaign.predict(inputs, disturbances), campaign.benefit()]
    return [
        campaign.best,
        campaign.recommend(disturbances),
        campaign.pending,
        *map(pd.DataFrame.to_csv, tables),
    ]


@contextlib.contextmanager
def what_if(model):
    """A price, a bound and a constant that moves the output, for a while."""
    model.price, model.offset = 2.0, 0.2
    model.heat.setub(3.5)
    yield
    model.price, model.offset = 1.0, 0.0
    model.heat.setub(4)


def warm_heater():
    model = heater(transform=False)
    model.offset = pyo.Param(initialize=0.0, mutable=True)
    model.balance.set_value(model.T == model.heat**1.1 + model.ambient + model.offset)
    options = {"inputs": "heat", "outputs": "T", "disturbances": [("ambient", 0, 1)]}
    pyo.TransformationFactory("ma.directional").apply_to(model, **options)
    return model


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_campaign_that_is_read_at_every_turn_gives_the_same_answers(scheme, caplog):
    answers = []
    for is_read in (True, False):
        model = warm_heater()
        campaign = ma.Campaign(model, scheme, start={"heat": 2.0}, noise=0.001)
        for hour in [*range(7), 60]:
            trial = campaign.ask(disturbances={"ambient": 0.5 + 0.1 * (hour > 3)}, time=hour)
            if is_read:
                read_all(campaign, {"heat": 1.0}, ambient=0.9)
            campaign.tell(trial, plant(trial.inputs, 0.5 + 0.1 * (hour > 3), offset=0.002 * hour))
            if is_read and hour % 3 == 0:
                with what_if(model):
                    read_all(campaign, {"heat": 1.0})
        campaign.ask(time=200)
        answers.append([*read_all(campaign, {"heat": 2.0}), str(model.ma.trust_region.expr)])
    assert answers[0] == answers[1]
    assert "has changed, and" not in caplog.text


def test_advice_follows_an_edit_of_the_model_at_once():
    model = warm_heater()
    campaign = ma.Campaign(model, start={"heat": 2.0})
    campaign.run(lambda inputs: plant(inputs, 0.5), 3)
    before = campaign.predict({"heat": 2.0})["mean"]
    with what_if(model):
        assert campaign.predict({"heat": 2.0})["mean"].tolist() == pytest.approx(
            [before["T"] + 0.2, 4], abs=0.03
        )
    assert campaign.predict({"heat": 2.0})["mean"].equals(before)


def test_a_bound_that_is_tried_for_advice_leaves_the_block_as_it_was():
    toy = Toy()
    model = toy.model(directions=1)
    campaign = ma.Campaign(model, ma.ModifierAdaptation(), start=toy.start)
    campaign.run(toy.plant, 2)
    declaration = model.ma.declaration
    before = str(model.ma.trust_region.expr), declaration.directions.tolist(), declaration.span.tolist()
    model.u[0].setub(0.35)
    assert campaign.recommend()["u[0]"] <= 0.35
    assert before == (
        str(model.ma.trust_region.expr),
        declaration.directions.tolist(),
        declaration.span.tolist(),
    )


def test_a_constant_that_was_tried_before_the_first_run_is_not_remembered():
    trials = []
    for is_read in (True, False):
        model = warm_heater()
        campaign = ma.Campaign(model, start={"heat": 2.0})
        trial = campaign.ask()
        if is_read:
            with what_if(model):
                campaign.predict(trial.inputs)
        campaign.tell(trial, plant(trial.inputs, 0.5))
        with what_if(model):
            trials.append((campaign.predict(trial.inputs).to_csv(), campaign.ask().inputs))
    assert trials[0] == trials[1]


def test_what_is_handed_out_can_be_changed_without_harm():
    campaign = ma.Campaign(heater(), start={"heat": 2.0})
    campaign.run(lambda inputs: plant(inputs, 0.5), 3)
    before = read_all(campaign, {"heat": 2.0})
    campaign.recommend().clear()
    campaign.best.clear()
    assert read_all(campaign, {"heat": 2.0}) == before


@pytest.mark.parametrize("release", [1, 2])
@pytest.mark.parametrize("name", ["auto", "two-step"])
def test_opening_reading_and_closing_leaves_a_store_as_it_is(name, release, tmp_path):
    path = released_store(name, tmp_path, release)
    before = path.read_bytes()
    with ma.Campaign(Toy().model(), store=path) as campaign:
        read_all(campaign, Toy().start)
    assert path.read_bytes() == before


def test_the_estimate_is_a_function_of_its_context():
    campaign = ma.Campaign(Toy().model(), start=Toy().start)
    campaign.run(Toy().plant, 4)
    context = context_of(campaign)
    memory = asdict(context.memory)
    first = estimate_plant(context)
    campaign.run(Toy().plant, 2)
    second = estimate_plant(context)
    assert asdict(context.memory) == memory != asdict(first.memory) == asdict(second.memory)
    assert np.array_equal(first.posterior.alpha, second.posterior.alpha)
    with pytest.raises(FrozenInstanceError):
        context.problem.noise = None


class Wander:
    def propose(self, problem, runs, state, rng):
        return ma.Proposal(problem.start + min(len(runs), 5) * rng.uniform(0.05, 0.1, 1))


@pytest.mark.parametrize("count", [150, 600])
def test_the_stored_gain_of_a_long_campaign_rests_on_one_batch_of_runs(count, tmp_path, monkeypatch):
    campaign = ma.Campaign(heater(), Wander(), start={"heat": 2.0})
    gains = campaign.run(lambda inputs: plant(inputs, 0.5), count)["heat"] - 2.0
    campaign.backup(tmp_path / "plant.db")
    sizes, original = [], benefit._Hindsight.gains
    monkeypatch.setattr(
        benefit._Hindsight, "gains", lambda self, runs: sizes.append(len(runs)) or original(self, runs)
    )
    ma.Campaign(heater(), Wander(), store=tmp_path / "plant.db").close()
    stored = store.read(tmp_path / "plant.db").cached_summary["summary"]["gains"]
    assert sizes == [benefit.BATCH] and stored["runs"] == stored["trial"][-1] == count
    assert abs(stored["total"][-1] - gains.sum()) < 3 * stored["total_std"][-1] < 0.1 * gains.sum()
