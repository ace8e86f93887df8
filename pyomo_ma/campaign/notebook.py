"""Show a campaign in a notebook. Every piece of the user's text is escaped in the HTML."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape

import pandas as pd

from pyomo_ma.campaign.explanation import with_units
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.storage.table import column

LAST_RUNS = 5  # rows of the history that are shown, as many as pandas shows of a table's tail


def headline(ledger: Ledger) -> str:
    """Return one line of plain text with the campaign's objective, scheme, number of runs and pending trial."""
    header = ledger.header
    goal = f"{'minimize' if header['sense'] > 0 else 'maximize'} {ledger.labels[header['objective']].name}"
    pending = "" if ledger.pending_id is None else f", trial {ledger.pending_id} pending"
    return f"{goal} with {header['scheme']['class']}, {len(ledger.results)} runs{pending}"


def html(ledger: Ledger, history: pd.DataFrame, best: Mapping[str, float] | None) -> str:
    """Return the HTML for a campaign: its headline, its best run, its last runs and its pending trial.

    `history` and `best` are the campaign's properties of those names.
    """
    parts = [f"<p><b>Campaign</b>: {escape(headline(ledger))}</p>"]
    if best is not None:
        values = (
            f"{name} = {with_units(f'{value:.5g}', ledger.units.get(name))}" for name, value in best.items()
        )
        parts.append(f"<p>Best run: {escape(', '.join(values))}</p>")
    if len(history):
        names = history.attrs
        trial, *verdicts = [
            column(history, name).name for name in ("trial", "objective", "feasible", "status")
        ]
        shown = history[[trial, *names["inputs"], *names["disturbances"], *names["outputs"], *verdicts]]
        parts.append(shown.tail(LAST_RUNS).to_html(index=False, float_format="{:.5g}".format, na_rep=""))
    if ledger.pending:
        parts.append(f"<pre>{escape(str(ledger.pending))}</pre>")
    return "".join(parts)
