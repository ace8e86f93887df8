"""The plant's own names and units hold wherever a person gives or gets a value, and change nothing else."""

import contextlib
import json
import pickle
import re

import named_unit as unit
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from named_unit import DUTY, FEED, HOT, MADE
from pyomo.environ import units as u
from pyomo.network import Port

import pyomo_ma as ma
from pyomo_ma.cli import main

RUNS = 6


@pytest.fixture(scope="module")
def twins():
    """The same campaign with and without names and units. Both are told the same values, to the last digit."""
    named = ma.Campaign(unit.named(), start=unit.START, noise=unit.NOISE)
    plain = ma.Campaign(unit.plain(), start=unit.PLAIN_START, noise=unit.PLAIN_NOISE)
    for k in range(RUNS):
        air = 20 + 5 * (k > 3)
        trials = (
            named.ask(disturbances={"air": 32 + 1.8 * air}),
            plain.ask(disturbances={unit.AMBIENT: air + 273.15}),
        )
        exact = unit.plain_plant(trials[1].inputs | {unit.AMBIENT: air + 273.15})
        hot, made = round(exact[HOT], 3), round(exact[MADE], 4)
        named.tell(trials[0], {"TI-101": round(hot - 273.15, 3), "made": round(3600 * made, 2)})
        plain.tell(trials[1], {HOT: hot, MADE: made})
    return named, plain


def test_the_trials_are_the_same(twins):
    named, plain = (campaign.history for campaign in twins)
    assert list(named["feed"]) == pytest.approx(list(3.6 * plain[FEED]), rel=1e-12)
    assert list(named["duty"]) == pytest.approx(list(plain[DUTY] / 1000), rel=1e-12)
    assert named["duty"].nunique() > 3


def test_the_history_is_in_the_users_terms(twins):
    named, plain = (campaign.history for campaign in twins)
    assert list(named["air"]) == [68] * 4 + [77] * 2
    assert list(named["TI-101"]) == pytest.approx(list(plain[HOT] - 273.15))
    assert list(named["mismatch[made]"]) == pytest.approx(list(3600 * plain[f"mismatch[{MADE}]"]))
    assert list(named["mismatch[TI-101]"]) == pytest.approx(list(plain[f"mismatch[{HOT}]"]))
    assert list(named["value[fs.hot_spot]"]) == pytest.approx(list(named["TI-101"]))
    assert set(named["bound[fs.hot_spot]"]) == {70} and set(named["excess_noise[fs.hot_spot]"]) == {0.05}
    assert named.attrs["low"] == [3.6, 50] and named.attrs["units"]["fs.hot_spot"] == "degC"
    assert twins[0].record["duty"].iloc[0] == 150


def test_the_advice_is_in_the_users_terms(twins):
    named, plain = twins
    for answers in [(named.best, plain.best), (named.recommend(), plain.recommend())]:
        assert answers[0] == pytest.approx({"feed": 3.6 * answers[1][FEED], "duty": answers[1][DUTY] / 1000})
    ours, theirs = (
        named.predict(unit.START, {"air": 50}),
        plain.predict(unit.PLAIN_START, {unit.AMBIENT: 283.15}),
    )
    for name, own in [("TI-101", HOT), ("fs.hot_spot", "fs.hot_spot")]:
        assert list(ours.loc[name]) == pytest.approx([theirs["mean"][own] - 273.15, theirs["std"][own]])
    assert list(named.predict(unit.START, also="feed").loc["feed"]) == pytest.approx([7.2, 0])
    estimate = plain.parameters().iloc[0]
    assert list(named.parameters().loc["UA"])[:3] == pytest.approx(
        [0.4, estimate["estimate"] / 1e3, estimate["std"] / 1e3]
    )
    assert named.sensors()["noise"]["made"] == pytest.approx(3600 * plain.sensors()["noise"][MADE])
    other = named.benefit({"feed": 9, "duty": 100})
    assert list(other["mean"]) == pytest.approx(list(plain.benefit({FEED: 2.5, DUTY: 1e5})["mean"]))
    assert other.attrs["baseline"] == {"feed": 9, "duty": 100}


def test_the_objective_can_have_a_unit():
    gains = []
    for units in ({}, {"profit": "t/s"}):
        campaign = ma.Campaign(unit.named(units=unit.UNITS | units), start=unit.START, noise=unit.NOISE)
        history = campaign.run(unit.plant, 3)
        explanation = campaign.ask().explanation
        columns = history[["objective", "predicted_objective", "predicted_change", "measured_change"]].iloc[
            -1
        ]
        gains.append([*columns, explanation.gain, explanation.gain_std, campaign.benefit()["total"].iloc[-1]])
    assert gains[1] == pytest.approx(np.array(gains[0]) / 1000)


