"""Gaussian averaging kernels: the paper's, or a stand-in for maps that come without any."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskrecon.errors import InputError
from daskrecon.numerics.arrays import FWHM_PER_SIGMA, Array
from daskrecon.numerics.components import COMPONENTS
from daskrecon.schema import axes, limits
from daskrecon.schema.kernels import KERNEL_ATTRIBUTES, KERNEL_DIMS
from daskrecon.schema.stamp import stamp

PAPER_TARGET_DEPTHS = (1.0, 1.9, 2.9, 4.3, 6.2, 9.2, 12.1)
PAPER_DEPTHS = np.round(np.linspace(-0.4, 10, 53), 6)
_COUPLINGS = {"none": np.eye(3), "equal": np.ones((3, 3)), "only": 1 - np.eye(3)}


def gaussian_kernels(
    target_depths: ArrayLike | None = None,
    *,
    horizontal_fwhm: ArrayLike = 5.0,
    vertical_fwhm: ArrayLike | None = None,
    depths: ArrayLike | None = None,
    pixel: float = 1.4,
    cross_talk: str = "none",
) -> xr.Dataset:
    """Gaussian kernels in Mm⁻³, each with an integral of 1 on its grid. All lengths are in Mm.

    Parameters
    ----------
    target_depths
        Their centres; by default the paper's seven.
    horizontal_fwhm, vertical_fwhm
        One width, or one for each target depth. The vertical one defaults to the target depth.
    depths
        The kernels' grid. For the paper's target depths it is the paper's, -0.4 to 10 Mm. For others
        it runs from -0.4 Mm to one width below the deepest.
    pixel
        The horizontal step of the grid.
    cross_talk
        ``none``; ``equal`` for nine equal kernels; ``only`` for cross-talk with a zero diagonal.

    The result is marked ``assumed_kernels = 1``, and so is every cube that is made with it.
    """
    if cross_talk not in _COUPLINGS:
        raise InputError(
            "`cross_talk`", f"{cross_talk!r} is unknown", f"Choose from {', '.join(_COUPLINGS)}."
        )
    targets = np.atleast_1d(
        np.asarray(PAPER_TARGET_DEPTHS if target_depths is None else target_depths, float)
    )
    if targets.ndim > 1 or not np.isfinite(targets).all() or np.unique(targets).size < max(targets.size, 1):
        raise InputError("`target_depths`", "they are empty, repeated or NaN", "List each once.")
    wide = _lengths("horizontal_fwhm", horizontal_fwhm, targets.size)
    thick = _lengths("vertical_fwhm", targets if vertical_fwhm is None else vertical_fwhm, targets.size)
    pixel = float(_lengths("pixel", pixel, 1)[0])
    if depths is None:
        depths = PAPER_DEPTHS if np.array_equal(targets, PAPER_TARGET_DEPTHS) else _covering(targets, thick)
    depths = np.unique(np.asarray(depths, float))
    half = np.ceil(2.5 * wide.max() / pixel)  # The tail beyond is under 3e-8 of the peak.
    limits.check_size(
        int(9 * targets.size * depths.size * (2 * half + 1) ** 2),
        limits.MAX_KERNEL_VALUES,
        "values",
        "kernels",
    )
    offsets = pixel * np.arange(-half, half + 1)

    across = _gaussian(offsets, wide[:, None])
    down = _gaussian(depths - targets[:, None], thick[:, None])
    if depths.size < 2 or not (down.max(axis=1) > 1e-3).all():
        raise InputError(
            "`depths`", "they miss one of the kernels", "Give a grid that reaches every target depth."
        )
    across /= pixel * across.sum(axis=1, keepdims=True)
    down /= (down @ np.gradient(depths))[:, None]
    kernel = np.einsum("cf,tz,ty,tx->tcfzyx", _COUPLINGS[cross_talk], down, across, across, optimize=True)
    coords = axes.coordinates(
        target_depth=targets,
        component=COMPONENTS,
        flow_component=COMPONENTS,
        depth=depths,
        y=offsets,
        x=offsets,
    )
    kernels = xr.Dataset({"kernel": (KERNEL_DIMS, kernel, KERNEL_ATTRIBUTES)}, coords, stamp("kernels"))
    return kernels.assign_attrs(assumed_kernels=1).sortby("target_depth")


def _gaussian(offset: Array, fwhm: Array) -> Array:
    return np.exp(-0.5 * (offset * FWHM_PER_SIGMA / fwhm) ** 2)


def _lengths(name: str, values: ArrayLike, count: int) -> Array:
    lengths = np.ravel(np.asarray(values, float))
    if lengths.size not in (1, count) or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError(
            name, f"got {axes.listed(lengths)}", "Give a positive length in Mm, or one for each target depth."
        )
    return np.broadcast_to(lengths, count)


def _covering(targets: Array, thick: Array) -> Array:
    """A grid whose steps grow with depth, fine enough for the thinnest kernel."""
    top, bottom = min(-0.4, (targets - thick).min()), (targets + thick).max()
    fine = np.linspace(top, bottom, 2000)
    step = (
        (thick[:, None] / 5 + np.abs(fine - targets[:, None]) / 8).min(axis=0).clip(max=(bottom - top) / 40)
    )
    count = np.cumsum(np.gradient(fine) / step)
    return np.round(np.interp(np.linspace(count[0], count[-1], int(count[-1]) + 2), count, fine), 6)
