"""What the figures show, read back from their artists."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.text import Text
from small_process import DIRECTIONAL
from toy import NAMES, Toy

import pyomo_ma as ma
from pyomo_ma.cases.catalog import prepare
from pyomo_ma.studies.simulation import simulate

ODD = r"_$x_1^{\nonsense$ <b>"


def drawn(figure):
    """Its texts. Drawing it raises if a name is taken for a formula."""
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [text.get_text() for text in figure.findobj(Text)]


def has_line(axes, x, y):
    lines = [np.array(line.get_data(), dtype=float) for line in axes.lines]
    return any(line.shape == (2, len(x)) and np.allclose(line, [x, y]) for line in lines)


def wide_case(inputs, limits):
    """Limit 7 is the first to bind, and its name and the inputs' look like formulas."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var([f"{ODD}{j}" for j in range(inputs)], bounds=(0, 1), initialize=0.1)
    m.y, m.a = pyo.Var(), pyo.Param(initialize=0.8, mutable=True)
    m.mean = pyo.Constraint(expr=m.y == sum(m.u.values()) / inputs)
    m.add_component(ODD, pyo.Objective(expr=sum((u - m.a) ** 2 for u in m.u.values())))
    m.c = pyo.Constraint([f"{ODD}{k}" for k in range(limits)])
    for k, key in enumerate(m.c.index_set()):
        m.c[key] = (k + 1) * m.y <= (k + 1) * (0.3 + 0.02 * abs(k - 7))
    options = {"inputs": m.u, "outputs": m.y, "uncertain": [(m.a, 0.5, 1)]}
    start = {u.name: 0.1 for u in m.u.values()}
    return ma.Case(
        m, lambda u: {"y": 1.2 * np.mean(list(u.values()))}, options=options, start=start, noise=0.01
    )


@pytest.fixture(scope="module")
def campaign():
    toy = Toy()
    campaign = ma.Campaign(toy.model(), ma.ModifierAdaptation(), start=toy.start)
    campaign.run(toy.plant, 8)
    campaign.fail(campaign.ask(), "tripped")
    campaign.run(toy.plant, 1)
    return campaign


def test_a_real_campaign_shows_its_measurements(campaign):
    history = campaign.history
    figure = ma.plots.convergence(campaign, optimum=1.1)
    operating, probes = history.iloc[[0, 4, 9]], history[history["kind"] == "probe"]
    assert has_line(figure.axes[0], operating["trial"], operating["y"])
    assert has_line(figure.axes[0], probes["trial"], probes["y"])
    assert has_line(figure.axes[1], operating["trial"], operating["g"])
    assert has_line(figure.axes[0], [0, 1], [1.1, 1.1])
    assert {"failed", "cost\n(measured)"} <= set(drawn(figure))


def test_a_simulated_campaign_shows_the_truth():
    case = Toy().case()
    history = simulate(case, prepare(case, "cay", noise=10), 0, 4)[1]
    axes = ma.plots.convergence(history).axes[0]
    assert has_line(axes, history["trial"], history["true_objective"])
    assert not has_line(axes, history["trial"], history["objective"])


def test_the_path_pairs_the_inputs(campaign):
    operating = campaign.history.iloc[[0, 4, 9]]
    figure = ma.plots.path(campaign.history)
    for axes, (x, y) in zip(figure.axes, [(0, 1), (0, 2), (1, 2)], strict=True):
        assert has_line(axes, operating[NAMES[x]], operating[NAMES[y]])
    assert has_line(ma.plots.path(campaign, "u[1]").axes[0], range(1, 11), campaign.history["u[1]"])


def test_a_study_shows_medians_and_percentiles():
    case = replace(Toy().case(), optimum=1.14)
    results = ma.study(case, {ODD: "auto"}, seeds=4, runs=3, noise=50, workers=1, progress=False)
    figure = ma.plots.convergence(results, band=(25, 75))
    low, median, high = np.percentile(list(results["objectives"]), [25, 50, 75], axis=0)
    assert has_line(figure.axes[0], [1, 2, 3], median) and has_line(figure.axes[0], [0, 1], [1.14, 1.14])
    corners = figure.axes[0].collections[0].get_paths()[0].vertices
    assert high[2] > low[2]
    assert sorted(set(corners[corners[:, 0] == 3, 1])) == pytest.approx([low[2], high[2]])
    assert {ODD, "plant optimum"} <= set(drawn(figure))


def test_long_labels_that_differ_in_their_middle_can_be_told_apart():
    schemes = {f"{'left ' * 10}gain={gain}{' right' * 10}": "cay" for gain in (1, 2)}
    results = ma.study(Toy().case(), schemes, seeds=1, runs=1, workers=1, progress=False)
    assert set(schemes) <= {" ".join(text.split()) for text in drawn(ma.plots.convergence(results))}


