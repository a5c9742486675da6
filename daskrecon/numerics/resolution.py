"""What the cube means at each depth: its averaging kernels F = G A, its noise and its error.

The kernels and the noise are those of Švanda & Kozoň, Eq. 16.
"""

from typing import Any

import numpy as np

from daskrecon.numerics.arrays import (
    FWHM_PER_SIGMA,
    Array,
    gram,
    on_depths,
    ratio,
    resampling,
    squared,
)
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.depth_basis import DepthBasis
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.inversion import Inversion, coefficients
from daskrecon.numerics.noise.monte_carlo import propagate
from daskrecon.numerics.problem import Problem

Record = dict[str, Array]  # variables of the result, without their member dimension
Sums = dict[str, Array]  # over some modes; by Parseval's theorem their totals are integrals over the map


def kernel_sums(modes: Modes, inversion: Inversion, transfer: Array, gain: Array) -> Sums:
    """Squares and moments of the new kernels F = G A, the noise that the fit absorbs, and the error."""
    basis, weight = inversion.problem.forward.basis, modes.multiplicity
    transfer, real = transfer.astype(gain.dtype, copy=False), gain.real.dtype
    resolution = gain @ transfer
    kernels = (resolution * np.sqrt(weight, dtype=real)[:, None, None]).reshape(
        len(modes), N_COMPONENTS, -1, N_COMPONENTS, basis.rank
    )
    kernels = np.ascontiguousarray(
        kernels.transpose(1, 3, 2, 0, 4)
    )  # component, flow component, profile, ...
    own, size = kernels[range(N_COMPONENTS), range(N_COMPONENTS)], kernels.shape[2]
    weighted = [  # by depth, by its square, and by k²
        own.reshape(-1, basis.rank) @ (basis.vectors.T * power @ basis.vectors).astype(gain.dtype)
        for power in (basis.depth, basis.depth**2 + basis.thickness**2 / 12)
    ]
    weighted.append(own * modes.k[:, None].astype(real) ** 2)
    absorbed = inversion.noise.root(modes).times_covariance(coefficients(inversion, gain))
    moments = np.array(
        [gram(own.reshape(N_COMPONENTS, size, -1), w.reshape(N_COMPONENTS, size, -1)) for w in weighted]
    )
    rings = _ring_weights(inversion.problem, modes)
    near = rings.any(axis=0)
    sums = {
        "kernel_energy": on_depths(
            gram(kernels.reshape(N_COMPONENTS, N_COMPONENTS, size, -1)), inversion.profiles[:, None]
        ),
        "kernel_moments": on_depths(moments, inversion.profiles),
        "fitted_noise": weight @ (transfer * absorbed.swapaxes(1, 2)).real.sum(axis=2),  # diagonal of A G N
        "ring_resolution": np.tensordot(rings[:, near], resolution[near].real, 1),
    }
    method = inversion.method
    given = inversion.gain_is_given
    error = method.error_variance_of(gain, modes) if given else method.error_variance(resolution, modes)
    return sums if error is None else {**sums, "error_variance": error}


def noise_sums(modes: Modes, inversion: Inversion, gain: Array, *, batch: int, count: int) -> Sums:
    """The squares (component, depth) that one batch of Monte-Carlo realisations leaves in the cube."""
    products = propagate(inversion.noise, modes, gain, inversion.problem.seed, batch, count)
    return {"noise_variance": np.abs(on_depths(products, inversion.profiles))}


def add_up(*parts: Sums) -> Sums:
    return {name: np.sum([p[name] for p in parts if name in p], axis=0) for name in set().union(*parts)}


def _ring_weights(problem: Problem, modes: Modes) -> Array:
    """(ring, mode): weights for k = 0, and then for the mean over the ring at each `reference_k`."""
    box, k = problem.box, np.append(0, problem.forward.reference_k)[:, None]
    step = 2 * np.pi / min(box.ny * box.dy, box.nx * box.dx)

    def weights(some: Modes) -> Array:
        return np.where(k > 0, np.maximum(1 - np.abs(some.k - k) / step, 0) * some.multiplicity, some.k == 0)

    return ratio(weights(modes), weights(box.modes(k.max() + step)).sum(axis=1, keepdims=True))


