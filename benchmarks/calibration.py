"""Whether the parameters, the unmeasured quantities and the meters' biases are estimated truly.

python benchmarks/calibration.py [parameters] [unmeasured] [meters] [--plants N] [--first K]

parameters  The process units with their parameters declared, after 15 runs.
unmeasured  The same, with one limited output not measured, after 30 runs.
meters      A network of five meters and three balances, in which each meter in turn reads 4 % high or low.

The process units are run as they are, and also without the effects that their models lack.
"""

import argparse
import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from process_units import FAMILIES, Parameter
from unit_campaigns import build_model, draw_plant, uncertain_parameters

import pyomo_ma as ma
from pyomo_ma.campaign.explanation import INTERVAL

CALIBRATION_RUNS = 15
CAMPAIGN_RUNS = 30
# In each of these families, a declared parameter moves both this limited output and another.
UNMEASURED = {"HotReactor": "T", "Boiler": "CO", "Exchangers": "first", "FuelCell": "heat", "Column": "top"}

METERS = ("mixed", "product", "heavy", "recycle", "purge")
START = {"feed": 14, "heat": 8, "share": 0.5}
METER_RUNS = 20
METER_NOISE = 0.003
BIAS = 0.04
DEMAND = 6.0


def plants(families, numbers):
    """Yield (kind of mismatch, seed, plant) for each family with and without the effects that its model lacks."""
    for family in families:
        modelled = {name: p if p.nominal else Parameter(0, 0, 0) for name, p in family.parameters.items()}
        kinds = {"parameters alone": replace(family, parameters=modelled), "structure too": family}
        for kind, variant in kinds.items():
            for number in numbers:
                yield kind, number, draw_plant(variant, number)


def campaign_on(plant, outputs, runs, seed):
    """Return a campaign with declared parameters, after so many runs in which these outputs were measured."""
    family, model, rng = plant.family, build_model(plant), np.random.default_rng(seed)
    pyo.TransformationFactory("ma.directional").apply_to(
        model, inputs=list(family.bounds), outputs=outputs, uncertain=uncertain_parameters(family, model)
    )

    def measure(u):
        y = family.simulate(u, plant.truth)
        return {name: y[name] + family.noise[name] * rng.standard_normal() for name in outputs}

    campaign = ma.Campaign(model, start=plant.start, noise={name: family.noise[name] for name in outputs})
    campaign.run(measure, runs)
    return campaign


def parameters(numbers):
    """Print how often the 90 % intervals hold the true parameters, and the errors as shares of the model's."""
    rows = []
    for kind, seed, plant in plants(FAMILIES, numbers):
        table = campaign_on(plant, list(plant.family.noise), CALIBRATION_RUNS, seed).parameters()
        for name, row in table.iterrows():
            true = plant.truth[name.removeprefix("p[").removesuffix("]")]
            error = abs(row["estimate"] - true)
            rows.append((kind, error <= INTERVAL * row["std"], error / abs(row["nominal"] - true)))
    table = pd.DataFrame(rows, columns=["mismatch", "holds", "error"]).groupby("mismatch")
    print(table.agg(count=("holds", "size"), holds=("holds", "mean"), error=("error", "median")).round(3))
    print("Targets for parameters alone: the intervals hold at least 0.8, and the error is at most 0.25.\n")


