"""Dual directional MA on a power kite with 40 inputs, one noisy lap per iteration (Costello et al., 2016).

python examples/kite.py [--runs 60] [--out FOLDER]
"""

import argparse
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_ma as ma
from pyomo_ma.models import kite


def main(runs=60, out=Path()):
    """Save the flight paths and the directional derivatives, and return each run's loss in %."""
    case = kite.case()
    model = case.model
    pyo.TransformationFactory("ma.directional").apply_to(
        model, **case.options, directions=2, solver_options={"mu_strategy": "adaptive"}
    )
    rng, losses = np.random.default_rng(0), []

    def fly(inputs):
        exact = kite.plant(inputs)
        losses.append(100 * (1 - exact["J"] / kite.PLANT_OPTIMUM))
        print(f"run {len(losses):2d}: {losses[-1]:4.1f} % below the best tension")
        return {name: value + case.noise[name] * rng.standard_normal() for name, value in exact.items()}

    scheme = ma.DualModifierAdaptation(step_limit=0.03, data_radius=0.06, prior=32, tolerance=3.5)
    history = ma.Campaign(model, scheme, noise=case.noise).run(fly, runs)

    paths = {
        "model optimum": history.iloc[0],
        f"run {runs}": history.iloc[-1],
        "plant optimum": kite.PLANT_OPTIMAL_INPUTS,
    }
    out.mkdir(parents=True, exist_ok=True)
    kite.plot_paths(paths).savefig(out / "kite_paths.png", dpi=150)
    ma.plots.derivatives(history).savefig(out / "kite_derivatives.png", dpi=150)
    print(f"Saved kite_paths.png and kite_derivatives.png in {out.resolve()}")
    return losses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--out", type=Path, default=Path())
    main(**vars(parser.parse_args()))
