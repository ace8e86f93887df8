"""Studies in this process: the table, the scores, failures, resuming and bad arguments."""

import math
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from toy import START, Toy, true_optimum, true_outputs

import pyomo_ma as ma
from pyomo_ma.cases.catalog import prepare
from pyomo_ma.studies import archive, table

OPTIMUM = true_optimum()


def toy_case(**changes):
    return replace(Toy().case(), **{"optimum": OPTIMUM[1], **changes})


def study(cases=None, schemes="cay", **options):
    options = {"seeds": 1, "runs": 3, "workers": 1, "progress": False, **options}
    return ma.study(toy_case() if cases is None else cases, schemes, **options)


def assert_same(first, second):
    pd.testing.assert_frame_equal(*(x.drop(columns="cpu_seconds") for x in (first, second)), check_exact=True)


@dataclass(frozen=True)
class Route:
    points: tuple = (START,)

    def propose(self, problem, runs, state, rng):
        return ma.Proposal(np.array(self.points[min(len(runs), len(self.points) - 1)]))


@dataclass(frozen=True)
class Namesakes(Route):
    samples: object = 1
    noise: float = 0.0
    cache: dict = field(init=False, default_factory=dict)


def counting(stop_at=None, error=KeyboardInterrupt):
    """A scheme, and the campaigns that it has begun."""
    begun = []

    class Counting:
        def propose(self, problem, runs, state, rng):
            if not runs:
                begun.append(1)
                if len(begun) == stop_at:
                    raise error("stop")
            return ma.Proposal(problem.start + 0.05 * rng.random(3))

    return Counting(), begun


def test_there_is_one_row_for_each_combination_in_the_order_given():
    cases = {"low": toy_case(), "high": Toy(maximize=True).case()}
    results = study(cases, ["cay", "ca"], settings={"gain": [0.2, 0.7]}, seeds=[5, 3], runs=2)
    expected = [(c, s, g, k) for c in cases for s in ("cay", "ca") for g in (0.2, 0.7) for k in (5, 3)]
    assert list(results[["case", "scheme", "gain", "seed"]].itertuples(index=False, name=None)) == expected
    assert set(results["error"]) == {""} and (results["cpu_seconds"] > 0).all()
    moves = np.array([np.diff(inputs["u[0]"])[0] for inputs in results["inputs"]])
    assert moves[2] / moves[0] == pytest.approx(3.5)
    assert results["regret"].isna().tolist() == [False] * 8 + [True] * 8  # the second case gives no optimum
    assert len(table.per_run(results)) == 32


@pytest.mark.parametrize("maximize", [False, True])
def test_scores_follow_their_definitions(maximize):
    points = [START, [0.45, 0.5, 0.3], [0.6, 0.6, 0.45], OPTIMUM[0], [0.55, 0.5, 0.45]]
    sign = -1 if maximize else 1
    case = replace(Toy(maximize).case(), optimum=sign * OPTIMUM[1])
    row = study(case, Route(tuple(points)), runs=12, noise=20).iloc[0]
    costs = np.array([true_outputs(u)["y"] for u in points + points[-1:] * 7])
    gaps = np.maximum(costs - OPTIMUM[1], 0) / (costs[0] - OPTIMUM[1])
    assert gaps[2] <= 0.1 and true_outputs(points[2])["g"] > 1.01
    assert row["objectives"] == pytest.approx(sign * costs)
    assert row["gaps"] == pytest.approx(gaps, abs=1e-9)
    assert row["excesses"]["limit"][2] == pytest.approx(0.04)
    assert (row["runs_to_90"], row["violations"]) == (4, 1)
    assert (row["regret"], row["final_gap"]) == pytest.approx((gaps.sum(), gaps[2:].mean()))


def test_a_start_at_the_optimum_has_no_gap_and_one_that_stays_away_never_arrives():
    assert study(toy_case(optimum=true_outputs(START)["y"]), Route())["regret"][0] == 0
    assert study(schemes=Route())["runs_to_90"][0] == math.inf


@pytest.mark.parametrize(
    ("optimum", "message"),
    [
        (OPTIMUM[1], ""),
        (OPTIMUM[1] + 0.1, "better than the case's"),
        (true_outputs(START)["y"], "has no loss"),
    ],
)
def test_scores_that_mean_nothing_bring_one_warning(optimum, message, caplog):
    beyond, within = [0.6, 0.6, 0.45], OPTIMUM[0] - 0.001
    results = study(toy_case(optimum=optimum), Route((START, beyond, within)), seeds=2)
    assert len(caplog.records) == bool(message) and message in caplog.text
    assert all(message in text and bool(text) == bool(message) for text in results["warnings"])


