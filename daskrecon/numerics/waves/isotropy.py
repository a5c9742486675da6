"""Undo the line of sight and foreshortening, so that the waves are as isotropic as the kernels assume."""

import numpy as np
from scipy import ndimage

from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.waves.hankel import STEP
from daskrecon.numerics.waves.power_spectrum import Waves

GRAVITY = 274e-6  # Mm s⁻², at the surface
_K_RANGE = (0.25, 1.5)  # rad Mm⁻¹: longer waves are too few, and shorter ones too weak
_NEIGHBOURS = 5  # bins, over which the power is smoothed to serve as a weight
_LEAST_COSINE = 0.2  # of the angle from the disc's centre, beyond which the correction grows no further


def along_the_vertical(waves: Waves, sight: Array) -> Array:
    """The factor (ω, mode) from the velocity along the unit vector `sight` (x, y, up) to the upward one.

    At a free surface a wave moves by ``ẑ + i k g / ω²`` for each unit of its upward motion, so it is seen as
    ``cos θ + i sin θ cos φ g |k| / ω²``. θ is the angle from the disc's centre, and φ that between k and the
    direction to it. No wave lies below the f mode, where ``g |k| / ω²`` is 1.
    """
    modes = waves.modes
    cosine = ratio(modes.k_x * sight[0] + modes.k_y * sight[1], modes.k).astype("f4")
    return 1 / (np.float32(max(sight[2], _LEAST_COSINE)) + 1j * cosine * _flatness(modes.k, waves.omega))


def _flatness(k: Array, omega: Array) -> Array:
    """(ω, k): the horizontal motion of a wave over its vertical one."""
    return np.minimum(np.outer((GRAVITY / omega**2).astype("f4"), k.astype("f4")), 1)


def isotropic(waves: Waves, k: Array) -> Array:
    """The factor (ω, mode) that removes the quadrupole from the power of `waves`.

    The logarithm of the power is taken to hold ``a cos 2φ + b sin 2φ``. a and b are each a quadratic in |k|,
    for a blur that foreshortening has stretched, plus a term in ``(g |k| / ω²)²``, for the line of sight. So
    eight numbers are fitted. Each of the bins about `k` counts by its modes, and each ω in it by the
    square of its power, as in a travel time. A flow changes the dipole, which stays.
    """
    modes, omega = waves.modes, waves.omega
    turns = np.exp(2j * np.arctan2(modes.k_y, modes.k_x)).astype("c8")
    clipped = np.clip(k, *_K_RANGE)
    terms = np.stack(np.broadcast_arrays(1, clipped, clipped**2, _flatness(k, omega) ** 2), axis=-1)
    bins, power = np.rint(modes.k / STEP).astype(int), squared(waves.amplitudes)
    held, starts, counts = np.unique(bins, return_index=True, return_counts=True)
    fitted = (k[held] > _K_RANGE[0]) & (k[held] < _K_RANGE[1])
    # A bin's wavevectors are not evenly spread over the directions.
    centred = turns - np.repeat(np.add.reduceat(turns, starts) / counts, counts).astype("c8")
    design, quadrupole = terms[:, held[fitted]].reshape(-1, 4), np.zeros(4, complex)
    factor = np.ones_like(power)
    for _ in range(3):
        left = power * factor**2
        total, moment = (np.add.reduceat(left * turn, starts, axis=1)[:, fitted] for turn in (1, centred))
        mean = ndimage.uniform_filter1d(total / counts[fitted], _NEIGHBOURS, axis=1)
        weights = ratio(mean, (mean**2).sum(axis=0, dtype=float))
        normal = design.T * (total * weights).ravel() @ design
        quadrupole += np.linalg.lstsq(normal, design.T @ (2 * moment * weights).ravel(), rcond=1e-9)[0]
        table = (terms @ quadrupole).astype("c8").take(bins, axis=1)
        factor = np.exp(-0.5 * (table.real * turns.real + table.imag * turns.imag))
    return factor
