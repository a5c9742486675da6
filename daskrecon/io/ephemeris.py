"""When a FITS header was observed, and from where. Astropy converts the times, and sunpy the observers."""

import atexit
import math
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.errors import InputError, notify
from daskrecon.io.fits import WARNINGS_LOCK
from daskrecon.schema.units import SOLAR_RADIUS, parse_date

SECOND = np.timedelta64(1, "s")
SAME_ANGLE = 0.2  # degrees; conventions for Carrington's longitude differ by less
ASTRONOMICAL_UNIT = 149_597.87  # Mm
_MJD_ZERO, _JD_OF_MJD_ZERO = np.datetime64("1858-11-17", "ns"), 2_400_000.5
_GPS_BEHIND_TAI = 19 * SECOND


@contextmanager
def offline() -> Iterator[None]:
    """Let astropy use the leap seconds that it was installed with. A later one would cost 0.0002°."""
    from astropy.utils import iers

    with (
        WARNINGS_LOCK,
        warnings.catch_warnings(),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
    ):
        warnings.filterwarnings("ignore", module="erfa")
        yield


@cache
def _sunpy(name: str) -> Any:
    """A module of sunpy, which is slow to load, and which must be able to make a folder for its settings."""
    if "SUNPY_CONFIGDIR" not in os.environ and not os.access(Path.home(), os.W_OK):  # as in a container
        os.environ["SUNPY_CONFIGDIR"] = tempfile.mkdtemp(prefix="daskrecon-")
        atexit.register(shutil.rmtree, os.environ["SUNPY_CONFIGDIR"], ignore_errors=True)
    return import_module(f"sunpy.{name}")


@dataclass(frozen=True)
class Date:
    """A reading of a clock, and the time scale of that clock."""

    value: np.datetime64
    scale: str = "utc"

    def later(self, seconds: float) -> "Date":
        return Date(self.value + np.timedelta64(round(1e6 * seconds), "us"), self.scale)

    @property
    def tai(self) -> np.datetime64:
        if self.scale == "tai":
            return self.value
        from astropy.time import Time

        with offline():
            return Time(self.value, scale=self.scale).tai.datetime64

    def since(self, other: "Date") -> float:
        """In s."""
        return float(
            (self.value - other.value if self.scale == other.scale else self.tai - other.tai) / SECOND
        )


def date_in(text: object, scale: str = "utc") -> Date | None:
    """From any text that sunpy reads as a date. A suffix such as JSOC's ``_TAI`` overrides the `scale`."""
    if suffix := re.search(r"(TAI|UTC?|Z)\s*$", str(text)):
        scale = "tai" if suffix[1] == "TAI" else "utc"
    if (value := parse_date(text)) is None and re.search(r"(19|20)\d\d", str(text)):
        parse_time = _sunpy("time").parse_time
        with offline(), suppress(ValueError):
            value = parse_date(parse_time(str(text).strip()).isot)
    if value is None:
        return None
    return Date(value + _GPS_BEHIND_TAI, "tai") if scale == "gps" else Date(value, scale)


@dataclass(frozen=True)
class Observer:
    longitude: float  # Carrington's, in degrees
    latitude: float  # B0
    distance: float  # Mm from the Sun's centre


def earth_at(date: Date) -> Observer:
    return _from_stonyhurst(date, 0.0)


def _from_stonyhurst(date: Date, longitude: float) -> Observer:
    """An observer at the Earth's latitude and distance, and this many degrees west of it."""
    from astropy.time import Time

    sunpy = _sunpy("coordinates")
    with offline():
        time = Time(date.value, scale=date.scale)
        earth = sunpy.get_earth(time)
        return Observer(
            (sunpy.sun.L0(time).deg + longitude) % 360, earth.lat.deg, earth.radius.to_value("Mm")
        )


def wrapped(degrees: float) -> float:
    return math.remainder(degrees, 360)


