"""The code in the pages on users' models runs as printed."""

import re

import pytest
from paths import ROOT


@pytest.mark.parametrize(
    ("page", "active"), [("own-model.md", "waste (upper)"), ("idaes.md", "fs.purity_limit")]
)
def test_the_page_runs(page, active, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)), {})
    printed = capsys.readouterr().out
    assert f"Active: {active}" in printed and "No warnings." in printed


def run_blocks(path):
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL)), names)
    return names


def test_the_recipes_do_what_they_say():
    found = run_blocks(ROOT / "docs" / "recipes.md")
    held, alone = found["held"].tail(3), found["alone"].tail(4)
    assert list(held["fuel[B]"]) == [4] * 3 and list(alone["fuel[B]"]) == [0] * 4
    assert held[["steam[A]", "steam[B]"]].iloc[-1].sum() == pytest.approx(8, rel=0.01)
    assert alone["steam[A]"].iloc[-1] == pytest.approx(6, rel=0.01)
    # At the optimum both boilers have the same slope, so a = 2 b, and 3 b - 0.09 b^2 = 8.
    assert found["corrected_cost"] == pytest.approx(3 * (3 - (9 - 2.88) ** 0.5) / 0.18, rel=0.005)
    true_steam = found["plant"]({f"fuel[{k}]": found["m"].fuel[k].value for k in "AB"})["steam[A]"]
    assert found["corrected_steam"] == pytest.approx(true_steam, rel=0.005)
    assert found["m"].steam["A"].value < 0.98 * true_steam


def test_the_readme_runs_without_a_warning(caplog):
    history = run_blocks(ROOT / "README.md")["campaign"].history
    assert not caplog.messages
    assert (
        history["waste"].max() < 0.505 and history["objective"].iloc[-1] > 1.5 * history["objective"].iloc[0]
    )