def test_forty_limits_and_twelve_inputs_stay_readable_and_their_names_stay_text():
    case = wide_case(12, 40)
    history = simulate(case, prepare(case, "cay"), 0, 5)[1]
    figure = ma.plots.convergence(history)
    assert len(figure.axes) == 2 and len(figure.axes[1].lines) == 40 + 1
    assert figure.axes[1].get_legend().get_texts()[0].get_text().endswith("7']")
    assert any("nonsense" in text for text in drawn(figure))
    assert set(history.attrs["inputs"]) <= set(drawn(ma.plots.path(history)))
    for count in (1, 2):
        drawn(ma.plots.path(history, history.attrs["inputs"][:count]))
    results = ma.study({ODD: case, "toy": Toy().case()}, "cay", seeds=1, runs=2, workers=1, progress=False)
    assert any(text.startswith("largest of 40 limits") for text in drawn(ma.plots.convergence(results)))


def test_the_spectrum_and_the_directions_are_the_blocks():
    model = Toy().model(directions=1)
    found = model.ma.spectrum()
    assert ma.plots.spectrum(model).axes[0].lines[0].get_ydata()[0] == found["eigenvalue"][0]
    (axes,) = ma.plots.directions(model, 1).axes
    assert [bar.get_width() for bar in axes.patches] == found.loc[0, NAMES].tolist()
    assert {"a", "b"} <= set(drawn(ma.plots.directions(model.ma.parameter_spectrum())))
    case = wide_case(2, 1)
    DIRECTIONAL.apply_to(case.model, **case.options)
    assert set(case.start) <= set(drawn(ma.plots.directions(case.model)))
    assert "100 %" in drawn(ma.plots.spectrum(case.model))


def test_runs_keep_their_numbers_in_a_part_of_the_history(campaign):
    part = campaign.history.iloc[[4, 5, 9]]
    assert has_line(ma.plots.convergence(part).axes[0], [5, 10], part["y"].iloc[[0, 2]])
    assert has_line(ma.plots.path(part, "u[1]").axes[0], [5, 6, 10], part["u[1]"])
    case = wide_case(12, 1)
    history = simulate(case, prepare(case, "cay"), 0, 4)[1]
    (image,) = ma.plots.path(history.iloc[[1, 3]]).axes[0].images
    assert image.get_extent()[:2] == [1.5, 4.5] and image.get_array().mask[0].tolist() == [False, True, False]


def test_a_zero_eigenvalue_is_marked_and_its_arbitrary_direction_left_out():
    found = Toy().model().ma.spectrum()
    found.iloc[1:, :3] = 0.0
    assert "zero" in drawn(ma.plots.spectrum(found))
    assert [len(ma.plots.directions(found, count).axes) for count in (None, 2)] == [1, 2]


def test_a_wide_first_interval_does_not_flatten_the_derivatives():
    widths = np.array([1000.0, 1, 1, 1, 1])
    parts = {"derivative": 3.0, "derivative_low": 3 - widths, "derivative_high": 3 + widths}
    columns = {f"{name}[{j}]": values for j in range(13) for name, values in parts.items()}
    figure = ma.plots.derivatives(pd.DataFrame({"center": range(1, 6), **columns}))
    low, high = figure.axes[0].get_ylim()
    assert -10 < low < 0 and 4 < high < 10
    assert "first 12 of 13" in figure.get_suptitle()


def test_a_campaign_without_runs_gives_empty_figures():
    campaign = ma.Campaign(Toy().model())
    assert "plant run" in drawn(ma.plots.convergence(campaign))
    assert "u[0]" in drawn(ma.plots.path(campaign))


def test_what_cannot_be_drawn_is_refused(campaign):
    results = ma.study(Toy().case(), "cay", seeds=1, runs=2, workers=1, progress=False)
    for call, message in [
        (lambda: ma.plots.convergence(results.explode(["kinds", "objectives"])), "as `study` returned it"),
        (lambda: ma.plots.path(results), "not a study"),
        (lambda: ma.plots.spectrum(campaign), "Give a transformed model"),
        (lambda: ma.plots.convergence(pd.DataFrame({"x": [1]})), "attrs"),
        (lambda: ma.plots.convergence(campaign, band=(90, 10)), "percentiles"),
        (lambda: ma.plots.path(campaign, ["v"]), "must name some of"),
        (lambda: ma.plots.spectrum(campaign.history), "spectrum"),
        (lambda: ma.plots.spectrum(Toy().untransformed()), "not been transformed"),
        (lambda: ma.plots.directions(Toy().model(), 0), "count"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
