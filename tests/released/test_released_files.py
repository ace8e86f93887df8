"""What users stored with a release opens whole and goes on. record_release.py made the files."""

import json
import pickle
import sqlite3
from contextlib import closing

import heater
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import record_release as release
from paths import RELEASED, RELEASES, released_store
from toy import NAMES, RADIUS, true_optimum, true_outputs

import pyomo_ma as ma
from pyomo_ma.campaign.storage import store
from pyomo_ma.campaign.storage.history import history_table
from pyomo_ma.models import quadratic
from pyomo_ma.studies import archive

TOY = release.TOY
OPTIONS = {name: options for name, (_, options) in release.FAMILIES.items()} | {"auto-outlier": {}}
ROUNDING = 1e-4  # in the toy's inputs, which range over 1: another BLAS moves a solver's last steps


@pytest.fixture(params=RELEASES, ids="release {}".format)
def number(request):
    return request.param


def recorded(name, number):
    return json.loads((RELEASED / str(number) / f"{name}.json").read_text())


def assert_holds(table, columns):
    """Later versions may add columns."""
    found = json.loads(json.dumps(release.plain(table)))
    assert {name: found.get(name) for name in columns} == columns


@pytest.mark.parametrize("name", OPTIONS)
def test_a_campaign_opens_whole_and_goes_on(name, number, tmp_path):
    path, seen = released_store(name, tmp_path, number), recorded(name, number)
    assert_holds(history_table(store.read(path)).frame(), seen["history"])
    with ma.Campaign(TOY.model(**OPTIONS[name]), store=path) as campaign:
        assert_holds(campaign.history, seen["history"])
        assert_holds(campaign.record, seen["record"])
        assert vars(campaign.pending) == seen["pending"]
        further = np.array(release.advance(campaign, release.FURTHER_RUNS))
        history = campaign.history
    if name.startswith("auto"):  # the default may improve, so its trials are only held to their purpose
        assert np.linalg.norm(np.diff(further, axis=0), axis=1).max() <= 2 * RADIUS
        assert true_outputs(further[-1])["y"] < true_optimum()[1] + 0.05
    else:
        np.testing.assert_allclose(further, seen["further"], atol=ROUNDING)
    with ma.Campaign(TOY.model(**OPTIONS[name]), store=path) as campaign:
        pd.testing.assert_frame_equal(campaign.history, history)
    assert_holds(history.iloc[: -release.FURTHER_RUNS], seen["history"])


@pytest.mark.parametrize("name", release.FAMILIES)
def test_the_scheme_that_made_a_store_is_still_accepted(name, number, tmp_path):
    scheme, options = release.FAMILIES[name]
    arguments = {
        "start": TOY.start,
        "noise": TOY.noise,
        "seed": 3,
        "store": released_store(name, tmp_path, number),
    }
    with ma.Campaign(TOY.model(**options), scheme, **arguments) as campaign:
        assert vars(campaign.ask()) == recorded(name, number)["pending"]


def test_a_run_that_was_set_aside_stays_so(number, tmp_path):
    path = released_store("auto-outlier", tmp_path, number)
    assert history_table(store.read(path)).attrs["best"] != release.OUTLIER
    with ma.Campaign(TOY.model(), store=path) as campaign:
        for _ in range(2):
            history = campaign.history.set_index("trial")
            assert history["y"].idxmin() == release.OUTLIER and history["set_aside"][release.OUTLIER]
            assert campaign.best != history.loc[release.OUTLIER, NAMES].to_dict()
            release.advance(campaign, 2)


