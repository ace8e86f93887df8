"""Record what a release stores, offers and proposes, for the tests in this folder.

Run it with the released code installed, and tests/ on PYTHONPATH:

    python tests/released/record_release.py tests/data/released/NUMBER [PART...]

The files stand for those that users hold. Never make them again with later code: give a later release its own folder.
The first release knew no disturbances or times, so its folder lacks the part `moving`.
"""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import logging
import pickle
import re
import sqlite3
import sys
import tempfile
from datetime import datetime, timedelta, timezone
from pathlib import Path
from unittest import mock

import heater
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import small_process
from pyomo.dae import ContinuousSet, DerivativeVar
from toy import NAMES, Toy

import pyomo_ma as ma
from pyomo_ma import cli

TOY = Toy()
DIRECTIONAL = {"directions": 1}
# Each family's scheme, and the options of the transformation that it runs with.
FAMILIES = {
    "auto": (ma.Auto(), {}),
    "finite-difference": (ma.ModifierAdaptation(gain=0.5), DIRECTIONAL),
    "past-points": (ma.ModifierAdaptation(gradient=ma.PastPoints()), {}),
    "broyden": (ma.ModifierAdaptation(gradient=ma.Broyden()), {"formulation": "standard"}),
    "weighted-broyden": (ma.ModifierAdaptation(gradient=ma.WeightedBroyden()), {}),
    "dual": (ma.DualModifierAdaptation(), DIRECTIONAL),
    "gaussian-process": (ma.GaussianProcess(), {}),
    "model-adaptation": (ma.ModelAdaptation(), {}),
    "two-step": (ma.TwoStep(), {}),
}
# The campaigns on a plant that moves: each scheme, and the kind of its times.
MOVING = {
    "moving-dates": (ma.Auto(), datetime),
    "moving-numbers": (ma.Auto(), float),
    "moving-finite-difference": (ma.ModifierAdaptation(), datetime),
}
OUTLIER = 9  # the trial whose reading is false
FURTHER_RUNS = 3
PRESET_RUNS = 7  # the start, a probe for each of three inputs, and the steps that follow
STUDY = {
    "cases": "quadratic",
    "schemes": ["may", "cay"],
    "seeds": 2,
    "runs": 4,
    "workers": 1,
    "progress": False,
}
# What the manual and the examples import by a full path, beside `pyomo_ma.__all__`.
DOCUMENTED = {
    "pyomo_ma.cli": ["main"],
    "pyomo_ma.mpc": ["BroydenUpdates", "ControlCase", "EconomicMPC", "ODEPlant"],
    "pyomo_ma.mpc.simulation": ["plot", "simulate"],
    "pyomo_ma.numerics.steady_state": ["steady_state"],
    "pyomo_ma.plants.files": ["read_runs"],
    "pyomo_ma.plants.opcua": ["OpcUaPlant"],
    "pyomo_ma.models.evaporator": ["case"],
    "pyomo_ma.models.kite": ["case", "plot_paths"],
    "pyomo_ma.models.penicillin": ["case", "inadequate_case"],
    "pyomo_ma.models.photobioreactor": ["case"],
    "pyomo_ma.models.quadratic": ["case"],
    "pyomo_ma.models.williams_otto": ["case", "build_model"],
    "pyomo_ma.models.williams_otto_dynamic": ["case", "build_model", "build_plant"],
    "pyomo_ma.models.williams_otto_idaes": ["case"],
    "pyomo_ma.models.williams_otto_living": ["case"],
    "pyomo_ma.models.williams_otto_reactor": ["case"],
}


def advance(campaign, runs):
    """Returns the set points that were asked."""
    asked = []
    for _ in range(runs):
        trial = campaign.ask()
        campaign.tell(trial, TOY.measure(trial))
        asked.append(list(trial.inputs.values()))
    return asked


