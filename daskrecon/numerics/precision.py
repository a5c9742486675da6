"""The inverse covariance of the maps on a periodic box, as an operator."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import get_lapack_funcs

from daskrecon.numerics.arrays import Array, matvec, real_times
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.methods.optimal import Optimal

_SINGLE_MODE = 1e3  # signal-to-noise power up to which a mode's matrix is kept in single precision
_SINGLE_BOX = 1e8  # and up to which the transforms are done in it
_CHUNK_VALUES = 2**19


class Precision:
    """S⁻¹ for maps in units of their σ: stored inside `k_max`, and that of the noise outside."""

    def __init__(self, method: Optimal, forward: Forward, grid: Grid) -> None:
        noise = method.noise
        self.grid, self.noise = grid, noise
        self.chunks: list[tuple[Modes, Array]] = []
        self.contrast = 1.0
        modes = grid.modes(k_max=method.k_max)
        step = max(1, _CHUNK_VALUES // (forward.map_count * 3 * method.basis.rank))
        for start in range(0, len(modes), step):
            some = modes[start : start + step]
            matrices, contrast = method.precision(forward.transfer(some), some)
            matrices *= np.outer(noise.sigma, noise.sigma) * grid.pixel_area
            matrices += np.diag(~noise.present)
            self.contrast = max(self.contrast, contrast.max())
            for which, dtype in (
                (contrast < _SINGLE_MODE, np.complex64),
                (contrast >= _SINGLE_MODE, complex),
            ):
                if which.any():
                    self.chunks.append((some[which], matrices[which].astype(dtype)))
        self.dtype = np.float32 if self.contrast < _SINGLE_BOX else np.float64
        modes = grid.modes()
        self.whitening = np.ascontiguousarray(
            noise.shape(modes[np.argsort(modes.index)]).T ** -0.5, self.dtype
        )
        self.decorrelation = noise.unmixing.T @ noise.unmixing

    @property
    def nbytes(self) -> int:
        return sum(matrices.nbytes for _, matrices in self.chunks) + self.whitening.nbytes

    def __call__(self, maps: Array) -> Array:
        spectra = self.grid.transform(maps)
        inside = [
            matvec(matrices, spectra[:, modes.index].T.astype(matrices.dtype, order="C"))
            for modes, matrices in self.chunks
        ]
        if self.noise.correlated:
            spectra *= self.whitening
            spectra = real_times(self.decorrelation.astype(self.dtype), spectra)
            spectra *= self.whitening
        else:
            spectra *= self.whitening**2
        for (modes, _), values in zip(self.chunks, inside, strict=True):
            spectra[:, modes.index] = values.T
        return self.grid.restore(spectra)

    # The preconditioners split S⁻¹(k) into  background(k) · decorrelation + departure(k).

    @property
    def background(self) -> Array:
        """(k_y, k_x) on the half plane: the noise's precision, averaged over the maps."""
        return (self.whitening.astype(float) ** 2).mean(axis=0).reshape(self.grid.ny, -1)

    def departures(self) -> Iterator[tuple[Modes, Array]]:
        background = self.background.ravel()
        for modes, matrices in self.chunks:
            yield modes, matrices - background[modes.index, None, None] * self.decorrelation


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
