"""Noise realisations that do not depend on the chunks, and what a gain makes of them.

These are Eqs. 20 to 22 of Švanda & Kozoň.
"""

import math
from itertools import pairwise

import numpy as np

from daskrecon.numerics.arrays import Array, gram, on_depths
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.noise.model import Noise

REALISATIONS_PER_BATCH = 16


def noise_variance(
    noise: Noise, modes: Modes, gain: Array, profiles: Array, seed: int, batch: int, count: int
) -> Array:
    """``Σ |G n|²`` over `modes` and `count` realisations n, as (component, depth) for the cube's `profiles`.

    By Parseval's theorem its sum over all modes is the mean square of the noise in the cube, in m² s⁻².
    """
    white = unit_normals(modes, (gain.shape[2], REALISATIONS_PER_BATCH), seed, (0, batch))[..., :count]
    weight = np.sqrt(modes.multiplicity / modes.grid.area, dtype=np.float32)
    flow = gain @ noise.root(modes).colour(white * weight[:, None, None])
    products = gram(flow.transpose(1, 0, 2).reshape(N_COMPONENTS, gain.shape[1] // N_COMPONENTS, -1))
    return np.abs(on_depths(products, profiles))


def random_noise(noise: Noise, box: Grid, seed: int, stream: tuple[int, ...]) -> Array:
    """The transform (channel, mode) of one realisation on the whole `box`."""
    count = noise.sigma.size
    spectra = np.zeros((count, box.ny * box.columns), complex)
    for modes in box.modes().pieces(max(64, 2**21 // count**2)):
        white = field_normals(modes, (count, 1), seed, stream) / np.sqrt(box.area)
        spectra[:, modes.index] = noise.root(modes).colour(white)[..., 0].T
    return spectra


def field_normals(modes: Modes, shape: tuple[int, int], seed: int, stream: tuple[int, ...]) -> Array:
    """`unit_normals` for a real field, whose transform drops half the variance on self-mirrored columns."""
    return unit_normals(modes, shape, seed, stream) * np.sqrt(2 / modes.multiplicity)[:, None, None]


def noise_sample(noise: Noise, modes: Modes, seed: int) -> Array:
    """One realisation (mode, channel), scaled so that its squares add up to the variance of each channel."""
    white = unit_normals(modes, (noise.sigma.size, 1), seed, (6,))
    return noise.root(modes).colour(white)[..., 0] * np.sqrt(modes.multiplicity / modes.grid.area)[:, None]


def unit_normals(modes: Modes, shape: tuple[int, ...], seed: int, stream: tuple[int, ...]) -> Array:
    """Complex normals (mode, *shape) of unit variance.

    Each mode reads the stream at its own place, so it gets the same numbers in whatever chunk it
    lies. That needs a fixed count of random bits for each normal, hence Box and Muller's method.
    """
    size = math.prod(shape)
    uniform = np.empty((len(modes), 2, size), np.float32)
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=stream))
    generator, origin = np.random.Generator(bits), bits.state
    starts = np.flatnonzero(np.diff(modes.index, prepend=-2) != 1)
    for start, stop in pairwise([*starts, len(modes)]):
        bits.state = origin
        bits.advance(int(modes.index[start]) * size)  # 64 bits make one pair
        generator.random(dtype=np.float32, out=uniform[start:stop])
    radius, angle = np.sqrt(-np.log(1 - uniform[:, 0])), np.float32(2 * np.pi) * uniform[:, 1]
    normals = np.empty((len(modes), size), np.complex64)
    normals.real, normals.imag = radius * np.cos(angle), radius * np.sin(angle)
    return normals.reshape(len(modes), *shape)