def eventful(campaign):
    """Past, told, failed, withdrawn, retold and dropped trials."""
    past = [dict(zip(NAMES, inputs)) for inputs in ([0.2, 0.3, 0.3], [0.35, 0.3, 0.1])]
    campaign.add_runs(pd.DataFrame([inputs | TOY.plant(inputs) for inputs in past]))
    advance(campaign, 5)
    campaign.fail(campaign.ask(), "the pump tripped")
    advance(campaign, 1)
    mistyped = campaign.ask()
    campaign.tell(mistyped, {"y": 11.0, "g": 0.9})
    campaign.ask()
    campaign.withdraw(mistyped, "a typing error")
    campaign.tell(mistyped, TOY.measure(mistyped))
    advance(campaign, 2)
    campaign.withdraw(1, "another grade")


def with_an_outlier(campaign):
    advance(campaign, OUTLIER - 1)
    trial = campaign.ask()
    campaign.tell(trial, TOY.measure(trial) | {"y": 0.2})
    advance(campaign, 3)


def plain(table):
    def value(cell):
        if cell != cell:
            return None
        return cell.isoformat() if isinstance(cell, datetime) else cell

    return {name: [value(cell) for cell in table[name].tolist()] for name in table}


def dump(path, target):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        names = ("application_id", "user_version")
        pragmas = [f"PRAGMA {name} = {connection.execute(f'PRAGMA {name}').fetchone()[0]};" for name in names]
        target.write_text("\n".join([*pragmas, *connection.iterdump(), ""]))


