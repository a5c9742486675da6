"""Quantities derived from a flow (component, depth, y, x), in m s-1 on a grid in Mm.

(x, y, z) is right-handed with z up, while depth points down: ∂/∂z = -∂/∂depth. A component that is
unknown is NaN, and so is all that needs it.
"""

from dataclasses import dataclass

import numpy as np

from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.components import COMPONENTS
from daskrecon.numerics.derived.derivatives import circle_means, finite_difference, horizontal_derivative

_METRES = 1e6  # in a Mm
X, Y, Z = map(COMPONENTS.index, "xyz")


@dataclass(frozen=True)
class Box:
    """The grid of a flow, its density, and the circles of its azimuthal means, around `centre` (y, x)."""

    depth: Array
    y: Array
    x: Array
    periodic: bool
    density: Array
    centre: tuple[float, float]
    radii: Array

    def slope(self, field: Array, direction: int) -> Array:
        """The derivative per metre of `field` (depth, y, x) along X, Y or Z."""
        if direction == Z:
            return finite_difference(field, self.depth, 0, width=5) / -_METRES
        points, axis = (self.x, 2) if direction == X else (self.y, 1)
        return horizontal_derivative(field, points, axis, self.periodic) / _METRES

    def around(self, field: Array, harmonic: int) -> Array:
        """The mean over each circle of `field` times 1, cos φ or sin φ (`harmonic` 0, 1, 2)."""
        dy, dx = (float(np.diff(points).mean()) for points in (self.y, self.x))
        centre = ((self.centre[0] - self.y[0]) / dy, (self.centre[1] - self.x[0]) / dx)
        means = circle_means(field.shape[1:], (dy, dx), centre, tuple(self.radii))
        return (means[harmonic] @ field.reshape(len(field), -1).T).T


def _layer_mean(field: Array) -> Array:
    """The horizontal mean over the pixels that have a value."""
    return ratio(np.nansum(field, axis=(-2, -1)), np.isfinite(field).sum(axis=(-2, -1)), np.nan)


def horizontal_divergence(v: Array, box: Box) -> Array:
    return box.slope(v[X], X) + box.slope(v[Y], Y)


def divergence(v: Array, box: Box) -> Array:
    return horizontal_divergence(v, box) + box.slope(v[Z], Z)


def vorticity(v: Array, box: Box) -> Array:
    return np.stack([box.slope(v[j], i) - box.slope(v[i], j) for i, j in [(Y, Z), (Z, X), (X, Y)]])


def kinetic_helicity(v: Array, box: Box) -> Array:
    return (v * vorticity(v, box)).sum(axis=0)


def mean_kinetic_helicity(v: Array, box: Box) -> Array:
    return _layer_mean(kinetic_helicity(v, box))


def reynolds_stress(v: Array, box: Box) -> Array:
    eddies = v - _layer_mean(v)[..., None, None]
    return np.stack([_layer_mean(eddies * component) for component in eddies])


def stress_factors(v: Array, box: Box) -> Array:
    """(factor, 1, component, other component, depth): the mean squares of the two speeds in each stress."""
    squares = _layer_mean((v - _layer_mean(v)[..., None, None]) ** 2)
    return np.stack(np.broadcast_arrays(squares[:, None], squares))[:, None]


def helicity_factors(v: Array, box: Box) -> Array:
    """(factor, component, depth): the mean squares of the flow and of its vorticity."""
    return _layer_mean(np.stack([v, vorticity(v, box)]) ** 2)


def mass_flux(v: Array, box: Box) -> Array:
    return box.density[:, None, None] * v


def mass_flux_divergence(v: Array, box: Box) -> Array:
    """ρ (div v + vz ∂ ln ρ / ∂z). Near the surface ρ changes too fast for the grid, and ln ρ does not."""
    density = box.density[:, None, None]
    return density * (divergence(v, box) + v[Z] * box.slope(np.log(density), Z))


def radial_flow(v: Array, box: Box) -> Array:
    return box.around(v[X], 1) + box.around(v[Y], 2)


def tangential_flow(v: Array, box: Box) -> Array:
    return box.around(v[Y], 1) - box.around(v[X], 2)


def vertical_flow(v: Array, box: Box) -> Array:
    return box.around(v[Z], 0)
