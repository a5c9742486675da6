"""The covariance of the realisation noise of travel times, and its level in measured maps.

The filtered wave field is Gaussian, so its fourth moments are products of second moments. With the
cross-spectrum ``S = F_a F_b P``, and R for the weighted mean over a channel's annulus, the channels a and b
have at the lag s the covariance

    ½ Σ_ω (S(s) · R̃_a R_b S(s) - R_b S(s) · R̃_a S(s)).

R̃ is R rotated by 180°. Reference: Gizon & Birch (2004, ApJ 614, 472).
"""

from itertools import combinations_with_replacement, product

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from daskrecon.numerics.arrays import Array, ratio, real_times, resampling, squared
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.noise.full import FullNoise, Table, unit_table
from daskrecon.numerics.waves.hankel import Hankel
from daskrecon.numerics.waves.measurement import (
    MODEL_OMEGA,
    Measurement,
    annulus_factor,
    pieces,
    time_weights,
)

# The width in Mm of a Gaussian taper on the lags, which keeps the covariance positive definite.
_LONGEST_LAG = 130.0
_INDEPENDENT = 0.01  # correlation between the noise of two filters that is left out
# Diagonal loading, as a share of each channel's power at each wavevector. The channels' noise is strongly
# correlated, and the model is too rough to give the smallest eigenvalues of N.
_UNSHARED = 0.02
_ROWS = 8  # of wavevectors at a time, which then stay in the cache
_SCALE = 2.0  # Mm; the Laplacian of a Gaussian this wide picks wavenumbers near 0.5 rad Mm⁻¹


def independent_sets(measurement: Measurement) -> list[Array]:
    """The numbers of the annuli, in sets whose noise is uncorrelated because their filters do not overlap."""
    k, names = measurement.k, list(measurement.filters)
    power = measurement.waves.power(k, MODEL_OMEGA) * np.sqrt(k)[:, None]
    filtered = np.array([(measurement.passed(name, MODEL_OMEGA) ** 2 * power).ravel() for name in names])
    filtered /= np.linalg.norm(filtered, axis=1, keepdims=True)
    count, set_of = connected_components(filtered @ filtered.T > _INDEPENDENT)
    sets = np.array([set_of[names.index(annulus.filter)] for annulus in measurement.annuli])
    return [np.flatnonzero(sets == one) for one in range(count)]


def _signed(measurement: Measurement) -> dict[int, Array]:
    """The Fourier coefficients of the azimuthal weights ``Σ c exp(i m φ)``, for orders of both signs."""
    signed: dict[int, Array] = {}
    for m, factors in measurement.harmonics.items():
        signed[m] = factors / 2
        signed[-m] = signed.get(-m, 0) + factors.conj() / 2
    return signed


