"""The parts of a campaign's report that say what is wrong: with the model's parameters, and with the meters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from pyomo_ma.campaign.explanation import parameter_lines, sensor_lines
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.plots.course import estimates
from pyomo_ma.reporting import page


def diagnosis_parts(ledger: Ledger, summary: Mapping[str, Any], with_stand_ins: bool) -> Iterator[str]:
    """Yield today's parameters and sensors from a campaign's summary, each with its course from ask to ask.

    If no parameter is declared, the constants that stand in for them are shown only `with_stand_ins`.
    """
    if (parameters := summary.get("parameters")) and (ledger.header["uncertain"] or with_stand_ins):
        yield page.heading("Parameters")
        if not ledger.header["uncertain"]:
            yield page.paragraph(
                "None is declared `uncertain`, so these constants of the model stand in for them."
            )
        yield page.facts(parameter_lines(parameters, ledger.units))
        if course := _course(ledger, "parameters", parameters):
            nominal = {name: row["nominal"] for name, row in parameters.items()}
            yield page.image(
                estimates(course, nominal, "the model's value", ledger.units),
                "Each parameter's estimate over time",
            )
    if sensors := summary.get("sensors"):
        yield page.heading("Sensors")
        yield page.facts(sensor_lines(sensors, ledger.units))
        if course := _course(ledger, "biases", sensors):
            yield page.image(
                estimates(course, dict.fromkeys(course, 0.0), "no bias", ledger.units),
                "Each meter's bias over time",
            )


def _course(ledger: Ledger, kind: str, names: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """Return the "mean" and "std" that the asks have recorded under `kind`, by trial, for each name that has two."""
    course = {}
    for name in names:
        rows = {
            trial: asked[kind][name] for trial, asked in ledger.asked.items() if name in asked.get(kind, ())
        }
        if len(rows) > 1:
            course[name] = pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "std"])
    return course