@dataclass(frozen=True)
class Header:
    """Keywords in capitals, and the name of their file for messages."""

    source: str
    keys: Mapping[str, Any]

    def text(self, *names: str) -> str:
        return next((str(self.keys[name]).strip() for name in names if name in self.keys), "")

    def number(self, *names: str) -> float:
        """The first of `names` that holds a number, also as text; or else NaN."""
        for name in names:
            with suppress(KeyError, ValueError):
                return float(self.keys[name])
        return math.nan

    def bits(self, name: str) -> int:
        """A word of flags, which some exports give as hexadecimal text."""
        text = self.text(name).lower()
        with suppress(ValueError):
            return int(text, 16 if text.startswith("0x") else 10)
        return 0

    def agreed(self, stated: Mapping[str, float], tolerance: float, unit: str = "degrees") -> float:
        """The first of the `stated` values that is not NaN. Those that contradict it are named."""
        known = [(name, value) for name, value in stated.items() if not math.isnan(value)]
        for name, value in known[1:]:
            apart = abs(wrapped(value - known[0][1]) if unit == "degrees" else value - known[0][1])
            if apart > tolerance:
                notify(
                    f"{self.source}: {known[0][0]} and {name} contradict each other, by {apart:.3g} {unit}. "
                    f"{known[0][0]} is used."
                )
        return known[0][1] if known else math.nan

    def date(self, *names: str) -> Date | None:
        """The first of `names` that holds a date, in any of its spellings.

        DATE-OBS may also be DATE_OBS or MJD-OBS, and may leave the hour to TIME-OBS.
        """
        from astropy.time import TIME_SCALES

        scale = self.text("TIMESYS").lower() or ("gps" if "GONG" in self.text("TELESCOP") else "utc")
        scale = scale if scale in {*TIME_SCALES, "gps"} - {"ut1", "local"} else "utc"
        for name in names:
            hour = self.text(*_spellings(name.replace("DATE", "TIME"))) if "DATE" in name else ""
            texts = [self.text(spelling) for spelling in _spellings(name)]
            # A day without its hour comes last.
            texts = [text for text in texts if ":" in text] + [
                f"{text} {hour}".strip() for text in texts if text
            ]
            if "DATE" in name:
                julian = name.replace("DATE", "MJD")
                days = self.number(julian, f"{julian}I") + np.nan_to_num(self.number(f"{julian}F"))
                days = self.number(julian[1:]) - _JD_OF_MJD_ZERO if math.isnan(days) else days
                if 0 < days < 1e5:
                    texts.insert(sum(":" in text for text in texts), str(from_mjd(days)))
            if found := next(filter(None, (date_in(text, scale) for text in texts)), None):
                return found
        return None

    def exposure_middle(self) -> Date | None:
        """Of an image. DATE-OBS is the start of its exposure."""
        middle, start = self.date("T_OBS", "DATE-AVG"), self.date("DATE-BEG", "DATE-OBS")
        if middle is None and start is not None:
            return start.later(np.nan_to_num(self.number("XPOSURE", "EXPTIME")) / 2)
        return middle or self.date("T_REC")

    def observer(self, date: Date | None) -> Observer:
        """As the header places it at this `date`, with NaN for what it does not say."""
        longitude = self.number("CRLN_OBS", "OBS_L0", "L0")
        latitudes = {name: self.number(name) for name in ("CRLT_OBS", "HGLT_OBS", "OBS_B0", "SOLAR_B0", "B0")}
        latitude = self.agreed(latitudes, SAME_ANGLE)
        apparent = math.radians(self.number("RSUN_OBS", "RSUN_ARC", "SOLAR_R") / 3600) or math.nan
        distances = (
            self.number("DSUN_OBS") / 1e6,
            self.number("OBS_DIST") * ASTRONOMICAL_UNIT,
            self.solar_radius / math.sin(apparent),
        )
        distance = next((value for value in distances if not math.isnan(value)), math.nan)
        if date and "HGLN_OBS" in self.keys:
            converted = _from_stonyhurst(date, self.number("HGLN_OBS")).longitude
            # Carrington's longitude is that of the Sun as it was when the light left it.
            nearer = np.nan_to_num(ASTRONOMICAL_UNIT - distance)
            converted -= 360 / (25.38 * 86400) * nearer / 299.792458
            longitude = self.agreed({"CRLN_OBS": longitude, "HGLN_OBS": converted}, SAME_ANGLE)
        elif date and math.isnan(longitude) and self.keys.keys() & {"OBSGEO-X", "OBSGEO-L"}:
            return earth_at(date)  # A place on the ground is within 9″ of it.
        if abs(latitude) > 90:
            raise InputError(
                self.source, f"its observer has the latitude {latitude:g}", "Correct the header."
            )
        return Observer(longitude % 360, latitude, distance)

    @property
    def solar_radius(self) -> float:
        """In Mm."""
        stated = self.number("RSUN_REF") / 1e6
        return stated if abs(stated / SOLAR_RADIUS - 1) < 0.05 else SOLAR_RADIUS


def from_mjd(days: float) -> np.datetime64:
    return _MJD_ZERO + np.timedelta64(round(days * 86400e3), "ms")


def _spellings(name: str) -> list[str]:
    return list(dict.fromkeys(name.replace("-", dash) for dash in ("-", "_", "__")))
