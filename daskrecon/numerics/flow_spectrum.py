"""The flow's power in bins of |k|, measured without a prior.

At each wavevector, weights w turn the data into one part of the flow, averaged about one depth: u = w y. Then

    power = Σ (|u|² - w N wᴴ) over a bin

is free of noise in the mean. The weights depend on the kernels and the noise alone. They are the quietest
whose kernel w A is still about as near to its target as it can be. So where the data do not reach, the error
grows, and the figure does not turn into that of a shallower layer.

The three *parts* are the flow along k (divergent), across k (swirling) and upward. The five *rows* of a
spectrum are x, y, z, divergent and swirling.
"""

from dataclasses import dataclass

import numpy as np

from daskrecon.numerics.arrays import FWHM_PER_SIGMA, Array, adjoint, matvec, ratio, squared
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.depth_basis import DepthBasis
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.prior.bin_fit import TAPER_OFFSETS, neighbours
from daskrecon.numerics.prior.covariance import rotation, to_parts

ROW_PARTS = ((0, 1), (0, 1), (2,), (0,), (1,))  # the parts that enter each row
# These were chosen on the made-up instrument, with the flows of workflows/error_bars.py.
_FADING = 6.0  # Mm over which flows are expected to slow by e, so that a shallow sidelobe counts for more
_UPFLOW = 0.4  # the expected size of the upflow, over that of the horizontal flow
_GOOD_MATCH, _NEARLY_BEST = 0.75, 0.85  # squared cosines between kernel and target; the second over the best
_TRADE_OFFS = np.logspace(0, -9, 46)  # over the largest eigenvalue
_UNSEEN = 1e-6


def target_thickness(depths: Array) -> Array:
    """The vertical FWHM of the Gaussian targets, in Mm."""
    return 1 + np.maximum(depths, 0) / 2


@dataclass(frozen=True)
class BinWeights:
    """The weights of some modes of one bin, and their sums over those modes with their multiplicities."""

    modes: Modes
    weights: Array  # (mode, part · depth, channel)
    sums: dict[str, Array]

    @property
    def nbytes(self) -> int:
        return self.weights.nbytes

    def power(self, spectra: Array) -> Array:
        """(row, depth): ``Σ |w y|²`` in m² s⁻², for the `spectra` (channel, mode) of the whole window."""
        parts = matvec(self.weights, spectra[:, self.modes.index].T.astype(self.weights.dtype))
        rows = _rows(parts.reshape(len(parts), N_COMPONENTS, -1).astype(complex), self.modes)
        return np.tensordot(self.modes.multiplicity, squared(rows), 1)


def bin_weights(forward: Forward, noise: Noise, modes: Modes, depths: Array, periodic: bool) -> BinWeights:
    """The weights for targets at `depths`, and what follows from them.

    Open data are tapered, which mixes each mode with its neighbours; A and N are then taken over those.
    The sums are: `noise` (row, depth, channel, channel), whose total is ``Σ w N wᴴ``; `noise_squared`;
    the `kernel` (part, depth, flow depth) and its `match` with the target; and the `leak` (part, depth,
    part), which is the share of each part's power near the surface that enters the figure.
    """
    basis, count = forward.basis, forward.channel_count
    around = [neighbours(modes, one[None]) for one in ([np.zeros(2, int)] if periodic else TAPER_OFFSETS)]
    transfer = np.array([_on_parts(forward, some) for some in around]) * noise.present[:, None, None]
    true, weighing = (
        np.mean([one.root(some).covariance() for some in around], axis=0)
        for one in (noise, noise.for_weighing(periodic))
    )
    whitening = np.linalg.inv(np.linalg.cholesky(weighing + np.diag(~noise.present)))
    whitened = (whitening @ transfer.reshape(len(around), len(modes), count, -1)).reshape(transfer.shape)
    weights, match, overlap = _nearest_to_targets(whitened, basis, depths)
    weights = weights @ whitening

    kernels = (weights @ transfer.reshape(len(around), len(modes), count, -1)).reshape(
        len(around), len(modes), N_COMPONENTS, depths.size, N_COMPONENTS, basis.rank
    )
    own = np.einsum("nkpdpr->nkpdr", kernels)
    # A kernel that misses its target may have next to no integral, and must not pass for an exact one.
    response = np.maximum(np.sqrt(squared(own @ basis.uniform).mean(axis=0)), overlap / 2)
    scale = ratio(1.0, response * (match > _UNSEEN))
    weights = weights * scale.reshape(len(modes), -1, 1)
    profiles = (kernels * scale[..., None, None]).mean(
        axis=0
    ) @ basis.analysis  # times each layer's thickness

    above = basis.depth < (depths - target_thickness(depths))[:, None]
    foreign = np.where(np.eye(N_COMPONENTS, dtype=bool)[:, None, :, None], above[:, None], _expected(basis))
    rows = _rows(weights.reshape(len(modes), N_COMPONENTS, depths.size, count), modes)
    flat, share = rows.reshape(len(modes), -1, count), modes.multiplicity / modes.grid.area
    pairs = [
        np.einsum("kr,krb->rb", flat[..., a] * share[:, None], true[:, None, a] * flat.conj())
        for a in range(count)
    ]
    each = ((flat @ true) * flat.conj()).real.sum(axis=2).reshape(rows.shape[:3]) / modes.grid.area
    by_mode = {
        "noise_squared": each**2,
        "kernel": np.einsum("kpdpz->kpdz", profiles).real / basis.thickness,
        "match": match,
        "unseen": match <= _UNSEEN,
        "leak": squared((profiles * foreign).sum(axis=-1)),
        "count": np.ones(len(modes)),
    }
    sums = {name: np.tensordot(modes.multiplicity, values, 1) for name, values in by_mode.items()}
    sums["noise"] = np.stack(pairs, axis=1).real.reshape(*rows.shape[1:], count)
    return BinWeights(modes, weights.astype(np.complex64), sums)


