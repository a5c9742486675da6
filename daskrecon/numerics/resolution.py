"""What the cube means at each depth: its averaging kernels F = G A, its noise and its error."""

import numpy as np

from daskrecon.numerics.arrays import FWHM_PER_SIGMA, Array, adjoint, gram, on_depths, ratio, resampling
from daskrecon.numerics.forward import compass
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.inversion import Inversion
from daskrecon.numerics.methods.optimal import Optimal
from daskrecon.numerics.noise.monte_carlo import propagate
from daskrecon.numerics.prior.survey import MOST_LEVERAGE

Record = dict[str, Array]  # variables of the result, without their member dimension
Sums = dict[str, Array]  # over some modes; by Parseval's theorem their totals are integrals over the map


def kernel_sums(modes: Modes, inversion: Inversion, transfer: Array, gain: Array) -> Sums:
    """Squares and moments of the new kernels F = G A, the noise that the fit absorbs, and the error."""
    basis, weight = inversion.problem.forward.basis, modes.multiplicity
    transfer, real = transfer.astype(gain.dtype, copy=False), gain.real.dtype
    resolution = gain @ transfer
    kernels = (resolution * np.sqrt(weight, dtype=real)[:, None, None]).reshape(
        len(modes), 3, -1, 3, basis.rank
    )
    kernels = np.ascontiguousarray(
        kernels.transpose(1, 3, 2, 0, 4)
    )  # component, flow component, profile, ...
    own, size = kernels[range(3), range(3)], kernels.shape[2]
    weighted = [  # by depth, by its square, and by k²
        own.reshape(-1, basis.rank) @ (basis.vectors.T * power @ basis.vectors).astype(gain.dtype)
        for power in (basis.depth, basis.depth**2 + basis.thickness**2 / 12)
    ]
    weighted.append(own * modes.k[:, None].astype(real) ** 2)
    absorbed = inversion.noise.root(modes).times_covariance(inversion.coefficients(gain))
    moments = np.array([gram(own.reshape(3, size, -1), w.reshape(3, size, -1)) for w in weighted])
    sums = {
        "kernel_energy": on_depths(gram(kernels.reshape(3, 3, size, -1)), inversion.profiles[:, None]),
        "kernel_moments": on_depths(moments, inversion.profiles),
        "fitted_noise": weight @ (transfer * absorbed.swapaxes(1, 2)).real.sum(axis=2),  # diagonal of A G N
    }
    error = inversion.method.error_variance(resolution, modes)
    return sums if error is None else {**sums, "error_variance": error}


def noise_sums(modes: Modes, inversion: Inversion, gain: Array, *, batch: int, count: int) -> Sums:
    """The squares (component, depth) that one batch of Monte-Carlo realisations leaves in the cube."""
    products = propagate(inversion.noise, modes, gain, inversion.problem.seed, batch, count)
    return {"noise_variance": np.abs(on_depths(products, inversion.profiles))}


def add_up(*parts: Sums) -> Sums:
    return {name: np.sum([p[name] for p in parts if name in p], axis=0) for name in set().union(*parts)}


def _in_depth(inversion: Inversion, modes: Modes) -> Array:
    """F averaged over `modes`, as (component, depth, flow component, flow depth) in Mm⁻¹."""
    forward = inversion.problem.forward
    transfer, basis = forward.transfer(modes), forward.basis
    gain = inversion.method.gain(transfer, modes) * (modes.k <= inversion.method.k_max)[:, None, None]
    resolution = (gain @ transfer).real.mean(axis=0).reshape(3, -1, 3 * basis.rank)
    at_depths = (inversion.profiles @ resolution).reshape(3, -1, 3, basis.rank)
    return at_depths @ (basis.analysis / basis.thickness)


class Summary:
    """All that is known of a cube before its data are seen. A family has `sums` for each of its nodes."""

    def __init__(self, inversion: Inversion, *sums: Sums) -> None:
        self.family, self.sums = inversion.family, sums
        self.record = {} if self.family else _summarise(inversion, sums[0])

    def of(self, member: Inversion) -> Record:
        if self.family is None:
            return self.record
        nodes = {name: np.array([node[name] for node in self.sums]) for name in self.sums[0]}
        return _summarise(
            member, {name: self.family.interpolate(nodes[name], member.sigma) for name in nodes}
        )


