"""Dopplergrams of a rotating Sun that carries a cube of waves, as cut-outs in the format of HMI's exports."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy import ndimage

from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.io.ephemeris import Date, earth_at
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.remapping import CARRINGTON_RATE, snodgrass_velocity, tile_axes
from daskrecon.schema import axes
from daskrecon.schema.units import DEGREE, SOLAR_RADIUS

FRAME_NAME = "synthetic.V_45s.{}_TAI.fits"
LATITUDE, LONGITUDE = 15.0, 140.0  # of the cube's middle pixel, at the middle time
_MIDDLE = Date(np.datetime64("2021-03-07T12:00", "ns"), "tai")  # The tile is then near the central meridian.
_PIXEL = 1.5  # arcseconds; three of HMI's, to keep the files small
_ROLL = 179.93  # degrees: HMI's images are upside down
_ORBIT = np.array([29_800.0, -2_400.0, 450.0])  # m s⁻¹: west, north and away from the Sun
_DAILY = 2_700.0  # m s⁻¹, of the spacecraft about the Earth
_BLANK = -32768


def write_dopplergrams(cube: xr.Dataset, folder: Path, progress: Progress = no_progress) -> list[Path]:
    """A file for each frame of the periodic `cube`, which turns at Snodgrass's rate.

    The images have perspective, the Sun's rotation and the observer's motion. The waves are seen as at the
    disc's centre.
    """
    from astropy.io import fits

    folder.mkdir(parents=True, exist_ok=True)
    seconds = cube["time"].values - cube["time"].values[cube.sizes["time"] // 2]
    steps = np.array([axes.spacing(cube[d].values) for d in "yx"])
    hours = np.arange(seconds[0], seconds[-1] + 7200, 7200)
    track = np.array([list(vars(earth_at(_MIDDLE.later(at))).values()) for at in hours])
    track[:, 0] = np.unwrap(track[:, 0], period=360)
    drift = 1e-6 * snodgrass_velocity(LATITUDE, SOLAR_RADIUS) / (DEGREE * np.cos(np.radians(LATITUDE)))
    roll, scale = np.radians(_ROLL), np.radians(_PIXEL / 3600)
    to_sky = scale * np.array([[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]])
    side = int(1.2 * (steps * cube["doppler"].shape[1:]).max() / (scale * track[0, 2]))
    paths = []
    for second, waves in zip(seconds, cube["doppler"].values, strict=True):
        meridian, tilt, distance = (np.interp(second, hours, column) for column in track.T)
        turn, far = tile_axes(LATITUDE, LONGITUDE + drift * second - meridian, tilt), distance / SOLAR_RADIUS
        # The cut-out follows the tile by whole pixels.
        reference = (side + 1) / 2 - np.rint(np.linalg.solve(to_sky, turn[:2, 2] / (far - turn[2, 2])))
        sky = np.tensordot(to_sky, np.indices((side, side))[::-1] + 1 - reference[:, None, None], 1)
        sight, points = _on_the_sun(sky, far)
        local = np.tensordot(turn.T, points, 1)
        places = SOLAR_RADIUS * local[1::-1] / np.sinc(np.arccos(np.minimum(local[2], 1)) / np.pi)
        indices = places / steps[:, None, None] + (np.array(waves.shape) // 2)[:, None, None]
        motion = _ORBIT + _DAILY * np.array([np.cos(second / 13_713), 0, np.sin(second / 13_713)])
        image = ndimage.map_coordinates(waves, np.nan_to_num(indices), mode="grid-wrap")
        image = image + ((_rotation(points, tilt) - motion[:, None, None]) * sight).sum(axis=0)

        stamp = str(np.datetime_as_string(_MIDDLE.later(second).value, "s"))
        record = stamp.replace("-", ".").replace("T", "_") + "_TAI"
        keys = {"TELESCOP": "daskrecon", "INSTRUME": "synthetic", "CONTENT": "DOPPLERGRAM", "BUNIT": "m/s"}
        keys |= {"T_REC": record, "T_OBS": record, "DATE-OBS": stamp, "TIMESYS": "TAI"}
        numbers = {
            "CADENCE": axes.spacing(seconds),
            "QUALITY": 0,
            "CROTA2": _ROLL,
            "RSUN_REF": 1e6 * SOLAR_RADIUS,
        }
        numbers |= {"CRLN_OBS": meridian % 360, "CRLT_OBS": tilt, "DSUN_OBS": 1e6 * distance}
        numbers |= dict(zip(("OBS_VW", "OBS_VN", "OBS_VR"), motion, strict=True))
        for n, kind in enumerate(("HPLN-TAN", "HPLT-TAN"), 1):
            keys |= {f"CTYPE{n}": kind, f"CUNIT{n}": "arcsec"}
            numbers |= {f"CRPIX{n}": reference[n - 1], f"CRVAL{n}": 0.0, f"CDELT{n}": _PIXEL}
        stored = np.rint(np.nan_to_num(2 * image, nan=_BLANK)).astype("i2")
        unit = fits.CompImageHDU(stored, fits.Header({**keys, **numbers}), tile_shape=stored.shape)
        unit.header.update(BSCALE=0.5, BLANK=_BLANK)
        paths.append(folder / FRAME_NAME.format(record[:19].replace(".", "").replace(":", "")))
        unit.writeto(paths[-1], overwrite=True)
        progress("frames", len(paths), seconds.size)
    return paths


def _on_the_sun(sky: Array, distance: float) -> tuple[Array, Array]:
    """The unit vectors of the line of sight and of where it lands, for gnomonic `sky` (2, ...)."""
    sight = np.array([*sky, -np.ones(sky.shape[1:])])
    sight /= np.linalg.norm(sight, axis=0)
    chord = 1 - distance**2 * (1 - sight[2] ** 2)
    points = (-distance * sight[2] - np.sqrt(np.where(chord > 0, chord, np.nan))) * sight
    points[2] += distance
    return sight, points


def _rotation(points: Array, tilt: float) -> Array:
    """The sidereal velocity (3, ...) in m s⁻¹ of `points` in the observer's frame."""
    pole = tile_axes(0, 0, tilt)[:, 1]
    latitude = np.arcsin(np.tensordot(pole, points, 1))
    speed = 1e6 * SOLAR_RADIUS * CARRINGTON_RATE + snodgrass_velocity(
        np.degrees(latitude), SOLAR_RADIUS
    ) / np.cos(latitude)
    return speed * np.cross(pole, points, axis=0)