def test_a_plant_that_edits_its_inputs_is_scored_at_those_it_was_given():
    def plant(inputs):
        outputs = Toy().plant(inputs)
        inputs["u[2]"] *= 2
        return outputs

    case = toy_case()
    case.model.price = 0.1
    assert_same(study(replace(case, plant=plant)), study(case))


def test_a_seed_decides_the_noise_whatever_ran_before():
    noisy, exact = study(schemes="may", runs=6, seeds=3), study(schemes="may", runs=6, seeds=2, noise=0)
    assert noisy["regret"].nunique() == 3 and exact["regret"].nunique() == 1
    assert_same(noisy[2:].reset_index(drop=True), study(schemes="may", runs=6, seeds=[2]))


def test_labels_tell_schemes_and_settings_apart():
    schemes = [
        ma.ModifierAdaptation(),
        ma.ModifierAdaptation(gain=0.4),
        ("admay", {"directions": 1, "runs": 2}),
    ]
    results = study(schemes=schemes, settings={"noise": [0, 2]}, runs=1)
    names = ["ModifierAdaptation", "ModifierAdaptation(gain=0.4)", "admay, directions=1, runs=2"]
    assert table.summary(results)["scheme"].tolist() == [f"{n}, noise={x}" for n in names for x in (0, 2)]
    assert results["runs"].tolist() == [1, 1, 1, 1, 2, 2]


def test_labels_leave_out_the_defaults_of_a_schemes_parts_too():
    scheme = ma.ModifierAdaptation(gradient=ma.WeightedBroyden(prior=2))
    assert (
        study(schemes=scheme, runs=1)["scheme"][0] == "ModifierAdaptation(gradient=WeightedBroyden(prior=2))"
    )
    assert study(settings={"gradient": ma.PastPoints()}, runs=1)["gradient"][0] == "PastPoints()"


def test_an_estimator_that_is_set_keeps_its_step_and_brings_its_settings():
    case = toy_case(settings=lambda name, noisy: {"gain": 0.3, "step": 0.02})
    assert prepare(case, "may").scheme.gradient.step == 0.02
    scheme = prepare(case, "may", {"gradient": ma.FiniteDifference(0.07)}).scheme
    assert (scheme.gain, scheme.gradient.step) == (0.3, 0.07)
    results = study(case, "may", settings={"gradient": ma.Broyden(), "explore": [True, False]}, runs=5)
    assert results["regret"].nunique() == 2


def test_a_scheme_may_have_fields_that_are_no_settings():
    assert set(study(schemes=Namesakes(), settings=[{}, {"points": (START,)}], runs=1)["error"]) == {""}


def test_components_in_settings_are_known_by_their_names():
    case = toy_case()
    choices = [[(case.model.u[j], "upper")] for j in (0, 1)]
    results = study(case, settings={"active_set": choices}, runs=1)
    assert results["active_set"].tolist() == ["[['u[0]', 'upper']]", "[['u[1]', 'upper']]"]


def test_a_preset_that_needs_uncertain_parameters_says_what_else_to_do():
    case = toy_case(options=Toy().options() | {"uncertain": None})
    with pytest.raises(ValueError, match=r"dual-dma .* directions=None"):
        prepare(case, "dual-dma")
    prepare(case, "dual-dma", {"directions": None})


@pytest.mark.parametrize(
    "wrap", [lambda x: pd.DataFrame({"a": [x]}), lambda x: {x}, lambda x: partial(max, x)]
)
def test_a_stored_campaign_is_run_again_whatever_holds_the_changed_setting(tmp_path, caplog, wrap):
    for value, changed in [(1, False), (1, False), (2, True)]:
        study(schemes={"s": Namesakes(samples=wrap(value))}, runs=1, store=tmp_path / "s.db")
        assert ("has changed" in caplog.text) == changed


def test_a_transformed_model_is_a_case_too_and_stays_as_it_was():
    model = Toy().model(directions=0)
    assert_same(study(toy_case(model=model, options={})), study())
    assert model.ma.zeroth_order["g"].value == 0


