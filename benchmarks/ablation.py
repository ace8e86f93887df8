"""What each kernel part and each rule of the default scheme is worth: it is turned off, on generated plants.

python benchmarks/ablation.py [NAME...] [--still N] [--moving N]

Each figure is the geometric mean over the plants, as a ratio to the whole scheme on the same plants and noise.
"""

import argparse
import logging
import math

import generated
import numpy as np
from variants import Variant, Wrapped

import pyomo_ma as ma

WHOLE = "the whole scheme"
IMPLIED = "implied parameters"  # the campaign adds these, so no patch of the scheme removes them
OFF = 1e-9  # an amplitude that no evidence can raise to any effect
ON_ANY_PLANT = {
    **{
        part: {part: OFF} for part in ("gain", "slope", "shift", "parameters", "additive", "smooth", "detail")
    },
    "single slopes": {"SINGLE_SLOPE": OFF},
    "shared parameters": {"SHARED_PARAMETERS": OFF},
    IMPLIED: {},
    "pooling": {"POOLING": 0.0},
    "errors that multiply": {"ALIKE": math.inf},
    "back-off": {"BACK_OFF": OFF},
    "soft return": {"RETURN_TOLERANCE": 0.0},
    "experiments": {"schemes.auto.scheme.experiment": lambda *arguments: None},
    "doubt": {"DOUBT": 0.0},
}
ON_MOVING_PLANTS = {
    **{part: {part: OFF} for part in ("drift", "slope_drift", "walk")},
    "shared drift": {"SHARED_DRIFT": OFF},
    "all ageing": dict.fromkeys(("drift", "slope_drift", "walk", "SHARED_DRIFT"), OFF),
    **{name: ON_ANY_PLANT[name] for name in ("back-off", "experiments")},
}


def compare(plants, variants, is_told_noise, score, violations):
    schemes = {name: Variant(is_told_noise, patches) for name, patches in {WHOLE: {}, **variants}.items()}
    if IMPLIED in schemes:
        schemes[IMPLIED] = Wrapped(schemes[IMPLIED])
    tables = dict(list(ma.study(plants, schemes, seeds=1).groupby("scheme", sort=False)))
    for name, table in tables.items():
        changes = np.log(score(table)) - np.log(score(tables[WHOLE]))
        error = changes.std(ddof=1) / math.sqrt(len(changes))
        print(
            f"{name:22} {math.exp(changes.mean()):5.2f} +- {error:.2f}   {violations} {table[violations].mean():.3g}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="parts or rules; by default all")
    parser.add_argument("--still", type=int, default=12, help="plants; the noise is not given")
    parser.add_argument("--moving", type=int, default=4, help="plants")
    args = parser.parse_args()
    logging.disable(logging.WARNING)

    def chosen(variants):
        return {name: patches for name, patches in variants.items() if name in (args.names or variants)}

    if args.still:
        print("Still plants: regret")
        plants = {str(k): generated.hard(k) for k in range(args.still)}
        compare(plants, chosen(ON_ANY_PLANT), False, lambda table: table["regret"].to_numpy(), "violations")
    if args.moving:
        print("Moving plants: mean gap after run 20")
        plants = {str(k): generated.moving(k) for k in range(args.moving)}
        compare(
            plants,
            chosen(ON_MOVING_PLANTS),
            True,
            lambda table: [np.mean(g[20:]) for g in table["gaps"]],
            "over",
        )


if __name__ == "__main__":
    main()
