"""Bring a column from the unit in its heading to the one that is declared, or else the model's."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pyomo_ma.modeling.plant_units import UnknownUnit, conversion, model_unit, plant_unit

logger = logging.getLogger(__name__)

AS_IN_MODEL = "model"  # in place of a unit: the values need no conversion and no check

_NO_UNIT = re.compile(
    r"[-\u2013/1]?|none|sp|pv|op|set ?point|meas(ured)?|actual|avg|mean|lab|soll|ist", re.IGNORECASE
)
# What else stands in a heading's brackets: a word such as "outlet", or a tag such as FI101.PV.
_REMARK = re.compile(r"(?=.*[aeiou])[A-Z]?[a-z]{2,}|[A-Z]{6,}|[\w.-]*[A-Za-z]-?\d\d[\w.-]*")


def _is_unit(text: str) -> bool:
    """Return whether a text is a unit, be it one that cannot be converted."""
    try:
        plant_unit(text)
    except UnknownUnit as error:
        return error.is_unit
    return True


def stated_units(suffixes: Mapping[str, str], rows: Sequence[Mapping[str, str]]) -> dict[str, str]:
    """By name: from the end of the heading, or else from a row below it in which most cells are units."""
    stated: dict[str, str] = {}
    for row in rows:
        texts = {name: re.sub(r"^[(\[](.*)[)\]]$", r"\1", text) for name, text in row.items()}
        texts = {name: text for name, text in texts.items() if not _NO_UNIT.fullmatch(text)}
        if 2 * sum(map(_is_unit, texts.values())) >= len(texts):
            stated |= texts
    for name, text in suffixes.items():
        if not _NO_UNIT.fullmatch(text) and (name not in stated or _is_unit(text)):
            stated[name] = text
    return stated


def _conversion(name: str, text: str, wanted: Any) -> tuple[float, float] | None:
    """Return (factor, offset) for a column, or None if either unit is missing. Raises ValueError if they do not fit."""
    remedy = f"Check the column, or say what it is in with --unit {name}=UNIT, or with --unit {name}={AS_IN_MODEL}."
    if wanted is None or text == str(wanted):
        return None if wanted is None else (1.0, 0.0)
    try:
        target = plant_unit(wanted) if isinstance(wanted, str) else model_unit(str(wanted))
    except UnknownUnit:  # the user's own text, which is only shown
        return None
    # A quantity without a dimension may be one that nobody gave a unit.
    has_unit = bool(target.dimension) or isinstance(wanted, str)
    try:
        found = conversion(plant_unit(text, "" if isinstance(wanted, str) else str(wanted)), target)
    except UnknownUnit as error:
        is_remark = all(_REMARK.fullmatch(word) and not _is_unit(word) for word in text.split())
        if error.is_unit or (has_unit and not is_remark):
            raise ValueError(f"{name} is in {text}, which is not converted: {error}. {remedy}") from None
        return None
    if found is None and has_unit:
        whose = "declared" if isinstance(wanted, str) else "model's"
        raise ValueError(f"{name} is in {text}, which cannot be converted to the {whose} {wanted}. {remedy}")
    return found


def convert(values: pd.DataFrame, stated: Mapping[str, str], wanted: Mapping[str, Any]) -> dict[str, str]:
    """Convert in place to the units that are `wanted`, as text or as Pyomo's. Return those that had to be dropped."""
    dropped = {}
    for name, text in stated.items():
        numbers = (1.0, 0.0) if text == AS_IN_MODEL else _conversion(name, text, wanted.get(name))
        if numbers is None:
            dropped[name] = text
        elif numbers != (1.0, 0.0):
            values[name] = numbers[0] * values[name] + numbers[1]
            logger.info("%s is converted from %s to %s.", name, text, wanted[name])
    if dropped:
        logger.warning(
            "Not converted, since the model gives no unit or this one is unknown: %s. The values are taken to be in "
            "the model's units.",
            ", ".join(f"{name} ({text})" for name, text in dropped.items()),
        )
    return dropped