def test_no_text_has_a_pyomo_name(tmp_path, caplog):
    m = unit.named(overshoot={"hot_spot": 0})
    with ma.Campaign(m, start=unit.START, noise=unit.NOISE, store=tmp_path / "a.db") as campaign:
        campaign.run(unit.plant, 7)
        texts = [str(ma.check(m)), str(trial := campaign.ask(disturbances={"air": 200})), repr(campaign)]
        campaign.tell(trial, {"TI-101": 7000, "made": None})
        texts.append(campaign._repr_html_())
        for refused in (
            lambda: campaign.tell(campaign.ask(), {"T": 1}),
            lambda: campaign.amend(8, {"TI-101": 1}),
        ):
            with pytest.raises(ValueError) as error:
                refused()
            texts.append(str(error.value))
    page = ma.report(tmp_path / "a.db", tmp_path / "a.html").read_text(encoding="utf-8")
    assert "air is 200 degF" in caplog.text and "TI-101 is 7000 degC" in caplog.text
    assert "hot_spot <= 70 degC" in texts[0]
    assert not re.findall(r"fs\.\S*", " ".join([*texts, *caplog.messages, page]))


def test_any_spelling_of_the_declaration_is_accepted():
    for m, scale in [(unit.named(), 1e-3), (unit.plain(), 1)]:
        start = pyo.ComponentMap([(m.fs.inlet.flow_mass[0], 3.7), (m.fs.heater.heat_duty, 2e5 * scale)])
        campaign = ma.Campaign(m, start=start, noise={"fs.outlet.temperature": 0.5})
        trial = campaign.ask()
        campaign.tell(
            trial,
            {"fs.outlet.temperature[*]": 310, MADE: 1},
            inputs={"fs.heater.heat_duty[0]": 2.1e5 * scale},
        )
        assert list(campaign.history.iloc[0, 2:4]) == [3.7, 2.1e5 * scale]
        with pytest.raises(ValueError, match="given twice"):
            campaign.predict({FEED: 4, DUTY: 2e5 * scale, "fs.heater.heat_duty[0]": 2e5 * scale})


def test_an_entry_with_several_members_names_each():
    m = unit.model()
    m.fs.port = Port(initialize={"T": m.fs.outlet.temperature, "F": m.fs.outlet.product})
    m.fs.more = pyo.Var([0.5, 1.5], bounds=(0, 1))
    m.fs.profit.expr -= sum(m.fs.more.values()) * u.kg / u.s
    pyo.TransformationFactory("ma.directional").apply_to(
        m,
        inputs={"u": m.fs.more[:], "feed": (FEED, 1, 5), "duty": DUTY},
        outputs={"out": m.fs.port},
        units={"u": "%"},
    )
    campaign = ma.Campaign(m, start={"u": 50, "feed": 2, "duty": 1e5}, noise={"out": 0.1})
    trial = campaign.ask()
    assert trial.inputs == {"u[0.5]": 50, "u[1.5]": 50, "feed": 2, "duty": 1e5}
    with pytest.raises(ValueError, match=r"out stands for out\[temperature\], out\[product\]"):
        campaign.tell(trial, {"out": 300})


def test_names_and_units_can_be_added_to_a_store_and_taken_away(tmp_path):
    path = tmp_path / "a.db"
    with ma.Campaign(unit.plain(), start=unit.PLAIN_START, noise=unit.PLAIN_NOISE, store=path) as campaign:
        before, pending = campaign.run(unit.plain_plant, 3), campaign.ask()
    with ma.Campaign(unit.named(), start=unit.START, noise=unit.NOISE, store=path) as campaign:
        assert list(campaign.history["made"]) == pytest.approx(list(3600 * before[MADE]))
        assert campaign.ask().inputs["duty"] == pytest.approx(pending.inputs[DUTY] / 1000, rel=1e-12)
        campaign.run(unit.plant, 1)
        with pytest.raises(ValueError, match="history has feed in kg/s, and not in t/h"):
            campaign.add_runs(before)
    with pytest.raises(ma.StoreError, match=r"start=\{'feed': 7.2, 'duty': 150.0\}, not"):
        ma.Campaign(unit.named(), start=unit.START | {"feed": 8}, store=path)
    with ma.Campaign(unit.plain(), store=path) as campaign:
        assert list(campaign.history[DUTY]) == [*before[DUTY], pending.inputs[DUTY]]


