"""An analytic supergranule that conserves mass, and fields with many of them planted at known places."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.components import COMPONENTS
from daskrecon.schema import axes
from daskrecon.schema.stamp import stamp


@dataclass(frozen=True)
class Cell:
    """An outflow over a return flow, in a density that grows as exp(depth / `scale_height`).

    Lengths are in Mm. With q = r / `radius`, the radial flow is U(depth) q exp((1 - q²) / 2), fastest
    at `radius`. U is a Gaussian layer of peak `speed` (m s-1) at `outflow_depth`, less one at
    `return_depth` that carries the same mass back. The vertical flow follows from div(ρ v) = 0.
    The tangential flow, anticlockwise from above, is `swirl` times the radial flow.
    """

    speed: float = 350.0
    radius: float = 7.0
    outflow_depth: float = 2.0
    outflow_width: float = 1.2
    return_depth: float = 6.5
    return_width: float = 1.6
    scale_height: float = 6.0
    swirl: float = 0.0

    def density(self, depth: ArrayLike) -> Array:
        """In units of the density at depth 0."""
        return np.exp(np.asarray(depth) / self.scale_height)

    def profiles(self, depth: ArrayLike) -> tuple[Array, Array]:
        """U in m s-1, and the integral of ρ U from above, over ρ, in Mm m s-1."""
        depth = np.asarray(depth, dtype=float)

        def layer(centre: float, width: float) -> tuple[Array, Array, float]:
            shift = width**2 / self.scale_height
            mass = np.sqrt(2 * np.pi) * width * np.exp((centre + shift / 2) / self.scale_height)
            return (
                np.exp(-0.5 * ((depth - centre) / width) ** 2),
                ndtr((depth - centre - shift) / width),
                mass,
            )

        upper, upper_share, mass = layer(self.outflow_depth, self.outflow_width)
        lower, lower_share, lower_mass = layer(self.return_depth, self.return_width)
        carried = mass * (upper_share - lower_share) / self.density(depth)
        return self.speed * (upper - mass / lower_mass * lower), self.speed * carried

    def velocity(self, depth: ArrayLike, y: ArrayLike, x: ArrayLike) -> Array:
        """The flow (component, depth, y, x) in m s-1, at the offsets `y` and `x` from the centre."""
        q_y, q_x = np.meshgrid(np.divide(y, self.radius), np.divide(x, self.radius), indexing="ij")
        square = q_x**2 + q_y**2
        bell = np.exp((1 - square) / 2)
        horizontal, carried = (profile[:, None, None] for profile in self.profiles(depth))
        return np.stack(
            [
                horizontal * (bell * (q_x - self.swirl * q_y)),
                horizontal * (bell * (q_y + self.swirl * q_x)),
                carried * (bell * (2 - square) / self.radius),
            ]
        )


def scattered_centres(
    extent: tuple[float, float], count: int, separation: float, rng: np.random.Generator
) -> Array:
    """`count` random points (y, x) in a periodic box, all at least `separation` apart."""
    box = np.array(extent)
    centres = np.empty((0, 2))
    for point in rng.random((200 * count, 2)) * box:
        if (np.hypot(*((centres - point + box / 2) % box - box / 2).T) >= separation).all():
            centres = np.vstack([centres, point])
            if len(centres) == count:
                return centres
    raise ValueError(
        f"{count} cells {separation:g} Mm apart do not fit into {extent[0]:g} x {extent[1]:g} Mm"
    )


def planted_flow(
    cells: list[Cell], centres: ArrayLike, size: tuple[int, int], depths: ArrayLike, *, pixel: float = 1.4
) -> xr.Dataset:
    """A periodic flow of (y, x) `size` pixels: the sum of `cells` at their `centres`, (y, x) in Mm."""
    y, x = (pixel * np.arange(n) for n in size)
    velocity = np.zeros((3, np.size(depths), *size))
    for cell, centre in zip(cells, np.asarray(centres), strict=True):
        # Beyond six radii the flow is below 1e-6 of its peak. Indices wrap, and in a small box repeat.
        rows, columns = (
            np.arange(int((c - 6 * cell.radius) // pixel), int((c + 6 * cell.radius) // pixel) + 2)
            for c in centre
        )
        patch = cell.velocity(depths, pixel * rows - centre[0], pixel * columns - centre[1])
        where: Any = (..., (rows % size[0])[:, None], columns % size[1])
        np.add.at(velocity, where, patch)
    return xr.Dataset(
        {
            "velocity": (("component", "depth", "y", "x"), velocity, axes.VELOCITY),
            "density": ("depth", cells[0].density(depths), {"units": "1", "long_name": "relative density"}),
        },
        axes.coordinates(component=list(COMPONENTS), depth=depths, y=y, x=x),
        {**stamp("flow"), "periodic": 1},
    )
