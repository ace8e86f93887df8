import re

import pandas as pd
import pytest
from paths import ROOT

from pyomo_ma.cli import main


def test_the_flowsheet_goes_from_the_models_optimum_to_the_plants(tmp_path, capsys):
    csv, plot = tmp_path / "runs.csv", tmp_path / "runs.png"
    assert main(["run", "williams-otto", "--noise", "0", "--csv", str(csv), "--plot", str(plot)]) == 0
    history, (out, err) = pd.read_csv(csv), capsys.readouterr()
    resting = history[~history["status"].str.contains("exploring")]  # now and then it checks for ageing
    # The scheme does not move for a gain below 1e-4 of the objective's scale.
    assert resting["objective"].iloc[[0, -1]].tolist() == pytest.approx([639.09, 725.12], abs=0.03)
    assert len(resting[resting["trial"] > 20]) >= 18
    assert "639.09" in out and "725.1" in out and "0 violated" in out and "0/40" in err
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_one_sipopt_direction_gives_most_of_the_gain(tmp_path):
    csv = tmp_path / "runs.csv"
    main(
        [
            "run",
            "williams-otto",
            "--scheme",
            "admay",
            "--set",
            "directions=1",
            "--noise",
            "0",
            "--runs",
            "21",
            "--csv",
            str(csv),
        ]
    )
    history = pd.read_csv(csv)
    assert history["kind"].tolist() == ["operate", "probe"] * 10 + ["operate"]
    assert history["objective"].iloc[-1] > 724


def test_a_users_case_repeats_with_its_seed(tmp_path, capsys):
    (tmp_path / "mine.py").write_text("from toy import Toy\n\ndef case():\n    return Toy().case()\n")
    printed = []
    for seed in ("1", "1", "2"):
        assert main(["run", f"{tmp_path / 'mine.py'}:case", "--runs", "4", "--seed", seed, "--quiet"]) == 0
        printed.append(capsys.readouterr())
    assert printed[0] == printed[1] != printed[2] and printed[0].err == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["otto"], "no case named 'otto'"),
        (["missing.py:case"], "no file missing.py"),
        (["quadratic", "--scheme", "best"], "no scheme named 'best'"),
        (["quadratic", "--set", "gain=0.5"], "no setting gain"),
        (["quadratic", "--noise", "-1"], "at least 0"),
        (["quadratic", "--runs", "0"], "at least 1"),
    ],
)
def test_a_mistake_is_one_line_and_a_status(arguments, message, capsys):
    assert main(["run", *arguments]) == 1
    assert message in capsys.readouterr().err


def test_the_readmes_example_reaches_its_plants_optimum():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)
    names = {}
    exec(code, names)

    def profit(feed, heat):
        measured = names["plant"]({"feed": feed, "heat": heat})
        return 6 * measured["product"] - feed**2 - 2 * heat if measured["waste"] <= 0.5 + 1e-5 else 0

    grid = [(1 + k / 100, 0.1 + j / 500) for k in range(401) for j in range(451)]
    assert profit(**names["campaign"].best) == pytest.approx(max(profit(*point) for point in grid), abs=0.003)


def test_the_manuals_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
