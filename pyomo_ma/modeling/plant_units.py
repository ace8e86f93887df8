"""The units that plants write, and the conversions between them. `units=` and the file reader share this table.

A text is only ever looked up, and never evaluated. There are no general prefixes, since plants do not keep to them:
an Mlb is a thousand pounds. Pint, which Pyomo uses, supplies the size of each entry.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache

from pyomo.environ import units as pyomo_units

ATMOSPHERE = 101_325.0  # Pa, which a gauge pressure leaves out
LONGEST = 60  # characters: no unit has more

# Pint's definition of each unit, with the spellings that mean it. A definition of one word is a spelling too.
TABLE = {
    "percent": "% pct",
    "ppm": "ppm",
    "ppm / 1000": "ppb",
    "dimensionless": "1 frac fraction",
    "millisecond": "ms",
    "second": "s sec",
    "minute": "min Min",
    "hour": "h hr hrs std",
    "day": "d",
    "year": "yr",
    "micrometer": "µm um",
    "millimeter": "mm",
    "centimeter": "cm",
    "decimeter": "dm",
    "meter": "m metre",
    "kilometer": "km",
    "inch": "in",
    "foot": "ft",
    "milliliter": "mL ml",
    "liter": "L l litre litres",
    "kiloliter": "kL kl",
    "gallon": "gal USgal",
    "oil_barrel": "bbl",
    "liter / minute": "lpm",
    "gallon / minute": "gpm USgpm",
    "1e6 * gallon / day": "MGD",
    "oil_barrel / day": "bpd",
    "foot**3 / minute": "cfm acfm",
    "liter / meter**2 / hour": "LMH",
    "microgram": "µg ug",
    "milligram": "mg",
    "gram": "g",
    "kilogram": "kg",
    "tonne": "t mt MT",
    "pound": "lb lbs lbm",
    "1000 * pound": "klb",
    "tonne / hour": "tph",
    "millimole": "mmol",
    "mole": "mol gmol",
    "kilomole": "kmol kgmol",
    "mole * pound / gram": "lbmol",
    "newton": "N",
    "kilonewton": "kN",
    "kilogram_force": "kgf",
    "millipascal": "mPa",
    "pascal": "Pa",
    "hectopascal": "hPa",
    "kilopascal": "kPa",
    "megapascal": "MPa",
    "millibar": "mbar",
    "bar": "bar",
    "atmosphere": "atm",
    "psi": "psi",
    "torr": "Torr",
    "millimeter_Hg": "mmHg",
    "millimeter_H2O": "mmH2O",
    "meter_H2O": "mH2O",
    "inch_H2O": "inH2O",
    "joule": "J",
    "kilojoule": "kJ",
    "megajoule": "MJ",
    "gigajoule": "GJ",
    "kilocalorie": "kcal",
    "gigacalorie": "Gcal",
    "Btu": "Btu",
    "1e6 * Btu": "MMBtu",
    "watt_hour": "Wh",
    "kilowatt_hour": "kWh",
    "megawatt_hour": "MWh",
    "milliwatt": "mW",
    "watt": "W",
    "kilowatt": "kW",
    "megawatt": "MW",
    "millivolt": "mV",
    "volt": "V",
    "kilovolt": "kV",
    "milliampere": "mA",
    "ampere": "A",
    "kiloampere": "kA",
    "microsiemens": "µS uS",
    "millisiemens": "mS",
    "centipoise": "cP",
    "centistokes": "cSt",
    "hertz": "Hz",
    "1 / minute": "rpm",
    "radian": "rad",
    "degree": "deg °",
    "kelvin": "K degK",
    "degree_Celsius": "degC C celsius",
    "degree_Fahrenheit": "degF F fahrenheit",
    "degree_Rankine": "degR",
}
# Why some spellings are not in it. They are matched in any case, unless the table has them exactly.
AMBIGUOUS = {
    "mlb mlbs mbtu mbbl mgal mscf mcf ml mt mm3": "its M may mean a thousandth, a thousand or a million",
    "km3": "it may mean a cubic kilometre or a thousand cubic metres",
    "ton tons": "a ton may be short, long or metric",
    "hp": "a horsepower may be metric or imperial",
    "nm3 sm3 scf scfm scfh mmscfd nl": "it rests on a reference state that differs from site to site",
}

_DEFINITIONS = {
    spelling: definition for definition, spellings in TABLE.items() for spelling in spellings.split()
}
_DEFINITIONS |= {word + plural: word for word in TABLE if word.isalpha() for plural in ("", "s")}
_REASONS = {spelling: reason for spellings, reason in AMBIGUOUS.items() for spelling in spellings.split()}
_PLAIN = str.maketrans("¹²³⁻μº·⋅", "123-µ°**")
_REWRITTEN = [
    (r"(?i)(°|\bdeg\.? ?|\bgrad ?|\bo)([CFKR])\b", r"deg\2"),
    ("℃", "degC"),
    ("℉", "degF"),
    (r"(?i)^ppm([wv])$|^([wv])ppm$", r"\1\2 ppm"),
    (r"\*\*|\^", ""),
]
_PRESSURE = re.compile(r"(m?bar|psi|[kM]?Pa) ?\(?([ga])\)?", re.IGNORECASE)
_SHARE = re.compile(r"(w|wt|mass|mol|v|vol)[ .-]*(%|ppm)", re.IGNORECASE)
_BASES = {"w": "gram", "wt": "gram", "mass": "gram", "mol": "mole", "v": "liter", "vol": "liter"}
_POWER = re.compile(r"(.+?)(-?[1-4])?")


class UnknownUnit(ValueError):
    """A text is not in the table. `is_unit` says whether it is a unit all the same, and not some other word."""

    def __init__(self, message: str, is_unit: bool = False) -> None:
        super().__init__(message)
        self.is_unit = is_unit


@dataclass(frozen=True)
class Unit:
    """A unit, in which a value x stands for `size * x + zero` in Pint's root units.

    Attributes:
        size: It is positive.
        dimension: The power of each root unit. The radian is among them, since a speed in rad/s is none in 1/s.
        zero: It is not 0 for a temperature scale or a gauge pressure.
        counts_turns: Whether it is a speed of rotation, which may also be given as an angle over time.
        basis: The dimension of what a fraction is a share of, if its text says so, as wt% and mg/kg do.
    """

    size: float
    dimension: frozenset[tuple[str, float]]
    zero: float = 0.0
    counts_turns: bool = False
    basis: frozenset[tuple[str, float]] | None = None


@cache
def model_unit(text: str) -> Unit:
    """Return the unit that Pyomo writes as this text, or a definition of the table. It must not come from a user."""
    registry = pyomo_units.pint_registry
    quantity = registry.Quantity(text)
    size, root = registry.get_root_units(quantity.units)
    zero = registry.Quantity(0.0, quantity.units).to_root_units().magnitude
    dimension = frozenset(registry.Quantity(1.0, root).unit_items())
    return Unit(float(quantity.magnitude * size), dimension, float(zero))


def plant_unit(text: str, in_model: str = "") -> Unit:
    """Return the unit that a plant means by a text such as "m³/h", "kJ/(kg K)" or "barg". Raises UnknownUnit.

    The words of the model's own unit, `in_model`, may be used too. So may "$" for the dollars in that unit.
    """
    if len(text) > LONGEST:
        raise UnknownUnit(f"{text[:LONGEST]!r}... is too long for a unit")
    own = {word: word for word in re.findall(r"[^\W\d]\w*", in_model)}
    own |= {sign: word for word in own for sign in ("$", "USD") if word.startswith("USD")}
    plain = text.strip().translate(_PLAIN)
    if pressure := _PRESSURE.fullmatch(plain):
        unit = _word(pressure[1], own)
        return replace(unit, zero=ATMOSPHERE * model_unit("pascal").size) if pressure[2] in "gG" else unit
    for pattern, replacement in _REWRITTEN:
        plain = re.sub(pattern, replacement, plain)
    if share := _SHARE.fullmatch(plain):
        return replace(_word(share[2], own), basis=model_unit(_BASES[share[1].lower()]).dimension)

    factors = []
    for place, group in enumerate(plain.split("/")):
        for word in re.split(r"[ *.]+", group.strip().removeprefix("(").removesuffix(")")):
            parts = None if word in own or word.lower() in _REASONS else _POWER.fullmatch(word)
            stem, power = (parts[1], int(parts[2] or 1)) if parts else (word, 1)
            factors.append((_word(stem, own), -power if place else power))
    if [power for _, power in factors] == [1]:
        return replace(factors[0][0], counts_turns=plain.lower() == "rpm")
    # Within a product, a degree is a difference of temperatures.
    powers = Counter[str]()
    for unit, power in factors:
        powers.update({root: power * own_power for root, own_power in unit.dimension})  # type: ignore[misc]
    size = math.prod(unit.size**power for unit, power in factors)
    dimension = frozenset(item for item in powers.items() if item[1])
    basis = frozenset((root, power * factors[0][1]) for root, power in factors[0][0].dimension)
    return Unit(size, dimension, basis=None if dimension else basis)


def _word(word: str, own: dict[str, str]) -> Unit:
    """Return the unit for one word. Loggers write capitals, so another case counts if it can mean only one thing."""
    if definition := _DEFINITIONS.get(word) or own.get(word):
        return model_unit(definition)
    if reason := _REASONS.get(word.lower()):
        raise UnknownUnit(f"{word} is ambiguous, since {reason}", is_unit=True)
    meanings = {meaning for spelling, meaning in _DEFINITIONS.items() if spelling.lower() == word.lower()}
    # Who mixes the cases means them, so Mg is no mg, and mWh is no MWh.
    is_prefixed = word[:1] in "Mm" and word[1:] in _DEFINITIONS and not (word.isupper() or word.islower())
    if len(meanings) == 1 and not is_prefixed:
        return model_unit(meanings.pop())
    is_unit = bool(meanings) or (word.isalpha() and bool(pyomo_units.pint_registry.parse_unit_name(word)))
    raise UnknownUnit(f"{word!r} is not in the table of units", is_unit)


def conversion(source: Unit, target: Unit) -> tuple[float, float] | None:
    """Return `(factor, offset)` such that `target value = factor * source value + offset`, or None if there is none."""
    source, target = _as_angle(source, target), _as_angle(target, source)
    if source.dimension != target.dimension or (
        source.basis and target.basis and source.basis != target.basis
    ):
        return None
    numbers = source.size / target.size, (source.zero - target.zero) / target.size
    factor, offset = (float(f"{number:.15g}") for number in numbers)  # without the rounding of the sizes
    return factor, offset


def _as_angle(unit: Unit, other: Unit) -> Unit:
    """Return a speed of rotation as an angle over time, if the `other` unit is one."""
    turning = model_unit("revolution / minute")
    return turning if unit.counts_turns and other.dimension == turning.dimension else unit
