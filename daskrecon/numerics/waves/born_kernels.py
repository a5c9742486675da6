"""Sensitivity kernels of travel times for flows, in the first Born approximation.

A flow v couples the modes through the advection term ``-i v·∇ξ``. The sum over ridges n leaves two filtered
vector fields about the point of measurement, with Uₙ the upward displacement at the observed height:

    G = Σ Uₙ Re[1 / (ω - ωₙ + i γ / 2)] ξₙ   the Green's function
    Q = Σ (Pₙ / Uₙ) ξₙ                       the cross-covariance of the wave field with the observed signal

With R for the weighted mean over an annulus, the kernel for the flow component j is

    Kⱼ = ρ Σ_ω (G · ∂ⱼ R Q - R G · ∂ⱼ Q).

Every factor has a single azimuthal order, so the kernel is a product of Hankel transforms.

Reference: Birch & Gizon (2007, AN 328, 228), here as a sum over normal modes.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np
import scipy.fft

from daskrecon.numerics.arrays import Array, centred, ratio, real_times, resampling
from daskrecon.numerics.depth_basis import DepthBasis, leading
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.waves.hankel import Hankel
from daskrecon.numerics.waves.measurement import (
    MODEL_OMEGA,
    Measurement,
    annulus_factor,
    pieces,
    ramp,
    time_weights,
)
from daskrecon.numerics.waves.modes import K_RANGE

_MARGIN = 60.0  # Mm beyond the widest annulus, at which a kernel is negligible
_BELOW = 2e-3  # share of any filter's wave energy that may lie below the kernels
_TOLERANCE = 1e-3  # of a kernel, dropped in factoring it; the model itself is good to some percent
_UNREACHED = 1e-5  # of the largest layer's share in a kernel; slow waves spare the depths below that
_PER_METRE = 1e-6  # Flows are in m s⁻¹, and lengths in Mm.
# A vector's parts z, x + iy and x - iy, by azimuthal order, with their factors in the dot product.
_PARTS = {0: 1.0, 1: -0.5, -1: -0.5}
_COMPONENTS = {0: (0, 0, 1), 1: (0.5, -0.5j, 0), -1: (0.5, 0.5j, 0)}  # x, y and z from each part


def kernel_depths(measurement: Measurement) -> Array:
    """The kernels' depths in Mm: down to 10 Mm at least, and past nearly all of each filter's wave energy."""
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
    """The radius in Mm at which the kernels are cut off."""
    return measurement.widest + _MARGIN


def kernel_tables(measurement: Measurement, name: str, depth: Array, k: Array) -> Array:
    """The Hankel transforms of one filter's kernels.

    Parameters
    ----------
    name
        The filter.
    depth
        The `kernel_depths`, in Mm.
    k
        Wavenumbers of the flow, in rad Mm⁻¹.

    Returns
    -------
    (annulus, harmonic m, part d, depth, k), in s per m s⁻¹ and Mm of depth: the transform of order m + d
    of the kernel for the azimuthal weight ``exp(i m φ)`` and the flow's part d, which is v_z or v_x ± i v_y.
    """
    waves, wave_k, omega = measurement.waves, measurement.k, MODEL_OMEGA
    passed, inside = measurement.passed(name, omega), np.clip(wave_k, *K_RANGE)
    seen, shapes = waves.modes.seen(inside)[:, None], waves.modes.shapes(inside)[..., : depth.size]
    lines, response = waves.lines(wave_k, omega)
    power = passed**2 * waves.power(wave_k, omega)
    annuli = [annulus for annulus in measurement.annuli if annulus.filter == name]
    weights = [time_weights(annulus, wave_k, omega, power) for annulus in annuli]
    used = wave_k[: np.flatnonzero(passed.any(axis=1)).max(initial=0) + 1]  # A fast filter needs few radii.
    hankel = Hankel.out_to(reach(measurement), used, 2 * used[-1] + measurement.finest)
    orders, scale = list(measurement.harmonics), power.max()  # The scale keeps single precision in range.

    kernels = np.zeros((len(annuli), len(orders), len(_PARTS), depth.size, hankel.r.size))
    wanted = defaultdict[int, list[tuple[int, int]]](list)
    for (m, order), (d, part) in product(enumerate(orders), enumerate(_PARTS)):
        if k.any() or order + part == 0:  # At k = 0, the transforms of all other orders vanish.
            wanted[m].append((d, part))
    mass = waves.modes.density[: depth.size] * np.gradient(depth)
    for band, some in pieces(passed, 6):
        green, covariance = (
            np.einsum(
                "kwn,knpz->pwzk", table * passed[band, some, None], shapes[band, :, :n], optimize=True
            ).astype("f4", order="C")
            for table, n in (
                (response[band, some] * seen[band], 2),
                (ratio(lines[band, some], seen[band] * scale), 4),
            )
        )
        fields = np.concatenate([green, covariance[2:], covariance[:2] * wave_k[band].astype("f4")])
        size = np.sqrt(np.einsum("pwzk,pwzk->z", green, green, dtype=float))
        size *= np.sqrt(np.einsum("pwzk,pwzk->z", fields[2:], fields[2:], dtype=float)) * mass
        reached = slice(np.flatnonzero(size >= _UNREACHED * size.max())[-1] + 1)
        fields = np.ascontiguousarray(fields[:, :, reached])
        plain = _transforms(hankel, fields, band)
        for a, (m, parts) in product(range(len(annuli)), wanted.items()):
            factor = annulus_factor(annuli[a], weights[a][:, some] * scale, orders[m], wave_k[band])
            averaged = _transforms(hankel, fields * factor.T[:, None].astype("f4"), band)
            for d, part in parts:
                kernels[a, m, d, reached] += _products(plain, averaged, orders[m], part)

    kernels *= _PER_METRE * waves.modes.density[: depth.size, None]
    kernels *= ramp(hankel.r, reach(measurement), reach(measurement) - _MARGIN / 2)
    tables = np.empty((*kernels.shape[:-1], k.size))
    for m, order in enumerate(orders):
        for d, part in enumerate(_PARTS):
            tables[:, m, d] = hankel.to_spectrum(order + part, kernels[:, m, d], k)
    return tables * measurement.smoothed(k)


Transforms = Callable[[int, int], Array]


def _transforms(hankel: Hankel, fields: Array, band: slice) -> Transforms:
    """A cached function of a field's number and an order, which gives its Hankel transform (ω, depth, r)."""
    return cache(lambda field, order: hankel.to_space(order, fields[field], band))