def unmeasured(numbers):
    """Print how often the interval of an unmeasured output holds, and how well its limit is kept and used."""
    rows = []
    for kind, seed, plant in plants([family for family in FAMILIES if family.name in UNMEASURED], numbers):
        family, hidden = plant.family, UNMEASURED[plant.family.name]
        campaign = campaign_on(plant, [name for name in family.noise if name != hidden], CAMPAIGN_RUNS, seed)
        trials = campaign.history[list(family.bounds)].to_dict("records")
        excess = max(family.limits[hidden].excess(family.simulate(u, plant.truth)[hidden]) for u in trials)
        cost = family.assess(trials[-1], plant.truth)[0]
        gap = max(cost - plant.optimal_cost, 0) / (plant.start_cost - plant.optimal_cost)
        mean, deviation = campaign.predict(trials[-1], also=hidden).loc[hidden]
        holds = abs(mean - family.simulate(trials[-1], plant.truth)[hidden]) <= INTERVAL * deviation
        rows.append((kind, family.name, holds, excess > 0.05, gap))
    table = pd.DataFrame(rows, columns=["mismatch", "family", "holds", "over by 5 %", "gap"])
    summary = {"family": "size", "holds": "mean", "over by 5 %": "sum", "gap": "median"}
    print(table.groupby("mismatch").agg(summary).rename(columns={"family": "count"}).round(3), "\n")


def network(volatility=2.5):
    """Return a flash with a recycle. Every meter enters the balances in its own way, so each can be named."""
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(bounds=(5, 20), initialize=10)
    m.heat = pyo.Var(bounds=(1, 10), initialize=4)
    m.share = pyo.Var(bounds=(0.3, 0.7), initialize=0.5)
    for name in METERS:
        m.add_component(name, pyo.Var(initialize=4))
    m.balance = pyo.ConstraintList()
    m.balance.add(m.mixed == m.feed + m.recycle)
    m.balance.add(m.mixed == m.product + m.heavy)
    m.balance.add(m.heavy == m.recycle + m.purge)
    m.flash = pyo.Constraint(expr=m.product == 0.7 * m.mixed * (1 - pyo.exp(-volatility * m.heat / m.mixed)))
    m.split = pyo.Constraint(expr=m.recycle == 0.9 * m.share * m.heavy)
    m.demand = pyo.Constraint(expr=m.product >= DEMAND)
    m.cost = pyo.Objective(expr=3 * m.feed + 2 * m.heat + 0.2 * m.heat**2 + 0.2 * m.recycle**2 - m.purge)
    return m


def meters(numbers):
    """Print how often the biased meter alone is named, and how far the true product is from the demand."""
    rows = []
    for seed in numbers:
        for biased, onset in [(None, 0), *((name, onset) for name in METERS for onset in (0, 10))]:
            model, rng = network(), np.random.default_rng(seed)
            pyo.TransformationFactory("ma.directional").apply_to(
                model, inputs=list(START), outputs=METERS, balances=model.balance
            )
            plant = ma.ModelPlant(network(rng.uniform(2, 3)), outputs=METERS)
            campaign = ma.Campaign(model, start=START, noise=METER_NOISE)
            for run in range(METER_RUNS):
                trial = campaign.ask()
                y = {name: v * rng.normal(1, METER_NOISE) for name, v in plant(trial.inputs).items()}
                if biased and run >= onset:
                    y[biased] *= 1 + BIAS * (-1) ** seed
                campaign.tell(trial, y)
            table = campaign.sensors()
            is_right = table.index[table["suspect"]].tolist() == [biased] * bool(biased)
            miss = 100 * abs(plant(campaign.recommend())["product"] / DEMAND - 1)
            changed = campaign.history["set_aside"].sum() > 1
            rows.append((f"from run {onset + 1}" if biased else "none", is_right, miss, changed))
    table = pd.DataFrame(rows, columns=["bias", "named rightly", "worst miss, %", "taken for a change"])
    summary = {"bias": "size", "named rightly": "sum", "worst miss, %": "max", "taken for a change": "sum"}
    print(table.groupby("bias").agg(summary).rename(columns={"bias": "count"}).round(2))
    print("Targets: all are named rightly, none is taken for a change, and the demand is met within 1 %.\n")


PARTS = {part.__name__: part for part in (parameters, unmeasured, meters)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--plants", type=int, default=6, help="of each family")
    parser.add_argument("--first", type=int, default=100, help="the estimate was developed on lower numbers")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    logging.disable(logging.WARNING)
    for name in args.parts or PARTS:
        PARTS[name](range(args.first, args.first + args.plants))


if __name__ == "__main__":
    main()
