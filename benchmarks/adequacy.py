"""Model adequacy: measured figures beside their targets.

    python benchmarks/adequacy.py [hessian] [inadequate] [nominal] [kite] [two-step]

With no argument all parts run, in about ten minutes of CPU.
"""

import argparse

import numpy as np
import pyomo.environ as pyo

import pyomo_ma as ma
from pyomo_ma.models import penicillin
from pyomo_ma.problem.start import new_problem

BAND = 0.005  # the target: settle this close to the plant's best yield, within 75 runs


def campaigns(case, schemes, **options):
    """Each scheme's rows of a study, as soon as they are there."""
    for scheme in schemes:
        rows = ma.study(case, [scheme], **{"seeds": 1, "noise": 0, "workers": 1, "progress": False} | options)
        if errors := [error for error in rows["error"] if error]:
            raise RuntimeError(errors[0])
        yield scheme, rows


def operating(row):
    return np.array(row["objectives"])[np.array(row["kinds"]) == "operate"]


def hessian():
    print(
        "Reduced Hessian -d2P/dS_0^2 at the plant's optimum: by integration, on the moving and the fixed grid"
    )
    at = penicillin.PLANT_OPTIMAL_INPUTS
    for name, parameters in [("nominal", penicillin.MODEL), ("inadequate", penicillin.INADEQUATE_MODEL)]:
        yields = [
            penicillin.plant(at | {"S_0": at["S_0"] + h}, parameters)["P_sample[192]"]
            for h in (-0.01, 0, 0.01)
        ]
        figures = [-np.diff(yields, 2)[0] / 0.01**2]
        for grid in (None, penicillin.FIXED_GRID):
            m = penicillin.build_model(parameters, at=at, grid=grid)
            pyo.TransformationFactory("ma.directional").apply_to(m, inputs=[m.F, m.S_0])
            problem, u = new_problem(m, at), np.array(list(at.values()))
            figures.append(problem.hessian(problem.anchor, problem.no_modifiers(u), np.ones(1))[1, 1])
        print(f"  {name:11}", *(f"{figure:+.4f}" for figure in figures), flush=True)


def batch(case, schemes):
    print(
        f"{case}, 75 runs, no noise. Target for the repairs: within {BAND:.1%} of {penicillin.PLANT_OPTIMUM:.4f}"
    )
    for scheme, rows in campaigns(case, schemes, runs=75):
        row = rows.iloc[0]
        outside = np.flatnonzero(~(np.array(row["objectives"]) >= (1 - BAND) * penicillin.PLANT_OPTIMUM))
        settled = f"within from run {outside[-1] + 2}" if outside[-1] < 75 - 10 else "does not settle"
        last = operating(row)[-6:]
        print(
            f"  {scheme:11} {settled:19} last six iterates {last.min():.4f} to {last.max():.4f}, 90 % at run "
            f"{row['runs_to_90']:.0f}, regret {row['regret']:.1f}, {row['violations']:.0f} violations, "
            f"{row['cpu_seconds']:.0f} s of CPU",
            flush=True,
        )


def kite():
    print("kite, all 10 free directions, no noise, 221 runs: loss of the optimal tension")
    from pyomo_ma.models.kite import PLANT_OPTIMUM

    for radius in (0.03, 0.15):
        for scheme, rows in campaigns(
            "kite", ["may", "may-convex"], runs=221, settings=[{"trust_region": radius}]
        ):
            row = rows.iloc[0]
            loss = 100 * (1 - operating(row) / PLANT_OPTIMUM)
            print(
                f"  radius {radius:<4} {scheme:11} last five iterates {np.nanmin(loss[-5:]):.2f} to "
                f"{np.nanmax(loss[-5:]):.2f} %, {np.isnan(row['objectives']).sum()} failed runs, "
                f"{row['violations']:.0f} violations",
                flush=True,
            )


def two_step():
    from pyomo_ma.models.williams_otto import PLANT_ROI

    print(f"williams-otto, 40 runs, medians. The plant's best ROI is {PLANT_ROI:.1f}")
    for noise, seeds in [(0, 1), (1, 10)]:
        schemes = ["two-step", ("two-step", {"window": 5}), "may"]
        for scheme, rows in campaigns("williams-otto", schemes, runs=40, noise=noise, seeds=seeds):
            roi = np.median([operating(row)[-1] for _, row in rows.iterrows()])
            medians = rows[["runs_to_90", "regret", "violations", "final_gap"]].median()
            figures = ", ".join(f"{name} {value:.3g}" for name, value in medians.items())
            print(f"  noise {noise} {scheme!s:28} last ROI {roi:.1f}, {figures}", flush=True)


PARTS = {
    "hessian": hessian,
    "inadequate": lambda: batch("penicillin-inadequate", ["ema-pf-ps", "may-convex", "may"]),
    "nominal": lambda: batch("penicillin", ["ema-pf-ps", "may"]),
    "kite": kite,
    "two-step": two_step,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part")
    names = parser.parse_args().parts or PARTS
    if unknown := set(names) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    for name in names:
        PARTS[name]()