def noise_tables(measurement: Measurement, pairs: list[tuple[int, int]]) -> Array:
    """For `pairs` of annuli, N on `flow_k` as (pair, order m ≥ 0, signed order n, k), in s² Mm².

    An entry is the transform of order m + n of the covariance of ``exp(i m φ)`` and ``exp(i n φ)``.
    """
    k, omega, annuli = measurement.k, MODEL_OMEGA, measurement.annuli
    power = measurement.waves.power(k, omega)
    power /= power.max()
    used = {a for pair in pairs for a in pair}
    passed = {name: measurement.passed(name, omega) for name in {annuli[a].filter for a in used}}
    first, second = list(measurement.harmonics), list(_signed(measurement))
    factors = {}
    for a in used:
        weights = time_weights(annuli[a], k, omega, passed[annuli[a].filter] ** 2 * power)
        factors[a] = np.array([annulus_factor(annuli[a], weights, n, k).T for n in second], "f4")
    hankel = Hankel.out_to(3 * _LONGEST_LAG, k, 2 * measurement.k_limit + measurement.finest)

    lags = np.zeros((len(pairs), len(first), len(second), hankel.r.size))
    for covariance, (a, b) in zip(lags, pairs, strict=True):
        overlap = passed[annuli[a].filter] * passed[annuli[b].filter]
        for band, some in pieces(overlap, 24):
            shared = (overlap * power)[band, some].T.astype("f4")
            ours, theirs = factors[a][:, some, band], factors[b][:, some, band]
            plain = hankel.to_space(0, shared, band)
            others = [hankel.to_space(n, shared * theirs[j], band) for j, n in enumerate(second)]
            for i, m in enumerate(first):
                averaged = shared * ours[second.index(m)]
                own = hankel.to_space(m, averaged, band)
                for j, n in enumerate(second):
                    both = hankel.to_space(m + n, averaged * theirs[j], band)
                    covariance[i, j] += (-1) ** n / 2 * (plain * both - others[j] * own).sum(axis=0)

    # The data's frequency resolution is 2π / duration, which is not the step of this sum.
    lags *= (
        np.exp(-0.5 * (hankel.r / _LONGEST_LAG) ** 2) * 2 * np.pi / measurement.duration / np.diff(omega)[0]
    )
    q = measurement.flow_k
    tables = np.empty((*lags.shape[:-1], q.size))
    for (i, m), (j, n) in product(enumerate(first), enumerate(second)):
        tables[:, i, j] = hankel.to_spectrum(m + n, lags[:, i, j], q)
    return tables * measurement.smoothed(q) ** 2


def on_wavevectors(measurement: Measurement, tables: Array, modes: Modes) -> Array:
    """The noise matrix N(k) in s² Mm² as (pair, mode, geometry, geometry), from `noise_tables`."""
    q, angle = measurement.flow_k, np.arctan2(modes.k_y, modes.k_x)
    spread = resampling(q, modes.k, degree=1).T * (modes.k <= q[-1])
    orders, factors = zip(
        *(
            (m + n, np.outer(ours, theirs).ravel())
            for (m, ours), (n, theirs) in product(measurement.harmonics.items(), _signed(measurement).items())
        ),
        strict=True,
    )
    turns = np.exp(1j * np.outer(angle, orders)).astype("c8")[..., None]
    terms = (turns * np.array(factors, "c8")).real * (1j ** np.array(orders)).astype("c8")[:, None]
    radial = (spread.T.astype("f4") @ tables.reshape(-1, q.size).T.astype("f4")).reshape(
        len(modes), len(tables), -1
    )
    return real_times(radial, terms).swapaxes(0, 1).reshape(len(tables), -1, 3, 3)


def noise_grid(measurement: Measurement, pixel: tuple[float, float]) -> Grid:
    """A grid of lags on this `pixel` (dy, dx) in Mm, wide enough for N(k) to be interpolated."""
    ny, nx = (2 * int(max(120, 3 * measurement.widest) / step) + 1 for step in pixel)
    return Grid(ny, nx, *pixel)


def pairs_in(annuli: Array) -> list[tuple[int, int]]:
    """The pairs whose `noise_tables` make the covariance of these annuli."""
    return list(combinations_with_replacement(annuli.tolist(), 2))


def noise_of_set(measurement: Measurement, annuli: Array, tables: Array, grid: Grid) -> tuple[Table, Array]:
    """The covariance of the channels of one of the `independent_sets`, and their RMS noise in s.

    `tables` are the `noise_tables` of the `pairs_in` it.
    """
    pairs = pairs_in(np.arange(annuli.size))
    waves_y, waves_x = grid.plane(measurement.finest)
    matrices: Array = np.empty((waves_y.size, waves_x.size, annuli.size, 3, annuli.size, 3), np.complex64)
    for rows in (slice(start, start + _ROWS) for start in range(0, waves_y.size, _ROWS)):
        blocks = on_wavevectors(measurement, tables, Modes.outer(grid, waves_y[rows], waves_x))
        some = matrices[rows].reshape(-1, *matrices.shape[2:])
        for (a, b), block in zip(pairs, blocks, strict=True):
            some[:, b, :, a], some[:, a, :, b] = block.conj().swapaxes(1, 2), block
    matrices = matrices.reshape(waves_y.size, waves_x.size, 3 * annuli.size, -1)
    diagonal = np.einsum("yxcc->yxc", matrices)
    # The weights' mean squares are 1, 2 and 2. What the truncated harmonics miss goes on the diagonal.
    held = sum(np.abs(factors) ** 2 for factors in _signed(measurement).values()) / np.array([1, 2, 2])
    diagonal[...] = np.tile(1 / held + _UNSHARED, annuli.size) * np.abs(diagonal) + 1e-6 * np.abs(
        diagonal
    ).max(axis=(0, 1))
    return unit_table((3 * annuli[:, None] + np.arange(3)).ravel(), grid, matrices)