def test_a_failed_campaign_is_recorded_and_tried_again_on_resuming(tmp_path, caplog):
    scheme, begun = counting(2, ZeroDivisionError)
    results = study(schemes=scheme, seeds=3, store=tmp_path / "s.db")
    assert results["error"].tolist() == ["", "ZeroDivisionError: stop", ""]
    assert results["regret"].isna().tolist() == [False, True, False]
    assert "1 of 3 campaigns failed" in caplog.text
    assert table.summary(results)[["campaigns", "failed"]].values.tolist() == [[3, 1]]
    assert table.summary(results.assign(cpu_seconds=[1.0, 0.0, 3.0]))["cpu_seconds"][0] == 2
    assert set(study(schemes=scheme, seeds=3, store=tmp_path / "s.db")["error"]) == {""}
    assert len(begun) == 4


def test_failed_plant_runs_count_against_a_campaign_and_are_among_its_warnings(caplog):
    def plant(inputs):
        if inputs["u[0]"] > 0.4:
            raise ma.TrialFailed("tripped")
        return Toy().plant(inputs)

    row = study(toy_case(plant=plant), Route((START, [0.45, 0.4, 0.2], [0.35, 0.4, 0.2]))).iloc[0]
    assert (row["error"], row["failed_runs"], row["gaps"][1]) == ("", 1, 1)
    assert "tripped" in row["warnings"] and "tripped" not in caplog.text


def test_an_interrupted_study_resumes_where_it_stopped(tmp_path):
    scheme, begun = counting(3)
    with pytest.raises(KeyboardInterrupt):
        study(schemes=scheme, seeds=4, store=tmp_path / "s.db")
    resumed = study(schemes=scheme, seeds=4, store=tmp_path / "s.db")
    assert len(begun) == 3 + 2
    assert_same(resumed, study(schemes=scheme, seeds=4))
    pd.testing.assert_frame_equal(archive.read(tmp_path / "s.db"), resumed)


def test_a_stored_campaign_is_not_taken_for_a_changed_one(tmp_path, caplog):
    def changed_model():
        case = toy_case()
        case.model.a = 0.7
        return case

    class Other(Route):
        def propose(self, problem, runs, state, rng):
            return ma.Proposal(problem.start + 0.01)

    Other.__name__ = "Route"

    def is_run_again(case, scheme):
        first = study(toy_case(), {"s": Route()}, runs=1, store=tmp_path / "s.db")
        return (
            study(case, {"s": scheme}, runs=1, store=tmp_path / "s.db")["cpu_seconds"][0]
            != first["cpu_seconds"][0]
        )

    assert not is_run_again(toy_case(), Route())
    assert is_run_again(changed_model(), Route())
    assert is_run_again(toy_case(plant=lambda u: Toy().plant(u) | {"g": 0.0}), Route())
    assert is_run_again(toy_case(noise=0.1), Route())
    assert is_run_again(toy_case(), Route((START + 0.01,)))
    assert is_run_again(toy_case(), Other())
    assert "has changed since 1 campaigns" in caplog.text