def _on_parts(forward: Forward, modes: Modes) -> Array:
    """A as (mode, channel, part, rank), with the upflow itself as the third part."""
    transfer = to_parts(forward.transfer(modes), modes, 0.0)
    transfer = transfer.reshape(len(modes), -1, N_COMPONENTS, forward.basis.rank)
    transfer[:, :, 2] /= modes.k[:, None, None]
    return transfer


def _expected(basis: DepthBasis) -> Array:
    """(depth,): the size of a usual flow, over that at the surface."""
    return np.exp(-np.maximum(basis.depth, 0) / _FADING)


def _nearest_to_targets(whitened: Array, basis: DepthBasis, depths: Array) -> tuple[Array, Array, Array]:
    """Weights (mode, part · depth, channel) of least ``‖Λ (w A - T)‖² + μ w wᴴ``. Λ is the expected flow.

    Also the squared cosine between each kernel and its target T, and the kernel's share of T, both as
    (mode, part, depth). `whitened` is A as (neighbour, mode, channel, part, rank).
    """
    size, (count, modes, channels) = _expected(basis) ** 2, whitened.shape[:3]
    width = np.maximum(target_thickness(depths), basis.thickness.min())[:, None] / FWHM_PER_SIGMA
    targets = np.exp(-0.5 * np.minimum(((basis.depth - depths[:, None]) / width) ** 2, 1000))
    targets /= (targets @ basis.thickness)[:, None]
    root, parts = (
        np.linalg.cholesky(basis.vectors.T * size @ basis.vectors),
        np.array([1, 1, _UPFLOW])[:, None],
    )
    wanted = np.linalg.solve(root, basis.analysis @ (targets * size).T)  # (rank, depth)
    energy = (parts**2 * (targets**2 * size @ basis.thickness)).ravel()[:, None]

    seen = whitened @ root * parts
    columns = np.moveaxis(seen, 0, 2).reshape(modes, channels, -1)
    values, vectors = np.linalg.eigh(columns @ adjoint(columns) / count)
    values = np.maximum(values, 0)[..., None]
    felt = adjoint(adjoint(vectors) @ (seen.mean(axis=0) @ wanted * parts).reshape(modes, channels, -1))
    filters = ratio(1.0, values + values[:, -1:] * _TRADE_OFFS)  # (mode, eigenvector, trade-off)
    overlap = squared(felt) @ filters / energy
    match = ratio(overlap**2 * energy, squared(felt) @ (values * filters**2))
    rung = (match >= np.minimum(_GOOD_MATCH, _NEARLY_BEST * match.max(axis=2, keepdims=True))).argmax(axis=2)
    chosen = np.take_along_axis(filters.swapaxes(1, 2), rung[..., None], axis=1)
    match, overlap = (
        np.take_along_axis(a, rung[..., None], 2).reshape(modes, N_COMPONENTS, -1) for a in (match, overlap)
    )
    return (felt * chosen) @ adjoint(vectors), match, overlap


def _rows(parts: Array, modes: Modes) -> Array:
    """(mode, row, ...) from (mode, part, ...)."""
    turn = rotation(modes, 0.0)[:, :2, :2]
    horizontal = np.einsum("kcp,kp...->kc...", turn, parts[:, :2])
    return np.concatenate([horizontal, parts[:, 2:], parts[:, :2]], axis=1)
