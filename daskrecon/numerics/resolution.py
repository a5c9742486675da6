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
    real_times,
    resampling,
    squared,
)
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.depth_basis import DepthBasis
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.prior.covariance import Prior

Record = dict[str, Array]  # variables of the result, without their member dimension
Sums = dict[str, Array]  # over some modes; by Parseval's theorem their totals are integrals over the map


def coefficients(to_coefficients: Array, flow: Array) -> Array:
    """The kernels' coefficients of a complex `flow` (..., component · profile, any).

    `to_coefficients` is (component, rank, profile).
    """
    parts = flow.reshape(*flow.shape[:-2], N_COMPONENTS, -1, flow.shape[-1])
    matrix = to_coefficients.astype(flow.real.dtype)
    return real_times(matrix, parts).reshape(*flow.shape[:-2], -1, flow.shape[-1])


def fitted_noise(modes: Modes, transfer: Array, gain: Array, noise: Noise) -> Array:
    """(channel,): the diagonal of ``Σ A G N``, for a `gain` that gives the kernels' coefficients."""
    absorbed = noise.root(modes).times_covariance(gain)
    return modes.multiplicity @ (transfer * absorbed.swapaxes(1, 2)).real.sum(axis=2)


def kernel_sums(modes: Modes, resolution: Array, forward: Forward, profiles: Array) -> Sums:
    """Squares and moments of the averaging kernels, from `resolution` F = G A and the cube's `profiles`."""
    basis, weight, real = forward.basis, modes.multiplicity, resolution.real.dtype
    kernels = (resolution * np.sqrt(weight, dtype=real)[:, None, None]).reshape(
        len(modes), N_COMPONENTS, -1, N_COMPONENTS, basis.rank
    )
    kernels = np.ascontiguousarray(
        kernels.transpose(1, 3, 2, 0, 4)
    )  # component, flow component, profile, ...
    own, size = kernels[range(N_COMPONENTS), range(N_COMPONENTS)], kernels.shape[2]
    weighted = [  # by depth, by its square, and by k²
        own.reshape(-1, basis.rank) @ (basis.vectors.T * power @ basis.vectors).astype(resolution.dtype)
        for power in (basis.depth, basis.depth**2 + basis.thickness**2 / 12)
    ]
    weighted.append(own * modes.k[:, None].astype(real) ** 2)
    moments = np.array(
        [gram(own.reshape(N_COMPONENTS, size, -1), w.reshape(N_COMPONENTS, size, -1)) for w in weighted]
    )
    bins = _bin_weights(forward, modes)
    near = bins.any(axis=0)
    return {
        "kernel_energy": on_depths(
            gram(kernels.reshape(N_COMPONENTS, N_COMPONENTS, size, -1)), profiles[:, None]
        ),
        "kernel_moments": on_depths(moments, profiles),
        "bin_resolution": profiles
        @ np.tensordot(bins[:, near], resolution[near].real, 1).reshape(len(bins), N_COMPONENTS, size, -1),
    }


def add_up(*parts: Sums) -> Sums:
    return {name: np.sum([p[name] for p in parts if name in p], axis=0) for name in set().union(*parts)}


def _bin_weights(forward: Forward, modes: Modes) -> Array:
    """(bin, mode): weights for k = 0, and then for the mean over the bin at each `reference_k`."""
    box, k = modes.grid, np.append(0, forward.reference_k)[:, None]
    step = 2 * np.pi / min(box.ny * box.dy, box.nx * box.dx)

    def weights(some: Modes) -> Array:
        return np.where(k > 0, np.maximum(1 - np.abs(some.k - k) / step, 0) * some.multiplicity, some.k == 0)

    return ratio(weights(modes), weights(box.modes(k.max() + step)).sum(axis=1, keepdims=True))


def summarise(
    sums: Sums, forward: Forward, noise: Noise, box: Grid, depths: Array, prior: Prior | None
) -> Record:
    """The averaging kernels, the error, and the depths that they vouch for. `prior` is the gain's, if any."""
    basis, factored = forward.basis, sums["bin_resolution"]
    # Kernels that integrate to zero show their shape in depth only at another wavenumber.
    kernels, *bins = factored.reshape(*factored.shape[:3], N_COMPONENTS, -1) @ (
        basis.analysis / basis.thickness
    )
    shape = np.array([k_bin[component, :, component] for component, k_bin in enumerate(bins)])
    energy = np.abs(sums["kernel_energy"])
    record = kernel_figures(
        forward.basis, kernels, shape, energy, sums["kernel_moments"], FWHM_PER_SIGMA / np.sqrt(box.area)
    )
    recovered = energy.sum(axis=(1, 2)) > 1e-20 * energy.sum()
    if prior and prior.k_max > 0:
        along, across, vertical = prior.part_power.max(axis=(0, 2)) > 0
        recovered &= [along or across, along or across, vertical]
    sound = recovered[:, None] & covered(forward, noise.present, depths) & (not forward.assumed)

    if prior is None or prior.shapes.ties is None:  # Mass conservation is cross-talk on purpose.
        sound &= record["cross_talk"] < 1
    if "error_variance" not in sums:
        # Without an error, only the kernel can vouch for a depth.
        sound &= np.abs(record["kernel_centre"] - depths) <= record["kernel_vertical_width"] / 2
        sound &= np.abs(record["kernel_response"] - 1) < 0.5

    total_noise = np.sum(
        [modes.multiplicity @ noise.power(modes) for modes in box.modes().pieces(2**15)], axis=0
    )
    record |= {
        "kernel_wavenumber": forward.reference_k,
        "reliable": sound,
        "recovered": np.asarray(recovered),
        "freedom": 1 - ratio(sums["fitted_noise"], total_noise),
        "total_noise": total_noise,
    }
    if "error_variance" in sums:
        record["error"] = np.where(recovered[:, None], np.sqrt(np.abs(sums["error_variance"])), np.nan)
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


def own_noise_sums(noise: Array, flow: Array, fitted: Array) -> Sums:
    """For `for_own_noise`, from n, G n and A G n as (mode, any, column)."""
    rows = flow.T.reshape(flow.shape[2], N_COMPONENTS, -1, len(flow))
    return {
        "products": gram(rows),
        "absorbed": (squared(noise) - squared(noise - fitted)).sum(axis=0, dtype=float).T,
    }


def for_own_noise(summary: Record, sums: Sums, scales: Array, profiles: Array) -> list[Record]:
    """The `summary` of a shared gain, with the noise, error and expected χ² of each member's own sigma.

    One realisation n of the gain's noise is multiplied by each row of `scales` (1 + member, channel), whose
    first row is 1. Only ratios and differences between the rows are used, in which the scatter of the one
    realisation nearly cancels.
    """
    variance, absorbed = on_depths(sums["products"], profiles), sums["absorbed"]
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