def _products(plain: Transforms, averaged: Transforms, m: int, d: int) -> Array:
    """``G · ∂ R Q - R G · ∂ Q`` as (depth, r). The fields are U and H of G, of dQ/dz and of k Q."""
    total = np.zeros((), np.float32)
    for s, factor in _PARTS.items():
        green, slope = abs(s), abs(s) + (4 if d else 2)
        total = total + factor * (
            np.einsum("wzr,wzr->zr", plain(green, s), averaged(slope, m + d - s))
            - np.einsum("wzr,wzr->zr", averaged(green, m + s), plain(slope, d - s))
        )
    return total * (-d or 1)


def on_wavevectors(measurement: Measurement, tables: Array, angle: Array) -> Array:
    """The transfer matrix A(k) of one annulus, as (geometry, flow component, depth, mode).

    Parameters
    ----------
    tables
        (harmonic, part, depth, mode): the `kernel_tables` at each mode's |k|, on depths or a basis in depth.
    angle
        (mode,): the direction of each wavevector from x, in rad.
    """
    terms = [
        (m + d, np.outer(factors, components).ravel())
        for m, factors in measurement.harmonics.items()
        for d, components in _COMPONENTS.items()
    ]
    orders, factors = map(np.array, zip(*terms, strict=True))
    turned = (np.exp(1j * np.outer(angle, orders))[:, None] * factors.T).real * 1j**orders
    radial = tables.reshape(orders.size, -1, angle.size).T  # (mode, depth, term)
    transfer = real_times(radial, turned.swapaxes(1, 2).astype(np.result_type(tables, np.complex64)))
    return transfer.T.reshape(3, 3, *tables.shape[2:])


def factored(measurement: Measurement, tables: Array, depth: Array) -> Forward:
    """The forward model of all channels in a truncated depth basis, from `kernel_tables` on `flow_k`."""
    k, scaled = measurement.flow_k, tables * np.sqrt(np.gradient(depth))[:, None]
    alike = scaled / np.sqrt((scaled**2).sum(axis=(1, 2, 3, 4), keepdims=True))
    basis = DepthBasis(depth, leading(np.moveaxis(alike, 3, 0).reshape(depth.size, -1), _TOLERANCE)[1])

    pixel = np.pi / measurement.finest
    offsets = pixel * centred(2 * int(reach(measurement) / pixel) + 1)
    k_y = 2 * np.pi * np.fft.fftfreq(offsets.size, pixel)[:, None]
    k_x = 2 * np.pi * np.fft.rfftfreq(offsets.size, pixel)
    length, angle = np.hypot(k_y, k_x).ravel(), np.arctan2(k_y, k_x).ravel()
    spread = (resampling(k, length).T * (length <= k[-1])).astype(np.float32)
    weights = np.empty((offsets.size, offsets.size, len(tables), 3, 3, basis.rank), np.float32)
    for a, table in enumerate((basis.vectors.T @ scaled).astype(np.float32)):
        transfer = on_wavevectors(measurement, table @ spread, angle).reshape(3, 3, -1, k_y.size, k_x.size)
        kernel = scipy.fft.irfft2(transfer.conj(), s=weights.shape[:2])
        weights[:, :, a] = np.moveaxis(np.fft.fftshift(kernel, axes=(3, 4)), (3, 4), (0, 1))
    return Forward(
        basis, weights.reshape(*weights.shape[:2], -1, 3, basis.rank), offsets, offsets, _TOLERANCE
    )


def uniform_response(measurement: Measurement, tables: Array, depth: Array) -> Array:
    """(channel, 2): the travel time in s for 1 m s⁻¹ along x and along y. `tables` must begin at k = 0."""
    summed = (tables[..., 0] @ np.gradient(depth))[..., None, None]
    return np.concatenate([on_wavevectors(measurement, one, np.zeros(1))[:, :2, 0, 0].real for one in summed])
