"""What an operator reads in a report: one instruction, the limits as themselves, and the warnings that still hold."""

import base64
import html
import re
from datetime import datetime, timedelta

import named_unit as unit
import numpy as np
import pyomo.environ as pyo
import pytest
from heater import heater
from matplotlib.dates import num2date

import pyomo_ma as ma


def text_of(source, folder):
    page = ma.report(source, folder / "a.html").read_text(encoding="utf-8").partition("</style>")[2]
    pictures = [base64.b64decode(data).decode() for data in re.findall(r'base64,([^"]+)"', page)]
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", " ".join([page, *pictures]))).split())


def attention(source, folder):
    return text_of(source, folder).partition("Needs attention")[2].partition("Objective")[0].strip()


def test_the_first_runs_read_well_and_a_pending_trial_is_the_one_instruction(tmp_path):
    campaign = ma.Campaign(unit.named(), start=unit.START, noise=unit.NOISE)
    assert "Nothing has been run yet" in text_of(campaign, tmp_path)
    for k in range(3):
        trial = campaign.ask(time=datetime(2026, 3, 1) + timedelta(hours=k))
        text = text_of(campaign, tmp_path)
        shown = re.search(
            rf"Set now: trial {k + 1}, for air = 68 degF feed ([\d.]+) t/h .*?duty ([\d.]+) kW", text
        )
        assert list(map(float, shown.groups())) == pytest.approx(list(trial.inputs.values()), rel=2e-3)
        assert text.count("Set now") == 1 and not re.search(
            r"Next trial|\b1 runs|summed|gain in all|\de-0\d to", text
        )
        assert ("None yet" in text) == (k == 1)
        campaign.tell(trial, unit.plant(trial.inputs))
        first, last = num2date(ma.plots.mismatch(campaign).axes[0].get_xlim())
        assert last - first < timedelta(hours=3)
    gains = campaign.benefit()["mean"]
    mean = re.search(
        r"and ([\d.]+) kg/s \(90 % interval [^)]*\) on average over 3 runs", text_of(campaign, tmp_path)
    )
    assert float(mean[1]) == pytest.approx(gains.mean(), rel=0.05)


def test_a_limit_is_drawn_as_itself_and_a_reading_within_its_noise_is_not_ringed(tmp_path):
    campaign = ma.Campaign(unit.named(), start=unit.START, noise={"TI-101": 0.5})
    for hot in (69, 70.9, 71.1):
        campaign.tell(campaign.ask(), {"TI-101": hot, "made": 4600}, inputs={"feed": 7.2, "duty": 220})
    _, axes = ma.plots.convergence(campaign).axes  # the bounds of the two measured Vars are idle
    assert axes.get_title("left") == "hot_spot (degC): at most 70"
    readings, bound, ringed = (list(line.get_ydata()) for line in axes.lines)
    assert (
        readings == pytest.approx([69, 70.9, 71.1]) and set(bound) == {70} and ringed == pytest.approx([71.1])
    )
    assert set(axes.collections[0].get_paths()[0].vertices[:, 1]) == {69, 71}
    text = text_of(campaign, tmp_path)
    assert "Measured beyond a limit 1 " in text and "In trial 3, hot_spot is exceeded by 1.1 degC." in text
    assert "In trial 2" not in text and "excess[TI-101]" not in text and "excess[made]" not in text


def test_a_noise_that_was_not_given_is_estimated_for_the_band(tmp_path):
    campaign, rng = ma.Campaign(heater(), start={"heat": 2.4}), np.random.default_rng(0)
    for _ in range(25):
        campaign.tell(campaign.ask(), {"T": 3 + 0.02 * rng.standard_normal()}, inputs={"heat": 2.5})
    band = ma.plots.convergence(campaign).axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() - 3 == pytest.approx(0.04, rel=0.35)
    assert int(re.search(r"beyond a limit (\d+)", text_of(campaign, tmp_path))[1]) <= 3
    assert (campaign.history["T"] > 3).sum() > 6


def test_a_bound_that_follows_a_disturbance_is_recorded_with_each_run():
    m = heater(transform=False)
    m.cap = pyo.Constraint(expr=m.T <= 2 + m.ambient)
    pyo.TransformationFactory("ma.directional").apply_to(
        m, inputs="heat", outputs="T", disturbances=[("ambient", 0, 1)]
    )
    campaign = ma.Campaign(m, start={"heat": 1})
    for ambient in (0.2, 0.7):
        campaign.tell(campaign.ask(disturbances={"ambient": ambient}), {"T": 1.5})
    assert list(campaign.history["bound[cap]"]) == [2.2, 2.7]
    assert list(campaign.history["value[cap]"]) == pytest.approx([1.5, 1.5])


