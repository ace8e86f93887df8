"""The HTML report, read back by a parser."""

import base64
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pandas as pd
import pyomo.environ as pyo
import pytest
from small_process import DIRECTIONAL
from toy import Toy

import pyomo_ma as ma

MARKUP = '<script>f("$x")</script>&amp;温度'
TAGS = {"html", "head", "meta", "title", "style", "body", "h1", "h2", "p", "dl", "dt", "dd", "div", "img"}
TAGS |= {"table", "thead", "tr", "th", "td", "details", "summary", "section", "ul", "li", "pre"}


class Page(HTMLParser):
    """Fails on any element of the user's, and on any reference to another file."""

    def __init__(self, path):
        super().__init__()
        self.texts, self.images = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        assert tag in TAGS
        if tag == "img":
            kind, data = dict(attributes)["src"].split(",")
            assert kind == "data:image/svg+xml;base64" and set(dict(attributes)) == {"alt", "src"}
            drawing = ElementTree.fromstring(base64.b64decode(data))
            assert not [element for element in drawing.iter() if element.tag.endswith("script")]
            self.images.append("".join(drawing.itertext()))

    def handle_data(self, data):
        self.texts.append(data)


def test_a_campaign_and_its_store_give_the_same_facts(tmp_path):
    toy = Toy()
    model = toy.model(directions=1)
    with ma.Campaign(model, ma.ModifierAdaptation(), start=toy.start, store=tmp_path / "c.db") as campaign:
        campaign.run(toy.plant, 3)
        campaign.tell(campaign.ask(), {"y": 123.456, "g": 0.5})
        campaign.withdraw(4, "typing error")
        campaign.tell(4, toy.plant(campaign.ask().inputs))
        campaign.fail(campaign.ask(), MARKUP)
        pending = campaign.ask()
        live = Page(ma.report(campaign, tmp_path / "a.html", title=MARKUP))
        stored = Page(ma.report(tmp_path / "c.db", tmp_path / "b.html"))
    history = campaign.history
    best = history.loc[history["objective"][history["feasible"]].idxmin()]
    for page in (live, stored):
        assert f"{best['objective']:.6g} measured, in trial {best['trial']}" in page.texts
        assert {f"failed: {MARKUP}", "typing error", "123.456", f"Set now: trial {pending.id}"} <= set(
            page.texts
        )
    assert (len(live.images), len(stored.images)) == (7, 5)  # a store holds no spectrum
    assert live.texts.count(MARKUP) == 3  # the title, the heading and the record


def test_names_stay_text_even_where_they_are_those_of_our_columns(tmp_path):
    m = pyo.ConcreteModel()
    m.u, m.kind = pyo.Var([MARKUP], bounds=(0, 1), initialize=0.2), pyo.Var()
    m.equation = pyo.Constraint(expr=m.kind == (m.u[MARKUP] - 0.5) ** 2)
    m.cost = pyo.Objective(expr=m.kind)
    DIRECTIONAL.apply_to(m, inputs=m.u, outputs=m.kind)
    history = ma.Campaign(m, ma.ModifierAdaptation()).run(lambda u: {"kind": sum(u.values()) ** 2}, 3)
    page = Page(ma.report(history, tmp_path / "r.html"))
    assert {m.u[MARKUP].name, "kind", "ma.kind"} <= set(page.texts)
    assert any("</script>&amp;温度" in image for image in page.images)


def test_a_campaign_without_a_result_has_a_report_too(tmp_path):
    campaign = ma.Campaign(Toy().model())
    assert "No plant run has finished yet." in Page(ma.report(campaign, tmp_path / "r.html")).texts
    campaign.fail(campaign.ask(), "tripped")
    assert "failed: tripped" in Page(ma.report(campaign, tmp_path / "r.html")).texts


def test_a_study_from_its_table_its_store_and_its_csv(tmp_path):
    class Broken:
        def propose(self, problem, runs, state, rng):
            raise RuntimeError(MARKUP)

    cases, schemes = {f'"{MARKUP}': replace(Toy().case(), optimum=1.14)}, {MARKUP: "cay", "broken": Broken()}
    results = ma.study(cases, schemes, seeds=3, runs=3, workers=1, progress=False, store=tmp_path / "s.db")
    page = Page(ma.report(results, tmp_path / "a.html"))
    assert {MARKUP, f"RuntimeError: {MARKUP}", "6 (failed: 3)"} <= set(page.texts)
    assert f"{results['regret'].median():.4g}" in page.texts and MARKUP in page.images[0]
    assert (
        ma.report(tmp_path / "s.db", tmp_path / "b.html").read_bytes() == (tmp_path / "a.html").read_bytes()
    )

    results.to_csv(tmp_path / "s.csv", index=False)
    from_csv = Page(ma.report(pd.read_csv(tmp_path / "s.csv"), tmp_path / "c.html"))
    assert "6 (failed: 3)" in from_csv.texts and not from_csv.images
    assert "3 (failed: 3)" in Page(ma.report(results[3:], tmp_path / "d.html")).texts


def test_a_report_never_overwrites_a_store_and_explains_other_mistakes(tmp_path):
    store = tmp_path / "c.db"
    ma.Campaign(Toy().model(), store=store).close()
    before = store.read_bytes()
    for source, path, message in [
        (store, store, "would overwrite"),
        (store, tmp_path / "nowhere" / "r.html", "folder that exists"),
        (tmp_path / "missing.db", tmp_path / "r.html", "no campaign at"),
        (pd.DataFrame({"x": [1]}), tmp_path / "r.html", "A report is made from"),
    ]:
        with pytest.raises(ValueError, match=message):
            ma.report(source, path)
    assert store.read_bytes() == before and list(tmp_path.iterdir()) == [store]


@pytest.mark.parametrize(
    ("noise", "shown"), [({"g": 0.002}, "y: 0, g: 0.002"), (0.01, "1 % of each value"), (None, "not given")]
)
def test_the_noise_is_shown_in_each_of_its_forms(tmp_path, noise, shown):
    with ma.Campaign(Toy().model(), noise=noise, store=tmp_path / "c.db") as campaign:
        for source in (campaign, tmp_path / "c.db"):
            assert shown in Page(ma.report(source, tmp_path / "a.html")).texts
