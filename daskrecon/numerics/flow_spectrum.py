"""The flow's power, stress and helicity in bins of |k|, measured without a prior.

At each wavevector, weights W turn the data into the flow averaged about one depth: u = W y. Every figure is a
quadratic form Q of that, and

    figure = Σ (uᴴ Q u - tr Q n) over a bin,    n = W N Wᴴ,

is free of noise in the mean. The weights depend on the kernels and the noise alone. They are the quietest
whose kernel W A is still about as near to its target as it can be. So where the data do not reach, the error
grows, and the figure does not turn into that of a shallower layer.

The three *parts* are the flow along k (divergent), across k (swirling) and upward. u holds those, and the
upward slopes of the first two.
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

# Each figure, and the parts that enter it.
FIGURES = {"xx": (0, 1), "yy": (0, 1), "zz": (2,), "divergent": (0,), "swirling": (1,), "xy": (0, 1)}
FIGURES |= dict.fromkeys(("xz", "yz", "helicity"), (0, 1, 2))
_VALUES = 5  # in u
_METRES = 1e6  # in a Mm
# These were chosen on the made-up instrument, with the flows of workflows/error_bars.py.
_FADING = 6.0  # Mm over which flows are expected to slow by e, so that a shallow sidelobe counts for more
_UPFLOW = 0.4  # the expected size of the upflow, over that of the horizontal flow
_GOOD_MATCH, _NEARLY_BEST = 0.75, 0.85  # squared cosines between kernel and target; the second over the best
_TRADE_OFFS = np.logspace(0, -9, 46)  # over the largest eigenvalue
_UNSEEN = 1e-6
_MOST_MIXING = 0.7  # Beyond it the data do not tell the horizontal parts apart.


def target_thickness(depths: Array) -> Array:
    """The vertical FWHM of the Gaussian targets, in Mm."""
    return 1 + np.maximum(depths, 0) / 2


@dataclass(frozen=True)
class BinWeights:
    """The weights of some modes of one bin, and their sums over those modes with their multiplicities."""

    modes: Modes
    weights: Array  # (mode, depth, value of u, channel)
    sums: dict[str, Array]

    @property
    def nbytes(self) -> int:
        return self.weights.nbytes

    def measure(self, spectra: Array) -> tuple[Array, Array]:
        """``Σ uᴴ Q u`` as (figure, depth) and ``Σ u uᴴ``, for the `spectra` (channel, mode) of the window."""
        data = spectra[:, self.modes.index].T.astype(self.weights.dtype)
        u = matvec(self.weights, data[:, None]).astype(complex)
        products = self.modes.multiplicity[:, None, None, None] * u[..., None] * u[..., None, :].conj()
        return _traces(quadratic_forms(self.modes), products), products.sum(axis=0)


def quadratic_forms(modes: Modes) -> Array:
    """(mode, figure, value, value): Q for each of the `FIGURES`, in m² s⁻² or for the helicity in m s⁻²."""
    turn = rotation(modes, 0.0)[:, :2, :2]
    flow, slope = np.zeros((2, N_COMPONENTS, len(modes), _VALUES), complex)
    flow[:2, :, :2] = slope[:2, :, 3:] = 1j * turn.swapaxes(0, 1)
    flow[2, :, 2] = 1
    (x, y, z), d_x, d_y = flow, 1j * modes.k_x[:, None], 1j * modes.k_y[:, None]
    curl = np.array([d_y * z - slope[1], slope[0] - d_x * z, d_x * y - d_y * x]) / _METRES
    along, across = np.broadcast_to(np.eye(_VALUES)[:2, None], (2, *x.shape))

    def product(a: Array, b: Array) -> Array:
        form = a.conj()[:, :, None] * b[:, None]
        return (form + adjoint(form)) / 2

    pairs = [(x, x), (y, y), (z, z), (along, along), (across, across), (x, y), (x, z), (y, z)]
    return np.stack([*(product(*pair) for pair in pairs), sum(map(product, flow, curl))], axis=1)


def _traces(forms: Array, matrices: Array) -> Array:
    """(figure, depth): ``Σ tr Q M`` over the modes, for `matrices` M as (mode, depth, value, value)."""
    return np.tensordot(forms, matrices, ([0, 2, 3], [0, 3, 2])).real


def bin_weights(forward: Forward, noise: Noise, modes: Modes, depths: Array, periodic: bool) -> BinWeights:
    """The weights for targets at `depths`, and what follows from them.

    Open data are tapered, which mixes each mode with its neighbours; A and N are then taken over those.
    The sums are those of `_noise_sums`; the `kernel` (part, depth, flow depth) and its `match` with the
    target; and the `leak` (part, depth, part), which is the share of each part's power near the surface that
    enters the figure. A slope is the difference between two more targets, one thickness apart.
    """
    basis, count, wanted = forward.basis, forward.channel_count, slice(depths.size)
    beside = np.clip(depths + np.array([[-0.5], [0.5]]) * target_thickness(depths), *basis.depth[[0, -1]])
    targets = np.append(depths, beside)
    around = [neighbours(modes, one[None]) for one in ([np.zeros(2, int)] if periodic else TAPER_OFFSETS)]
    transfer = np.array([_on_parts(forward, some) for some in around]) * noise.present[:, None, None]
    true, weighing = (
        np.mean([one.root(some).covariance() for some in around], axis=0)
        for one in (noise, noise.for_weighing(periodic))
    )
    whitening = np.linalg.inv(np.linalg.cholesky(weighing + np.diag(~noise.present)))
    whitened = (whitening @ transfer.reshape(len(around), len(modes), count, -1)).reshape(transfer.shape)
    weights, match, overlap = _nearest_to_targets(whitened, basis, targets)
    weights = weights @ whitening

    weights = weights.reshape(len(modes), N_COMPONENTS, targets.size, count)
    uniform = np.einsum("kpdc,nkcq->nkdpq", weights, transfer @ basis.uniform, optimize=True)
    weights = np.einsum("kdpq,kqdc->kpdc", _normalisation(uniform, match, overlap), weights)
    at, upper, lower = np.split(weights, 3, axis=2)
    slopes = (upper - lower)[:, :2] / np.diff(beside, axis=0).T
    weights, match = np.concatenate([at, slopes], axis=1).swapaxes(1, 2), match[..., wanted]
    kernels = at.reshape(len(modes), -1, count) @ transfer.mean(axis=0).reshape(len(modes), count, -1)
    # These are times each layer's thickness.
    profiles = kernels.reshape(*at.shape[:3], N_COMPONENTS, basis.rank) @ basis.analysis

    above = basis.depth < (depths - target_thickness(depths))[:, None]
    foreign = np.where(np.eye(N_COMPONENTS, dtype=bool)[:, None, :, None], above[:, None], _expected(basis))
    by_mode = {
        "kernel": np.einsum("kpdpz->kpdz", profiles).real / basis.thickness,
        "match": match,
        "unseen": match <= _UNSEEN,
        "leak": squared((profiles * foreign).sum(axis=-1)),
        "count": np.ones(len(modes)),
    }
    sums = {name: np.tensordot(modes.multiplicity, values, 1) for name, values in by_mode.items()}
    return BinWeights(modes, weights.astype(np.complex64), sums | _noise_sums(weights, true, modes))


def _normalisation(uniform: Array, match: Array, overlap: Array) -> Array:
    """(mode, depth, part, part): it gives each part a response of 1 to a flow that is uniform in depth.

    `uniform` is that response before, as (neighbour, mode, depth, part, part). Noise that differs between x
    and y mixes the two horizontal parts, which would pass for a stress, so that is undone too.
    """
    own = np.sqrt(squared(np.einsum("nkdpp->nkpd", uniform)).mean(axis=0))
    # A kernel that misses its target may have next to no integral, and must not pass for an exact one.
    scale = ratio(1.0, np.maximum(own, overlap / 2) * (match > _UNSEEN)).swapaxes(1, 2)
    mixing = scale[..., None] * uniform.mean(axis=0) * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    mixing *= np.abs(mixing) < _MOST_MIXING
    return np.linalg.inv(np.eye(N_COMPONENTS) + mixing) * scale[..., None, :]


def _noise_sums(weights: Array, covariance: Array, modes: Modes) -> dict[str, Array]:
    """What noise with this `covariance` N adds to the figures, and to their variance.

    `noise` is (figure, depth, channel, channel), and its total ``Σ tr Q n``. With s the covariance of the
    flow, ``uᴴ Q u`` has the variance ``tr QnQn + 2 tr QnQs + tr QsQs``. The other sums are its factors.
    """
    forms, share = quadratic_forms(modes), modes.multiplicity
    covariance = covariance / modes.grid.area
    each = weights @ covariance[:, None] @ adjoint(weights)  # n as (mode, depth, value, value)
    by_depth = np.ascontiguousarray(weights.swapaxes(0, 1))
    rows = []
    for channel in range(weights.shape[3]):
        left = np.einsum("kfij,dkj->dfki", forms, by_depth[..., channel] * share[:, None], optimize=True)
        right = by_depth.conj() * covariance[:, None, channel]
        rows.append((left.reshape(*left.shape[:2], -1) @ right.reshape(len(right), -1, right.shape[3])).real)
    twice = forms[:, :, None] @ each[:, None] @ forms[:, :, None]  # QnQ as (mode, figure, depth, ...)
    return {
        "noise": np.transpose(rows, (2, 1, 0, 3)),
        "noise_covariance": np.tensordot(share, each, 1),
        "noise_by_noise": np.einsum("k,kfdij,kdji->fd", share, twice, each, optimize=True).real,
        "noise_by_flow": np.tensordot(share, twice, 1),
        "flow_by_flow": np.einsum("k,kfij,kflm->fijlm", share, forms, forms, optimize=True),
    }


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
