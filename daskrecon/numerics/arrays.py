"""Array types and the few operations on stacks of matrices that every module here needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

Array = NDArray[Any]
FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose of each matrix, written ᴴ."""
    return np.ascontiguousarray(matrices.conj().swapaxes(-1, -2))


def matvec(matrices: Array, vectors: Array) -> Array:
    """(..., row), from matrices (..., row, column) and vectors (..., column)."""
    return (matrices @ vectors[..., None])[..., 0]


def real_times(real: Array, matrices: Array) -> Array:
    """``real @ matrices`` for complex matrices, without promoting the real factor to complex."""
    matrices = np.ascontiguousarray(matrices)
    return (real @ matrices.view(matrices.real.dtype)).view(matrices.dtype)


def squared(values: Array) -> Array:
    """``|values|²``."""
    return values.real**2 + values.imag**2


def gram(rows: Array, others: Array | None = None) -> Array:
    """The real part of ``rows @ othersᴴ`` for complex rows, in double precision."""
    real = np.ascontiguousarray(rows).view(rows.real.dtype)
    return (real @ (real if others is None else others.view(real.dtype)).swapaxes(-1, -2)).astype(float)


def on_depths(products: Array, profiles: Array) -> Array:
    """The diagonal (..., depth) of ``P M Pᵀ``, for `profiles` P (..., depth, profile) and `products` M."""
    return ((profiles @ products) * profiles).sum(axis=-1)


def symmetric_root(covariance: Array) -> Array:
    """The symmetric R with ``R R = covariance``. Eigenvalues that rounding left negative count as 0."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def centred(size: int) -> Array:
    """Ascending integers with 0 at ``size // 2``, as after `numpy.fft.fftshift`."""
    return np.arange(size) - size // 2


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Array:
    """``top / bottom``, and `otherwise` where `bottom` is zero."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.full(top.shape, otherwise), where=bottom != 0)


def resampling(old: Array, new: Array, degree: int = 3) -> Array:
    """The matrix (new, old) of spline interpolation, which holds the end values beyond `old`."""
    if old.size == 1:
        return np.ones((new.size, 1))
    # Arrays reach a worker unaligned, which SciPy's compiled code refuses; hence the copy.
    spline = make_interp_spline(np.array(old), np.eye(old.size), k=min(degree, old.size - 1))
    return spline(np.clip(new, old[0], old[-1]))