def test_a_step_and_an_overshoot_are_in_the_users_unit():
    m = pyo.ConcreteModel()
    m.T, m.duty = pyo.Var(bounds=(300, 400), units=u.K), pyo.Var(bounds=(None, 5e4), units=u.W)
    m.heating = pyo.Constraint(expr=m.duty == 1e3 * u.W / u.K * (m.T - 290 * u.K))
    m.gain = pyo.Objective(expr=m.T, sense=pyo.maximize)
    options = {"inputs": {"t": m.T}, "outputs": {"q": m.duty}, "units": {"t": "degF", "q": "kW"}}
    pyo.TransformationFactory("ma.directional").apply_to(
        m, **options, resolution={"t": 5}, overshoot={"q": 2}
    )
    for copy in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        campaign = ma.Campaign(copy, start={"t": 100})
        history = campaign.run(lambda inputs: {"q": (inputs["t"] + 459.67) / 1.8 - 290}, 6)
        assert (history["t"] % 5 == 0).all() and history["t"].iloc[-1] == 150  # 50 kW is reached at 152.33
    assert list(campaign._loop.problem.overshoot) == [2000]


def test_tables_of_runs_and_of_samples_are_in_the_users_terms():
    rows = [{"time": k, "air": 68, **unit.START, **unit.plant(unit.START)} for k in range(130)]
    campaign = ma.Campaign(unit.named(), noise=unit.NOISE)
    campaign.add_runs(pd.DataFrame(rows[:1]).assign(**{"noise[made]": 7.2}).rename(columns={"feed": FEED}))
    assert list(campaign.history.loc[0, ["feed", "noise[made]"]]) == [7.2, 7.2]
    assert campaign.history["mismatch[TI-101]"][0] == pytest.approx(
        0, abs=1e-9
    )  # both give 150 kW to 4.4 kW/K

    campaign = ma.Campaign(unit.named(), start=unit.START, settling=60)
    campaign.ask(time=0)
    campaign.observe(pd.DataFrame(rows))
    campaign.ask()
    assert campaign.history["made"].iloc[-1] == pytest.approx(rows[0]["made"])
    drawn = [axes.lines[0].get_ydata()[0] for axes in ma.plots.observed(campaign).axes]
    assert drawn == pytest.approx(list(rows[0].values())[2:])


def test_a_model_plant_takes_the_same_declaration():
    options = {"inputs": {"feed": (FEED, 1, 5), "duty": DUTY}, "outputs": {"TI-101": HOT}}
    units = {"feed": "t/h", DUTY: "kW", "TI-101": "degF"}
    plant = ma.ModelPlant(unit.model(), **options, units=units)
    assert plant(unit.START) == {"TI-101": pytest.approx(68 + 1.8 * 150 / 4.4)}
    noisy = ma.ModelPlant(unit.model(), **options, units=units, noise={"TI-101": 0.9})
    assert np.std([noisy(unit.START)["TI-101"] for _ in range(400)]) == pytest.approx(0.9, rel=0.15)


def test_a_study_scores_alike_with_and_without_them():
    cases = {
        "named": ma.Case(unit.named(), unit.plant, start=unit.START, noise=unit.NOISE, optimum=3000),
        "plain": ma.Case(
            unit.plain(), unit.plain_plant, start=unit.PLAIN_START, noise=unit.PLAIN_NOISE, optimum=3000
        ),
    }
    named, plain = ma.study(cases, seeds=1, runs=4, workers=1, progress=False).to_dict("records")
    assert named["objectives"] == pytest.approx(plain["objectives"], rel=1e-5)
    assert named["inputs"]["feed"] == pytest.approx(3.6 * np.array(plain["inputs"][FEED]), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": {"feed": "m3/h"}}, "feed is in kg/s, which cannot be converted to m3/h"),
        ({"units": {"feed": "Mlb/h"}}, "Mlb is ambiguous"),
        ({"units": {"fed": "t/h"}}, "no component named 'fed'"),
        ({"units": {"feed": 3.6}}, "give a text"),
        ({"units": {"feed": "t/h", FEED: "kg/h"}}, "named twice"),
        ({"outputs": {"feed": HOT}, "units": None}, "name feed is already in use"),
        ({"outputs": {"T=1": HOT}, "units": None}, "cannot be a name"),
        ({"outputs": {"fs.hot_spot": HOT}, "units": None}, "also that of another part"),
        ({"outputs": {"a": HOT, "b": HOT}, "units": None}, "named twice"),
    ],
)
def test_a_wrong_declaration_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        unit.named(**options)


def test_a_model_without_units_must_say_its_own():
    def optimum(given):
        m = pyo.ConcreteModel()
        m.T = pyo.Var(bounds=(300, 400), initialize=320)
        m.cost = pyo.Objective(expr=(m.T - 353.15) ** 2)
        pyo.TransformationFactory("ma.directional").apply_to(m, inputs=[m.T], units={"T": given})
        return ma.check(m).optimum["T"]

    assert optimum(("K", "degC")) == pytest.approx(80) and optimum(("Grad", "Grad")) == pytest.approx(353.15)
    for given in ("degC", "%"):
        with pytest.raises(ValueError, match="does not say in which unit it has T"):
            optimum(given)