def test_a_limits_worth_is_given_for_a_small_round_step():
    m = pyo.ConcreteModel()
    m.reflux, m.impurity = pyo.Var(bounds=(1, 5)), pyo.Var(bounds=(None, 0.004))
    m.separation = pyo.Constraint(expr=m.impurity == 0.008 / m.reflux)
    m.cost = pyo.Objective(expr=100 * m.reflux)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=[m.reflux], outputs=[m.impurity])
    campaign = ma.Campaign(m, start={"reflux": 3})
    campaign.run(lambda u: {"impurity": 0.008 / u["reflux"]}, 8)
    # The cost is 0.8 / impurity, whose slope is 50,000 at the limit.
    assert "impurity <= 0.004: easing it by 0.0001 gains about 5." in str(campaign.ask())


@pytest.mark.parametrize("seed", range(3))
def test_a_move_that_is_likely_to_gain_is_not_said_to_be_made_to_learn(seed):
    campaign, rng = ma.Campaign(unit.named(), start=unit.START, noise=unit.NOISE), np.random.default_rng(seed)
    purposes = []
    for _ in range(10):
        trial = campaign.ask()
        purposes.append(
            (trial.explanation.purpose, (trial.explanation.gain or 0) > (trial.explanation.gain_std or 0))
        )
        campaign.tell(
            trial, {name: rng.normal(y, unit.NOISE[name]) for name, y in unit.plant(trial.inputs).items()}
        )
    is_experiment = campaign.history["status"].str.contains("exploring")
    assert ("learn", True) not in purposes and any(
        purposes[k] == ("earn", True) for k in np.flatnonzero(is_experiment)
    )


def test_an_unmeasured_limit_needs_attention_for_as_long_as_it_can_bind(tmp_path):
    m = pyo.ConcreteModel()
    m.feed, m.product, m.waste = pyo.Var(bounds=(1, 10), initialize=2), pyo.Var(initialize=1), pyo.Var()
    m.allowed = pyo.Param(initialize=5, mutable=True)
    m.makes = pyo.Constraint(expr=m.product == 2 * m.feed**0.8)
    m.spills = pyo.Constraint(expr=m.waste == 0.2 * m.feed**2)
    m.permit = pyo.Constraint(expr=m.waste <= m.allowed)
    m.profit = pyo.Objective(expr=m.product - 0.2 * m.feed, sense=pyo.maximize)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=["feed"], outputs=["product"])
    with ma.Campaign(m, start={"feed": 2}, noise=0.003, store=tmp_path / "a.db") as campaign:
        assert attention(campaign, tmp_path).startswith("Nothing measures permit directly")
        campaign.run(lambda u: {"product": 1.9 * u["feed"] ** 0.8}, 8)
    assert attention(tmp_path / "a.db", tmp_path).startswith(
        "The plant is held back by permit, which is not measured."
    )
    assert "permit: at most 5 (not measured" in text_of(tmp_path / "a.db", tmp_path)
    m.allowed = 1000
    with ma.Campaign(m, store=tmp_path / "a.db") as campaign:
        campaign.run(lambda u: {"product": 1.9 * u["feed"] ** 0.8}, 2)
        assert attention(campaign, tmp_path) == "Nothing."


def test_other_warnings_need_attention_while_they_are_true(tmp_path):
    campaign = ma.Campaign(heater(), noise=0.001)
    campaign.ask()
    assert "The first trial is the model's optimum" in attention(campaign, tmp_path)
    for shift, is_warned in [(-0.1, True), (0.0, False)]:
        for _ in range(5):
            heat = campaign.ask().inputs["heat"] + shift
            campaign.tell(campaign.pending, {"T": heat + 0.5}, inputs={"heat": heat})
        assert ("heat is applied to one side" in attention(campaign, tmp_path)) == is_warned
    assert "first trial" not in attention(campaign, tmp_path)
    campaign.ask(disturbances={"ambient": 2.6})
    assert "The disturbance ambient is 2.6, far outside" in attention(campaign, tmp_path)
