"""A campaign over OPC UA in which the server restarts, the client is killed and a sensor goes bad.

python benchmarks/opcua.py [--scheme NAME] [--runs N] [--seeds N] [--no-wait]
"""

from __future__ import annotations

import argparse
import json
import logging
import math
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from pyomo_ma.campaign.storage.history import history_table

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
sys.path.insert(0, str(EXAMPLES))

from opcua_campaign import true_profit  # noqa: E402
from opcua_server import ReactorServer  # noqa: E402

from pyomo_ma.campaign.storage import store  # noqa: E402
from pyomo_ma.models import williams_otto_dynamic as reactor  # noqa: E402

MINUTE = (
    0.05  # seconds for each of the plant's: an ask then takes a few of its minutes, and not a settling time
)


@dataclass
class Outcome:
    loss: float  # the share of the optimal profit that is missed where the plant was left
    error: float  # the largest relative distance of a stored measurement from the true steady state
    minutes: float  # of the plant, from the first result to the last
    asked: list[int]
    reported: list[int]
    stored: list[int]
    warnings: str


def disturbed_campaign(
    server: ReactorServer, folder: Path, runs: int, options: list[str], waits: bool = True
) -> Outcome:
    """The server restarts in trial 2, the client is killed in trial 4, and c_P is bad in trial 5."""
    (folder / "plant.toml").write_text(server.config(waits))
    command = [sys.executable, "-c", "import sys; from pyomo_ma.cli import main; sys.exit(main())", "operate"]
    command += [f"{EXAMPLES / 'opcua_campaign.py'}:case", "--store", "plant.db", "--config", "plant.toml"]
    command += ["--write", "--json", "--until", str(runs), *options]
    events, minute = [], server.minute
    with open(folder / "log", "w") as log:
        for first in (True, False):
            with subprocess.Popen(
                command, cwd=folder, stdout=subprocess.PIPE, stderr=log, text=True
            ) as client:
                for line in client.stdout:
                    events.append(event := json.loads(line))
                    trial = event["trial"] if event["event"] == "asked" else None
                    if trial in (2, 4, 5):
                        time.sleep((20 if waits else 5) * minute)  # into the trial
                    if trial == 2:
                        server.stop()
                        time.sleep(60 * minute)
                        server.start()
                    elif trial == 4 and first:
                        client.kill()
                    elif trial == 5:
                        server.faults["c_P"] = "bad"
                        time.sleep(100 * minute)
                        server.faults.clear()
            if (client.returncode == 0) == first:
                raise RuntimeError(
                    f"The client ended with {client.returncode}: {(folder / 'log').read_text()}"
                )

    ledger, plant = store.read(folder / "plant.db"), reactor.build_plant()
    history = history_table(ledger).frame()
    errors = [
        abs(run[name] / value - 1)
        for run in history.to_dict("records")
        for name, value in plant.steady_state({name: run[name] for name in reactor.BOUNDS}).items()
        if not math.isnan(run[name])  # a run may go on without the bad sensor
    ]
    told = [event["trial"] for event in ledger.events if event["type"] == "told"]
    return Outcome(
        loss=1 - true_profit(server.set_points) / reactor.PLANT_PROFIT,
        error=max(errors),
        minutes=(history["time"].max() - history["time"].min()).total_seconds() / minute,
        asked=[event["trial"] for event in events if event["event"] == "asked"],
        reported=[event["trial"] for event in events if event["event"] == "told"],
        stored=[trial for trial in told if trial in ledger.asked],  # the others are past runs
        warnings=(folder / "log").read_text(),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scheme", default="auto")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-wait", action="store_true", help="learn from the trend, by [timing] settling")
    args = parser.parse_args()
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    print("seed  loss (at most 0.5 %)  runs stored  each told once  worst measurement error  plant minutes")
    for seed in range(args.seeds):
        options = ["--scheme", args.scheme, "--seed", str(seed)]
        with ReactorServer(minute=MINUTE, seed=seed) as server, tempfile.TemporaryDirectory() as folder:
            out = disturbed_campaign(server, Path(folder), args.runs, options, waits=not args.no_wait)
        once = out.stored == out.reported and len(set(out.stored)) == args.runs
        print(
            f"{seed:>4}  {100 * out.loss:>18.3f} %  {len(out.stored):>11}  {once!s:>14}  "
            f"{100 * out.error:>21.3f} %  {out.minutes:>13.0f}"
        )


if __name__ == "__main__":
    main()
