"""The travel times of HMI's pipeline, `hmi.tdVtimes_synopHC`, as times that say how they were measured.

The layout is read from the pipeline's public source; see ``docs/hmi.md``.
"""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError, collect_notices, note, notify
from daskrecon.io.doppler_cubes import (
    FAR_FROM_CENTRE,
    FORESHORTENED,
    LEAST_COVERAGE,
    place_in_header,
    tile_axis,
)
from daskrecon.io.files import PathLike, first_bytes, reading
from daskrecon.io.fits import read_fits
from daskrecon.io.solar_model import observed_waves, read_solar_model
from daskrecon.io.stored_arrays import Stored
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.measurement import Annulus, Filter, HmiFilter, Measurement, circle_radii
from daskrecon.numerics.waves.noise import fine_power, model_variances, noise_rms
from daskrecon.numerics.waves.times import resampled
from daskrecon.schema import axes
from daskrecon.schema import measurement as described
from daskrecon.schema.joining import file_labels
from daskrecon.schema.stamp import stamp, writable
from daskrecon.schema.units import DEGREE, SOLAR_RADIUS, parse_date, unit_factor

_PLANES = ("mean", "outgoingingoing", "westeast", "northsouth")
_ANNULUS_KEYS = ("ANNMIN", "ANNMAX", "PHSVEL", "FLTWID")
# The middle of each annulus's window in s, which is in the pipeline's code and not in its headers.
_WINDOWS, _HALF_WINDOW = (810, 1130, 1480, 1750, 1900, 2050, 2300, 2520, 2740, 2990, 3200), 700
_DURATION, _K_LIMIT, _SPACING = 28800.0, 2.0, 3.0  # s, rad Mm⁻¹ and Mm
_KERNEL_ERROR = 0.1  # The ridges are not the tile's own, and no flow can be planted to test them.
_LEAST_PIXELS = 0.5
_SMALLEST_MAP = 40.0  # Mm that an annulus must leave of the tile


@dataclass(frozen=True)
class _Tile:
    source: str
    array: Stored
    annuli: tuple[tuple[float, ...], ...]  # the values of _ANNULUS_KEYS for each
    y: Array  # Mm from the reference pixel
    x: Array

    @property
    def recipe(self) -> tuple[Any, ...]:
        return self.annuli, *(tuple(np.round(along[[0, 1, -1]], 2)) for along in (self.y, self.x))


def is_travel_times(paths: Sequence[PathLike]) -> bool:
    """Whether the first of the files that can be read has the pipeline's keywords."""
    for path in map(str, paths):
        try:
            if not first_bytes(path, 6).startswith(b"SIMPLE"):
                return False
            with reading(path):
                return _array_in(path) is not None
        except InputError:
            continue
    return False


def _array_in(path: str) -> Stored | None:
    with collect_notices(muted=True):
        arrays = read_fits(path).arrays
    for array in arrays:
        named = any(re.match(r"TTDIFF_\d|ANNM(IN|AX)\d", key) for key in array.keywords)
        # An export without keywords is known by its shape, so that its user learns what is missing.
        if named or (len(array.shape) == 4 and array.shape[:2] == (len(_WINDOWS), len(_PLANES))):
            return array
    return None


