"""CPU seconds of the commands that need no model, against those of another installation.

python benchmarks/start_up.py [OTHER/bin/python]
"""

import argparse
import resource
import sqlite3
import statistics
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

DUMP = Path(__file__).parents[1] / "tests" / "data" / "released" / "1" / "command-line.sql"
PROGRAM = "import sys; from pyomo_ma.cli import main; sys.exit(main())"
COMMANDS = [["--version"], ["status", "plant.db"], ["export", "plant.db", "--csv", "runs.csv"]]
REPEATS = 3


def seconds(python, command, folder):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([python, "-c", PROGRAM, *command], cwd=folder, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("others", nargs="*", metavar="PYTHON")
    pythons = [sys.executable, *parser.parse_args().others]
    with tempfile.TemporaryDirectory() as folder:
        with closing(sqlite3.connect(Path(folder, "plant.db"))) as connection:
            connection.executescript(DUMP.read_text())
        for command in COMMANDS:
            times = [[seconds(python, command, folder) for python in pythons] for _ in range(REPEATS)]
            ours, *others = map(statistics.median, zip(*times))
            against = "".join(f", {ours / other:.2f} of {other:.2f} s" for other in others)
            print(f"{command[0]:<10} {ours:.2f} s{against}")


if __name__ == "__main__":
    main()
