"""The periodic box around open data, and where edges, gaps and seams spoil a cube."""

import numpy as np
import scipy.fft
from scipy import ndimage

from daskrecon.numerics.arrays import FWHM_PER_SIGMA, Array, ratio
from daskrecon.numerics.grid import Grid

_MARGIN_WIDTHS = 3.0
_WIDE_MARGIN = 32  # pixels; the cost of a margin grows as the cube of its width
_LOST_WEIGHT = 0.08
SEAM = 2.0  # the `seam_contrast` beyond which maps are not periodic


def padded(window: Grid, kernel_width: float) -> Grid:
    """A box in which opposite edges of `window` lie several kernel widths (Mm) apart."""

    def length(size: int, step: float) -> int:
        margin = max(
            12, int(min(_MARGIN_WIDTHS * kernel_width / step, max(_WIDE_MARGIN, kernel_width / step)) + 0.5)
        )
        # The quickest lengths are far apart, and a wide margin costs more than a slower transform.
        quickest = scipy.fft.next_fast_len(size + margin, real=True)
        return quickest if quickest <= size + 1.7 * margin else scipy.fft.next_fast_len(size + margin)

    ny, nx = length(window.ny, window.dy), length(window.nx, window.dx)
    return Grid(ny, nx, window.dy, window.dx)


def has_gaps(data: Array, sigma: Array) -> bool:
    """Whether a channel that is not missing altogether lacks some pixels."""
    return bool(np.isnan(data.reshape(sigma.size, -1).max(axis=1)[np.isfinite(sigma)]).any())


def near_edges(gaps: Array, window: Grid, periodic: bool, width: float) -> Array:
    """Pixels at which a kernel of FWHM `width` (Mm) loses a telling share of its weight in some map."""
    spread = [width / FWHM_PER_SIGMA / step for step in (window.dy, window.dx)]
    flagged = gaps.max(axis=0)
    for plane in {np.packbits(plane).tobytes(): plane for plane in gaps}.values():
        lost = ndimage.gaussian_filter(
            plane.astype(np.float32), spread, mode="wrap" if periodic else "constant", cval=1
        )
        flagged |= lost > _LOST_WEIGHT
    return flagged


def seam_contrast(maps: Array) -> float:
    """How much rougher the maps are across their boundary than inside; about 1 for a periodic box."""
    worst = 0.0
    for field in (maps, maps.swapaxes(1, 2)):
        if field.shape[1] >= 8:
            # Second differences at the boundary, against those a few pixels to either side.
            band = np.concatenate([field[:, -5:], field[:, :5]], axis=1)
            roughness = (np.nan_to_num(np.diff(band, 2, axis=1)) ** 2).mean(axis=2)
            contrast = ratio(roughness[:, 3:5].mean(axis=1), roughness[:, [0, 1, 2, 5, 6, 7]].mean(axis=1))
            worst = max(worst, float(np.sqrt(np.median(contrast))))
    return worst