@pytest.mark.parametrize(
    ("variable", "ends", "is_accepted"),
    [
        ({"bounds": (0, 100), "initialize": 0}, (), False),
        ({"initialize": 0.5}, (0, 100), False),
        ({"bounds": (0, 1)}, (), True),
        ({}, (0.2, 0.9), True),
    ],
)
def test_per_cent_is_only_for_what_is_known_to_be_a_fraction(variable, ends, is_accepted):
    m = pyo.ConcreteModel()
    m.valve = pyo.Var(**variable)
    m.cost = pyo.Objective(expr=(m.valve - 0.4) ** 2)
    options = {"inputs": [(m.valve, *ends) if ends else m.valve], "units": {"valve": "%"}}
    with contextlib.nullcontext() if is_accepted else pytest.raises(ValueError, match="does not say"):
        pyo.TransformationFactory("ma.directional").apply_to(m, **options)
        assert ma.check(m).optimum["valve"] == pytest.approx(40, abs=0.01)


def test_a_limit_that_is_a_difference_has_no_offset():
    for units in ({}, {"cap": "degF"}):
        m = unit.model()
        m.fs.most = pyo.Var(initialize=340, units=u.K)
        m.fs.most.fix()
        m.fs.cap = pyo.Constraint(expr=m.fs.outlet.temperature[0] <= m.fs.most)
        options = {
            "inputs": [(FEED, 1, 5), DUTY],
            "outputs": {"T": HOT, "made": MADE},
            "overshoot": {"cap": 1.8},
        }
        pyo.TransformationFactory("ma.directional").apply_to(m, **options, units={"T": "degF", **units})
        campaign = ma.Campaign(m, start=unit.PLAIN_START)
        campaign.tell(campaign.ask(), {"T": 150.33, "made": 1})  # 2 degF below 340 K
        assert list(campaign.history.loc[0, ["value[fs.cap]", "bound[fs.cap]"]]) == pytest.approx([-2, 0])
        assert np.nanmax(campaign._loop.problem.overshoot) == pytest.approx(1)


def test_a_plant_and_its_campaign_agree_on_the_units_of_a_measured_limit():
    options = {
        "inputs": {"feed": (FEED, 1, 5), "duty": DUTY},
        "units": {"feed": "t/h", "duty": "kW", HOT: "degC"},
    }
    m = unit.model()
    pyo.TransformationFactory("ma.directional").apply_to(m, **options)
    plant = ma.ModelPlant(unit.model(), **options)
    campaign = ma.Campaign(m, start=unit.START, noise={"hot_spot": 0.1})
    profit, hot = plant(campaign.ask().inputs).values()
    campaign.tell(1, pyo.ComponentMap([("profit", profit), ("hot_spot", hot)]))
    assert campaign.history["mismatch[fs.hot_spot]"][0] == pytest.approx(0, abs=1e-9)


def test_a_slice_can_be_a_key():
    m = unit.named()
    start = pyo.ComponentMap([(m.fs.heater.heat[:], 120), (m.fs.inlet.flow_mass[:], 9)])
    assert ma.Campaign(m, start=start).ask().inputs == {"feed": 9, "duty": 120}


def test_the_commands_speak_the_users_terms(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "import named_unit as unit, pyomo_ma as ma\n\ndef case():\n"
    (tmp_path / "live.py").write_text(
        source + "    return ma.Case(unit.named(), start=unit.START, noise=unit.NOISE)\n"
    )
    (tmp_path / "past.csv").write_text(
        "feed (kg/s),duty,air (°C),TI-101 (K),made\n2,150,20,327.2,3680\n", "utf-8"
    )

    def command(name, *arguments):
        assert main([name, "live.py:case", "--store", "a.db", *arguments]) == 0
        printed = capsys.readouterr()
        assert "fs." not in printed.err and ("--json" in arguments or "fs." not in printed.out)
        return printed.out

    command("import", "past.csv")
    assert "duty = 150 kW" in command("ask", "--disturbance", "air=68")
    told = command("tell", "TI-101=71", "made=3680", "--applied", "fs.heater.heat_duty[0]=151")
    assert "TI-101 = 71 degC" in told and "duty = 151 kW" in told and "hot_spot is exceeded by 1 degC" in told
    assert (
        json.loads(command("predict", "feed=7.2", "duty=150", "--json"))["predictions"]["TI-101"]["mean"] < 80
    )
    assert "kW/K" in command("parameters") and "kg/h" in command("sensors") and "degC" in command("status")
    command("predict", "feed=7.2", "duty=150")
    command("recommend")
    command("export", "--csv", "runs.csv")
    exported = pd.read_csv("runs.csv")
    assert list(exported.loc[0, ["feed", "duty", "air", "TI-101", "made"]]) == pytest.approx(
        [7.2, 150, 68, 54.05, 3680]
    )
    assert json.loads(command("import", "runs.csv", "--json"))["added"] == 0