def command(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert cli.main([str(word) for word in words]) == 0
    return printed.getvalue()


def record_campaigns(folder, scratch):
    lives = {name: (*family, eventful) for name, family in FAMILIES.items()}
    lives["auto-outlier"] = (*FAMILIES["auto"], with_an_outlier)
    for name, (scheme, options, live) in lives.items():
        arguments = {"start": TOY.start, "noise": TOY.noise, "seed": 3, "store": scratch / name}
        with ma.Campaign(TOY.model(**options), scheme, **arguments) as campaign:
            live(campaign)
            pending = campaign.ask()
        dump(scratch / name, folder / f"{name}.sql")
        with ma.Campaign(TOY.model(**options), store=scratch / name) as campaign:
            seen = {
                "history": plain(campaign.history),
                "record": plain(campaign.record),
                "best": campaign.best,
            }
            seen |= {"pending": vars(pending), "further": advance(campaign, FURTHER_RUNS)}
        write(folder / f"{name}.json", seen)


def moment(kind, hour):
    """The time of a run on the heater, as a number or as a date."""
    return hour if kind is float else datetime(2026, 3, 1, tzinfo=timezone.utc) + timedelta(hours=hour)


def heated(inputs, ambient, hour):
    """The heater's measurement. It runs slowly warmer than its model."""
    noise = 0.003 * np.random.default_rng(hour).standard_normal()
    return heater.plant(inputs, ambient, offset=0.1 + 0.001 * hour + noise)


def operate(campaign, kind, hours, ambient, factor=1.0):
    """Returns the heat that was asked in each hour. The readings are `factor` times the true ones."""
    asked = []
    for hour in hours:
        trial = campaign.ask(disturbances={"ambient": ambient}, time=moment(kind, hour))
        reading = factor and factor * heated(trial.inputs, ambient, hour)["T"]
        campaign.tell(trial, {"T": reading}, noise={"T": 0.004} if hour % 5 == 0 else None)
        asked.append(trial.inputs["heat"])
    return asked


def moving(campaign, kind):
    """Disturbances and times, with imported, amended, set-aside, failed and replaced trials, and a missing value."""
    past = [{"heat": 1.5 + 0.1 * k, "ambient": 0.4, "time": moment(kind, k)} for k in range(2)]
    campaign.add_runs(pd.DataFrame([row | heated(row, 0.4, k) for k, row in enumerate(past)]))
    operate(campaign, kind, range(2, 7), 0.5)
    (late,) = operate(campaign, kind, [7], 0.5, factor=None)
    operate(campaign, kind, range(8, 12), 0.7)
    campaign.amend(8, heated({"heat": late}, 0.5, 7))
    operate(campaign, kind, [12], 0.7, factor=0.5)
    operate(campaign, kind, range(13, 16), 0.7)
    campaign.fail(campaign.ask(disturbances={"ambient": 0.7}, time=moment(kind, 16)), "a power cut")
    campaign.ask(disturbances={"ambient": 0.7}, time=moment(kind, 17))
    operate(campaign, kind, range(17, 20), 0.3)
    operate(campaign, kind, [20], 0.3, factor=None)
    return campaign.ask(disturbances={"ambient": 0.3}, time=moment(kind, 21))


def record_moving(folder, scratch):
    for name, (scheme, kind) in MOVING.items():
        arguments = {"start": {"heat": 2.0}, "noise": {"T": 0.003}, "store": scratch / name}
        with ma.Campaign(heater.heater(), scheme, **arguments) as campaign:
            pending = moving(campaign, kind)
        dump(scratch / name, folder / f"{name}.sql")
        with ma.Campaign(heater.heater(), store=scratch / name) as campaign:
            seen = {"history": plain(campaign.history), "record": plain(campaign.record)}
            seen |= {"pending": vars(pending), "further": operate(campaign, kind, range(21, 25), 0.3)}
        write(folder / f"{name}.json", seen)


def transformed_models():
    """By name, each with its start and its plant. One has a Var whose bound the transformation has moved."""
    bounded = heater.heater(transform=False)
    pyo.TransformationFactory("ma.directional").apply_to(bounded, inputs=[("heat", 1, 3)], outputs="T")
    options = {"uncertain": small_process.UNCERTAIN, "directions": 1, "active_set": ["waste_limit"]}
    process = small_process.declare(small_process.build(), **options)
    return {
        "process": (process, {"feed": 2.0, "heat": 0.5}, small_process.plant),
        "heater": (bounded, {"heat": 2.0}, lambda inputs: heater.plant(inputs, 0.7)),
    }


def record_pickles(folder, _):
    """The models hold the correction of a short campaign. Its trial and the schemes are pickled with them."""
    content = {"schemes": {name: scheme for name, (scheme, _) in FAMILIES.items()}}
    for name, (model, start, plant) in transformed_models().items():
        campaign = ma.Campaign(model, ma.ModifierAdaptation(), start=start)
        campaign.run(plant, 4)
        content |= {name: model, "trial": campaign.ask()}
    (folder / "objects.pickle").write_bytes(pickle.dumps(content, protocol=4))


def record_command_line(folder, scratch):
    from pyomo_ma.models import quadratic

    store = scratch / "command-line"
    plant = quadratic.case().plant
    trial = json.loads(command("ask", "quadratic", "--store", store, "--json"))
    for number in range(1, 5):
        if number == 3:
            command("fail", "quadratic", "--store", store, "--trial", number)
        else:
            values = [f"{name}={value}" for name, value in plant(trial["inputs"]).items()]
            command("tell", "quadratic", "--store", store, "--trial", number, *values)
        trial = json.loads(command("ask", "quadratic", "--store", store, "--json"))
    dump(store, folder / "command-line.sql")
    status = json.loads(command("status", "--store", store, "--json"))
    command("export", "--store", store, "--csv", folder / "command-line.csv")
    write(folder / "command-line.json", {"pending": trial, "status": status})


def record_study(folder, scratch):
    results = ma.study(**STUDY, store=scratch / "study")
    dump(scratch / "study", folder / "study.sql")
    write(folder / "study.json", plain(results))


def record_default_study(folder, scratch):
    ma.study(**STUDY | {"schemes": "auto"}, store=scratch / "default-study")
    dump(scratch / "default-study", folder / "default-study.sql")


def controller():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=range(9))
    m.u = pyo.Var(m.t, bounds=(0, 4), initialize=0.5)
    m.x = pyo.Var(m.t, initialize=0.5)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t])
    m.cost = pyo.Expression(m.t, rule=lambda m, t: 0.5 * m.u[t] ** 2 - m.x[t])
    gradients = ma.BroydenUpdates(every=4)
    return ma.EconomicMPC(m, time=m.t, inputs=[m.u], outputs=[m.x], cost=m.cost, gradients=gradients)