def joined(sets: list[tuple[Table, Array]], channels: Array) -> FullNoise:
    """The noise of some of the measurement's `channels`, in that order, from that of all `sets`."""
    sigma, tables = np.empty(channels.size), []
    for table, rms in sets:
        places, own = np.nonzero(channels[:, None] == table.channels)
        sigma[places] = rms[own]
        matrices = (
            table.matrices
            if np.array_equal(own, np.arange(rms.size))
            else table.matrices[..., own[:, None], own]
        )
        tables.append(Table(places, table.grid, matrices, table.white[own]))
    return FullNoise(sigma=sigma, tables=tuple(tables))


def _fine(maps: Array, pixel: tuple[float, float]) -> Array:
    """The Laplacian of a Gaussian of `maps` (..., y, x). It is NaN near their edges and gaps."""
    for axis, step in zip((-2, -1), pixel, strict=True):
        maps = ndimage.gaussian_filter1d(
            maps, _SCALE / step, axis, mode="constant", cval=np.nan, truncate=2.5
        )
    middle = maps[..., 1:-1, 1:-1]
    return (maps[..., 2:, 1:-1] + maps[..., :-2, 1:-1] - 2 * middle) / pixel[0] ** 2 + (
        maps[..., 1:-1, 2:] + maps[..., 1:-1, :-2] - 2 * middle
    ) / pixel[1] ** 2


def fine_power(times: Array, pixel: tuple[float, float]) -> Array:
    """The small-scale power of each channel, which is nearly all noise; NaN if no pixel is usable.

    It is the mean square, in s² Mm⁻⁴, of the Laplacian of a Gaussian of `times` (channel, y, x) in s.
    `pixel` is (dy, dx) in Mm.
    """
    squares = _fine(times, pixel) ** 2
    return ratio(np.nansum(squares, axis=(1, 2)), np.isfinite(squares).sum(axis=(1, 2)), np.nan)


def model_variances(measurement: Measurement, pixel: tuple[float, float]) -> Array:
    """(2, channel): the variance in s² of the model's noise, and its `fine_power`."""
    grid = noise_grid(measurement, pixel)
    modes, spike = grid.modes(measurement.finest), np.zeros((grid.ny + 2, grid.nx + 2))
    spike[grid.ny // 2, grid.nx // 2] = grid.ny * grid.nx
    response = squared(grid.transform(np.nan_to_num(_fine(spike, pixel)))[modes.index])
    weights = np.array([np.ones(len(modes)), response]) * modes.multiplicity / grid.area
    tables = noise_tables(measurement, [(a, a) for a in range(len(measurement.annuli))])
    return np.einsum("wk,pkaa->wpa", weights, on_wavevectors(measurement, tables, modes)).real.reshape(2, -1)


def noise_rms(measurement: Measurement, variances: Array, measured: Array) -> Array:
    """The RMS noise in s of each channel: the model's, scaled for each filter to the `measured` `fine_power`.

    The scale is the median over a filter's channels, which is robust to the few that see small-scale flows.
    """
    filters, levels = (
        np.repeat([annulus.filter for annulus in measurement.annuli], 3),
        measured / variances[1],
    )
    for name in measurement.filters:
        known = levels[(filters == name) & np.isfinite(levels)]
        levels[filters == name] = np.median(known) if known.size else np.nan
    return np.sqrt(variances[0] * levels)
