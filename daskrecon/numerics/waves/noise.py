"""The covariance of travel times that the random excitation of the waves leaves.

The filtered waves are Gaussian, so the fourth moments of their signal are products of second moments.
With ``S = F_a F_b P``, and R for the weighted mean over a channel's rings, two channels have the covariance

    ½ Σ_ω (S(s) · R̃_a R_b S(s) - R_b S(s) · R̃_a S(s))

at the lag s. R̃ is R turned by half a circle.
"""

from itertools import combinations_with_replacement, product

import numpy as np
from scipy.sparse.csgraph import connected_components

from daskrecon.numerics.arrays import Array, real_times, resampling
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.noise.full import FullNoise, Table, unit_table
from daskrecon.numerics.waves.hankel import Hankel
from daskrecon.numerics.waves.measurement import MODEL_OMEGA, Measurement, pieces, ring_factor, time_weights

# A Gaussian of this width in Mm ends the lags. It is positive definite, and so keeps the covariance so.
_LONGEST_LAG = 130.0
_INDEPENDENT = 0.01  # correlation between the noise of two filters that is left out
# Added to each channel as noise of its own, as a share of its power at each wavevector. The channels
# share most of their noise, and the model is not good enough to vouch for what is left when it cancels.
_UNSHARED = 0.02


def independent_sets(measurement: Measurement) -> list[Array]:
    """The numbers of the annuli, in sets whose filters do not overlap those of another set."""
    k, names = measurement.k, list(measurement.filters)
    power = measurement.waves.power(k, MODEL_OMEGA) * np.sqrt(k)[:, None]
    filtered = np.array([(measurement.passed(name, MODEL_OMEGA) ** 2 * power).ravel() for name in names])
    filtered /= np.linalg.norm(filtered, axis=1, keepdims=True)
    count, set_of = connected_components(filtered @ filtered.T > _INDEPENDENT)
    sets = np.array([set_of[names.index(annulus.filter)] for annulus in measurement.annuli])
    return [np.flatnonzero(sets == one) for one in range(count)]


def _signed(measurement: Measurement) -> dict[int, Array]:
    """The factors of the weights ``Σ c exp(i m φ)`` over positive and negative orders."""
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
        factors[a] = np.array([ring_factor(annuli[a], weights, n, k).T for n in second], "f4")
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
                ringed = shared * ours[second.index(m)]
                own = hankel.to_space(m, ringed, band)
                for j, n in enumerate(second):
                    both = hankel.to_space(m + n, ringed * theirs[j], band)
                    covariance[i, j] += (-1) ** n / 2 * (plain * both - others[j] * own).sum(axis=0)

    # The data have a frequency for each 2π / duration, and the sum has one for each step of its own.
    lags *= (
        np.exp(-0.5 * (hankel.r / _LONGEST_LAG) ** 2) * 2 * np.pi / measurement.duration / np.diff(omega)[0]
    )
    q = measurement.flow_k
    tables = np.empty((*lags.shape[:-1], q.size))
    for (i, m), (j, n) in product(enumerate(first), enumerate(second)):
        tables[:, i, j] = hankel.to_spectrum(m + n, lags[:, i, j], q)
    return tables * measurement.smoothed(q) ** 2


def on_wavevectors(measurement: Measurement, tables: Array, modes: Modes) -> Array:
    """N as (pair, mode, geometry, geometry), from `noise_tables`."""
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
    """Lags that are long enough for N to be interpolated between their wavevectors."""
    ny, nx = (2 * int(max(120, 3 * measurement.widest) / step) + 1 for step in pixel)
    return Grid(ny, nx, *pixel)


def noise_of_set(measurement: Measurement, annuli: Array, grid: Grid) -> tuple[Table, Array]:
    """The covariance of the channels of one of the `independent_sets`, and their RMS."""
    pairs = list(combinations_with_replacement(range(annuli.size), 2))
    tables = noise_tables(measurement, [(annuli[a], annuli[b]) for a, b in pairs])
    waves_y, waves_x = grid.plane(measurement.finest)
    blocks = on_wavevectors(measurement, tables, Modes.outer(grid, waves_y, waves_x))
    matrices: Array = np.empty((blocks.shape[1], annuli.size, 3, annuli.size, 3), np.complex64)
    for (a, b), block in zip(pairs, blocks, strict=True):
        matrices[:, b, :, a], matrices[:, a, :, b] = block.conj().swapaxes(1, 2), block
    matrices = matrices.reshape(waves_y.size, waves_x.size, 3 * annuli.size, -1)
    diagonal = np.einsum("yxcc->yxc", matrices)
    # The weights' mean squares are 1, 2 and 2. What the harmonics leave of them is noise of each
    # channel's own.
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
