"""Numbers and units as the report and the commands print them, with no more digits than they have."""

import re
from typing import Any

import numpy as np

_TWO_DIGITS_BELOW = 3.55  # the Particle Data Group's rule for the leading digits of an error
_PLAIN = range(-3, 6)  # the powers of ten that are written without an exponent
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def typeset(units: object) -> str:
    """``m s-1`` as ``m s⁻¹``."""
    return re.sub(r"(?<=[A-Za-z])-?\d+", lambda power: power[0].translate(_SUPERSCRIPTS), str(units))


def decimals(error: float) -> int:
    """The place of the last digit that counts in a figure with this positive error; -1 for tens."""
    power = int(np.floor(np.log10(error)))
    return int(error < _TWO_DIGITS_BELOW * 10.0**power) - power


def to_error(values: Any, error: float) -> list[str]:
    """`values` that share an `error`, all to the same place. Without an error they get three digits."""
    if not 0 < error < np.inf:
        return [rounded(value, 3) for value in values]
    power = int(np.floor(np.log10(np.nanmax(np.abs([*values, error])))))
    power, place = 0 if power in _PLAIN else power, decimals(error)
    shown = (round(float(value), place) / 10.0**power + 0.0 for value in values)  # Adding 0 turns -0 into 0.
    return [f"{value:.{max(place + power, 0)}f}" + f"e{power}" * bool(power) for value in shown]


def rounded(value: Any, digits: int = 2) -> str:
    """Without the exponent that 340 would get."""
    return f"{float(f'{float(value):.{digits}g}') + 0.0:g}"


def span(values: Any, digits: int = 2) -> str:
    """From the least to the most, or one number if those are alike."""
    return " to ".join(dict.fromkeys(rounded(end, digits) for end in (np.min(values), np.max(values))))