def _summarise(inversion: Inversion, sums: Sums) -> Record:
    problem, noise = inversion.problem, inversion.noise
    box, depths, forward = problem.box, problem.depths, problem.forward
    kernels = _in_depth(inversion, Modes.origin(box))
    # Kernels that integrate to zero show their shape in depth only at another wavenumber.
    shape = np.array(
        [
            (_in_depth(inversion, compass(box, np.array([k]))) if k else kernels)[c, :, c]
            for c, k in enumerate(forward.reference_k)
        ]
    )
    response = shape @ forward.basis.thickness

    # Moments of the square of the whole kernel, because it has negative sidelobes. The square of a
    # Gaussian of standard deviation s has the variance s²/2 in depth, and a mean k² of 1/s².
    energy = np.abs(sums["kernel_energy"])
    own_energy = energy[range(3), range(3)]
    centre, second, k_squared = ratio(sums["kernel_moments"], own_energy)
    vertical_width = FWHM_PER_SIGMA * np.sqrt(2 * np.abs(second - centre**2))
    horizontal_width = FWHM_PER_SIGMA / np.sqrt(np.maximum(k_squared, FWHM_PER_SIGMA**2 / box.area))
    foreign = (energy * (1 - np.eye(3))[..., None]).sum(axis=1)
    cross_talk = np.sqrt(ratio(foreign, np.maximum(own_energy, 1e-12 * foreign)))

    recovered = energy.sum(axis=(1, 2)) > 1e-20 * energy.sum()
    prior = problem.prior if problem.method.uses_prior else None
    if prior and prior.k_max > 0:
        along, across, vertical = prior.part_power.max(axis=(0, 2)) > 0
        recovered &= [along or across, along or across, vertical]
    sound = recovered[:, None] & covered(inversion) & (not problem.assumed_kernels)

    if prior is None or prior.shapes.ties is None:  # Mass conservation is cross-talk on purpose.
        sound &= cross_talk < 1
    if prior is None:
        # Without an error, only the kernel can vouch for a depth.
        sound &= (np.abs(centre - depths) <= vertical_width / 2) & (np.abs(response - 1) < 0.5)

    total_noise = sum(modes.multiplicity @ noise.power(modes) for modes in box.modes().pieces(2**15))
    record = {
        "noise": np.sqrt(sums["noise_variance"] / problem.realisations),
        "integrated_kernel": kernels,
        "kernel_integral": kernels[range(3), :, range(3)] @ forward.basis.thickness,
        "kernel_wavenumber": forward.reference_k,
        "kernel_profile": shape,
        "kernel_response": response,
        **dict(zip(("kernel_peak_depth", "kernel_fwhm"), _peaks(shape, forward.basis.depth), strict=True)),
        "kernel_centre": centre,
        "kernel_vertical_width": vertical_width,
        "kernel_horizontal_width": horizontal_width,
        "cross_talk": cross_talk,
        "reliable": sound,
        "recovered": recovered,
        "freedom": 1 - ratio(sums["fitted_noise"], total_noise),
    }
    record |= {
        option.name: np.array(getattr(inversion.method, option.name)) for option in problem.method.reports
    }
    if "error_variance" in sums:
        record["kernel_leverage"] = kernel_leverage(inversion)
        record["error"] = np.where(recovered[:, None], np.sqrt(np.abs(sums["error_variance"])), np.nan)
        record["k_max"] = np.array(inversion.method.k_max)
    return record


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


def kernel_leverage(inversion: Inversion) -> Array:
    """(component, depth): about how far the cube moves, in m s⁻¹, per unit share of error in the kernels.

    Each channel's error is taken as further noise with that share of the signal, and sent through the gain
    at the prior's rings.
    """
    problem, method = inversion.problem, inversion.method
    assert isinstance(method, Optimal)
    modes, count = compass(problem.box, method.prior.k), len(problem.channels)
    transfer = problem.forward.transfer(modes)
    signal = np.einsum("kcc->k", method.covariance(modes, transfer)).real - count
    root = method.noise.root(modes)
    signal *= np.minimum(root.leverage() / count, MOST_LEVERAGE)
    gain = method.gain(transfer, modes)
    edges = np.concatenate([[0], np.sqrt(method.prior.k[1:] * method.prior.k[:-1]), [method.k_max]])
    area = np.repeat(np.diff(edges**2), 4) / (16 * np.pi)  # d²k / (2π)²
    spread = (root.times_covariance(gain) * (area * signal)[:, None, None]).reshape(len(modes), 3, -1, count)
    products = (spread @ adjoint(gain.reshape(spread.shape))).real.sum(axis=0)
    return np.sqrt(np.abs(on_depths(products, inversion.profiles)))


def covered(inversion: Inversion, depths: Array | None = None) -> Array:
    """(depth,): where some input kernel has a fair share of its own peak.

    Elsewhere a sharp new kernel is only a difference of tails, which no real kernel knows that well.
    """
    forward = inversion.problem.forward
    basis, weight = forward.basis, forward.depth_weight[inversion.noise.present]
    share = ratio(weight, weight.max(axis=1, keepdims=True)).max(axis=0)
    return np.interp(inversion.problem.depths if depths is None else depths, basis.depth, share) >= 0.2


def full_kernel(resolution: Array, inversion: Inversion) -> Array:
    """One new kernel (flow component, flow depth, y, x) in Mm⁻³, with offset 0 in the middle.

    `resolution` is its row of F, as (k_y, k_x, 3 · rank). Like the input kernels it acts by
    correlation, hence the conjugate.
    """
    box, basis = inversion.problem.box, inversion.problem.forward.basis
    fields = box.synthesise(resolution.conj(), box.shape)
    per_volume = (basis.analysis / basis.thickness / box.area).T.astype(np.float32)
    kernel = per_volume @ np.fft.fftshift(fields, axes=(1, 2)).reshape(3, basis.rank, -1)
    return kernel.reshape(3, -1, *box.shape)
