"""Time and memory on a pyomo.dae model with 12 inputs, at about 7,000 and 70,000 variables.

Run it with `python benchmarks/scale.py`. Each size runs in a process of its own, on one thread. Times are CPU
seconds, those of the solver's program included. The memory is the peak above that of the imports.
"""

from __future__ import annotations

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import time

import pyomo.environ as pyo

import pyomo_ma as ma
from pyomo_ma.models import photobioreactor
from pyomo_ma.problem.status import Status

MOST_GROWTH = 15


def cpu() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(elements_per_stage: int, iterations: int) -> dict[str, float]:
    imports = peak_megabytes()
    m = photobioreactor.build_model(elements_per_stage=elements_per_stage)
    variables = sum(1 for _ in m.component_data_objects(pyo.Var))

    began = cpu()
    outputs = [m.X_end, m.N_end, m.P_end]
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=[m.I, m.F_N], outputs=outputs)
    campaign = ma.Campaign(m, ma.ModifierAdaptation())
    set_up = cpu() - began

    def one_run() -> float:
        """Ask and tell, without the plant's own time."""
        began = cpu()
        trial = campaign.ask()
        asking = cpu() - began
        measured = photobioreactor.plant(trial.inputs)
        began = cpu()
        campaign.tell(trial, measured)
        return asking + cpu() - began

    one_run()
    times = [sum(one_run() for _ in range(13)) for _ in range(iterations)]  # 12 probes, and the step
    history = campaign.history
    assert list(history["kind"][1:]) == (["probe"] * 12 + ["operate"]) * iterations
    assert Status.SOLVE_FAILED not in set(history["status"])
    return {
        "variables": variables,
        "set-up, s": set_up,
        "iteration, s": statistics.mean(times),
        "peak memory, MB": peak_megabytes() - imports,
    }


def plain_solve(elements_per_stage: int) -> float:
    m = photobioreactor.build_model(elements_per_stage=elements_per_stage)
    began = cpu()
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    return cpu() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--elements", type=int, default=49, help="per stage, for the smaller model")
    parser.add_argument("--iterations", type=int, default=4)
    parser.add_argument("--one", action="store_true", help="measure that one size, and print it as JSON")
    args = parser.parse_args()
    if args.one:
        print(json.dumps(measure(args.elements, args.iterations)))
        return

    os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
    command = [sys.executable, __file__, "--one", f"--iterations={args.iterations}"]
    small, large = (
        json.loads(subprocess.check_output([*command, f"--elements={n}"]))
        for n in (args.elements, 10 * args.elements)
    )
    print(f"{'':18}{'small':>10}{'large':>10}{'growth':>8}  target")
    for name in small:
        target = "" if name == "variables" else f"at most {MOST_GROWTH}"
        print(f"{name:18}{small[name]:10.5g}{large[name]:10.5g}{large[name] / small[name]:8.1f}  {target}")
    plain = plain_solve(args.elements)
    print(f"A plain Pyomo solve of the small model takes {plain:.3g} s.")
    print(f"One iteration costs {small['iteration, s'] / plain:.2f} of that. Target: less than 1.")


if __name__ == "__main__":
    main()
