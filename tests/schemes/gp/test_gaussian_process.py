"""The Gaussian-process scheme in campaigns."""

import math
import runpy

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  (registers the solver)
import pytest
from inside import context_of
from paths import ROOT
from toy import NAMES, Toy, true_optimum, true_outputs

import pyomo_ma as ma
from pyomo_ma.campaign.campaign import loop_of
from pyomo_ma.models import quadratic
from pyomo_ma.schemes.gp.model import CorrectedModel, Regression
from pyomo_ma.schemes.gp.search import subproblem

EXACT = {"y": 0.0, "g": 0.0}


def on_toy(noise=EXACT, options=None, start=None, **settings):
    model = Toy().model(**(options or {}))
    scheme = ma.GaussianProcess(**{"starts": 2, **settings})
    return model, ma.Campaign(model, scheme, start=start or Toy().start, noise=noise)


def on_line(*, start=0.1, target=1.0, **settings):
    """Minimise (u - target)^2 with g = u <= 2, where the plant is whatever the test tells."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.y, m.g = pyo.Expression(expr=(m.u - target) ** 2), pyo.Expression(expr=1.0 * m.u)
    m.cost, m.limit = pyo.Objective(expr=m.y), pyo.Constraint(expr=m.g <= 2)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=[m.u], outputs=[m.y, m.g])
    noise = settings.pop("noise", EXACT)
    scheme = ma.GaussianProcess(**{"acquisition": "mean", "starts": 1, **settings})
    return ma.Campaign(m, scheme, start={"u": start}, noise=noise)


def as_modelled(inputs, target=1.0):
    return {"y": (inputs["u"] - target) ** 2, "g": inputs["u"]}


def after_one_step(campaign, **changes):
    """The history's row of the second step, when the first step's measurements are shifted by `changes`."""
    campaign.run(as_modelled, 2)
    campaign.run(lambda u: {name: value + changes.get(name, 0) for name, value in as_modelled(u).items()}, 1)
    return campaign.run(as_modelled, 1).iloc[-1]


def past_runs(points):
    return pd.DataFrame([dict(zip(NAMES, u)) | true_outputs(u) for u in points])


@pytest.mark.parametrize(
    "settings",
    [
        {"acquisition": "mean"},
        {"acquisition": "lcb", "kernel": "matern52"},
        {"kernel": "matern32", "options": {"formulation": "standard"}},
        {"estimate_noise": True},
        {"use_model": False},
    ],
)
def test_finds_the_plant_optimum(settings):
    _, campaign = on_toy(**settings)
    campaign.run(Toy().plant, 20)
    assert Toy().plant(campaign.best)["y"] == pytest.approx(true_optimum()[1], abs=1e-3)


@pytest.mark.parametrize(
    ("formulation", "kernel", "use_model"),
    [
        ("output", "squared-exponential", True),
        ("standard", "matern32", True),
        ("output", "matern52", False),
        ("standard", "squared-exponential", False),
    ],
)
def test_a_plain_solve_of_the_block_gives_the_next_trial(formulation, kernel, use_model):
    toy = Toy(maximize=True)
    model = toy.model(formulation=formulation)
    scheme = ma.GaussianProcess(acquisition="mean", kernel=kernel, use_model=use_model, radius=0.2)
    campaign = ma.Campaign(model, scheme, start=toy.start, noise=toy.noise)
    campaign.run(toy.plant, 7)
    trial = campaign.ask()
    campaign.tell(trial, toy.plant(trial.inputs))
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(model))
    assert [u.value for u in model.u.values()] == pytest.approx(list(trial.inputs.values()), abs=2e-4)
    assert pyo.value(model.ma.objective) == pytest.approx(-toy.plant(trial.inputs)["y"], abs=0.02)
    if use_model:  # `extra` is only the remainder
        model.u.set_values({j: model.ma.center[name].value for j, name in enumerate(NAMES)})
        assert [pyo.value(term) for term in model.ma.extra.values()] == pytest.approx([0, 0], abs=1e-8)


@pytest.mark.parametrize("acquisition", ["mean", "lcb", "ei"])
@pytest.mark.parametrize("use_model", [True, False])
def test_the_gradients_of_the_subproblem_are_exact(acquisition, use_model):
    toy = Toy(input_units=(10, 1, 0.1))
    campaign = ma.Campaign(toy.model(), ma.GaussianProcess(starts=1), start=toy.start, noise=toy.noise)
    campaign.run(toy.plant, 6)
    problem, runs = loop_of(campaign).problem, context_of(campaign).runs
    regression, center = Regression(problem, "matern52", use_model), problem.at(runs[-1].inputs)
    model = CorrectedModel(regression, runs, regression.fit(runs, center, problem.noise, None), center)
    evaluate, u = subproblem(model, 0.2, acquisition, 3.0, 1.5), center.inputs + 0.04 * toy.input_units
    steps = 1e-5 * np.diag(toy.input_units)
    slopes = [(evaluate(problem.at(u + d))[0] - evaluate(problem.at(u - d))[0]) / 2e-5 for d in steps]
    np.testing.assert_allclose(evaluate(problem.at(u))[1] * toy.input_units, np.transpose(slopes), 1e-4, 1e-7)


def test_without_the_model_its_equations_do_not_matter():
    settings = {"use_model": False, "acquisition": "ei", "initial_points": [{"u": 0.2}]}
    histories = [on_line(target=t, **settings).run(as_modelled, 6) for t in (1.0, -0.5)]
    np.testing.assert_allclose(histories[0].u, histories[1].u, atol=1e-3)


def test_with_no_mismatch_the_radius_grows_to_the_declared_one():
    history = on_line(start=0.0, radius=0.15).run(as_modelled, 8)
    assert history.radius[2:7].tolist() == pytest.approx([0.15, 0.18, 0.216, 0.25, 0.25])
    assert history.u[2:].tolist() == pytest.approx([0.15, 0.33, 0.546, 0.796, 1.0, 1.0], abs=1e-4)


@pytest.mark.parametrize(
    ("ratio", "center", "radius"), [(0.9, 3, 0.12), (0.5, 3, 0.1), (0.1, 1, 0.08), (-2, 1, 0.08)]
)
def test_ratio_test(ratio, center, radius):
    row = after_one_step(on_line(), y=(1 - ratio) * (0.9**2 - 0.8**2))
    assert (row.last_ratio, row.center, row.radius) == pytest.approx((ratio, center, radius), abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "excess", "center", "radius"),
    [
        ({}, 0.01, 1, 0.08),
        ({"shrink_on_violation": False}, 0.01, 1, 0.1),
        ({"unrelaxable": ["limit"]}, 0.01, 1, 0.08),
        ({"unrelaxable": []}, 0.01, 3, 0.12),
        ({"noise": {"y": 0, "g": 0.01}}, 0.01, 3, 0.12),
        ({"noise": {"y": 0, "g": 0.01}}, 0.03, 1, 0.08),
        ({"noise": {"y": 0, "g": 0.01}, "noise_margin": 0}, 0.01, 1, 0.08),
    ],
)
def test_backtracking(settings, excess, center, radius):
    row = after_one_step(on_line(**settings), g=2 + excess - 0.2)
    assert (row.center, row.radius) == pytest.approx((center, radius))


def test_criticality_shrinks_the_radius_only_where_the_gradient_is_small():
    def first_radius(**settings):
        return on_line(**settings).run(as_modelled, 3).radius[2]

    assert first_radius(start=0.995, criticality=1.0) == pytest.approx(0.08)
    assert first_radius(start=0.1, criticality=1.0) == first_radius(start=0.995) == pytest.approx(0.1)


def test_an_infeasible_start_is_left_behind():
    _, campaign = on_toy(start=dict(zip(NAMES, (0.95, 0.7, 0.05))))
    history = campaign.run(Toy().plant, 18)
    assert history.status[4].startswith("infeasible")
    assert Toy().plant(campaign.best)["y"] == pytest.approx(true_optimum()[1], abs=2e-3)


def test_a_centre_that_new_bounds_shut_out_is_given_up():
    model, campaign = on_toy(acquisition="mean")
    campaign.run(Toy().plant, 10)
    model.u[2].setub(0.1)
    last = campaign.run(Toy().plant, 6).iloc[-1]
    assert (last.status, last.center > 10, last["u[2]"]) == ("optimal", True, pytest.approx(0.1))


def test_a_failed_step_is_not_repeated():
    campaign = on_line()
    campaign.run(as_modelled, 2)
    for expected in (0.2, 0.15, 0.125):
        assert campaign.ask().inputs["u"] == pytest.approx(expected)
        campaign.fail(campaign.pending)


def test_a_withdrawn_centre_is_replaced_by_the_best_run():
    campaign = on_line()
    campaign.run(as_modelled, 5)
    campaign.withdraw(4)
    assert campaign.run(as_modelled, 1).center.iloc[-1] == 5


def test_backoff_settles_the_plant_inside_its_limit():
    def excess(backoff):
        _, campaign = on_toy(Toy().noise, backoff=backoff)
        return campaign.run(Toy().plant, 12)["excess[limit]"][-3:].mean()

    assert excess(3.0) < -1e-3 < excess(0.0)


def test_more_starts_find_the_other_valley():
    def cost(u):
        return 10 * (u - 0.4) ** 3 - 0.2 * np.cos(10 * math.pi * (u - 0.4))

    def step(starts):
        campaign, u = on_line(start=0.4, radius=0.25, starts=starts), np.linspace(0.1, 0.7, 25)
        campaign.add_runs(pd.DataFrame({"u": u, "y": cost(u), "g": u}))
        return campaign.ask().inputs["u"]

    assert (step(1), step(12)) == pytest.approx((0.4, min(np.linspace(0.15, 0.65, 501), key=cost)), abs=0.002)


def test_the_initial_design_lies_in_the_trust_region_and_follows_the_model():
    history = on_toy()[1].run(Toy().plant, 5)
    assert history.kind.tolist() == ["operate", "probe", "probe", "probe", "operate"]
    np.testing.assert_allclose(history[NAMES][1:4] - history[NAMES].iloc[0], 0.05 * np.eye(3), atol=1e-12)


def test_the_design_turns_round_at_a_bound_and_after_a_failure():
    assert on_line(start=1.0).run(as_modelled, 2).u[1] == pytest.approx(0.95)
    campaign = on_line()
    campaign.run(as_modelled, 1)
    campaign.fail(campaign.ask())
    assert campaign.ask().inputs["u"] == pytest.approx(0.05)


@pytest.mark.parametrize("directions", [0, 1])
def test_the_design_keeps_to_the_declared_directions(directions):
    history = on_toy(options={"directions": directions})[1].run(Toy().plant, 4)
    assert (history.kind == "probe").sum() == directions
    assert history.status[3] == "optimal"


def test_past_data_replace_the_design():
    _, campaign = on_toy(radius=0.25)
    campaign.add_runs(past_runs([(0.3, 0.4, 0.2), *np.random.default_rng(0).uniform(0.1, 0.7, (20, 3))]))
    history = campaign.run(Toy().plant, 3)[-3:]
    assert history.status.tolist() == ["optimal"] * 3
    assert history.y.iloc[-1] == pytest.approx(true_optimum()[1], abs=1e-3)


def test_without_a_start_the_best_past_run_is_the_centre():
    campaign = ma.Campaign(Toy().model(), ma.GaussianProcess())
    campaign.add_runs(past_runs([(0.1, 0.1, 0.1), (0.3, 0.6, 0.5), (0.9, 0.7, 0.1)]))
    assert campaign.run(Toy().plant, 1).center.iloc[-1] == 2


def test_an_input_that_is_constant_in_the_past_data_is_probed():
    _, campaign = on_toy()
    campaign.add_runs(past_runs([(0.2, 0.3, 0.2), (0.4, 0.3, 0.2), (0.4, 0.3, 0.2), (0.3, 0.6, 0.2)]))
    history = campaign.run(Toy().plant, 3)[-3:]
    assert history.kind.tolist() == ["operate", "probe", "operate"]
    assert history[NAMES].iloc[1].tolist() == pytest.approx([0.3, 0.4, 0.25])


def test_initial_points_are_run_once_and_survive_a_restart(tmp_path, caplog):
    points = pd.DataFrame([(0.3, 0.4, 0.2), (0.4, 0.4, 0.2), (0.6, 0.4, 0.2), (0.3, 0.4, 0.9)], columns=NAMES)
    scheme, store = ma.GaussianProcess(initial_points=points, unrelaxable="limit"), tmp_path / "plant.db"
    with ma.Campaign(Toy().model(), scheme, start=Toy().start, store=store) as campaign:
        campaign.run(Toy().plant, 2)
    with ma.Campaign(Toy().model(), store=store) as campaign:
        history = campaign.run(Toy().plant, 3)
    np.testing.assert_allclose(history[NAMES][:4], [*points.to_numpy()[:3], (0.3, 0.4, 0.45)])
    assert history.kind[4] == "operate"
    assert "Initial point 4 is 0.7 from the nearest run" in caplog.text


def test_a_window_of_recent_runs_follows_a_plant_that_has_changed():
    campaign = on_line(
        target=0.5, window=6, acquisition="lcb", starts=3, min_radius=0.03, estimate_noise=True
    )
    assert campaign.run(lambda u: as_modelled(u, 0.3), 12).u.iloc[-1] == pytest.approx(0.3, abs=0.035)
    assert campaign.run(lambda u: as_modelled(u, 0.6), 25).u.iloc[-1] == pytest.approx(0.6, abs=0.035)


@pytest.mark.parametrize(("window_by", "optimum"), [("nearest", 0.35), ("recent", 0.25)])
def test_which_runs_the_window_keeps(window_by, optimum):
    campaign = on_line(start=0.3, target=0.5, window=5, window_by=window_by)
    near, far = np.linspace(0.2, 0.4, 5), np.array([0.0, 0.1, 0.5, 0.6, 0.7])
    for u, target in [(near, 0.35), (far, 0.25)]:
        campaign.add_runs(pd.DataFrame({"u": u} | as_modelled({"u": u}, target)))
    assert campaign.ask().inputs["u"] == pytest.approx(optimum, abs=0.005)


@pytest.mark.parametrize(("acquisition", "sigma"), [("ei", 0.0), ("mean", 1e-3)])
def test_200_runs_past_convergence(acquisition, sigma, caplog):
    rng = np.random.default_rng(0)
    campaign = on_line(target=0.5, acquisition=acquisition, noise=None if sigma else EXACT)
    history = campaign.run(lambda u: as_modelled(u, 0.3) | {"g": u["u"] + sigma * rng.standard_normal()}, 210)
    assert (history.status[2:] == "optimal").all()
    assert history.u[10:].to_numpy() == pytest.approx(0.3, abs=0.01)
    assert not caplog.records


def test_the_block_keeps_its_units():
    from pyomo.util.check_units import assert_units_consistent

    m, units = pyo.ConcreteModel(), pyo.units
    m.flow = pyo.Var(bounds=(0, 1), initialize=0.5, units=units.kg / units.s)
    m.loss = pyo.Expression(expr=(m.flow - 0.5 * units.kg / units.s) ** 2)
    m.cost = pyo.Objective(expr=m.loss)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=[m.flow], outputs=[m.loss])
    campaign = ma.Campaign(m, ma.GaussianProcess(use_model=False), noise=0.0)
    campaign.run(lambda u: {"loss": (u["flow"] - 0.3) ** 2}, 8)
    assert campaign.best["flow"] == pytest.approx(0.3, abs=0.01)
    assert_units_consistent(m.ma)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"acquisition": "pi"}, "acquisition must be"),
        ({"kernel": "rbf"}, "'squared-exponential' or"),
        ({"backoff": -1}, "backoff must be"),
        ({"radius": 0.1, "min_radius": 0.2}, "min_radius must be"),
        ({"accept_ratio": 0.9}, "accept_ratio must be"),
        ({"window": 3}, "cannot show the slopes in 3 inputs"),
        ({"initial_points": [[0.1, 0.2, 0.3]]}, "initial_points must be"),
        ({"initial_points": [{"u[0]": 0.1}]}, "Initial point 1 needs the inputs"),
        ({"initial_points": [dict.fromkeys(NAMES, 0.1) | {"u[1]": 2}]}, r"outside the bounds of u\[1\]"),
        ({"unrelaxable": ["budget"]}, "budget is not a plant limit"),
        ({"options": {"formulation": "lagrangian"}}, "needs the formulation"),
        ({"options": {"active_set": ["limit"]}}, "Leave out `active_set`"),
    ],
)
def test_bad_settings_are_refused_before_any_run(settings, message):
    with pytest.raises(ValueError, match=message):
        on_toy(**settings)


def test_the_example(tmp_path):
    example = runpy.run_path(str(ROOT / "examples" / "gp_comparisons.py"))
    table = example["main"](["--seeds", "1", "--iterations", "8", "--plot", str(tmp_path / "gp.png")])
    assert len(table) == 7
    assert quadratic.PLANT_COST < table["median"].min() < 0.25
    assert (tmp_path / "gp.png").stat().st_size
