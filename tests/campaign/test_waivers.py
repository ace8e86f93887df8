"""A bound that only an inference breaks is no limit, and a true limit stays one."""

import pyomo.environ as pyo
import pytest

import pyomo_ma as ma


def dryer(rate, leak, bounds):
    """The water that is left is the measured feed water less what the model, which nothing checks, evaporates."""
    m = pyo.ConcreteModel()
    m.heat = pyo.Var(bounds=(1, 5), initialize=2)
    m.water, m.evaporated = pyo.Var(initialize=10), pyo.Var(initialize=5)
    m.left = pyo.Var(bounds=bounds, initialize=5)
    m.supply = pyo.Constraint(expr=m.water == leak * (10 + m.heat))
    m.drying = pyo.Constraint(expr=m.evaporated == rate * (6 + m.heat))
    m.balance = pyo.Constraint(expr=m.left == m.water - m.evaporated)
    m.cost = pyo.Objective(expr=(m.heat - 4) ** 2 + m.water)
    return m


def ran(model, plant, outputs, start, **arguments):
    pyo.TransformationFactory("ma.directional").apply_to(model, inputs="heat", outputs=outputs)
    campaign = ma.Campaign(model, start={"heat": start}, **arguments)
    campaign.run(ma.ModelPlant(plant, outputs=outputs), 10)
    return campaign


@pytest.mark.parametrize("scheme", [None, ma.ModifierAdaptation()])
@pytest.mark.parametrize(("bounds", "is_said"), [((0, 500), False), ((1e-9, 500), False), ((0.5, 500), True)])
def test_a_bound_that_only_the_inference_breaks_stops_nothing(bounds, is_said, scheme, caplog):
    campaign = ran(dryer(1, 1, bounds), dryer(0.4, 0.6, bounds), ["water"], 1.5, scheme=scheme)
    assert campaign.recommend()["heat"] == pytest.approx(4 - 0.6 / 2, abs=0.05)
    assert campaign.history["feasible"].all() and campaign.best is not None
    assert ("only an inference" in caplog.text) == is_said


def test_the_waiver_is_stored_and_ends_with_the_run_that_it_rests_on(tmp_path):
    bounds, store = (0.5, 500), tmp_path / "dryer.db"
    for _ in range(2):
        with ran(dryer(1, 1, bounds), dryer(0.4, 0.6, bounds), ["water"], 1.5, store=store) as campaign:
            assert campaign.history["feasible"].all()
    m = dryer(1, 1, bounds)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs="heat", outputs="water")
    campaign = ma.Campaign(m, start={"heat": 1.5})
    campaign.tell(campaign.ask(), {"water": 1.15})
    campaign.withdraw(1)
    campaign.tell(1, {"water": 11.5})
    campaign.tell(campaign.ask(), {"water": 7.0})
    assert campaign.history["feasible"].tolist() == [True, False]


def test_a_bound_on_what_the_measurements_determine_stays_a_limit():
    def pump(loss):
        m = pyo.ConcreteModel()
        m.heat = pyo.Var(bounds=(1, 5), initialize=2)
        m.flow, m.power = pyo.Var(initialize=2), pyo.Var(bounds=(0, 6), initialize=3)
        m.delivers = pyo.Constraint(expr=m.flow == loss * m.heat)
        m.draws = pyo.Constraint(expr=m.power == 1.5 * m.flow)
        m.cost = pyo.Objective(expr=-m.flow)
        return m

    plant = pump(1.3)
    plant.power.setub(None)
    campaign = ran(pump(1.0), plant, ["flow"], 3.5)
    assert not campaign.history["feasible"].iloc[0]
    assert campaign.recommend()["heat"] == pytest.approx(6 / 1.5 / 1.3, abs=0.02)
