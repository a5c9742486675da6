"""Tiles that follow the Sun's rotation through a series of Dopplergrams, and their frames."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon.errors import InputError, notify
from daskrecon.io.dopplergrams import DamagedError, Frame
from daskrecon.io.ephemeris import SECOND, wrapped
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.remapping import SYNODIC_RATE, Remapping, postel, tile_axes
from daskrecon.schema.place import Place, with_angle
from daskrecon.schema.units import DEGREE, SOLAR_RADIUS

_MOSTLY_SEEN = 0.9  # the share of a tile below which its user is warned
_SAMPLES = 9  # of the frames, and of the points along each side, on which a tile is judged


@dataclass(frozen=True)
class Tile:
    """Its `latitude` and Carrington `longitude` in degrees hold at the time `middle`."""

    latitude: float
    longitude: float
    velocity: float  # m s⁻¹ to the west, in Carrington's frame
    middle: np.datetime64

    def axes(self, frame: Frame) -> Array:
        """The rotation from the tile's frame to the observer's. It turns rigidly about the Sun's axis."""
        travelled = 1e-6 * self.velocity * float((frame.time - self.middle) / SECOND)
        longitude = self.longitude + travelled / (DEGREE * math.cos(math.radians(self.latitude)))
        return tile_axes(self.latitude, longitude - frame.observer.longitude, frame.observer.latitude)

    def place(self, frames: Sequence[Frame]) -> Place:
        meridian, tilt = disc_centre(frames, self.middle)
        return with_angle(
            {
                "latitude": self.latitude,
                "longitude": self.longitude % 360,
                "central_meridian_distance": wrapped(self.longitude - meridian),
                "observer_latitude": tilt,
                "tracking_velocity": self.velocity,
            }
        )


def disc_centre(frames: Sequence[Frame], time: np.datetime64) -> tuple[float, float]:
    """Its Carrington longitude and its latitude in degrees, from the frame that is nearest to `time`."""
    frame = min(frames, key=lambda one: abs(one.time - time))
    return frame.observer.longitude - SYNODIC_RATE * float(
        (time - frame.time) / SECOND
    ), frame.observer.latitude


def check_seen(tile: Tile, frames: Sequence[Frame], size: float, name: str) -> float:
    """Refuse a tile whose centre most `frames` do not show. Return the share of it that they show."""
    along = np.linspace(-0.5, 0.5, _SAMPLES) * size / SOLAR_RADIUS * (1 - 1 / _SAMPLES)
    points, near, shown = postel(*np.meshgrid(along, along)).reshape(3, -1), [], []
    for frame in (frames[n] for n in np.linspace(0, len(frames) - 1, _SAMPLES).astype(int)):
        columns, rows, _, facing = frame.camera.view(tile.axes(frame), points)
        height, width = frame.shape[-2:]
        near.append(facing)
        shown.append(
            facing & (np.minimum(columns, rows) >= 0) & (columns <= width - 1) & (rows <= height - 1)
        )
    centre = _SAMPLES**2 // 2
    if np.mean(shown, axis=0)[centre] < 0.5:
        meridian, place = disc_centre(frames, tile.middle)[0], tile.place(frames)
        where = "off the disc" if np.mean(near, axis=0)[centre] < 0.5 else "outside the images"
        raise InputError(
            name,
            f"its centre is {where}, {place['angle_from_disc_centre']:.0f} degrees from the disc's centre",
            f"At the middle time the central meridian has the longitude {meridian % 360:.1f}, and the images "
            f"are centred {_middle_of(frames[len(frames) // 2])}. "
            "Choose another `latitude`, `longitude` or `west`.",
        )
    return float(np.mean(shown))


def _middle_of(frame: Frame) -> str:
    """Where the line of sight through the middle of an image meets the Sun."""
    sight = np.linalg.solve(frame.camera.homography, [frame.shape[-1] / 2, frame.shape[-2] / 2, 1])
    sight, distance = sight / np.linalg.norm(sight), frame.camera.distance
    if (chord := 1 - distance**2 * (1 - sight[2] ** 2)) < 0:
        return "off the disc"
    point = (-distance * sight[2] - math.sqrt(chord)) * sight + [0, 0, distance]
    west, north, facing = point @ tile_axes(0, 0, frame.observer.latitude)
    longitude = (frame.observer.longitude + math.degrees(math.atan2(west, facing))) % 360
    return f"on latitude {math.degrees(math.asin(north)):.1f} and longitude {longitude:.1f}"


def warn_of_unseen(shares: dict[str, float]) -> None:
    if partial := [name for name, share in shares.items() if share < _MOSTLY_SEEN]:
        worst = min(partial, key=shares.__getitem__)
        notify(
            f"{worst}: the images show only {shares[worst]:.0%} of it, and the rest is NaN. Consider a "
            "smaller `size`." + f" The same holds for {len(partial) - 1} more." * (len(partial) > 1)
        )


def remapped(
    frames: Sequence[Frame | None], tiles: Sequence[Tile], count: int, pixel: float
) -> tuple[Array, dict[int, str]]:
    """The Doppler velocity (tile, frame, y, x) in m s⁻¹, and why each damaged frame is NaN.

    The tiles have `count` pixels of `pixel` Mm along each side. Only the rows that they cover are read.
    """
    remapping = Remapping(count, pixel / SOLAR_RADIUS)
    cubes, damaged = np.full((len(tiles), len(frames), count, count), np.nan, np.float32), {}
    for number, frame in enumerate(frames):
        if frame is None:
            continue
        turns = [tile.axes(frame) for tile in tiles]
        spans = np.clip([remapping.rows_seen(frame.camera, axes) for axes in turns], 0, frame.shape[-2])
        if (first := int(spans.min())) == spans.max():
            continue
        try:
            image = frame.rows(first, int(spans.max()))
        except DamagedError as fault:
            damaged[number] = f"{frame.source}: {fault.args[1]}"
            continue
        for cube, axes in zip(cubes, turns, strict=True):
            cube[number] = remapping(image, first, frame.camera, axes)
    return cubes, damaged
