"""Factors from the users' units to Mm, m s-1 and their powers."""

import math
import re
from functools import cache
from typing import Any

from daskrecon.errors import InputError, notify

SOLAR_RADIUS = 696.0  # Mm
LENGTH, SPEED, WAVENUMBER, KERNEL = "Mm", "m s-1", "rad Mm-1", "Mm-3"

_WORD = re.compile(r"[A-Za-z_]+")
_BARE_EXPONENT = re.compile(r"(?<=[A-Za-z])\s*(?:\^|\*\*)?\s*[({]?([-+]?\d+)[)}]?")
_TYPOGRAPHY = str.maketrans("⁻−¹²³·°", "--123 \0", "$")
_SHOUTED = {"KM": "km", "Km": "km", "CM": "cm", "M": "m", "S": "s", "H": "h"}


@cache
def _registry() -> Any:
    import pint  # Slow to load, and files in the program's own units never need it.

    registry: Any = pint.UnitRegistry()
    registry.define(f"solar_radius = {SOLAR_RADIUS} megameter = rsun = r_sun = solrad")
    return registry


def _spelled_for_pint(units: str) -> str:
    """Rewrite CF, FITS and typeset spellings: ``KM.S-1``, ``m s^{-1}``, ``Degrees``."""
    text = units.translate(_TYPOGRAPHY).replace("\0", "degree").strip(" []")
    text = re.sub(r"(?i)heliographic|_(east|north)\b", "", text)
    text = re.sub(r"(?i)(?<=m)_s$|_per_s$", "/s", text)
    text = re.sub(r"(?i)(?<=g)_(?=c?m)|(?<=rad)_|_per_", "/", text)
    text = re.sub(r"(?<=[A-Za-z])\.|\.(?=[A-Za-z])", " ", text)
    text = _WORD.sub(lambda w: w[0].lower() if len(w[0]) > 2 else _SHOUTED.get(w[0], w[0]), text)
    return re.sub(r"ms(?=\*\*-1)", "m s", _BARE_EXPONENT.sub(r"**\1", text))


def _quantity(units: str) -> Any:
    # Pint evaluates arithmetic, and a tower of powers would never finish.
    if len(units) > 60 or re.search(r"\d[\s)]*(\^|\*\*)", units):
        return None
    try:
        return _registry().Quantity(_spelled_for_pint(units))
    except Exception:  # Pint's parser raises a dozen unrelated types.
        return None


@cache
def _convert(units: str, target: str, degrees: bool) -> float | None:
    try:
        quantity = _quantity(units)
        names = str(quantity.units)
        if degrees and names == "degree":
            return float(quantity.magnitude) * math.radians(SOLAR_RADIUS)
        factor = float(quantity.to(_spelled_for_pint(target)).magnitude)
    except Exception:  # Pint's parser raises a dozen unrelated types.
        return None
    # No solar length is in millimetres: "mm" is a megametre that lost its capital, or a mistake.
    return factor if 0 < factor < math.inf and "millimeter" not in names else None


def is_unit(text: str) -> bool:
    """Whether `text` is a unit of any kind: ``km`` in the heading ``depth_km``, but not ``error``."""
    return text.strip("[] ").lower() in ("cgs", "si") or _quantity(text) is not None


def unit_factor(units: object, target: str, name: str, source: object, *, degrees: bool = False) -> float:
    """The number that turns values of `name` in `units` into values in `target`.

    Missing units are taken to be `target`, with a warning. With `degrees`, a heliographic degree
    is accepted as a length: an arc of a great circle of radius 696 Mm.
    """
    text = (units.decode(errors="replace") if isinstance(units, bytes) else str(units or "")).strip()
    if not text:
        notify(f"{source}: {name} has no units; assuming {target}.")
        return 1.0
    factor = 1.0 if text == target else _convert(text, target, degrees)
    if factor is None:
        raise InputError(
            source,
            f"{name} has the unit {text!r}, which cannot be read as {target}",
            f"Set its 'units' to {target!r}, or to another unit of the same kind.",
        )
    return factor