def travel_times(paths: list[str], units: str | None, keep_going: bool) -> xr.Dataset:
    """A member for each file, unless there is only one."""
    tiles, faults = {}, {}

    def reject(index: int, fault: InputError) -> None:
        faults[index] = fault
        if not keep_going or len(faults) == len(paths):
            raise faults[min(faults)]

    for index, path in enumerate(paths):
        try:
            tiles[index] = _inspect(path)
        except InputError as fault:
            reject(index, fault)
    usual = Counter(tile.recipe for tile in tiles.values()).most_common(1)[0][0]
    first = next(tile for tile in tiles.values() if tile.recipe == usual)
    if odd := next((tile for tile in tiles.values() if tile.recipe != usual), None):
        unlike = f"its annuli, filters or pixels differ from those of {first.source}"
        raise InputError(odd.source, unlike, "Tiles in one file must be measured alike: convert these apart.")

    measurement = _measurement(first)
    y, x = (_places(along, min(max(a.radii) for a in measurement.annuli)) for along in (first.y, first.x))
    variances = model_variances(measurement, (_SPACING, _SPACING))
    times = np.full((len(paths), len(measurement.labels), y.size, x.size), np.nan, np.float32)
    sigma = np.full(times.shape[:2], np.nan)
    for index, tile in tiles.items():
        try:
            values = resampled(
                measurement, _values(tile, units)[: len(measurement.annuli)], (tile.y, tile.x), (y, x)
            )
        except InputError as fault:
            reject(index, fault)
            continue
        values = values.reshape(times.shape[1:])
        sigma[index] = noise_rms(measurement, variances, fine_power(values, (_SPACING, _SPACING)))
        times[index] = np.where(np.isfinite(sigma[index])[:, None, None], values, np.nan)

    dims = ("member", "channel", "y", "x")
    data = xr.Dataset(
        {"travel_time": (dims, times, axes.TRAVEL_TIME), "sigma": (dims[:2], sigma, axes.TIME_SIGMA)},
        axes.coordinates(member=file_labels(paths), y=y, x=x) | described.channel_coordinates(measurement),
    ).assign_coords(_when_and_where([tiles.get(index) for index in range(len(paths))]))
    if keep_going and len(paths) > 1:
        data["failure"] = ("member", [writable(str(faults.get(index, ""))) for index in range(len(paths))])
    _remark(data, paths, faults, np.sqrt(variances[0]))
    return (data.isel(member=0).drop_vars("member") if len(paths) == 1 else data).assign_attrs(
        stamp("maps"),
        title="Travel times of the HMI time-distance pipeline",
        source="hmi.tdVtimes_synopHC, by courtesy of NASA/SDO and the HMI science team",
        periodic=0,
        sources=json.dumps([f"{len(paths) - len(faults)} of HMI's tiles, such as {writable(first.source)}"]),
        measurement=described.to_text(described.Description(measurement, _KERNEL_ERROR)),
    )


def _inspect(path: str) -> _Tile:
    with reading(path):
        array = _array_in(path)
    export = 'Export it with its keywords: protocol="fits", not "as-is".'
    if array is None:
        raise InputError(path, "it has none of the keywords of HMI's travel times", export)
    keys, count = array.keywords, array.shape[0]
    planes = [
        re.sub("[^a-z]", "", str(keys.get(f"TTDIFF_{n}", name)).lower()) for n, name in enumerate(_PLANES, 1)
    ]
    if len(array.shape) != 4 or array.shape[1] != len(_PLANES) or count > len(_WINDOWS):
        fault = (
            f"its shape is {array.shape}, where (up to {len(_WINDOWS)} annuli, 4 planes, y, x) is expected"
        )
        raise InputError(path, fault, "Give the segment GB or gabor, whole.")
    if not planes[0].startswith(_PLANES[0]) or tuple(planes[1:]) != _PLANES[1:]:
        stated = "; ".join(str(keys.get(f"TTDIFF_{n}", "?")) for n in range(1, 5))
        remedy = "They must be mean, outgoing-ingoing, west-east and north-south. For others, give `axes`."
        raise InputError(path, f"its planes are {stated}", remedy)
    names = [[f"{key}{number:02}" for key in _ANNULUS_KEYS] for number in range(1, count + 1)]
    if missing := [name for row in names for name in row if not isinstance(keys.get(name), int | float)]:
        raise InputError(
            path, f"it lacks {len(missing)} keywords of its annuli, such as {missing[0]}", export
        )
    annuli = tuple(tuple(round(float(keys[name]), 4) for name in row) for row in names)
    for row, (inner, outer, speed, width) in zip(names, annuli, strict=True):
        if not (0 < inner <= outer < 12 and 2.5 < speed < 25 and width > 0):
            fault = f"{row[0]} to {row[-1]} are {inner:g}, {outer:g}, {speed:g} and {width:g}"
            raise InputError(
                path, fault, "They must be radii in degrees, and a phase speed and a width in µHz."
            )
    y, x = (tile_axis(array, dim, path) for dim in "yx")
    if not (y.attrs and x.attrs) or min(np.diff(y.values)[0], np.diff(x.values)[0]) <= 0:
        raise InputError(path, "its pixel is unknown or negative: see CDELT1, CDELT2 and MapScale", export)
    return _Tile(path, array, annuli, y.values, x.values)