def control(mpc, state, samples):
    """Against a plant with a higher gain. Returns its last state and the moves."""
    moves = []
    for _ in range(samples):
        move = mpc.step({"x": state})
        state = 0.3 * state + 0.7 * 1.5 * move.inputs["u"]
        moves.append([move.sample, move.kind, move.inputs["u"]])
    return state, moves


def record_controller(folder, _):
    mpc = controller()
    state, before = control(mpc, 0.5, 6)  # it stops within a step of BroydenUpdates
    mpc.save(folder / "controller.json")
    write(
        folder / "controller-moves.json",
        {"before": before, "state": state, "after": control(mpc, state, 12)[1]},
    )


def arguments_of(function):
    """Each argument's name, kind and default. A default that is no plain value is only noted."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, (bool, int, float, str, type(None))) else "optional"

    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, default(p.default)] for p in parameters if p.name != "self"]


def commands_of(*words):
    """The parsers of the commands, caught on their way to reading `words`."""
    spy = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit)
    with spy as parse, contextlib.suppress(SystemExit):
        cli.main(list(words))
    return next(a.choices for a in parse.call_args.args[0]._actions if isinstance(a.choices, dict))


def flags():
    return {
        f"{name} {flag}": {"nargs": action.nargs, "required": action.required}
        for name in commands_of()
        for action in commands_of(name)[name]._actions
        for flag in action.option_strings or [action.dest]
    }


def record_surface(folder, _):
    modules = {"pyomo_ma": ma.__all__, **DOCUMENTED}
    found = {
        f"{path}:{n}": getattr(importlib.import_module(path), n) for path in modules for n in modules[path]
    }
    found |= {f"pyomo_ma:plots.{name}": getattr(ma.plots, name) for name in ma.plots.__all__}
    for path, kind in list(found.items()):
        if inspect.isclass(kind) and not issubclass(kind, Exception):
            members = inspect.getmembers(
                kind, lambda item: inspect.isfunction(item) or isinstance(item, property)
            )
            # Of a scheme, users call `propose` alone.
            public = (
                ["propose"] if hasattr(kind, "propose") else [name for name, _ in members if name[0] != "_"]
            )
            found |= {f"{path}.{name}": getattr(kind, name) for name in public}
    write(folder / "names.json", {path: arguments_of(item) for path, item in found.items()})
    write(folder / "flags.json", flags())
    write(folder / "settings.json", {"presets": presets(), "options": options()})


def preset_trials(preset):
    """The set points on two cases, or None where the case does not suit the preset."""
    from pyomo_ma.models import williams_otto_reactor

    cases = {"toy": TOY.case(), "reactor": williams_otto_reactor.case()}
    found = {}
    for name, case in cases.items():
        (row,) = ma.study(case, preset, seeds=1, runs=PRESET_RUNS, workers=1, progress=False).itertuples()
        found[name] = None if row.error else row.inputs
    return found


def write(path, content):
    """One line for each key, so that the file can be read."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def options():
    """No public name lists the transformation's options, but the refusal of a wrong one does."""
    try:
        TOY.model(unheard_of=1)
    except ValueError as error:
        return re.findall(r"\w+", str(error).partition("It has")[2])


def presets():
    try:
        ma.study("quadratic", "?")
    except ValueError as error:
        return str(error).partition("Choose from ")[2].rstrip(".").split(", ")


def record_trials(folder, _):
    write(folder / "trials.json", {name: preset_trials(name) for name in presets() if name != "auto"})


PARTS = {
    "campaigns": record_campaigns,
    "moving": record_moving,
    "command-line": record_command_line,
    "study": record_study,
    "default-study": record_default_study,
    "controller": record_controller,
    "surface": record_surface,
    "trials": record_trials,
    "pickles": record_pickles,
}


def main(folder, *parts):
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        for part in parts or PARTS:
            PARTS[part](Path(folder), Path(scratch))


if __name__ == "__main__":
    main(*sys.argv[1:])
