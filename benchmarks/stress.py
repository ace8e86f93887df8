"""Random kills, interrupts and concurrent calls on a campaign's store. Nothing may be lost or doubled.

python benchmarks/stress.py [--faults 1000] [--seed 0]

The seed fixes the faults and their delays. The instruction that each strikes is up to the operating system (POSIX).
"""

import argparse
import faulthandler
import json
import os
import random
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyomo.environ as pyo

import pyomo_ma as ma
from pyomo_ma.campaign.storage import store
from pyomo_ma.campaign.storage.history import history_table

FAULTS_PER_STORE = 25  # a store is read whole after each fault, so it is kept short
LONGEST_DELAY = 0.06  # s: an ask and a tell or more, with their flushes
THREADS = 3
PATIENCE = 60  # s, after which a process shows where it hangs and counts as stuck


@dataclass(frozen=True)
class Counting:
    """A cheap scheme, whose state counts the trials."""

    def propose(self, problem, runs, state, rng):
        state["asked"] = state.get("asked", 0) + 1
        return ma.Proposal(problem.start + 0.1 * rng.random(1), notes={"asked": state["asked"]})


def build_model():
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 4), initialize=1)
    m.y = pyo.Var(initialize=1)
    m.law = pyo.Constraint(expr=m.y == (m.u - 2) ** 2)
    m.cost = pyo.Objective(expr=m.y)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=[m.u], outputs=[m.y])
    return m


MODEL = build_model()


def opened(path):
    return ma.Campaign(MODEL, Counting(), start={"u": 1.0}, store=path)


def step(campaign, receipts, rng):
    """Each measurement is unique, and gets a receipt once `tell` has returned."""
    trial = campaign.ask()
    value = rng.random()
    campaign.tell(trial, {"y": value})
    os.write(receipts, f"{json.dumps([trial.id, value])}\n".encode())


def kill(path, receipts, rng):
    """An alarm that nobody handles ends the process on the spot, as SIGKILL does, but it can be timed from within."""
    campaign = opened(path) if rng.random() < 0.8 else None  # the others are killed while they open the store
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, rng.uniform(1e-4, LONGEST_DELAY))
    campaign = campaign or opened(path)
    while True:
        step(campaign, receipts, rng)


def interrupt(path, receipts, rng):
    signal.signal(signal.SIGALRM, signal.default_int_handler)  # the handler of Ctrl-C
    with opened(path) as campaign:
        with suppress(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, rng.uniform(1e-4, LONGEST_DELAY))
            # Python drops an interrupt that strikes a finalizer.
            while signal.getitimer(signal.ITIMER_REAL)[0]:
                step(campaign, receipts, rng)
            time.sleep(LONGEST_DELAY)
        assert campaign.pending == store.read(path).pending
        with ThreadPoolExecutor(1) as another_thread:
            another_thread.submit(step, campaign, receipts, rng).result()
        assert campaign.history.equals(history_table(store.read(path)).frame())


def threads(path, receipts, rng):
    with opened(path) as campaign, ThreadPoolExecutor(THREADS) as pool:
        for future in [pool.submit(step, campaign, receipts, rng) for _ in range(2 * THREADS)]:
            assert future.exception() is None or "already been told" in str(future.exception())


def writers(path, receipts, rng):
    """Two of these run at once. Each drops its lock by copying the open file."""
    time.sleep(rng.uniform(0, LONGEST_DELAY))
    try:
        with opened(path) as campaign:
            for _ in range(3):
                shutil.copy(path, path.with_name(f"copy-{os.getpid()}"))
                time.sleep(rng.uniform(0, LONGEST_DELAY))
                step(campaign, receipts, rng)
    except ma.StoreError as error:
        assert "another writer" in str(error).lower() or "is busy" in str(error), error


def forked(fault, path, receipts, seed):
    if pid := os.fork():
        return pid
    try:
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        fault(path, receipts, random.Random(seed))
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        os._exit(1)


def audit(path, receipts, earlier):
    """The events, and a count of what is wrong with them."""
    ledger = store.read(path)
    events = [store.to_json(event) for event in ledger.events]
    told = [(event["trial"], event["outputs"][0]) for event in ledger.events if event["type"] == "told"]
    confirmed = [tuple(json.loads(line)) for line in receipts.read_text().splitlines()]
    asked = [event for event in ledger.events if event["type"] == "asked"]
    return events, Counter(
        lost=len(set(confirmed) - set(told)),
        doubled=len(told) - len(dict(told)) + len(asked) - len(ledger.asked),
        rewritten=events[: len(earlier)] != earlier,
        out_of_step=sum(event["notes"]["asked"] != event["trial"] for event in asked),
    )


def stress_one_store(folder, count, rng, done, wrong):
    path = folder / "plant.db"
    opened(path).close()
    events = []
    with open(folder / "receipts", "a") as receipts:
        for fault in rng.choices([kill, interrupt, threads, writers], [4, 4, 1, 1], k=count):
            processes = 2 if fault is writers else 1
            for pid in [forked(fault, path, receipts.fileno(), rng.random()) for _ in range(processes)]:
                code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
                wrong["stuck"] += code != (-signal.SIGALRM if fault is kill else 0)
            done[fault.__name__] += 1
            done["crash journals"] += Path(f"{path}-journal").exists()
            events, found = audit(path, folder / "receipts", events)
            wrong.update(found)
    done["confirmed runs"] += len((folder / "receipts").read_text().splitlines())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    opened(None).run(lambda inputs: {"y": 1.0}, 2)  # each fork then has its imports
    rng = random.Random(args.seed)
    done = Counter()
    wrong = Counter()
    for first in range(0, args.faults, FAULTS_PER_STORE):
        with tempfile.TemporaryDirectory() as folder:
            stress_one_store(Path(folder), min(FAULTS_PER_STORE, args.faults - first), rng, done, wrong)
    print("Done:", dict(done))
    print("Wrong:", {name: int(count) for name, count in wrong.items()})
    return int(any(wrong.values()))


if __name__ == "__main__":
    sys.exit(main())
