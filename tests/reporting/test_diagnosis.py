"""The report and the commands name the wrong parameter and the wrong meter."""

import json
import re
import sys

import pyomo.environ as pyo
import pytest
from paths import ROOT
from test_report import Page
from tube import NOISE, START, operate, tube

import pyomo_ma as ma
from pyomo_ma.cli import main

sys.path.append(str(ROOT / "benchmarks"))
import calibration

TUBE_CASE = """
import pyomo.environ as pyo
import pyomo_ma as ma
from tube import NOISE, SENSORS, tube

def case():
    m = tube()
    pyo.TransformationFactory("ma.directional").apply_to(m, reverse=True)
    options = {"inputs": "feed", "outputs": SENSORS, "uncertain": [("release", 4, 14), ("price", 0.5, 1.5)]}
    return ma.Case(m, options=options, noise=NOISE)
"""


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tube_case.py").write_text(TUBE_CASE)
    model = tube([("release", 4, 14), ("price", 0.5, 1.5)])
    with ma.Campaign(model, start=START, noise=NOISE, store="tube.db") as campaign:
        operate(campaign, 10, 6.0)
    return "tube.db"


def test_a_report_without_the_model_has_the_parameters_and_their_course(store, tmp_path):
    page = Page(ma.report(store, tmp_path / "report.html"))
    texts = page.texts
    assert float(texts[texts.index("release") + 1].split()[0]) == pytest.approx(6, abs=0.03)
    assert texts[texts.index("price") + 1].startswith("the runs cannot tell")
    assert "The plant is held back by hot_spot, which is not measured." in texts
    assert any("release" in image and "the model's value" in image for image in page.images)


def test_the_commands_give_the_tables(store, capsys):
    def run(command, *rest):
        assert main([command, "tube_case.py:case", "--store", store, *rest]) == 0
        return capsys.readouterr().out

    rows = json.loads(run("parameters", "--json"))["parameters"]
    assert rows["release"]["estimate"] == pytest.approx(6, abs=0.03) and not rows["price"]["identified"]
    assert "where the model has 9" in run("parameters")
    row = json.loads(run("sensors", "--json"))["sensors"]["T[inlet]"]
    assert row == {"noise": pytest.approx(0.1, rel=0.3), "bias": None, "bias_std": None, "suspect": False}
    assert "no balance checks it" in run("sensors")
    rows = json.loads(run("predict", "feed=5", "--also", "T[middle]", "--also", "span", "--json"))[
        "predictions"
    ]
    assert rows["T[middle]"]["mean"] == pytest.approx(61.8, abs=0.3) and "span" in rows


def test_a_biased_meter_needs_attention(tmp_path):
    m = calibration.network()
    pyo.TransformationFactory("ma.directional").apply_to(
        m, inputs=list(calibration.START), outputs=calibration.METERS, balances=m.balance
    )
    plant = ma.ModelPlant(calibration.network(2.2), outputs=calibration.METERS, noise=0.003)
    campaign = ma.Campaign(m, start=calibration.START, noise=0.003)
    campaign.run(plant, 8)
    campaign.run(lambda u: {name: y * (0.9 if name == "heavy" else 1) for name, y in plant(u).items()}, 8)
    page = Page(ma.report(campaign, tmp_path / "report.html"))
    attention = page.texts[page.texts.index("Needs attention") :][:4]
    assert float(re.search(r"heavy reads (\S+) % low", " ".join(attention))[1]) == pytest.approx(10, abs=0.6)
    assert sum("suspect: bias" in text for text in page.texts) == 1
    assert any("heavy" in image and "no bias" in image for image in page.images)
