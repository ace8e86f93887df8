"""The default scheme on the flowsheet: time per ask, a change in the plant, wild measurements, unknown noise."""

import logging
import time

import numpy as np
import pyomo.environ as pyo

import pyomo_ma as ma
from pyomo_ma.models import williams_otto as flowsheet

INPUTS, OUTPUTS, SEEDS = list(flowsheet.BOUNDS), ["F_P", "F_D"], 5


def new(seed, beta=0.1, noise=flowsheet.NOISE):
    """A campaign, the model behind its plant, the plant, and the plant's true ROI."""
    case, truth = flowsheet.case(), flowsheet.build_plant()
    truth.beta = beta
    pyo.TransformationFactory("ma.directional").apply_to(case.model, **case.options)
    plant = ma.ModelPlant(truth, INPUTS, OUTPUTS, noise=flowsheet.NOISE, seed=seed)
    exact = ma.ModelPlant(truth, INPUTS, ["ROI"])

    def roi(history):
        return np.array([exact(inputs)["ROI"] for inputs in history[INPUTS].to_dict("records")])

    return ma.Campaign(case.model, noise=noise, seed=seed), truth, plant, roi


def long_campaign():
    campaign, _, plant, roi = new(0)
    times = []
    for _ in range(1000):
        start = time.process_time()
        trial = campaign.ask()
        times.append(1000 * (time.process_time() - start))
        campaign.tell(trial, plant(trial.inputs))
    for first, last in [(1, 40), (75, 125), (950, 1000)]:
        print(
            f"CPU per ask, runs {first} to {last}: median {np.median(times[first:last]):.0f} ms, "
            f"most {max(times[first:last]):.0f} ms"
        )
    history = campaign.history[500:]
    moved = (history[INPUTS].diff()[1:] != 0).any(axis=1).mean()
    print(
        f"Runs 501 to 1000: the set points moved in {moved:.0%}; "
        f"mean ROI {roi(history).mean():.2f} of {flowsheet.PLANT_ROI}"
    )


def step_change(beta):
    needed, losses = [], []
    for seed in range(SEEDS):
        campaign, truth, plant, roi = new(seed)
        campaign.run(plant, 25)
        truth.beta = beta
        after = roi(campaign.run(plant, 25)[25:])
        pyo.SolverFactory("pounce").solve(solved := truth.clone())
        losses.append(pyo.value(solved.ROI) - after[-10:].mean())
        needed.append(
            2 + max(np.flatnonzero(np.abs(pyo.value(solved.ROI) - after) > 8.6).tolist(), default=-1)
        )
    print(
        f"beta from 0.1 to {beta} after 25 runs: within 8.6 of the new optimal ROI from run {needed}, "
        f"final loss {np.round(losses, 1)}"
    )


def wild_measurement():
    for at in (1, 2, 3, 4, 5, 20):
        worst, final = [], []
        for seed, (name, factor) in enumerate(
            [("F_P", 0), ("F_P", 0.9), ("F_P", 1.1), ("F_P", 10), ("F_D", 2)]
        ):
            campaign, _, plant, roi = new(seed)
            campaign.run(plant, at - 1)
            trial = campaign.ask()
            measured = plant(trial.inputs)
            campaign.tell(trial, measured | {name: factor * measured[name]})
            after = roi(campaign.run(plant, 20)[at:])
            worst.append(after.min())
            final.append(after[-5:].mean())
        print(
            f"Run {at} reads F_P x 0, 0.9, 1.1, 10 or F_D x 2: lowest ROI after {np.round(worst)}, "
            f"20 runs on {np.round(final, 1)}"
        )


def unknown_noise():
    final = []
    for seed in range(SEEDS):
        campaign, _, plant, roi = new(seed, noise=None)
        final.append(roi(campaign.run(plant, 40)[-10:]).mean())
    print(f"Noise not given: mean ROI of runs 31 to 40 {np.round(final, 1)}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    wild_measurement()
    step_change(0.12)
    step_change(0.07)
    unknown_noise()
    long_campaign()
