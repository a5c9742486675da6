"""The geometry of a tile on the Sun, and the remapping of an image of the disc onto it.

A tile is Postel's azimuthal equidistant projection about its centre. Its own frame has the axes (west, north,
up) there. The observer's frame has x to solar west, y along the projected axis of rotation, and z from the
Sun's centre to the observer (Thompson 2006, A&A 449, 791).
"""

import math
from dataclasses import dataclass

import numpy as np

from daskrecon.numerics.arrays import Array, centred

CARRINGTON_RATE = 2 * np.pi / (25.38 * 86400)  # rad s⁻¹, sidereal
SYNODIC_RATE = 360 / (27.2753 * 86400)  # degrees s⁻¹, at which Carrington's frame turns for the Earth
# Snodgrass (1984) less Carrington's rate, in rad s⁻¹, as in JSOC's mtrack: the factors of 1, sin² and sin⁴.
_SNODGRASS = (-0.02893e-6, -0.3441e-6, -0.5037e-6)
_LOBES = 3  # of the Lanczos filter, and so the pixels by which a tile is sampled beyond its edges
_LEAST_WEIGHT = 0.7  # of that filter that must fall on data


def snodgrass_velocity(latitude: Array | float, radius: float) -> Array:
    """The westward speed in m s⁻¹ in Carrington's frame, at a `latitude` in degrees and a `radius` in Mm."""
    b = np.radians(latitude)
    return 1e6 * radius * np.cos(b) * np.polynomial.polynomial.polyval(np.sin(b) ** 2, _SNODGRASS)


def tile_axes(latitude: float, west: float, tilt: float) -> Array:
    """The rotation (3, 3) from a tile's frame to the observer's. Its last row points at the observer.

    The tile lies `west` of the central meridian, and `tilt` is the observer's latitude B0, all in degrees.
    """
    (cos_b, cos_l, cos_t), (sin_b, sin_l, sin_t) = (
        f(np.radians([latitude, west, tilt])) for f in (np.cos, np.sin)
    )
    upright = [
        [cos_l, -sin_b * sin_l, cos_b * sin_l],
        [0, cos_b, sin_b],
        [-sin_l, -sin_b * cos_l, cos_b * cos_l],
    ]
    return np.array([[1, 0, 0], [0, cos_t, -sin_t], [0, sin_t, cos_t]]) @ upright


def postel(y: Array, x: Array) -> Array:
    """The unit vectors (3, ...) in a tile's frame of the places `y` and `x`, given in solar radii."""
    arc = np.hypot(y, x)
    shrink = np.sinc(arc / np.pi)
    return np.array([x * shrink, y * shrink, np.cos(arc)])


@dataclass(frozen=True)
class Camera:
    """A perspective view of the Sun. The gnomonic projection of an image is exactly that."""

    # (3, 3): from a direction in the observer's frame to (column, row, 1) times some factor, counted from 0
    homography: Array
    distance: float  # from the Sun's centre, in solar radii
    velocity: tuple[float, float, float]  # of the observer in its frame, in m s⁻¹

    def view(self, axes: Array, points: Array) -> tuple[Array, Array, Array, Array]:
        """The column and the row of unit vectors `points` (3, ...) of the tile with these `axes`.

        The third result is the observer's velocity along the line of sight in m s⁻¹, which a Doppler shift
        lacks. The last says which points lie on the near side.
        """
        rows = np.vstack([self.homography[:2], self.velocity, self.homography[2]]) / self.distance
        matrix = np.vstack([rows @ axes, axes[2]]).astype(points.dtype)
        values = np.tensordot(matrix, points, 1)
        values[:4] -= (self.distance * rows[:, 2]).astype(points.dtype).reshape(4, *[1] * (points.ndim - 1))
        values[:3] /= values[3]
        return values[0], values[1], values[2], values[4] > 1 / self.distance

    @property
    def finest_pixel(self) -> float:
        """The size in solar radii of a pixel at the disc's centre."""
        return float((self.distance - 1) / np.linalg.norm(self.homography[:2, :2], 2))


class Remapping:
    """Samples images on tiles of `count` × `count` pixels, each `pixel` solar radii wide.

    A tile is interpolated by cubics on a grid so fine that nothing in the image folds below the tile's
    Nyquist wavenumber. A Lanczos filter then cuts at that wavenumber. It acts on the Sun and not on the sky,
    so it is the same all over the disc.
    """

    def __init__(self, count: int, pixel: float) -> None:
        self.count, self.pixel = count, pixel
        along = pixel * centred(count + 2 * _LOBES)
        self.points = postel(*np.meshgrid(along, along, indexing="ij")).astype("f4")

    def rows_seen(self, camera: Camera, axes: Array) -> tuple[int, int]:
        """The range of the image's rows that the tile with these `axes` needs."""
        outline = np.hstack(
            [self.points[:, [0, -1]].reshape(3, -1), self.points[..., [0, -1]].reshape(3, -1)]
        )
        inside = self.points[:, ::8, ::8].reshape(3, -1)  # A tile that crosses the limb folds there.
        rows = camera.view(axes, np.hstack([outline, inside]))[1]
        margin = 3 + self.pixel / camera.finest_pixel
        return math.floor(rows.min() - margin), math.ceil(rows.max() + margin) + 1

    def __call__(self, image: Array, first_row: int, camera: Camera, axes: Array) -> Array:
        """The tile (y, x) with these `axes`, less the observer's motion. It is NaN where nothing is seen.

        `image` holds Doppler shifts in m s⁻¹ as float32, in the rows from `first_row` on.
        """
        import cv2

        columns, rows, motion, near = camera.view(axes, self.points)
        if not near.all():
            columns[~near] = np.nan
        finer = math.ceil((self.pixel / camera.finest_pixel + 1) / 2)
        # Linear interpolation of the places is wrong by pixel² / 8 solar radii.
        columns, rows = (
            cv2.resize(places, None, fx=finer, fy=finer) for places in (columns, rows - first_row)
        )
        if not near.all():
            np.nan_to_num(columns, copy=False, nan=-9)
        fine = cv2.remap(image, columns, rows, cv2.INTER_CUBIC)
        # OpenCV 5 would spread a border of NaN to pixels inside, as far as the processor's vectors reach.
        for places, size in zip((rows, columns), image.shape, strict=True):
            fine[(places < 1) | (places >= size - 2)] = np.nan
        tile = self._decimated(fine, finer)
        if np.isnan(tile).any():
            known = np.isfinite(fine)
            weight = self._decimated(known.astype("f4"), finer)
            tile = self._decimated(np.where(known, fine, 0), finer) / np.where(
                weight > _LEAST_WEIGHT, weight, np.nan
            )
        return tile + motion[_LOBES:-_LOBES, _LOBES:-_LOBES]

    def _decimated(self, fine: Array, finer: int) -> Array:
        import cv2

        offsets = (np.arange((2 * _LOBES + 1) * finer) + 0.5) / finer - _LOBES - 0.5
        used = np.flatnonzero(np.abs(offsets) < _LOBES)
        taps = np.sinc(offsets[used]) * np.sinc(offsets[used] / _LOBES)
        taps = (taps / taps.sum()).astype("f4")
        kept = slice(used[0], used[0] + self.count * finer, finer)
        return cv2.sepFilter2D(fine, -1, taps, taps, anchor=(0, 0))[kept, kept]
