"""Cut cells out of maps, centre them to a fraction of a pixel, and keep the sums that their mean needs."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.cells.inpainting import REACH, by_gaps, covered, inpaint, padded

# Mm, twice the width of a typical kernel. A cut-out that ended abruptly would leave a step in the mean.
# No kernel can make a step, so a deconvolution would amplify it.
FADE = 10.0
_LEAST_SHARE = 0.25  # of a map's best count; with fewer cells a pixel has over twice the noise


@dataclass
class CellSums:
    """Sums over cells, each on (map, y, x), of the weight w, the velocity v and the noise variance s²."""

    w: Array
    ww: Array
    wv: Array
    wwv: Array
    wwvv: Array
    wwss: Array

    @classmethod
    def of(cls, cells: Iterable[Array]) -> "CellSums":
        """From each cell's `Cutter.cut`. The cut-outs of a cell that is seen twice are added up first."""
        totals: list[Array] = []
        for w, wv, wwss in cells:
            terms = [w, w * w, wv, w * wv, wv * wv, wwss]
            totals = [np.add(a, b, out=a) for a, b in zip(totals, terms, strict=False)] or terms
        return cls(*totals)

    def __add__(self, other: "CellSums") -> "CellSums":
        return CellSums(*(total + getattr(other, name) for name, total in vars(self).items()))


@dataclass(frozen=True)
class Mean:
    """An average cell on (map, y, x). A pixel that too few cells cover is NaN."""

    velocity: Array
    error: Array
    count: Array
    sigma: Array  # (map,)


def mean_of(sums: CellSums) -> Mean:
    """The weighted mean m = Σ w v / Σ w, with its noise and its error over cells.

    The effective count is n = (Σ w)² / Σ w². The noise variance is Σ w² s² / (Σ w)²; `sigma` is the root
    of its mean over a map. The error² is n / (n - 1) Σ w² (v - m)² / (Σ w)², which for equal weights is
    exactly the delete-one jackknife.
    """
    count = ratio(sums.w**2, sums.ww)
    kept = count > _LEAST_SHARE * count.max(axis=(1, 2), keepdims=True)
    weight = np.where(kept, sums.w, np.nan)
    velocity = sums.wv / weight
    scatter = np.maximum(sums.wwvv - 2 * velocity * sums.wwv + velocity**2 * sums.ww, 0)
    error = np.sqrt(scatter * count / np.where(count > 1.5, count - 1, np.nan)) / weight
    pixels = np.where(kept.any(axis=(1, 2)), kept.sum(axis=(1, 2)), np.nan)
    sigma = np.sqrt(np.nansum(sums.wwss / weight**2, axis=(1, 2)) / pixels)
    return Mean(velocity, error, count, sigma)


def shift_matrix(size: int, fraction: float) -> Array:
    """Sinc interpolation of `size` points, moved by `fraction`, from those and REACH more on each side.

    Unlike a spline it passes every wavenumber alike, so maps keep their kernels and noise its spectrum.
    """
    ramp = np.sin(np.pi / 2 * np.arange(1, REACH + 1) / (REACH + 1)) ** 2
    taper = np.concatenate([ramp, np.ones(size), ramp[::-1]])
    matrix = taper * np.sinc(np.subtract.outer(np.arange(size) + REACH + fraction, np.arange(taper.size)))
    return matrix / matrix.sum(axis=1, keepdims=True)


class Cutter:
    """The maps (map, y, x) of one member, ready to have cut-outs of `shape` taken from them.

    A cell's centre lands on the pixel ``shape // 2``. Narrow gaps are interpolated; towards wide gaps
    and open edges a cut-out's weight fades to zero.
    """

    def __init__(
        self,
        planes: Array,
        sigma: Array,
        shape: tuple[int, int],
        pixel: tuple[float, float],
        periodic: bool,
    ) -> None:
        self.shape = shape
        self.border = max(shape) // 2 + REACH + 2
        wide = padded(planes, self.border, periodic)
        inside = (slice(self.border, -self.border),) * 2
        self.planes = inpaint(wide)
        self.variance = np.nan_to_num(sigma) ** 2
        self.weights: list[tuple[list[int], Array]] = []
        for indices, valid in by_gaps(wide):
            if not valid.any():
                continue
            usable = covered(valid)
            # Interpolated pixels bring no noise of their own, but no news either.
            self.variance[indices] *= usable[inside].sum() / valid[inside].sum()
            distance = FADE if usable.all() else ndimage.distance_transform_edt(usable, sampling=pixel)
            self.weights.append((indices, usable * np.sin(np.pi / 2 * np.minimum(distance / FADE, 1)) ** 2))

    def cut(self, centre: Array) -> Array:
        """w, w v and w² s² as (3, map, y, x), around a `centre` (y, x) in fractional indices of the maps."""
        (ny, nx), nearest = self.shape, np.rint(centre).astype(int)
        top, left = nearest + self.border - (ny // 2, nx // 2)
        patch = self.planes[:, top - REACH : top + ny + REACH, left - REACH : left + nx + REACH]
        along_y, along_x = (
            shift_matrix(size, fraction).astype(patch.dtype)
            for size, fraction in zip(self.shape, centre - nearest, strict=True)
        )
        values, cut = along_y @ patch @ along_x.T, np.zeros((3, len(patch), ny, nx))
        for indices, weights in self.weights:
            w = weights[top : top + ny, left : left + nx]
            cut[0, indices], cut[1, indices] = w, w * values[indices]
            cut[2, indices] = self.variance[indices, None, None] * w**2
        return cut
