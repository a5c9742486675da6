"""The user's filters and annuli, as a measurement."""

import re
from collections.abc import Sequence

import numpy as np

from daskrecon.errors import InputError
from daskrecon.io.doppler_cubes import Cube
from daskrecon.io.solar_model import observed_waves
from daskrecon.numerics.waves.measurement import (
    BAND,
    MODEL_OMEGA,
    Annulus,
    Filter,
    Measurement,
    PhaseSpeedFilter,
    RidgeFilter,
    circle_radii,
    with_windows,
)
from daskrecon.numerics.waves.modes import MILLIHERTZ, SolarModel

Words = str | Sequence[str | float]

SETS = {
    "ridge": ("f", "p1", "p2", "p3", "p4"),
    "phase-speed": ("v18", "v21", "v25", "v29", "v34", "v40"),
}
# In Mm, from f upward. An annulus within about a wavelength of its centre hardly feels a flow.
_RIDGE_ANNULI = ("6,10,14,18", "8,12,17,22", "10,14,19,24", "12,16,20,24", *["15,18,21,24"] * 4)
_SKIPS = (0.8, 1.0, 1.2)  # the default annuli of a phase speed, in units of its ray's first bounce
_RELATIVE_WIDTH = 0.18  # of a phase-speed filter
_SPEEDS = (12, 90)  # km s⁻¹; no p mode in the band is slower, and faster ones go below the kernels
_K_LIMIT = 1.7  # rad Mm⁻¹; the Sun has little power beyond it
_COARSEST = 3.0  # Mm
_SHORTEST = 7200.0  # s
_NUMBER = r"\d+(?:\.\d+)?"
_FILTER = re.compile(
    rf"(?P<name>f|p(?P<ridge>[1-7])|v(?P<speed>{_NUMBER}))(?:/(?P<width>{_NUMBER}))?(?:@(?P<annuli>.+))?"
)


def chosen_measurement(
    cube: Cube, sun: SolarModel, filters: Words, annuli: Words | None, spacing: float
) -> Measurement:
    """The measurement for cubes like this one, with the Sun's observed ridges until theirs are fitted."""
    made: dict[str, Filter] = {}
    chosen: list[Annulus] = []
    for text in (one for word in _words(filters, None) for one in SETS.get(word, (word,))):
        name, one, own = _filter(text, sun, None if annuli is None else _words(annuli, ","))
        if name in made:
            raise InputError("`filters`", f"{name} is given twice", "Give each filter once.")
        made[name] = one
        chosen += [_annulus(name, word) for word in dict.fromkeys(own)]
    if not chosen:
        raise InputError("`filters`", "there is no filter or no annulus", "Give some, or keep the default.")

    pixel = max(cube.tile.dy, cube.tile.dx)
    if pixel > _COARSEST or cube.cadence > np.pi / BAND[1]:
        raise InputError(
            cube.source,
            f"pixels of {pixel:.3g} Mm and a cadence of {cube.cadence:g} s do not resolve the waves",
            f"They must be at most {_COARSEST:g} Mm and {np.pi / BAND[1]:.0f} s: "
            "check `pixel` and `cadence`.",
        )
    k_limit = min(_K_LIMIT, np.floor(98 * np.pi / pixel) / 100)
    smoothing = np.pi / spacing / Measurement.FINEST
    measurement = Measurement(observed_waves(sun), made, tuple(chosen), k_limit, smoothing, cube.duration)
    for name in made:
        if measurement.passed(name, MODEL_OMEGA).max() < 0.3:
            band = f"{BAND[0] / MILLIHERTZ:g} to {BAND[1] / MILLIHERTZ:g} mHz"
            fault = f"{name} passes next to no waves of {band} that these pixels resolve"
            raise InputError("`filters`", fault, "Leave it out, or widen it.")
    _check_size(cube, measurement)
    measurement = with_windows(measurement)
    needed = max(_SHORTEST, 2 * measurement.longest_lag)
    if cube.duration < needed:
        fault = f"it lasts {cube.duration / 3600:.2g} hours, and these annuli need {needed / 3600:.2g}"
        remedy = f"Give a longer cube or smaller `annuli`, or check `cadence` and its axes: {cube.shape}."
        raise InputError(cube.source, fault, remedy)
    return measurement


def _check_size(cube: Cube, measurement: Measurement) -> None:
    side, needed = min(np.ptp(cube.y), np.ptp(cube.x)), max(4 * measurement.widest, 60)
    if side < needed:
        fault = f"it is {side:.0f} Mm across, and annuli of {measurement.widest:g} Mm need {needed:.0f}"
        raise InputError(cube.source, fault, "Give a larger tile or smaller `annuli`, or check `pixel`.")


def _words(given: Words, separator: str | None) -> list[str]:
    listed = [given] if isinstance(given, str) else given
    texts = (word if isinstance(word, str) else f"{word:g}" for word in listed)
    return [word.strip() for text in texts for word in text.split(separator)]


def _filter(text: str, sun: SolarModel, annuli: list[str] | None) -> tuple[str, Filter, Sequence[str]]:
    """The name, the filter and its annuli, from text such as ``p1``, ``p1@8,12`` or ``v25/4@14-18``."""
    found = _FILTER.fullmatch(text)
    if not found or float(found["width"] or 1) == 0:
        remedy = f"Give {' or '.join(SETS)}, a ridge from f to p7, or a phase speed in km/s such as v25."
        raise InputError("`filters`", f"{text!r} is not a filter", remedy)
    own = found["annuli"].split(",") if found["annuli"] else annuli
    if not found["speed"]:
        width = float(found["width"] or RidgeFilter.half_width)
        if not 0.05 <= width <= 0.5:
            raise InputError(
                "`filters`", f"{text} is too wide or narrow", "Give 0.05 to 0.5 mHz after the /."
            )
        ridge = int(found["ridge"] or 0)
        return (
            found["name"],
            RidgeFilter(ridge, width),
            _RIDGE_ANNULI[ridge].split(",") if own is None else own,
        )
    speed = float(found["speed"])
    if not _SPEEDS[0] <= speed <= _SPEEDS[1]:
        raise InputError("`filters`", f"{text} is out of range", "Give {} to {} km/s.".format(*_SPEEDS))
    usual = [f"{share * sun.skip_distance(speed / 1e3):.1f}".removesuffix(".0") for share in _SKIPS]
    width = float(found["width"] or round(_RELATIVE_WIDTH * speed, 2))
    if width < 0.03 * speed:
        raise InputError("`filters`", f"{text} is too narrow", "Give a width of 3% of the speed or more.")
    return found["name"], PhaseSpeedFilter(speed, width), usual if own is None else own


def _annulus(filter_name: str, text: str) -> Annulus:
    found = re.fullmatch(rf"({_NUMBER})(?:-({_NUMBER}))?", text)
    inner, outer = (float(found[1]), float(found[2] or found[1])) if found else (0, 0)
    if not 2 <= inner <= outer <= 100:
        remedy = "Give a radius from 2 to 100 Mm such as 12, or a range such as 10-14."
        raise InputError("`annuli`", f"{text!r} is not an annulus", remedy)
    return Annulus(text, filter_name, circle_radii(inner, outer), ())
