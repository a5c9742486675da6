"""Dopplergrams of the disc or a part of it, from FITS files or sunpy maps: their times, views and pixels."""

import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.errors import InputError, notify
from daskrecon.io.ephemeris import Date, Header, Observer, offline
from daskrecon.io.files import Version, check_unchanged, expand, reading, version_of
from daskrecon.io.fits import first_image
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.remapping import Camera
from daskrecon.schema.units import SPEED, unit_factor

# Of JSOC's QUALITY: no image, few points in time, the stabiliser open, and an eclipse.
_UNUSABLE = 0x80000000 | 0x10000 | 0x4000 | 0x100
_WCS_KEYS = re.compile(r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA)[12]|(PC|CD)[12]_[12]|PV[12]_\d+|L(ON|AT)POLE")
# HMI's CRLN_OBS is too high by this many degrees, unless CALVER64 has this bit.
_HMI_LONGITUDE_ERROR, _HMI_LONGITUDE_MENDED = 0.081894, 0x10000000
_MOST_DISTORTION = 0.1  # pixels
_SAME_TIME = 600.0  # s; no exposure is longer


class DamagedError(InputError):
    """A file that cannot be read. Among others, it is a lost frame."""


@dataclass(frozen=True)
class Frame:
    """One usable Dopplergram, small enough to travel in a graph unless its pixels are in memory."""

    source: str
    reader: Callable[[], AbstractContextManager[Callable[[Any], Array]]]
    version: tuple[str, Version] | None  # of its file
    shape: tuple[int, ...]
    factor: float  # to m s⁻¹
    time: np.datetime64  # the middle of the exposure, in TAI
    observer: Observer
    camera: Camera

    def rows(self, start: int, stop: int) -> Array:
        """The Doppler velocity in m s⁻¹, as float32."""
        if self.version:
            check_unchanged(*self.version)
        with _damage(self.source), self.reader() as read:
            if 3 * (stop - start) < self.shape[-2]:
                values = read((*[0] * (len(self.shape) - 2), slice(start, stop)))
            else:  # Astropy takes three times as long over each row of a part of a compressed image.
                values = read(...).reshape(self.shape[-2:])[start:stop]
        values[np.isinf(values)] = np.nan
        return values if self.factor == 1 else values * np.float32(self.factor)


@dataclass(frozen=True)
class Record:
    """What a header says of its place in a series. An image of bad quality has no `frame`."""

    source: str
    slot: np.datetime64 | None  # TAI
    cadence: float  # s, or NaN
    instrument: str
    frame: Frame | None
    longitude_error: float = 0.0  # degrees, by which its observer's is known to be too high


def list_dopplergrams(given: Any) -> list[Any]:
    """Paths and sunpy maps, from one or many of them, from patterns, or from a sequence of maps."""
    given = getattr(given, "maps", given)
    several = isinstance(given, Sequence | Iterator | np.ndarray) and not isinstance(given, str)
    listed = list(given) if several else [given]
    maps = [one for one in listed if not isinstance(one, str | os.PathLike)]
    if odd := [one for one in maps if not (hasattr(one, "meta") and hasattr(one, "data"))]:
        raise InputError("the frames", f"got a {type(odd[0]).__name__}", "Pass FITS files or sunpy maps.")
    if not listed:
        raise InputError("the frames", "there is no Dopplergram", "Give at least one.")
    paths = (
        expand([one for one in listed if isinstance(one, str | os.PathLike)])
        if len(maps) < len(listed)
        else []
    )
    if absent := next((path for path in paths if not Path(path).is_file()), None):
        raise InputError(absent, "there is no such file", "Give FITS files, or a quoted pattern of them.")
    return paths + maps


@contextmanager
def _damage(source: str) -> Iterator[None]:
    try:
        with reading(source):
            yield
    except InputError as fault:
        raise DamagedError(*fault.args) from fault


def inspect_dopplergram(given: Any, number: int) -> Record:
    """Read the header of a file or of a sunpy map."""
    if isinstance(given, str):
        source, path = given, str(Path(given).absolute())
        with _damage(source):
            version, image = (path, version_of(path)), first_image(path)
        if image is None:
            raise DamagedError(source, "it holds no image", "Export it again.")
        keys, shape, reader = image
    else:
        source, version, shape = f"map {number}", None, given.data.shape
        keys = {
            key.upper(): value for key, value in given.meta.items() if str(value) not in ("", "nan", "None")
        }
        reader = partial(_in_memory, given.data, getattr(given, "mask", None))
    header = Header(source, keys)
    date, cadence = header.exposure_middle(), header.number("CADENCE", "TRECSTEP")
    slot, instrument = (
        header.date("T_REC") or date,
        f"{header.text('TELESCOP')} {header.text('INSTRUME')}".strip(),
    )
    if header.bits("QUALITY") & _UNUSABLE:
        return Record(source, slot.tai if slot else None, cadence, "", None)

    if len(shape) < 2 or math.prod(shape[:-2]) > 1 or not 4 <= min(shape[-2:]) <= max(shape) < 2**15:
        remedy = "Give one image in each file. A tracked cube goes to `daskrecon.measure`."
        raise InputError(source, f"its shape is {shape}", remedy)
    factor = _to_metres_per_second(header)
    if date is None or slot is None:
        raise InputError(source, "its header has no time", "It needs T_OBS, DATE-AVG or DATE-OBS.")
    dates = {name: header.date(name) for name in ("T_OBS", "DATE-AVG", "DATE-OBS", "T_REC")}
    header.agreed({name: other.since(date) for name, other in dates.items() if other}, _SAME_TIME, "s")
    observer = _observer(header, date)
    camera = Camera(
        _homography(header, shape[-2:]), observer.distance / header.solar_radius, _velocity(header)
    )
    frame = Frame(source, reader, version, shape, factor, date.tai, observer, camera)
    old = "HMI" in instrument and "CALVER64" in keys and not header.bits("CALVER64") & _HMI_LONGITUDE_MENDED
    return Record(source, slot.tai, cadence, instrument, frame, _HMI_LONGITUDE_ERROR * old)