def _measurement(tile: _Tile) -> Measurement:
    filters: dict[str, Filter] = {}
    annuli, side = [], min(np.ptp(tile.y), np.ptp(tile.x))
    for number, ((inner, outer, speed, width), middle) in enumerate(
        zip(tile.annuli, _WINDOWS, strict=False), 1
    ):
        if side - 2 * outer * DEGREE < _SMALLEST_MAP:
            notify(
                f"{tile.source}: "
                f"annulus {number} and those after it hardly fit on the tile, and are left out."
            )
            break
        radii = circle_radii(inner * DEGREE, outer * DEGREE)
        # The pipeline moves each circle's covariance to the time of the middle one, before it adds them up.
        delays = (np.array(radii) - np.mean(radii)) / (2e-6 * np.pi * speed * SOLAR_RADIUS)
        windows = tuple(
            (round(middle + t - _HALF_WINDOW, 1), round(middle + t + _HALF_WINDOW, 1))
            for t in delays.tolist()
        )
        filters[f"a{number:02}"] = HmiFilter(speed, width)
        annuli.append(Annulus("", f"a{number:02}", radii, windows))
    if not annuli:
        raise InputError(tile.source, f"it is only {side:.0f} Mm across", "Give whole tiles.")
    smoothing = np.pi / _SPACING / Measurement.FINEST
    return Measurement(
        observed_waves(read_solar_model()),
        filters,
        tuple(annuli),
        _K_LIMIT,
        smoothing,
        _DURATION,
        quadrants=True,
    )


def _places(along: Array, inset: float) -> Array:
    return _SPACING * np.arange(np.ceil((along[0] + inset) / _SPACING), (along[-1] - inset) // _SPACING + 1)


def _values(tile: _Tile, units: str | None) -> Array:
    """The three planes of differences, in s. The pipeline writes exactly 0 where it has no time."""
    coverage = tile.array.keywords.get("COVERAGE", 1)
    if isinstance(coverage, int | float) and coverage < LEAST_COVERAGE:
        fault = f"only {coverage:.0%} of its frames were observed, and it takes {LEAST_COVERAGE:.0%}"
        raise InputError(tile.source, fault, "Leave it out, or give `keep_going=True`.")
    values = tile.array.load()[:, 1:]
    known = np.isfinite(values) & (values != 0)
    if known.mean() < _LEAST_PIXELS:
        raise InputError(
            tile.source,
            f"{1 - known.mean():.0%} of its times are empty",
            "Leave it out, or give `keep_going=True`.",
        )
    unit = units or tile.array.attrs["units"] or "min"
    return np.where(known, values * unit_factor(unit, "s", "the travel time", tile.source), np.nan)


def _when_and_where(tiles: list[_Tile | None]) -> dict[str, xr.Variable]:
    headers = [tile.array.keywords if tile else {} for tile in tiles]
    places = [place_in_header(keys) for keys in headers]
    coords = {
        name: xr.Variable("member", [place.get(name, np.nan) for place in places], {"units": "degree"})
        for name in dict.fromkeys(name for place in places for name in place)
    }
    times = np.array([parse_date(keys.get("MIDTIME", keys.get("T_REC"))) for keys in headers], "M8[ns]")
    if not np.isnat(times).all():
        coords["time"] = xr.Variable("member", times, {"long_name": "middle of the observation"})
    return coords


def _remark(data: xr.Dataset, paths: list[str], faults: dict[int, InputError], expected: Array) -> None:
    levels = np.ma.median(np.ma.masked_invalid(data["sigma"].values / expected), axis=1)
    note(f"The noise of these times is {np.ma.median(levels):.2g} times that of the wave model for 8 hours.")
    for index in np.flatnonzero(((levels < 0.4) | (levels > 2.5)).filled(False)):
        notify(
            f"{paths[index]}: its noise is {levels[index]:.2g} times the wave model's. "
            "The times may have been read wrongly: check their unit, which is taken as minutes by default."
        )
    angles = data.coords.get("angle_from_disc_centre", xr.DataArray(np.zeros(len(paths)))).values
    for index in np.flatnonzero(angles > FAR_FROM_CENTRE):
        notify(
            f"{paths[index]}: the tile is over {FAR_FROM_CENTRE:g} degrees from the disc's centre. "
            f"{FORESHORTENED}"
        )
    for path in (path for path in paths if "gabor" in Path(path).name.lower()):
        notify(
            f"{path}: the kernels and the noise are those of the segment GB, and fit Gabor times less well."
        )
    if faults:
        notify(f"{len(faults)} of {len(paths)} tiles failed (see failure), first {faults[min(faults)]}")
