"""The travel times of HMI's pipeline, `hmi.tdVtimes_synopHC`, as times that say how they were measured.

The layout is read from the pipeline's public source; see ``docs/hmi.md``.
"""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError, collect_notices, note, notify
from daskrecon.io.doppler_cubes import LEAST_COVERAGE
from daskrecon.io.ephemeris import Header
from daskrecon.io.files import PathLike, first_bytes, reading
from daskrecon.io.fits import read_fits
from daskrecon.io.solar_model import observed_waves, read_solar_model
from daskrecon.io.stored_arrays import Stored
from daskrecon.io.tile_headers import place_of, tile_axes_of
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.measurement import Annulus, Filter, HmiFilter, Measurement, circle_radii
from daskrecon.numerics.waves.noise import fine_power, model_variances, noise_rms
from daskrecon.numerics.waves.ridge_fit import BACKGROUND_KNOWN
from daskrecon.numerics.waves.times import resampled
from daskrecon.schema import axes
from daskrecon.schema import measurement as described
from daskrecon.schema.joining import file_labels
from daskrecon.schema.place import Place, place_coordinates
from daskrecon.schema.stamp import stamp, writable
from daskrecon.schema.units import DEGREE, SOLAR_RADIUS, unit_factor
from daskrecon.waves.sensitivity import response_of

_PLANES = ("mean", "outgoingingoing", "westeast", "northsouth")
_ANNULUS_KEYS = ("ANNMIN", "ANNMAX", "PHSVEL", "FLTWID")
# The middle of each annulus's window in s, which is in the pipeline's code and not in its headers.
_WINDOWS, _HALF_WINDOW = (810, 1130, 1480, 1750, 1900, 2050, 2300, 2520, 2740, 2990, 3200), 700
_DURATION, _K_LIMIT, _SPACING = 28800.0, 2.0, 3.0  # s, rad Mm⁻¹ and Mm
_KERNEL_ERROR = 0.1  # The ridges are not the tile's own, and no flow can be planted to test them.
_BACKGROUND_DOUBT = 4.0  # the factor by which the background may be stronger where it was not observed
# The pipeline tapers the outer 20 pixels of its cube, which it bins 2 by 2 from the fourth annulus on.
_UNTAPERED = DEGREE * (256 * 0.06 - 20 * np.where(np.arange(len(_WINDOWS)) < 3, 0.06, 0.12))  # Mm
_NONLINEAR_GABOR = 2  # annuli, in which a fitted wavelet's times are far from the linear ones
_FAR_FROM_CENTRE = 45.0  # degrees
_LEAST_PIXELS = 0.5
_SMALLEST_MAP = 40.0  # Mm that an annulus must leave of the tile


@dataclass(frozen=True)
class _Tile:
    source: str
    array: Stored
    annuli: tuple[tuple[float, ...], ...]  # the values of _ANNULUS_KEYS for each
    y: Array  # Mm from the reference pixel
    x: Array
    middle: np.datetime64 | None
    place: Place

    @property
    def gabor(self) -> bool:
        names = (self.array.keywords.get(key, "") for key in ("DRMS_ID", "SEGMENT", "EXTNAME"))
        return "gabor" in " ".join([Path(self.source).name, *map(str, names)]).lower()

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
    untapered, inset = _UNTAPERED[: len(measurement.annuli)], min(max(a.radii) for a in measurement.annuli)
    y, x = (_places(np.clip(along, -untapered[0], untapered[0]), inset) for along in (first.y, first.x))
    variances = model_variances(measurement, (_SPACING, _SPACING))
    times = np.full((len(paths), len(measurement.labels), y.size, x.size), np.nan, np.float32)
    sigma = np.full(times.shape[:2], np.nan)
    for index, tile in tiles.items():
        try:
            values = resampled(
                measurement,
                _values(tile, units)[: len(measurement.annuli)],
                (tile.y, tile.x),
                (y, x),
                untapered,
            )
            if tile.gabor:
                values = _without_first_annuli(values, tile.source)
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
    if gabor := [tile.source for tile in tiles.values() if tile.gabor]:
        notify(
            f"{gabor[0]}{f' and {len(gabor) - 1} more' * (len(gabor) > 1)}: "
            "the kernels and the noise are those of the segment GB. "
            "Gabor times fit them less well, and those of the first two annuli are left out."
        )
    if all(tile.gabor for tile in tiles.values()):
        data = data.isel(channel=slice(3 * _NONLINEAR_GABOR, None))
    return (data.isel(member=0).drop_vars("member") if len(paths) == 1 else data).assign_attrs(
        stamp("maps"),
        title="Travel times of the HMI time-distance pipeline",
        source="hmi.tdVtimes_synopHC, by courtesy of NASA/SDO and the HMI science team",
        periodic=0,
        sources=json.dumps([f"{len(paths) - len(faults)} of HMI's tiles, such as {writable(first.source)}"]),
        measurement=described.to_text(
            described.Description(measurement, _kernel_error(measurement, variances[0]))
        ),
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
    # Until March 2013, the times had the CDELT and the CRPIX of the cube that they were measured in.
    found, header = tile_axes_of(array, path, (2, 3), trust_map_scale=True), Header(path, keys)
    y, x, middle = found.y, found.x, header.date("MIDTIME", "T_REC")
    if not (y.attrs and x.attrs) or min(np.diff(y.values)[0], np.diff(x.values)[0]) <= 0:
        raise InputError(path, "its pixel is unknown or negative: see CDELT1, CDELT2 and MapScale", export)
    return _Tile(
        path,
        array,
        annuli,
        y.values,
        x.values,
        middle.value if middle else None,
        place_of(header, found.origin, middle),
    )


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


def _kernel_error(measurement: Measurement, variances: Array) -> float:
    """Add how much the kernels' integrals depend on the background at wavenumbers where it is not known.

    Each channel counts by its signal over its noise.
    """
    waves = measurement.waves
    stronger = waves.log_background + np.log(_BACKGROUND_DOUBT) * (waves.k > BACKGROUND_KNOWN)[:, None]
    usual, other = (
        response_of(replace(measurement, waves=replace(waves, log_background=level)))
        for level in (waves.log_background, stronger)
    )
    change = np.sqrt(((other - usual) ** 2 / variances).sum() / (usual**2 / variances).sum())
    return round(float(np.hypot(_KERNEL_ERROR, change)), 3)


def _without_first_annuli(values: Array, source: str) -> Array:
    if len(values) <= _NONLINEAR_GABOR:
        raise InputError(
            source, "the Gabor times of its annuli are too far from linear", "Export the segment GB."
        )
    values[:_NONLINEAR_GABOR] = np.nan
    return values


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
    coords = place_coordinates([tile.place if tile else {} for tile in tiles])
    times = np.array([tile and tile.middle for tile in tiles], "M8[ns]")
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
    for index in np.flatnonzero(angles > _FAR_FROM_CENTRE):
        notify(
            f"{paths[index]}: the tile is over {_FAR_FROM_CENTRE:g} degrees from the disc's centre. "
            "The kernels of these times leave out foreshortening and centre-to-limb effects, "
            "so expect a false flow along the line to the centre."
        )
    if faults:
        notify(f"{len(faults)} of {len(paths)} tiles failed (see failure), first {faults[min(faults)]}")