@pytest.mark.parametrize("kind", ["text", "campaign", "newer"])
def test_another_file_is_refused_as_a_store_and_left_alone(tmp_path, kind):
    path = tmp_path / "s.db"
    if kind == "text":
        path.write_text("my notes, which are not a database\n" * 10)
    elif kind == "campaign":
        ma.Campaign(Toy().model(), store=path).close()
    else:
        archive.Archive(path).close()
        with closing(sqlite3.connect(path)) as connection:
            connection.execute("PRAGMA user_version = 99")
    before = path.read_bytes()
    with pytest.raises(ma.StoreError, match="Upgrade" if kind == "newer" else "another file"):
        study(store=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cases": "nowhere"}, "no case named"),
        ({"cases": []}, "cases is empty"),
        ({"cases": Toy().untransformed()}, "A case is"),
        ({"cases": toy_case(plant=None)}, "no simulated plant"),
        ({"cases": [toy_case(), toy_case()]}, "as a dict"),
        ({"schemes": ["cay", "mystery"]}, "no scheme named"),
        ({"schemes": ma.ModifierAdaptation}, "A scheme is"),
        ({"settings": {"gian": [1]}}, "no setting gian"),
        ({"settings": {"gain": [0.5, 7]}}, "cay: gain must be"),
        ({"settings": {"gradient": ma.Broyden(), "step": [0.01, 0.1]}}, "no setting step"),
        ({"schemes": Namesakes(), "settings": {"samples": [1, 2]}}, "Rename the field"),
        ({"schemes": Namesakes(), "settings": {"noise": [1, 2]}}, "Rename the field"),
        ({"settings": {"gain": []}}, "empty list"),
        ({"settings": {"gain": [1, 1]}}, "twice"),
        ({"settings": "gain"}, "dict of lists"),
        ({"schemes": ("cay", {"gain": 1}), "settings": {"gain": 0.5}}, "set both"),
        ({"seeds": 0}, "seeds must"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"runs": 0}, "runs must"),
        ({"cases": toy_case(noise=None), "noise": 0.01}, "this case has none"),
        ({"noise": -1}, "multiple"),
        ({"noise": {"y": 1}}, "multiple"),
        ({"workers": 0}, "workers must"),
        ({"executor": object()}, "not both"),
        ({"executor": "dask", "workers": None}, "executor must"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        study(**arguments)


@pytest.mark.parametrize(
    "wrong",
    [
        {"model": len},
        {"plant": {}},
        {"noise": [1, 2]},
        {"optimum": math.nan},
        {"settings": {"gain": 1}},
        {"runs": 0},
    ],
)
def test_a_case_refuses_a_field_of_the_wrong_kind(wrong):
    with pytest.raises(ValueError, match=f"The {next(iter(wrong))} of a Case must be"):
        toy_case(**wrong)


def test_the_active_set_of_a_case_may_be_one_member():
    assert_same(study(toy_case(active_set="limit"), "cay-kas"), study(schemes="cay-kas"))


def test_progress_goes_to_stderr_unless_turned_off(capsys):
    study(runs=1)
    assert tuple(capsys.readouterr()) == ("", "")
    study(runs=1, seeds=2, progress=True)
    assert "2/2" in capsys.readouterr().err


def test_the_function_hides_no_module_and_brings_no_heavy_import():
    code = (
        "import pickle, sys, pyomo_ma as ma\n"
        "assert not {'matplotlib', 'idaes', 'distributed', 'loky'} & set(sys.modules)\n"
        "from pyomo_ma.cases.catalog import load_case\n"
        "from pyomo_ma import plots\n"
        "assert plots is ma.plots and pickle.loads(pickle.dumps(ma.study)) is ma.study\n"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(("notes", "message"), [({"kind": "mine"}, "another name"), ("text", "a dict")])
def test_the_notes_of_an_own_scheme_cannot_replace_what_the_history_records(notes, message):
    with pytest.raises(ValueError, match=message):
        ma.Proposal(START, notes=notes)


SCHEME_FILE = """
import functools
import numpy as np
import pyomo_ma as ma
SHARE = 0.1
SETTINGS = {"gains": [3, np.array([4.0])]}
class Helper:
    def divisor(self, by):
        return 12 / by
divisor = functools.partial(Helper().divisor, by=1)
def step(problem, factor=1.0):
    gain = SETTINGS["gains"][0] * SETTINGS["gains"][1] / divisor()
    return factor * SHARE * gain * problem.region.span
class Stepping:
    times = 1
    def propose(self, problem, runs, state, rng):
        return ma.Proposal(problem.start - self.times * step(problem) * len(runs))
"""


@pytest.mark.parametrize(
    "edit",
    [
        ("0.1", "0.2"),
        ("factor *", "-factor *"),
        ("=1.0", "=0.5"),
        ("times = 1", "times = 2"),
        ("[3,", "[2,"),
        ("[4.0]", "[2.0]"),
        ("12 /", "24 /"),
        ("by=1", "by=2"),
        ("", ""),
    ],
)
def test_a_stored_campaign_is_run_again_when_the_code_behind_its_scheme_changes(edit, tmp_path, caplog):
    def regret(text, store):
        names = {"__name__": "stepping"}
        exec(compile(text, str(tmp_path / "stepping.py"), "exec"), names)
        options = {"seeds": 1, "runs": 2, "workers": 1, "progress": False, "store": store}
        return ma.study("quadratic", names["Stepping"](), **options)["regret"][0]

    regret(SCHEME_FILE, tmp_path / "study.db")
    edited = SCHEME_FILE.replace(*edit)
    assert regret(edited, tmp_path / "study.db") == regret(edited, None)
    assert ("has changed" in caplog.text) == (edited != SCHEME_FILE)


def test_a_stored_campaign_is_run_again_when_the_library_changes(tmp_path, caplog, monkeypatch):
    options = {"seeds": 1, "runs": 2, "workers": 1, "progress": False, "store": tmp_path / "study.db"}
    ma.study("quadratic", ["auto", "may"], **options)
    monkeypatch.setattr("pyomo_ma.studies.fingerprint.library_digest", lambda: "of another source")
    ma.study("quadratic", ["auto", "may"], **options)
    assert "has changed since 2 campaigns" in caplog.text
