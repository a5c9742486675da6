"""Arguments that carry a unit from astropy or Pint, as plain numbers in the documented unit."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any

from daskrecon.errors import InputError

_DEPTHS = ("depths", "detection_depth", "layer_edges", "layers", "target_depths", "vertical_fwhm")
_PLACES = ("annuli", "centre", "origin", "pixel", "separation", "spacing")
_WIDTHS = ("horizontal_fwhm", "size", "target_width", "width")
_UNITS = dict.fromkeys(_DEPTHS + _PLACES + _WIDTHS, "Mm") | {
    "cadence": "s",
    "days": "day",
    "frame": "m / s",
    "hours": "hour",
    "lags": "day",
    "latitude": "deg",
    "longitude": "deg",
    "rate": "m / s",
    "wanted_noise": "m / s",
    "west": "deg",
}


def taking_quantities(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy drops a quantity's unit in silence, so that depths in km would be read as Mm."""
    names = list(signature(function).parameters)

    @wraps(function)
    def converting(*arguments: Any, **keywords: Any) -> Any:
        leading = [_plain(value, name) for value, name in zip(arguments, names, strict=False)]
        named = {name: _plain(value, name) for name, value in keywords.items()}
        return function(*leading, *arguments[len(names) :], **named)

    return converting


def _plain(value: Any, name: str) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_plain(item, name) for item in value)
    if type(value) is dict:
        return {key: _plain(item, key if name == "parameters" else name) for key, item in value.items()}
    # By name, since neither library need be installed.
    if not any(kind.__name__ in ("Quantity", "PlainQuantity") for kind in type(value).__mro__):
        return value
    unit = _UNITS.get(name, "")
    try:
        converted = (value.to_value if hasattr(value, "to_value") else value.m_as)(unit)
    except (TypeError, ValueError):
        remedy = f"Give it in {unit}, or another unit of that kind." if unit else "Give a plain number."
        raise InputError(f"`{name}`", f"it is {value}", remedy) from None
    return converted.tolist() if hasattr(converted, "tolist") else converted
