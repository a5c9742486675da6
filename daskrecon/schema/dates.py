"""Dates and times as FITS headers write them."""

import re

import numpy as np

_DATE = re.compile(
    r"\s*(\d{4})[.-](\d\d)[.-](\d\d)(?:[T_ ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?))?(?:Z|_?(?:TAI|UTC?))?\s*"
)


def parse_date(text: object) -> np.datetime64 | None:
    """From ISO 8601 or JSOC's ``2020.06.05_04:00:00_TAI``, on its own time scale; None for other text."""
    if not (found := _DATE.fullmatch(str(text))) or not 1700 < int(found[1]) < 2250:
        return None
    try:
        return np.datetime64(f"{found[1]}-{found[2]}-{found[3]}T{found[4] or '00:00'}", "ns")
    except ValueError:
        return None