def kernels_in_depth(inversion: Inversion, resolution: Array) -> Array:
    """F as (component, depth, flow component, flow depth) in Mm⁻¹, from G A in its factored form."""
    basis = inversion.problem.forward.basis
    at_depths = inversion.profiles @ resolution.reshape(N_COMPONENTS, -1, N_COMPONENTS * basis.rank)
    return at_depths.reshape(N_COMPONENTS, -1, N_COMPONENTS, basis.rank) @ (basis.analysis / basis.thickness)


def summarise(inversion: Inversion, sums: Sums) -> Record:
    """All that is known of a cube before its data are seen, from `kernel_sums` and `noise_sums`."""
    problem, noise, method = inversion.problem, inversion.noise, inversion.method
    box, depths, forward = problem.box, problem.depths, problem.forward
    # Kernels that integrate to zero show their shape in depth only at another wavenumber.
    kernels, *rings = (kernels_in_depth(inversion, mean) for mean in sums["ring_resolution"])
    shape = np.array([ring[component, :, component] for component, ring in enumerate(rings)])
    energy = np.abs(sums["kernel_energy"])
    record = kernel_figures(
        forward.basis, kernels, shape, energy, sums["kernel_moments"], FWHM_PER_SIGMA / np.sqrt(box.area)
    )
    recovered = energy.sum(axis=(1, 2)) > 1e-20 * energy.sum()
    prior = problem.prior if method.uses_prior else None
    if prior and prior.k_max > 0:
        along, across, vertical = prior.part_power.max(axis=(0, 2)) > 0
        recovered &= [along or across, along or across, vertical]
    sound = recovered[:, None] & covered(forward, noise.present, depths) & (not problem.assumed_kernels)

    if prior is None or prior.shapes.ties is None:  # Mass conservation is cross-talk on purpose.
        sound &= record["cross_talk"] < 1
    if not method.offers_error():
        # Without an error, only the kernel can vouch for a depth.
        sound &= np.abs(record["kernel_centre"] - depths) <= record["kernel_vertical_width"] / 2
        sound &= np.abs(record["kernel_response"] - 1) < 0.5

    total_noise = sum(modes.multiplicity @ noise.power(modes) for modes in box.modes().pieces(2**15))
    record |= {
        "noise": np.sqrt(sums["noise_variance"] / problem.realisations),
        "kernel_wavenumber": forward.reference_k,
        "reliable": sound,
        "recovered": recovered,
        "freedom": 1 - ratio(sums["fitted_noise"], total_noise),
        "total_noise": total_noise,
    }
    values = {**method.problem.parameters, **vars(method)}
    record |= {option.name: np.array(values[option.name]) for option in method.reports}
    if "error_variance" in sums:
        record["kernel_leverage"] = method.kernel_leverage()
        record["error"] = np.where(recovered[:, None], np.sqrt(np.abs(sums["error_variance"])), np.nan)
        record["k_max"] = np.array(min(method.k_max, 1.001 * box.k_corner))
    return record


def kernel_figures(
    basis: DepthBasis, kernels: Array, profiles: Array, energy: Array, moments: Array, least_k: float
) -> Record:
    """The variables that describe the averaging kernels F.

    Parameters
    ----------
    kernels, profiles
        F against depth in Mm⁻¹: (component, depth, flow component, flow depth), and in the own component.
    energy
        (component, flow component, depth): ``∫ F² dV``.
    moments
        (3, component, depth): that of the own component, weighted by depth, by its square, and by k².
    least_k
        The wavenumber in rad Mm⁻¹ of the widest kernel that the box can hold.

    Notes
    -----
    Widths come from F², because F has negative side lobes. The square of a Gaussian of standard deviation s
    has the variance s²/2 in depth, and a mean k² of 1/s².
    """
    own = range(N_COMPONENTS)
    centre, second, k_squared = ratio(moments, energy[own, own])
    foreign = (energy * (1 - np.eye(N_COMPONENTS))[..., None]).sum(axis=1)
    return {
        "integrated_kernel": kernels,
        "kernel_integral": kernels[own, :, own] @ basis.thickness,
        "kernel_profile": profiles,
        "kernel_response": profiles @ basis.thickness,
        **dict(zip(("kernel_peak_depth", "kernel_fwhm"), _peaks(profiles, basis.depth), strict=True)),
        "kernel_centre": centre,
        "kernel_vertical_width": FWHM_PER_SIGMA * np.sqrt(2 * np.abs(second - centre**2)),
        "kernel_horizontal_width": FWHM_PER_SIGMA / np.sqrt(np.maximum(k_squared, least_k**2)),
        "cross_talk": np.sqrt(ratio(foreign, np.maximum(energy[own, own], 1e-12 * foreign))),
    }


