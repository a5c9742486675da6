"""Estimate N(k) from samples of pure noise.

A plain sample covariance has too small eigenvalues, and a gain would trust just those. So the modes of a
bin are pooled, and the eigenvectors come from some samples but the power along them from the others.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from daskrecon.numerics.arrays import Array, adjoint, ratio, squared
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.noise.full import FullNoise, band_of, unit_table

FOLDS = 4  # each is left out in turn, so there must be as many samples
_SECTORS = 6  # of the half plane
_VALUES_PER_CHANNEL = 16  # in the pool of a bin
_LINKED = 3.0  # squared coherence of two channels, over that of chance


@dataclass(frozen=True)
class _Samples:
    """Samples of one independent set of channels, in the frame of k and with unit power at every |k|."""

    modes: Modes
    values: Array  # (fold, mode, sample, channel)
    counts: Array  # (fold,): samples that are not padding


def estimate_noise(spectra: Array, grid: Grid, pairs: Array) -> FullNoise:
    """From `spectra` (sample, channel, mode), as `Grid.transform` gives them.

    `pairs` lists the channels that form horizontal vectors. With those turned along and across k,
    isotropic noise has one real matrix for a whole bin. The samples decide how far that holds.
    """
    every = grid.modes()
    power = squared(spectra).mean(axis=0).T[every.index]
    modes = every[(every.k > 0) & (every.k <= max(band_of(grid, power), every.k[every.k > 0].min() * 3))]
    turned = _turned(spectra[:, :, modes.index].transpose(2, 0, 1), modes, pairs)
    amplitude = _bin_amplitudes(turned, modes)
    turned *= ratio(1.0, amplitude).astype(np.float32)[:, None]
    tables, sigma = [], np.empty(spectra.shape[1])
    for channels in _independent_sets(turned, modes, pairs):
        matrices = _matrices(_in_folds(turned[..., channels], modes)).conj()
        matrices *= (amplitude[:, channels, None] * amplitude[:, None, channels] * grid.area).astype("f4")
        own = np.searchsorted(channels, pairs[np.isin(pairs[:, 0], channels)])
        for _ in range(2):  # The columns, then the rows; turning from the right takes the conjugate.
            matrices = adjoint(_turned(matrices, modes, own, back=True))
        table, sigma[channels] = unit_table(channels, grid, _on_plane(matrices.conj(), modes))
        tables.append(table)
    return FullNoise(sigma=sigma, tables=tuple(tables))


def _turned(values: Array, modes: Modes, pairs: Array, *, back: bool = False) -> Array:
    """(mode, any, channel) with each pair along and across k and times -i; or the inverse of that."""
    cos, sin = ((k / modes.k).astype(np.float32)[:, None, None] for k in (modes.k_x, modes.k_y))
    sin, phase = (-sin, 1j) if back else (sin, -1j)
    x, y, turned = values[..., pairs[:, 0]], values[..., pairs[:, 1]], values.astype(np.complex64)
    turned[..., pairs[:, 0]] = phase * (cos * x + sin * y)
    turned[..., pairs[:, 1]] = phase * (cos * y - sin * x)
    return turned


def _step(grid: Grid) -> float:
    return 2 * np.pi / max(grid.ny * grid.dy, grid.nx * grid.dx)


def _bin_amplitudes(turned: Array, modes: Modes) -> Array:
    """(mode, channel): the RMS against |k|, so that steep spectra can be pooled across bins."""
    _, k_bin = np.unique(np.round(modes.k / _step(modes.grid) + 0.013), return_inverse=True)
    k, *powers = (
        np.bincount(k_bin, v) / np.bincount(k_bin) for v in (modes.k, *squared(turned).mean(axis=1).T)
    )
    logarithms = [np.interp(modes.k, k, np.log(np.maximum(p, 1e-20 * p.max()))) for p in powers]
    return np.exp(np.transpose(logarithms) / 2)


def _independent_sets(turned: Array, modes: Modes, pairs: Array) -> list[Array]:
    """Sets of channels, such as those of one ridge, between which the samples show no coherence.

    Chance is measured as the coherence with the next sample, which has the same spectrum and taper.
    """
    k_bin = np.round(modes.k / (2 * _step(modes.grid)))
    found, chance = np.zeros((2, turned.shape[2], turned.shape[2]))
    for values in (turned[k_bin == r] for r in np.unique(k_bin)):
        rows, shifted = (v.reshape(-1, turned.shape[2]) for v in (values, np.roll(values, 1, axis=1)))
        found += squared(rows.T @ rows.conj()) / len(rows)
        chance += squared(rows.T @ shifted.conj()) / len(rows)
    linked = found > _LINKED * np.maximum(chance, np.median(chance))
    linked[pairs[:, 0], pairs[:, 1]] = True
    labels = connected_components(linked, directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _in_folds(values: Array, modes: Modes) -> _Samples:
    count = values.shape[1]
    padded = np.pad(values, ((0, 0), (0, -count % FOLDS), (0, 0)))
    folded = padded.reshape(len(modes), -1, FOLDS, values.shape[2]).transpose(2, 0, 1, 3)
    return _Samples(modes, folded, np.bincount(np.arange(count) % FOLDS))


def _matrices(samples: _Samples) -> Array:
    """(mode, channel, channel): linear in |k| between bins that are as narrow as the samples allow."""
    modes, size = samples.modes, samples.values.shape[3]
    k, needed = modes.k, _VALUES_PER_CHANNEL * size / samples.counts.sum()
    angle = np.arctan2(modes.k_y, modes.k_x)
    sector = np.clip((angle / np.pi + 0.5) * _SECTORS + 1e-6, 0, _SECTORS - 1).astype(int)
    matrices, total = np.zeros((len(modes), size, size), np.complex64), np.zeros(len(modes), np.float32)
    centre = k.min()
    while centre < k.max() + 1e-9 or not total.all():
        distance = np.abs(k - centre)
        nearest = np.sort(distance)[min(int(2 * needed), len(modes) - 1)]
        width = max(1.01 * nearest, 0.5 * _step(modes.grid), 0.02 * centre)
        here = np.flatnonzero(distance < width)
        weight = (1 - distance[here] / width).astype(np.float32)
        found = _bin_matrices(samples.values[:, here], samples.counts, weight, sector[here])
        matrices[here] += weight[:, None, None] * found.astype(np.complex64)[sector[here]]
        total[here] += weight
        centre = min(centre + 0.7 * width, k[total == 0].min(initial=np.inf))
    return matrices / total[:, None, None]


def _bin_matrices(values: Array, counts: Array, weight: Array, sector: Array) -> Array:
    """(sector, channel, channel), from `values` (fold, mode, sample, channel) of one bin."""
    size = values.shape[3]
    weighted = values * np.sqrt(weight)[:, None, None]
    by_sector = [weighted[:, sector == s].reshape(FOLDS, -1, size) for s in range(_SECTORS)]
    sums = np.stack([rows.swapaxes(1, 2) @ rows.conj() for rows in by_sector], axis=1).astype(complex)
    shares = np.bincount(sector, weight, _SECTORS)
    isotropic = sums.sum(axis=1, keepdims=True).real / (counts * shares.sum())[:, None, None, None]
    departure = sums * ratio(1.0, np.outer(counts, shares))[..., None, None] - isotropic
    departure[:, shares == 0] = 0

    # The share of the departure from isotropy that repeats from fold to fold is real, and is kept.
    values, vectors = np.linalg.eigh(isotropic.mean(axis=(0, 1)))
    whitening = vectors / np.sqrt(np.maximum(values, 1e-4 * values[-1] + 1e-30))
    rows = (whitening.T @ departure @ whitening * np.sqrt(shares)[:, None, None]).reshape(FOLDS, -1)
    products = (rows @ rows.conj().T).real
    repeated = (products.sum() - np.trace(products)) * FOLDS / (FOLDS - 1)
    kept = float(np.clip(ratio(repeated, products.sum()), 0, 1))
    folds = isotropic + kept * departure if kept > 0.2 else isotropic

    vectors = np.linalg.eigh(folds.sum(axis=0) - folds)[1]
    left_out = np.maximum((vectors.conj() * (folds @ vectors)).real.sum(axis=-2), 0)
    shrunk = ((vectors * left_out[..., None, :]) @ adjoint(vectors)).mean(axis=0)
    return np.broadcast_to(shrunk, (_SECTORS, size, size))


def _on_plane(matrices: Array, modes: Modes) -> Array:
    """(k_y, k_x, channel, channel). Samples have lost their mean, so k = 0 takes after its neighbours."""
    grid = modes.grid
    waves_y, waves_x = grid.plane(modes.k.max())
    plane = np.zeros((waves_y.size, waves_x.size, *matrices.shape[1:]), np.complex64)
    plane[modes.waves_y - waves_y[0], modes.waves_x] = matrices
    nearest = (np.abs(modes.waves_y) <= 1) & (modes.waves_x <= 1)
    plane[-waves_y[0], 0] = np.average(matrices[nearest].real, 0, modes.multiplicity[nearest])
    for column in {0, grid.nx // 2 if grid.nx % 2 == 0 else 0} & set(waves_x.tolist()):
        # These columns are their own mirror image, and N(-k) is the conjugate of N(k).
        plane[:, column] = (plane[:, column] + plane[(-waves_y - waves_y[0]) % grid.ny, column].conj()) / 2
    return plane
