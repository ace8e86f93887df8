"""A campaign over OPC UA in which the server restarts, the client is killed and a sensor goes bad.

python benchmarks/opcua.py [--scheme NAME] [--runs N] [--seeds N]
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


@dataclass
class Outcome:
    loss: float  # the share of the optimal profit that is missed where the plant was left
    error: float  # the largest relative distance of a stored measurement from the true steady state
    asked: list[int]
    reported: list[int]
    stored: list[int]
    warnings: str


def disturbed_campaign(server: ReactorServer, folder: Path, runs: int, options: list[str]) -> Outcome:
    """The server restarts in trial 2, the client is killed in trial 4, and c_P is bad in trial 5."""
    (folder / "plant.toml").write_text(server.config())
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
                        time.sleep(20 * minute)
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
    errors = [
        abs(run[name] / value - 1)
        for run in history_table(ledger).frame().to_dict("records")
        for name, value in plant.steady_state({name: run[name] for name in reactor.BOUNDS}).items()
        if not math.isnan(run[name])  # a run may go on without the bad sensor
    ]
    return Outcome(
        loss=1 - true_profit(server.set_points) / reactor.PLANT_PROFIT,
        error=max(errors),
        asked=[event["trial"] for event in events if event["event"] == "asked"],
        reported=[event["trial"] for event in events if event["event"] == "told"],
        stored=[event["trial"] for event in ledger.events if event["type"] == "told"],
        warnings=(folder / "log").read_text(),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scheme", default="auto")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    print("seed  loss (at most 0.5 %)  runs stored  each told once  worst measurement error")
    for seed in range(args.seeds):
        with ReactorServer(seed=seed) as server, tempfile.TemporaryDirectory() as folder:
            out = disturbed_campaign(
                server, Path(folder), args.runs, ["--scheme", args.scheme, "--seed", str(seed)]
            )
        once = out.stored == out.reported == list(range(1, args.runs + 1))
        print(
            f"{seed:>4}  {100 * out.loss:>18.3f} %  {len(out.stored):>11}  {once!s:>14}  {100 * out.error:>21.3f} %"
        )


if __name__ == "__main__":
    main()