def _peaks(profiles: Array, depth: Array) -> tuple[Array, Array]:
    """The depth at which `profiles` (..., depth) peak, and their width at half that height, in Mm."""
    fine = np.linspace(depth[0], depth[-1], 2001)
    values = profiles @ resampling(depth, fine).T
    peak, places = values.argmax(axis=-1)[..., None], np.arange(fine.size)
    low = values < values.max(axis=-1, keepdims=True) / 2
    top = np.where(low & (places < peak), places + 0.5, 0).max(axis=-1)
    bottom = np.where(low & (places > peak), places - 0.5, places[-1]).min(axis=-1)
    found = values.max(axis=-1) > 0
    return np.where(found, fine[peak[..., 0]], np.nan), np.where(
        found, (bottom - top) * (fine[1] - fine[0]), np.nan
    )


def for_own_noise(
    summary: Record, inversion: Inversion, scales: Array, noise: Array, flow: Array, fitted: Array
) -> list[Record]:
    """The `summary` of a shared gain, with the noise, error and expected χ² of each member's own sigma.

    One realisation n of the gain's noise is multiplied by each row of `scales` (1 + member, channel), whose
    first row is 1. `noise`, `flow` and `fitted` hold those n, G n and A G n, as (k_y, k_x, any, 1 + member).
    Only their ratios and differences are used, in which the scatter of the one realisation nearly cancels.
    """
    variance, absorbed = [], []
    for column in range(len(scales)):
        rows = flow[..., column].reshape(-1, flow.shape[2]).T
        variance.append(on_depths(gram(rows.reshape(N_COMPONENTS, -1, rows.shape[1])), inversion.profiles))
        sample = noise[..., column]
        absorbed.append(
            (squared(sample) - squared(sample - fitted[..., column])).sum(axis=(0, 1), dtype=float)
        )
    records = []
    for scale, own_variance, own_absorbed in zip(scales[1:], variance[1:], absorbed[1:], strict=True):
        own = summary["noise"] * np.sqrt(np.abs(ratio(own_variance, variance[0], 1.0)))
        taken = 1 - summary["freedom"] + ratio(own_absorbed - absorbed[0], summary["total_noise"])
        records.append(summary | {"noise": own, "freedom": 1 - taken / scale**2})
        if "error" in summary:
            records[-1]["error"] = np.sqrt(np.abs(summary["error"] ** 2 + own**2 - summary["noise"] ** 2))
    return records


def covered(forward: Forward, present: Array, depths: Array) -> Array:
    """(depth,): where the kernel of some `present` channel has a fair share of its own peak.

    Elsewhere a sharp new kernel is only a difference of tails, which no real kernel knows that well.
    """
    weight = forward.depth_weight[present]
    share = ratio(weight, weight.max(axis=1, keepdims=True)).max(axis=0)
    return np.interp(depths, forward.basis.depth, share) >= 0.2


def full_kernel(resolution: Array, box: Grid, basis: DepthBasis) -> Array:
    """One new kernel (flow component, flow depth, y, x) in Mm⁻³, with offset 0 in the middle.

    `resolution` is its row of F, as (k_y, k_x, component · rank). Like the input kernels it acts by
    correlation, hence the conjugate.
    """
    fields = box.synthesise(resolution.conj(), box.shape)
    per_volume = (basis.analysis / basis.thickness / box.area).T.astype(np.float32)
    kernel = per_volume @ np.fft.fftshift(fields, axes=(1, 2)).reshape(N_COMPONENTS, basis.rank, -1)
    return kernel.reshape(N_COMPONENTS, -1, *box.shape)


def stands_out(rms: Any, noise: Any, error: Any = 0) -> Any:
    """Whether a cube with this `rms` is nearer to the true flow than zeros are. Arrays may be labelled."""
    return (rms > np.sqrt(2) * noise) & (rms > error)
