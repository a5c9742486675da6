"""Born kernels of travel times for flows.

A flow v scatters each mode into every other, by the projection of ``-i v·∇ξ`` on ρ ξ'. Summed over the
ridges, that leaves two vector fields about the point at which a time is measured:

    G = Σ seen · Re 1 / (ω - ωₙ + i γ / 2) · ξₙ   how a push anywhere is seen at the point
    Q = Σ Pₙ / seen · ξₙ                          how the waves anywhere go with the signal at the point

Both are filtered. With R for their weighted mean over the rings, the kernel for the flow along j is

    Kⱼ = ρ Σ_ω (G · ∂ⱼ R Q - R G · ∂ⱼ Q).

Every factor has a single angular harmonic, so the kernel is a product of Hankel transforms.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.fft

from daskrecon.numerics.arrays import Array, centred, ratio, resampling
from daskrecon.numerics.depth_basis import DepthBasis, leading
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.waves.hankel import Hankel
from daskrecon.numerics.waves.measurement import (
    MODEL_OMEGA,
    Measurement,
    pieces,
    ramp,
    ring_factor,
    time_weights,
)
from daskrecon.numerics.waves.modes import K_RANGE

_MARGIN = 60.0  # Mm beyond the widest ring, by which a kernel has faded
_BELOW = 2e-3  # share of any filter's wave energy that may lie below the kernels
_TOLERANCE = 1e-3  # of a kernel, dropped in factoring it; the model itself is good to some percent
_PER_METRE = 1e-6  # Flows are in m s⁻¹, and lengths in Mm.
# A vector's parts: up, x + iy and x - iy. Each has an angular order, and a factor in the dot product.
_PARTS = {0: 1.0, 1: -0.5, -1: -0.5}
_COMPONENTS = {0: (0, 0, 1), 1: (0.5, -0.5j, 0), -1: (0.5, 0.5j, 0)}  # x, y and z from each part


def kernel_depths(measurement: Measurement) -> Array:
    """Down to where the waves of every filter have died away."""
    waves, k = measurement.waves, measurement.k[::4]
    modes, lines = waves.modes, waves.lines(k, MODEL_OMEGA)[0]
    energy = (modes.shapes(np.clip(k, *K_RANGE))[:, :, :2] ** 2).sum(axis=2) * modes.density
    count = 0
    for name in measurement.filters:
        weights = np.einsum("k,kw,kwn->kn", k, measurement.passed(name, MODEL_OMEGA)[::4] ** 2, lines)
        above = np.cumsum(np.tensordot(weights, energy, 2) * np.gradient(modes.depth))
        count = max(count, int(np.searchsorted(above, (1 - _BELOW) * above[-1])) + 1)
    return modes.depth[: max(count, np.searchsorted(modes.depth, 10) + 1)]


def reach(measurement: Measurement) -> float:
    return measurement.widest + _MARGIN


def kernel_tables(measurement: Measurement, name: str, depth: Array, k: Array) -> Array:
    """The kernels of one filter at the flow's wavenumbers `k`, as (annulus, harmonic, part, depth, k).

    An entry is the transform of order m + d of the kernel for ``exp(i m φ)`` and the part d of the flow.
    """
    waves, wave_k, omega = measurement.waves, measurement.k, MODEL_OMEGA
    passed, inside = measurement.passed(name, omega), np.clip(wave_k, *K_RANGE)
    seen, shapes = waves.modes.seen(inside)[:, None], waves.modes.shapes(inside)[..., : depth.size]
    lines, response = waves.lines(wave_k, omega)
    power = passed**2 * waves.power(wave_k, omega)
    annuli = [annulus for annulus in measurement.annuli if annulus.filter == name]
    weights = [time_weights(annulus, wave_k, omega, power) for annulus in annuli]
    hankel = Hankel.out_to(reach(measurement), wave_k, 2 * measurement.k_limit + measurement.finest)
    orders, scale = list(measurement.harmonics), power.max()  # The scale keeps single precision in range.

    kernels = np.zeros((len(annuli), len(orders), len(_PARTS), depth.size, hankel.r.size))
    for band, some in pieces(passed, 6):
        green, waves_there = (
            np.einsum(
                "kwn,knpz->pwzk", table * passed[band, some, None], shapes[band, :, :n], optimize=True
            ).astype("f4", order="C")
            for table, n in (
                (response[band, some] * seen[band], 2),
                (ratio(lines[band, some], seen[band] * scale), 4),
            )
        )
        fields = np.concatenate([green, waves_there[2:], waves_there[:2] * wave_k[band].astype("f4")])
        plain = _transforms(hankel, fields, band)
        for a, m in np.ndindex(kernels.shape[:2]):
            factor = ring_factor(annuli[a], weights[a][:, some] * scale, orders[m], wave_k[band])
            ringed = _transforms(hankel, fields * factor.T[:, None].astype("f4"), band)
            kernels[a, m] += _products(plain, ringed, orders[m])

    kernels *= _PER_METRE * waves.modes.density[: depth.size, None]
    kernels *= ramp(hankel.r, reach(measurement), reach(measurement) - _MARGIN / 2)
    tables = np.empty((*kernels.shape[:-1], k.size))
    for m, order in enumerate(orders):
        for d, part in enumerate(_PARTS):
            tables[:, m, d] = hankel.to_spectrum(order + part, kernels[:, m, d], k)
    return tables * measurement.smoothed(k)


Transforms = Callable[[int, int], Array]


def _transforms(hankel: Hankel, fields: Array, band: slice) -> Transforms:
    """From the number of a field and an order to its transform (ω, depth, r), each made once."""
    return cache(lambda field, order: hankel.to_space(order, fields[field], band))


def _products(plain: Transforms, ringed: Transforms, m: int) -> Array:
    """``G · ∂ R Q - R G · ∂ Q`` as (part, depth, r). The fields are U and H of G, of dQ/dz and of k Q."""
    found = []
    for d in _PARTS:
        total = 0.0
        for s, factor in _PARTS.items():
            green, slope = abs(s), abs(s) + (4 if d else 2)
            total = total + factor * (
                np.einsum("wzr,wzr->zr", plain(green, s), ringed(slope, m + d - s))
                - np.einsum("wzr,wzr->zr", ringed(green, m + s), plain(slope, d - s))
            )
        found.append(total * (-d or 1))
    return np.array(found)


def on_wavevectors(measurement: Measurement, tables: Array, angle: Array) -> Array:
    """A(k) as (geometry, flow component, any, mode), from an annulus's `tables` (harmonic, part, any, mode).

    Each mode has its own wavenumber in the tables, and the direction `angle`.
    """
    transfer = np.zeros((3, 3, *tables.shape[2:]), complex)
    for (m, factors), parts in zip(measurement.harmonics.items(), tables, strict=True):
        for (d, components), table in zip(_COMPONENTS.items(), parts, strict=True):
            turned = np.multiply.outer(np.outer(factors, components), np.exp(1j * (m + d) * angle)).real
            transfer += 1j ** (m + d) * turned[:, :, None] * table
    return transfer


def factored(measurement: Measurement, tables: Array, depth: Array) -> Forward:
    """The forward model of all channels, from the `kernel_tables` of all annuli on `flow_k`."""
    k, scaled = measurement.flow_k, tables * np.sqrt(np.gradient(depth))[:, None]
    alike = scaled / np.sqrt((scaled**2).sum(axis=(1, 2, 3, 4), keepdims=True))
    basis = DepthBasis(depth, leading(np.moveaxis(alike, 3, 0).reshape(depth.size, -1), _TOLERANCE)[1])

    pixel = np.pi / measurement.finest
    offsets = pixel * centred(2 * int(reach(measurement) / pixel) + 1)
    k_y = 2 * np.pi * np.fft.fftfreq(offsets.size, pixel)[:, None]
    k_x = 2 * np.pi * np.fft.rfftfreq(offsets.size, pixel)
    length, angle = np.hypot(k_y, k_x).ravel(), np.arctan2(k_y, k_x).ravel()
    spread = resampling(k, length).T * (length <= k[-1])
    weights = np.empty((offsets.size, offsets.size, len(tables), 3, 3, basis.rank), np.float32)
    for a, table in enumerate(basis.vectors.T @ scaled):
        transfer = on_wavevectors(measurement, table @ spread, angle).reshape(3, 3, -1, k_y.size, k_x.size)
        kernel = scipy.fft.irfft2(transfer.conj(), s=weights.shape[:2])
        weights[:, :, a] = np.moveaxis(np.fft.fftshift(kernel, axes=(3, 4)), (3, 4), (0, 1))
    return Forward(
        basis, weights.reshape(*weights.shape[:2], -1, 3, basis.rank), offsets, offsets, _TOLERANCE
    )


def uniform_response(measurement: Measurement, tables: Array, depth: Array) -> Array:
    """(channel, 2): the time in s for a flow of 1 m s⁻¹ along x and y, from `tables` that begin at k = 0."""
    summed = (tables[..., 0] @ np.gradient(depth))[..., None, None]
    return np.concatenate([on_wavevectors(measurement, one, np.zeros(1))[:, :2, 0, 0].real for one in summed])
