"""A trial: the set points that a campaign asks for."""

from __future__ import annotations

from dataclasses import dataclass
from html import escape
from typing import Any

from pyomo_ma.campaign.explanation import Explanation


class _Explained:
    """Keeps the explanation out of a trial's fields, so that `vars` and `asdict` give what JSON can hold."""

    __slots__ = ("_explanation",)

    @property
    def explanation(self) -> Explanation:
        """Why the trial is what it is. Print it for a few plain lines."""
        return getattr(self, "_explanation", Explanation())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_explanation": self.explanation}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class Trial(_Explained):
    """Set points to run. Its `explanation` says why, and `print(trial)` shows that in a few plain lines.

    Attributes:
        id: Its number, from 1.
        kind: "operate", or "probe" for a run that serves to measure a gradient.
        inputs: `{input name: value}`.
    """

    id: int
    kind: str
    inputs: dict[str, float]

    def __str__(self) -> str:
        return f"Trial {self.id} ({self.kind}):\n{self.explanation}" if self.explanation.lines else repr(self)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"


def explained(trial: Trial, explanation: Explanation) -> Trial:
    """Attach the explanation to a trial that has just been made, and return that trial."""
    object.__setattr__(trial, "_explanation", explanation)
    return trial