@contextmanager
def _in_memory(values: Any, mask: Any) -> Iterator[Callable[[Any], Array]]:
    hidden = np.broadcast_to(False if mask is None else mask, values.shape)
    yield lambda place: np.where(hidden[place], np.nan, np.ma.filled(values[place].astype("f4"), np.nan))


def _to_metres_per_second(header: Header) -> float:
    unit, content = header.text("BUNIT", "BUNITS", "PIXLUNIT"), header.text("CONTENT", "BTYPE", "IMTYPE")
    try:
        if unit or re.search("(?i)doppler|veloc", content):
            return unit_factor(unit, SPEED, "the Doppler velocity", header.source)
    except InputError:
        pass
    said = f"its BUNIT is {unit!r}" if unit else "it has no BUNIT"
    raise InputError(
        header.source,
        f"it is no Dopplergram: {said}" + f", and it holds {content}" * bool(content),
        "Give images of the Doppler velocity, with a BUNIT such as m/s.",
    )


def _observer(header: Header, date: Date) -> Observer:
    observer = header.observer(date)
    keywords = ("CRLN_OBS or HGLN_OBS", "CRLT_OBS or HGLT_OBS", "DSUN_OBS")
    if missing := [
        name for name, value in zip(keywords, vars(observer).values(), strict=True) if math.isnan(value)
    ]:
        raise InputError(
            header.source,
            f"its header does not place the observer: it lacks {', and '.join(missing)}",
            'Add them. From JSOC, export with protocol="fits", not "as-is".',
        )
    if observer.distance < 2 * header.solar_radius:
        fault = f"its observer is {observer.distance:.3g} Mm from the Sun's centre"
        raise InputError(header.source, fault, "Give DSUN_OBS in metres.")
    return observer


def _velocity(header: Header) -> tuple[float, float, float]:
    west, north, away = (header.number(name) for name in ("OBS_VW", "OBS_VN", "OBS_VR"))
    if math.isnan(west + north + away):
        notify(f"{header.source}: OBS_VR, OBS_VW or OBS_VN is missing, so the observer's motion stays in.")
    return tuple(np.nan_to_num([west, north, away]).tolist())


@lru_cache(maxsize=8)
def _samples(rows: int, columns: int) -> Array:
    """(point, 2): the column and the row of the image's middle, and then of points all over it."""
    return np.array([(x * columns, y * rows) for x in (0.5, 0, 0.25, 1) for y in (0.5, 0, 0.75, 1)])


def _homography(header: Header, shape: tuple[int, ...]) -> Array:
    """The image's projection as astropy reads it, in the form of `Camera.homography`."""
    from astropy.wcs import WCS  # Slow to load.

    keys = {key: value for key, value in header.keys.items() if _WCS_KEYS.fullmatch(key)}
    for n, (old, kind) in enumerate((("SOLAR.?X|ARCSEC", "HPLN"), ("SOLAR.?Y|ARCSEC", "HPLT")), 1):
        stated = re.sub(f"^({old})$", f"{kind}-TAN", header.text(f"CTYPE{n}").upper())
        if not stated.startswith(("HPLN-", "HPLT-")):
            fault = f"it is no image of the disc: CTYPE{n} is {stated or 'missing'}"
            raise InputError(header.source, fault, "It needs the helioprojective HPLN-TAN and HPLT-TAN.")
        if f"CRPIX{n}" not in keys or not keys.keys() & {f"CDELT{n}", f"CD{n}_1", f"CD{n}_2"}:
            raise InputError(
                header.source, f"it lacks CRPIX{n} or CDELT{n}", "Export it with all its keywords."
            )
        keys[f"CTYPE{n}"] = stated
        keys[f"CUNIT{n}"] = (
            re.sub(r"^(arcsec|arcmin|deg|rad).*", r"\1", header.text(f"CUNIT{n}").lower()) or "arcsec"
        )
    roll = header.number("CROTA2", "CROTA1", "CROTA")
    if not any(key[:2] in ("PC", "CD") and "_" in key for key in keys):
        keys["CROTA2"] = np.nan_to_num(roll)
    elif "PC1_1" in keys:
        turn = math.degrees(math.atan2(keys.get("PC2_1", 0), keys["PC1_1"]))
        header.agreed({"PC1_1": turn, "CROTA2": roll}, 0.01)
    pixels = _samples(*shape)
    try:
        with offline():
            world = WCS(keys, fix=False)
            angles = np.radians(world.wcs_pix2world([world.wcs.crpix - 1, *pixels], 0))
    except ValueError as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(
            header.source, f"its coordinates cannot be read ({reason})", "Correct them."
        ) from error
    west, north = angles[:, world.wcs.lng], angles[:, world.wcs.lat]
    axis, *sight = np.transpose([np.cos(north) * np.sin(west), np.sin(north), -np.cos(north) * np.cos(west)])
    plane = sight / (sight @ axis)[:, None]
    if np.isfinite(plane).all():
        matrix = np.linalg.lstsq(plane, pixels, rcond=None)[0]
        if np.abs(plane @ matrix - pixels).max() < _MOST_DISTORTION:
            return np.vstack([matrix.T, axis])
    fault = f"its projection {keys['CTYPE1']} is too far from a camera's"
    raise InputError(header.source, fault, "Check CDELT and CUNIT, or reproject it to HPLN-TAN.")