def test_a_campaign_of_the_command_line_opens_whole_and_goes_on(number, tmp_path):
    path, seen = released_store("command-line", tmp_path, number), recorded("command-line", number)
    status = json.loads(release.command("status", "--store", path, "--json"))
    assert {key: status[key] for key in seen["status"]} == seen["status"]
    release.command("export", "--store", path, "--csv", tmp_path / "runs.csv")
    expected = pd.read_csv(RELEASED / str(number) / "command-line.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "runs.csv")[list(expected)], expected)

    trial = json.loads(release.command("ask", "quadratic", "--store", path, "--json"))
    assert {key: trial[key] for key in seen["pending"]} == seen["pending"]
    values = [f"{name}={value}" for name, value in quadratic.case().plant(trial["inputs"]).items()]
    release.command("tell", "quadratic", "--store", path, "--trial", trial["trial"], *values)
    following = json.loads(release.command("ask", "quadratic", "--store", path, "--json"))
    assert following["trial"] == trial["trial"] + 1


def test_a_study_opens_whole_and_goes_on(number, tmp_path):
    path, seen = released_store("study", tmp_path, number), recorded("study", number)
    assert_holds(archive.read(path), seen)
    results = ma.study(**release.STUDY | {"seeds": 3}, store=path)
    assert set(results["error"]) == {""}
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("SELECT count(*) FROM campaigns").fetchone() == (6,)
    assert_holds(results[results["seed"] < 2], seen)  # with their CPU times, so none was run again


def test_a_saved_controller_goes_on(number):
    seen, controller = recorded("controller-moves", number), release.controller()
    controller.restore(RELEASED / str(number) / "controller.json")
    moves = release.control(controller, seen["state"], len(seen["after"]))[1]
    assert moves == [[sample, kind, pytest.approx(u, abs=1e-5)] for sample, kind, u in seen["after"]]


@pytest.mark.parametrize("name", release.MOVING)
def test_a_campaign_on_a_moving_plant_opens_whole_and_goes_on(name, tmp_path):
    path, seen = released_store(name, tmp_path, 2), recorded(name, 2)
    scheme, kind = release.MOVING[name]
    assert_holds(history_table(store.read(path)).frame(), seen["history"])
    with ma.Campaign(heater.heater(), store=path) as campaign:
        assert_holds(campaign.history, seen["history"])
        assert_holds(campaign.record, seen["record"])
        assert vars(campaign.pending) == seen["pending"]
        further = release.operate(campaign, kind, range(21, 25), 0.3)
        assert_holds(campaign.history.iloc[:-4], seen["history"])
    # The default may improve, so it only has to stay at the limit as closely as the release did.
    assert further == pytest.approx(seen["further"], abs=0.01 if scheme == ma.Auto() else ROUNDING)


def unpickled(number):
    return pickle.loads((RELEASED / str(number) / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", ["process", "heater"])
def test_a_pickled_model_does_all_that_a_new_one_does(name, number):
    old = unpickled(number)[name]
    new, start, plant = release.transformed_models()[name]
    assert type(old.ma) is type(new.ma) and old.ma.is_centered
    assert vars(old.ma.declaration).keys() == vars(new.ma.declaration).keys()
    assert vars(old.ma.declaration.structure).keys() == vars(new.ma.declaration.structure).keys()
    assert any(modifier.value for modifier in old.ma.zeroth_order.values())
    assert ma.check(old).optimum == pytest.approx(ma.check(new).optimum)
    if name == "process":
        pd.testing.assert_frame_equal(old.ma.spectrum(), new.ma.spectrum(), atol=1e-6)

    copies = [pickle.loads(pickle.dumps(old)), old.clone()]
    expected = ma.Campaign(new, ma.ModifierAdaptation(), start=start).run(plant, 5)[list(start)]
    for model in [*copies, old]:
        history = ma.Campaign(model, ma.ModifierAdaptation(), start=start).run(plant, 5)
        pd.testing.assert_frame_equal(history[list(start)], expected, atol=ROUNDING)

    for model in (old, new):
        pyo.TransformationFactory("ma.directional").apply_to(model, reverse=True)
    bounds = [[var.bounds for var in model.component_data_objects(pyo.Var)] for model in (old, new)]
    assert bounds[0] == bounds[1]


def test_pickled_schemes_and_trials_load(number):
    content = unpickled(number)
    assert content["schemes"] == {name: scheme for name, (scheme, _) in release.FAMILIES.items()}
    assert isinstance(content["trial"], ma.Trial) and "heat" in str(content["trial"])


def test_a_study_runs_the_default_of_an_earlier_release_again(number, tmp_path, caplog):
    path, options = released_store("default-study", tmp_path, number), release.STUDY | {"schemes": "auto"}
    assert len(archive.read(path)) == 2
    assert ma.study(**options, store=path)["regret"].tolist() == ma.study(**options)["regret"].tolist()
    assert "has changed since 2 campaigns" in caplog.text
