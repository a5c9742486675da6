"""Factors from the users' units to Mm, m s-1 and their powers; and the dates of FITS headers."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from daskrecon.errors import InputError, notify

SOLAR_RADIUS = 696.0  # Mm
DEGREE = math.radians(SOLAR_RADIUS)  # Mm along a great circle
LENGTH, SPEED, WAVENUMBER, KERNEL = "Mm", "m s-1", "rad Mm-1", "Mm-3"

_WORD = re.compile(r"[A-Za-z_]+")
_BARE_EXPONENT = re.compile(r"(?<=[A-Za-z])\s*(?:\^|\*\*)?\s*(?:[({]([-+]?\d+)[)}]|([-+]?\d+))")
_SCALE = re.compile(r"(?:1[eE]|10\^|10\*\*)[({]?([-+]?\d{1,2})[)}]?[ *]+")
_TYPOGRAPHY = str.maketrans("⁻−¹²³·\xa0", "--123  ", "$")
_SHOUTED = {"KM": "km", "Km": "km", "CM": "cm", "Cm": "cm", "M": "m", "S": "s", "H": "h", "HR": "h"}
_SYSTEMS = {"cgs": "cm", "si": "m", "mks": "m"}  # and their lengths
TIME, SINE = "s", "sine of latitude"
# For each kind of variable: its names, our units for it, and what it is called in an attribute such as
# `length_units`.
_KINDS = (
    (
        r"d?[xyz]|pixel|(target_|lag_)?((depth|height)s?|[xy])",
        (LENGTH,),
        ("length", "distance", "coordinate"),
    ),
    (r"((v|u|vel|velocity|flow)s?_?[xyz]?|sound_speed)?", (SPEED,), ("velocity", "speed", "flow", "v")),
    (r"sigma.*", (SPEED, TIME), ("velocity", "speed", "flow", "v", "travel_time", "tau")),
    (r"travel_times?|tau", (TIME,), ("travel_time", "tau")),
    (r"kernels?", (KERNEL, "s2 m-1 Mm-3"), ()),
    (r"noise_covariance", ("m2 s-2", "s2"), ("covariance",)),
    (r"density|rho", ("kg m-3",), ()),
    (r"k(_[xy])?", (WAVENUMBER,), ("wavenumber",)),
)
_REMARKS = ("long_name", "description", "label")
_DATE = re.compile(
    r"\s*(\d{4})[.-](\d\d)[.-](\d\d)(?:[T_ ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?))?(?:Z|_?(?:TAI|UTC?))?\s*"
)


@cache
def _registry() -> Any:
    import pint  # Slow to load, and files in the program's own units never need it.

    registry: Any = pint.UnitRegistry()
    registry.define(f"solar_radius = {SOLAR_RADIUS} megameter = rsun = r_sun = solrad")
    return registry


def _spelled_for_pint(units: str) -> str:
    """Rewrite CF, FITS and typeset spellings: ``KM.S-1``, ``m s^{-1}``, ``Degrees``."""
    text = units.translate(_TYPOGRAPHY).replace("°", "degree").strip(" []")
    text = re.sub(
        r"(?i)heliographic|carrington|\s\([a-z\s,]{5,}\)$|,? (positive|below)\b.*", "", text
    )  # remarks
    text = re.sub(
        r"(?i)^solar radi(i|us)$|^R☉$|(?<=m)_(?=s-1)", lambda m: " " if m[0] == "_" else "rsun", text
    )
    text = re.sub(r"(?i)\b(deg(?:rees?)?)[\s_]*(?:east|north|e|n)\b", r"\1", text)
    text = re.sub(r"(?i)(?<=m)_s$|_per_s$", "/s", text)
    text = re.sub(r"(?i)(?<=g)_(?=c?m)|(?<=rad)_|_per_", "/", text)
    text = re.sub(r"(?<=[A-Za-z])\.|\.(?=[A-Za-z])", " ", text)
    text = _WORD.sub(lambda w: w[0].lower() if len(w[0]) > 2 else _SHOUTED.get(w[0], w[0]), text)
    return re.sub(r"ms(?=\*\*-1)", "m s", _BARE_EXPONENT.sub(r"**\1\2", text))


def _quantity(units: str) -> Any:
    scale = _SCALE.match(units)
    rest = units[scale.end() :] if scale else units
    # Pint evaluates arithmetic, so a tower of powers would never finish; and it reads 1,5 as 15.
    if len(units) > 60 or re.search(r"\d[\s)]*(\^|\*\*|,)", rest) or not re.search(r"[^\W\d]|°", rest):
        return None
    try:
        quantity = _registry().Quantity(_spelled_for_pint(rest))
        finite = math.isfinite(quantity.magnitude)  # Pint reads "nan" and "inf" as numbers.
    except Exception:  # Pint's parser raises a dozen unrelated types.
        return None
    if not finite:
        return None
    return quantity * 10.0 ** int(scale[1]) if scale else quantity


@cache
def _convert(units: str, target: str, degrees: bool) -> float | None:
    if length := _SYSTEMS.get(units.strip("[] ").lower()):
        units = re.sub(r"\bM?m\b", length, target)
    try:
        # In capitals, a length can only be megametres.
        quantity = _quantity(units if target == SPEED else re.sub(r"\bMM\b", "Mm", units))
        names = str(quantity.units)
        if degrees and names == "degree":
            return float(quantity.magnitude) * DEGREE
        factor = float(quantity.to(_spelled_for_pint(target)).magnitude)
    except Exception:  # Pint's parser raises a dozen unrelated types.
        return None
    # No solar length is in millimetres: "mm" is a megametre that lost its capital, or a mistake.
    return factor if 0 < factor < math.inf and "millimeter" not in names else None


def is_unit(text: str) -> bool:
    """Whether `text` is a unit of any kind: ``km`` in the heading ``depth_km``, but not ``error``."""
    return text.strip("[] ").lower() in _SYSTEMS or _quantity(text) is not None


def is_degree(units: object) -> bool:
    return str(getattr(_quantity(unit_text(units)), "units", "")) == "degree"


def unit_text(units: object) -> str:
    """An attribute of any type as text, which is empty if there is no unit."""
    if isinstance(units, list | np.ndarray) and np.size(units) == 1:  # as h5py and IDL write text
        units = np.ravel(units)[0]
    if isinstance(units, bytes):
        return units.decode(errors="replace").strip(" \0")
    return "" if units is None else str(units).strip(" \t\n\0")


def says_sine(text: object) -> bool:
    """Whether a unit or a remark speaks of the sine of latitude."""
    return bool(re.search(r"(?i)(?<![a-z])sine?(lat|(?![a-z]))", unit_text(text)))


def _is_of_kind(text: str, targets: Sequence[str], *, degrees: bool) -> bool:
    """Many a word is some unit: "(a)" is a year, "(ns)" a nanosecond, and "in 8 h" no unit at all."""
    factors = {target: _convert(text, target, degrees and target == LENGTH) for target in targets}
    return any(factor and (target != TIME or 1e-3 <= factor <= 60) for target, factor in factors.items())


def unit_in(remark: object, targets: Sequence[str] = (SPEED, LENGTH, KERNEL)) -> str:
    """The unit in a remark such as ``speed [km/s]`` or ``step in km``, if it converts to one of `targets`."""
    found = re.findall(
        r"\[(.*?)\]|\((.*?)\)|\bin\s+([^,;()]+?)\.?(?=$|[,;(]| below| per pix)", unit_text(remark)
    )
    texts = (re.sub(r"/\s*pix(el)?$", "", "".join(groups).strip()) for groups in found)
    units = (text for text in texts if _SCALE.match(text) or not re.match(r"[\d.]+\s*[A-Za-z]", text))
    return next((text for text in units if text and _is_of_kind(text, targets, degrees=True)), "")


def stated_units(name: str, attrs: Mapping[Any, Any], shared: Mapping[Any, Any]) -> str:
    """The unit of a variable: its own, one in its description, or one among the `shared` texts of its file.

    Every input of every command passes through here.
    """
    own = unit_text(attrs.get("units"))
    remarks = [text for key, text in attrs.items() if str(key).lower() in _REMARKS]
    if own in ("", "1") and name.lower() in ("y", "lat", "latitude") and any(map(says_sine, remarks)):
        return SINE
    if own:
        return own
    texts = {str(key).lower(): unit_text(text) for key, text in shared.items() if "unit" in str(key).lower()}

    def of(*subjects: str) -> list[str]:
        forms = ("{}_units", "{}_unit", "{}units", "{}unit", "units_{}", "unit_{}", "units.{}")
        return [
            texts[key] for subject in subjects for form in forms if (key := form.format(subject)) in texts
        ]

    found = of(name.lower())
    for names, targets, subjects in _KINDS:
        if re.fullmatch(names, name, re.I):
            general = (texts[key] for key in ("units", "unit", "bunit") if key in texts)
            found += [
                *(unit_in(remark, targets) for remark in remarks),
                *of(*subjects),
                *(text for text in general if _is_of_kind(text, targets, degrees=False)),
            ]
    return next(filter(None, found), "")


def unit_factor(units: object, target: str, name: str, source: object, *, degrees: bool = False) -> float:
    """The number that turns values of `name` in `units` into values in `target`.

    Missing units are taken to be `target`, with a warning. With `degrees`, a heliographic degree
    is accepted as a length: an arc of a great circle of radius 696 Mm.
    """
    text = unit_text(units)
    if not text:
        notify(f"{source}: {name} has no units; assuming {target}.")
        return 1.0
    factor = 1.0 if text == target else _convert(text, target, degrees)
    if factor is None:
        raise InputError(
            source,
            f"{name} has the unit {text!r}, which cannot be read as {target}",
            f"Give its values in {target}, or in another unit of that kind, and say so in its 'units'.",
        )
    return factor


def parse_date(text: object) -> np.datetime64 | None:
    """From ISO 8601 or JSOC's ``2020.06.05_04:00:00_TAI``, on its own time scale; None for other text."""
    if not (found := _DATE.fullmatch(str(text))) or not 1700 < int(found[1]) < 2250:
        return None
    try:
        return np.datetime64(f"{found[1]}-{found[2]}-{found[3]}T{found[4] or '00:00'}", "ns")
    except ValueError:
        return None
