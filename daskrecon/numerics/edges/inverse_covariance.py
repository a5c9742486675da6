"""The inverse covariance of the maps on a periodic box, as an operator."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import get_lapack_funcs

from daskrecon.numerics.arrays import Array, adjoint, matvec, real_times
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.edges.margin_transform import MarginTransform
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.numerics.noise.separable import SeparableNoise
from daskrecon.numerics.prior.covariance import DataCovariance

# Ratios of signal to noise power.
_NEGLIGIBLE = 0.003  # below it, a combination of maps counts as pure noise
_SINGLE_MODE = 1e4  # up to it, a mode's matrix is kept in single precision
_SINGLE_BOX = 1e8  # and up to it, the transforms are done in single precision
_CHUNK_VALUES = 2**19
_BAND_RATIO = 1.2
_LARGEST_SET = 48  # channels


@dataclass(frozen=True)
class _Chunk:
    """S⁻¹ for whitened maps, as ``I - basis @ matrices @ basisᵀ``, or without a `basis` as `matrices`.

    The signal reaches only a few combinations of the maps, and ever fewer at high k. Noise with a covariance
    of its own at each wavevector reaches all.
    """

    modes: Modes
    basis: Array | None  # (map, few)
    matrices: Array  # (mode, few, few)
    contrast: float
    coupling: float

    @classmethod
    def of(cls, modes: Modes, covariance: Array) -> "_Chunk":
        values, vectors = np.linalg.eigh(covariance.real.mean(axis=0))
        basis, power = vectors[:, values > 1 + _NEGLIGIBLE], np.einsum("kmm->km", covariance).real
        whole, contrast = basis.shape[1] == len(basis), float(power.sum(axis=1).max())
        inverse = np.linalg.inv(covariance if whole else real_times(basis.T, covariance @ basis))
        matrices = (inverse + adjoint(inverse)) / 2
        if whole:
            diagonal = np.einsum("kmm->km", matrices).real
        else:
            matrices = np.eye(basis.shape[1]) - matrices
            diagonal = 1 - ((basis @ matrices.real) * basis).sum(axis=2)
        coupling = power * diagonal
        # The difference from I cancels as far as the signal is strong, and S⁻¹ itself as far as it couples.
        if (coupling.sum(axis=1).max() if whole else contrast) < _SINGLE_MODE:
            basis, matrices = basis.astype(np.float32), matrices.astype(np.complex64)
        return cls(modes, None if whole else basis, matrices, contrast, float(coupling.mean(axis=1).max()))

    def apply(self, whitened: Array) -> None:
        """Multiply these modes of `whitened` (channel, mode) by S⁻¹, in place."""
        inside = whitened[:, self.modes.index].astype(np.result_type(whitened, self.matrices), copy=False)
        if self.basis is None:
            whitened[:, self.modes.index] = matvec(self.matrices, np.ascontiguousarray(inside.T)).T
            return
        few = np.ascontiguousarray(real_times(self.basis.T, inside).T)
        whitened[:, self.modes.index] = inside - real_times(self.basis, matvec(self.matrices, few).T)

    def dense(self) -> Array:
        """S⁻¹ as (mode, channel, channel)."""
        if self.basis is None:
            return self.matrices.astype(complex)
        basis = self.basis.astype(float)
        return np.eye(len(basis)) - real_times(basis, self.matrices @ basis.T)


class InverseCovariance:
    """``S⁻¹ = (A C Aᴴ + N)⁻¹`` for data in units of their σ.

    `noise` is the separable part of N, which is all that S holds at the finest scales. Whitened by it,
    S is the identity but for the flow and the rest of N, and only there is its inverse stored.
    With a `share` it holds only some of the wavevectors, and serves only `joined` and `departures`.
    """

    def __init__(self, covariance: DataCovariance, grid: Grid, share: slice = slice(None)) -> None:
        forward, whole = covariance.forward, covariance.noise
        separable = whole.background if isinstance(whole, FullNoise) else whole
        assert isinstance(separable, SeparableNoise)
        self.grid, self.noise, self.unmixing = grid, separable, np.linalg.inv(separable.mixing)
        self.decorrelation = self.unmixing.T @ self.unmixing
        sets = [np.arange(forward.channel_count)]
        if forward.channel_count > _LARGEST_SET and isinstance(whole, FullNoise):
            sets = [table.channels for table in whole.tables]
        # Those that are best solved together, because their noise is correlated.
        self.channel_sets = [
            part for one in sets for part in np.array_split(one, -(-one.size // _LARGEST_SET))
        ]

        modes = grid.modes(max(covariance.prior.k_max, whole.k_max if isinstance(whole, FullNoise) else 0))
        band = np.floor(np.log(np.maximum(modes.k / grid.k_corner, 0.1) * 1.013) / np.log(_BAND_RATIO))
        if whole is not separable:  # No band would drop a combination of maps, and A is quickest row by row.
            band = (modes.k > covariance.prior.k_max) * 1.0
        count = forward.channel_count
        size = max(16, _CHUNK_VALUES // (count * max(count, N_COMPONENTS * forward.basis.rank)))
        pieces = [some for b in np.unique(band) for some in modes[band == b].pieces(size)]
        chunks = [_Chunk.of(some, self._covariance(some, covariance)) for some in pieces[share]]
        self.contrast = max((chunk.contrast for chunk in chunks), default=1.0)
        self.chunks = [chunk for chunk in chunks if chunk.matrices.size]

    def __getstate__(self) -> dict[str, Any]:
        """Leave the caches behind, which another thread may be filling."""
        return {name: value for name, value in vars(self).copy().items() if not hasattr(type(self), name)}

    def _covariance(self, modes: Modes, of_data: DataCovariance) -> Array:
        """S on `modes`, whitened by the separable noise."""
        white, present = self.noise.root(modes), self.noise.present
        if not isinstance(of_data.noise, FullNoise):
            covariance = np.tile(np.eye(present.size) + 0j, (len(modes), 1, 1))
        else:
            half = white.whiten(of_data.noise.covariance(modes))
            covariance = white.whiten(adjoint(half)) + np.diag(~present)
        if (modes.k <= of_data.prior.k_max).any():
            transfer = of_data.whitened(of_data.forward.transfer(modes), modes, white)
            flow = np.tensordot(of_data.prior.knot_factors(modes), of_data.seen, 1)
            covariance += transfer @ real_times(flow, adjoint(transfer))
        return covariance

    def joined(self, *others: Self) -> Self:
        """The whole, from this share and all `others`."""
        whole = copy(self)
        whole.chunks = [chunk for share in (self, *others) for chunk in share.chunks]
        whole.contrast = max(share.contrast for share in (self, *others))
        return whole

    def emptied(self) -> Self:
        """Without its matrices, for work that needs only the rest."""
        empty = copy(self)
        empty.chunks = []
        return empty

    @property
    def nbytes(self) -> int:
        return sum(chunk.matrices.nbytes for chunk in self.chunks)

    @property
    def coupling(self) -> float:
        """The most that the other channels tell of one: its variance, over that which they leave of it."""
        return max((chunk.coupling for chunk in self.chunks), default=1.0)

    @property
    def dtype(self) -> type[np.floating]:
        return np.float32 if self.contrast < _SINGLE_BOX else np.float64

    @cached_property
    def whitening(self) -> Array:
        """(1 or channel, mode)."""
        modes = self.grid.modes()
        return np.ascontiguousarray(self.noise.shape(modes[np.argsort(modes.index)]).T ** -0.5, self.dtype)

    def __call__(self, maps: Array, fourier: Grid | MarginTransform) -> Array:
        """``S⁻¹ maps``, for (channel, y, x) on the box or on its margin alone."""
        unmixing = self.unmixing.astype(self.dtype)
        spectra = fourier.transform(maps)
        spectra *= self.whitening
        spectra = real_times(unmixing, spectra) if self.noise.correlated else spectra
        for chunk in self.chunks:
            chunk.apply(spectra)
        spectra = real_times(unmixing.T, spectra) if self.noise.correlated else spectra
        spectra *= self.whitening
        return fourier.restore(spectra)

    # The preconditioners split S⁻¹(k) into  background(k) · decorrelation + departure(k).

    @property
    def background(self) -> Array:
        """(k_y, k_x) on the half plane: the noise's precision, averaged over the maps."""
        modes = self.grid.modes()
        return (1 / self.noise.shape(modes)).mean(axis=1)[np.argsort(modes.index)].reshape(self.grid.ny, -1)

    def departures(self) -> Iterator[tuple[Modes, Array]]:
        """Modes, and what S⁻¹ has there beyond the background, as (mode, channel, channel)."""
        for chunk in self.chunks:
            matrices, scale = chunk.dense(), self.noise.shape(chunk.modes) ** -0.5
            if self.noise.correlated:
                matrices = real_times(self.unmixing.T, matrices @ self.unmixing)
            matrices *= scale[:, :, None] * scale[:, None, :]
            matrices.real -= (scale**2).mean(axis=1)[:, None, None] * self.decorrelation
            yield chunk.modes, matrices


def inverse_root(matrix: Array) -> Array:
    """F with ``Fᴴ F = matrix⁻¹``. Unlike the inverse, it stays positive when rounded to single precision."""
    jitter = 1e-13
    while True:
        try:
            root = np.linalg.cholesky(matrix + jitter * np.diag(np.abs(np.diag(matrix))))
        except np.linalg.LinAlgError:
            if jitter > 1:
                raise
            jitter *= 100
        else:
            return get_lapack_funcs("trtri", (root,))(root.T, lower=False, overwrite_c=True)[0].T
