"""Subtractive optimally localised averages, the second of the field's two standard inversions."""

import numpy as np

from daskrecon.numerics.arrays import FWHM_PER_SIGMA, Array, adjoint, ratio, real_times, resampling, squared
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.forward import Forward, compass
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.methods.base import Method, Option, Parameters
from daskrecon.numerics.prior.covariance import Prior

_REACH = 4.3  # in k times the target's standard deviation; the target is 1e-4 of its peak there
_BINS = 48
_WIDENINGS = 1.25 ** np.arange(8)
_TRADE_OFFS = np.logspace(1, -11, 145)  # over the largest eigenvalue


class Sola(Method):
    """For each component and depth, the weights w whose kernel comes nearest to a Gaussian target T.

    They minimise ``‖Λ (w A - T)‖² + μ w N wᴴ``, where Λ² is 1 for the target's own component and the
    cross-talk penalty for the others. They are then scaled to a response of 1, and μ is the least that
    keeps the noise at the wanted RMS. At a depth where no μ does, the target is widened. With
    whitened ``B = A Λ`` and ``Bᴴ B = V E Vᴴ``, that is ``w = T V (E + μ)⁻¹ Vᴴ Bᴴ``.
    """

    name = "sola"
    options = (
        Option("wanted_noise", "RMS noise of the cube at each depth, in m/s", 20.0, units="m s-1"),
        Option("target_width", "least horizontal FWHM of the targets, in Mm", 12.0, units="Mm"),
        Option(
            "target_thickness", "vertical FWHM of a target over its depth, which counts as 1 Mm or more", 1.0
        ),
        Option("cross_talk_penalty", "weight of the other components against the target's own", 10.0),
    )
    needs_noise = allows_single_precision = True
    dtype = np.complex64

    def prepare(self) -> None:
        basis, depths = self.basis, self.depths[:, None]
        fwhm = np.maximum(self.parameters["target_thickness"] * np.maximum(depths, 1), basis.thickness.min())
        bells = np.exp(-0.5 * np.minimum(((basis.depth - depths) * FWHM_PER_SIGMA / fwhm) ** 2, 1000))
        self.targets = bells / (bells @ basis.thickness)[:, None] @ basis.analysis.T  # (depth, rank)
        self.trade_off, self.width, self.scale = np.transpose(
            [self._tuned(c) for c in range(N_COMPONENTS)], (1, 0, 2)
        )

    @classmethod
    def profile_count(cls, forward: Forward, channels: Channels, depths: Array) -> int:
        return depths.size

    @classmethod
    def highest_k(cls, box: Grid, parameters: Parameters, prior: Prior | None) -> float:
        width = parameters["target_width"] / FWHM_PER_SIGMA
        return min(float(ratio(_REACH, width, np.inf)), box.k_corner * 1.001)

    def profiles(self, depths: Array) -> Array:
        return np.stack([resampling(self.depths, depths, degree=1)] * N_COMPONENTS)

    def gain(self, transfer: Array, modes: Modes) -> Array:
        root = self.noise.root(modes)
        whitened, rows = root.whiten(transfer), []
        for component in range(N_COMPONENTS):
            weighted, values, vectors, overlap = self._decomposed(whitened, modes, component)
            filtered = (
                overlap
                * (self.scale[component] * _spot(modes.k[:, None], self.width[component]))[..., None]
                / (values[:, None] + self.trade_off[component, :, None])
            )
            rows.append(filtered @ adjoint(weighted @ vectors))
        return root.after_whitening(np.concatenate(rows, axis=1))

    def _decomposed(self, whitened: Array, modes: Modes, component: int) -> tuple[Array, Array, Array, Array]:
        """B, E (mode, eigenvector), V, and ``T V`` as (mode, depth, eigenvector)."""
        parameters, rank = self.parameters, self.basis.rank
        own = np.arange(N_COMPONENTS * rank) // rank == component
        weighted = whitened * np.where(own, 1, np.sqrt(parameters["cross_talk_penalty"]))
        if weighted.shape[1] < weighted.shape[2]:
            _, roots, back = np.linalg.svd(weighted, full_matrices=False)
            values, vectors = roots**2, adjoint(back)
        else:
            values, vectors = np.linalg.eigh(adjoint(weighted) @ weighted)
        return weighted, np.maximum(values, 0), vectors, real_times(self.targets, vectors[:, own])

    def _tuned(self, component: int) -> tuple[Array, Array, Array]:
        """μ, the width and the scale for each depth, from a ladder of trade-offs and widths."""
        rank = self.basis.rank
        step = self.k_max / _BINS
        k = np.append(step * (np.arange(_BINS) + 0.5), self.forward.reference_k[component])
        modes = compass(self.box, k)
        whitened = self.noise.root(modes).whiten(self.forward.transfer(modes))
        _, values, vectors, overlap = self._decomposed(whitened, modes, component)
        ladder = _TRADE_OFFS * max(values.max(), 1e-300)
        filters = 1 / (values[..., None] + ladder)  # (mode, eigenvector, trade-off)
        area = np.append(modes.k[:-4] * step / (2 * np.pi) / 4, np.zeros(4))  # d²k / (2π)²
        widths = self.parameters["target_width"] * _WIDENINGS
        spots = _spot(modes.k, widths[:, None])
        variance = np.tensordot(area * spots**2, squared(overlap) @ (values[..., None] * filters**2), 1)
        uniform = self.basis.uniform @ vectors[-4:, component * rank : (component + 1) * rank].conj()
        response = ((overlap[-4:] * (values[-4:] * uniform)[:, None]).real @ filters[-4:]).mean(axis=0)
        scale = ratio(1.0, np.where(response > 1e-12, response, 0) * spots[:, -1, None, None])
        noise = np.where(scale > 0, np.sqrt(variance) * scale, np.inf)  # (width, depth, trade-off)
        # Where nothing is quiet enough, nearly the quietest has to do.
        allowed = noise <= np.maximum(self.parameters["wanted_noise"], 1.02 * noise.min(axis=(0, 2)))[:, None]
        width, depth = allowed.any(axis=2).argmax(axis=0), np.arange(self.depths.size)
        rung = ladder.size - 1 - allowed[width, depth, ::-1].argmax(axis=1)
        return ladder[rung], widths[width], scale[width, depth, rung]


def _spot(k: Array, fwhm: Array) -> Array:
    """The transform of a horizontal Gaussian of unit integral."""
    return np.exp(-0.5 * (k * fwhm / FWHM_PER_SIGMA) ** 2)
