"""What the cube means at each depth: its averaging kernels F = G A, its noise and its error."""

import numpy as np

from daskrecon.numerics.arrays import FWHM_PER_SIGMA, Array, ratio
from daskrecon.numerics.blocks import Sums, on_depths
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.problem import Inversion

Record = dict[str, Array]  # variables of the result, without their member dimension


def summarise(inversion: Inversion, sums: Sums, realisations: int) -> Record:
    """All that is known of a cube before its maps are seen."""
    problem, basis, profiles, noise = inversion.problem, inversion.basis, inversion.profiles, inversion.noise
    box, depths = problem.box, problem.depths
    resolved = (inversion.mean_gain @ inversion.moments[0]).reshape(3, profiles.shape[2], 3, basis.rank)
    kernels = np.einsum(
        "czp,cpfr,rd->czfd", profiles, resolved, basis.analysis / basis.thickness, optimize=True
    )
    integral = kernels[range(3), :, range(3)] @ basis.thickness

    # Moments of the square of the whole kernel, because it has negative sidelobes. The square of a
    # Gaussian of standard deviation s has the variance s²/2 in depth, and a mean k² of 1/s².
    energy = np.abs(on_depths(sums["kernel_energy"], profiles[:, None]))
    own_energy = energy[range(3), range(3)]
    centre, second, k_squared = ratio(on_depths(sums["kernel_moments"], profiles), own_energy)
    vertical_width = FWHM_PER_SIGMA * np.sqrt(2 * np.abs(second - centre**2))
    horizontal_width = FWHM_PER_SIGMA / np.sqrt(np.maximum(k_squared, FWHM_PER_SIGMA**2 / box.area))
    foreign = (energy * (1 - np.eye(3))[..., None]).sum(axis=1)
    cross_talk = np.sqrt(ratio(foreign, np.maximum(own_energy, 1e-12 * foreign)))

    recovered = energy.sum(axis=(1, 2)) > 1e-20 * energy.sum()
    prior = inversion.conditions.prior if problem.method == "optimal" else None
    if prior and prior.k_max > 0:
        along, across, vertical = prior.part_power.max(axis=(0, 2)) > 0
        recovered &= [along or across, along or across, vertical]
    sound = recovered[:, None] & covered(inversion)

    if prior is None or prior.shapes.ties is None:  # Mass conservation is cross-talk on purpose.
        sound &= cross_talk < 1
    if prior is None:
        # Without an error, only the kernel can vouch for a depth.
        sound &= (np.abs(centre - depths) <= vertical_width / 2) & (np.abs(integral - 1) < 0.5)

    total_noise = sum(
        m.multiplicity @ noise.amplitude(m) ** 2 for m in map(box.modes, box.blocks(64, box.columns))
    )
    record = {
        "noise": np.sqrt(sums["noise_variance"] / realisations),
        "integrated_kernel": kernels,
        "kernel_integral": integral,
        "kernel_centre": centre,
        "kernel_vertical_width": vertical_width,
        "kernel_horizontal_width": horizontal_width,
        "cross_talk": cross_talk,
        "reliable": sound,
        "recovered": recovered,
        "freedom": 1 - ratio(sums["fitted_noise"], total_noise),
    }
    if "error_variance" in sums:
        record["error"] = np.where(recovered[:, None], np.sqrt(np.abs(sums["error_variance"])), np.nan)
        record["k_max"] = np.array(inversion.method.k_max)
    return record


def covered(inversion: Inversion) -> Array:
    """(depth,): where some input kernel has a fair share of its own peak.

    Elsewhere a sharp new kernel is only a difference of tails, which no real kernel knows that well.
    """
    basis = inversion.basis
    mean = inversion.moments[0][inversion.noise.present].reshape(-1, 3, basis.rank)
    weight = np.abs(mean @ (basis.analysis / basis.thickness)).max(axis=1)
    share = ratio(weight, weight.max(axis=1, keepdims=True)).max(axis=0)
    return np.interp(inversion.problem.depths, basis.depth, share) >= 0.2


def full_kernel(
    inversion: Inversion, resolved: list[tuple[Modes, Array]], component: int, depth: int
) -> Array:
    """One new kernel (flow component, flow depth, y, x) in Mm⁻³, with offset 0 in the middle.

    `resolved` holds F(k) as (mode, component, depth, 3 · rank). Like the input kernels it acts by
    correlation, hence the conjugate.
    """
    box, basis = inversion.problem.box, inversion.basis
    fields = box.synthesise(
        [(modes, values[:, component, depth].conj()) for modes, values in resolved], box.shape
    )
    per_volume = (basis.analysis / basis.thickness / box.area).T.astype(np.float32)
    kernel = per_volume @ np.fft.fftshift(fields, axes=(1, 2)).reshape(3, basis.rank, -1)
    return kernel.reshape(3, -1, *box.shape)
