"""The figures that a paper quotes of a cell, each with its interval."""

import numpy as np

from daskrecon.numerics.arrays import Array

QUANTILES = (0.16, 0.5, 0.84)
NAMES = ("peak_outflow", "peak_outflow_radius", "peak_upflow", "peak_upflow_depth", "reversal_depth")
_AGREEING = 0.9  # share of the draws that must have a feature, or the data do not bound it
_RETURN_FLOW = 0.02  # of the peak; an outflow that merely fades away has not reversed


def figures(outflow: Array, upflow: Array, depths: Array, radii: Array) -> Array:
    """`NAMES` for one cell, from its `outflow` (depth, radius) and the `upflow` (depth,) on its axis.

    The outflow reverses where it first changes sign below its peak, at the radius of the peak. A figure
    is NaN if there is no such place within `depths`, or if its peak lies at their lower end.
    """
    row, column = np.unravel_index(outflow.argmax(), outflow.shape)
    below, reversal = outflow[row:, column], np.nan
    if (returning := np.flatnonzero(below < -_RETURN_FLOW * below[0])).size:
        last = np.flatnonzero(below[: returning[0]] > 0)[-1:]
        if last.size:
            reversal = np.interp(0, -below[last[0] : last[0] + 2], depths[row + last[0] :][:2])
    level = int(upflow.argmax())
    upflow_depth = _vertex(depths, upflow, level) if level < depths.size - 1 else np.nan
    return np.array(
        [outflow.max(), _vertex(radii, outflow[row], int(column)), upflow[level], upflow_depth, reversal]
    )


def _vertex(axis: Array, values: Array, peak: int) -> float:
    """The place of a peak between the points of an even `axis`, from the parabola through three of them."""
    if not 0 < peak < axis.size - 1:
        return axis[peak]
    before, at, after = values[peak - 1 : peak + 2]
    return axis[peak] + (axis[1] - axis[0]) * (before - after) / min(2 * (before - 2 * at + after), -1e-300)


def intervals(outflows: Array, upflows: Array, depths: Array, radii: Array) -> dict[str, Array]:
    """The `QUANTILES` of each figure over draws (draw, ...); NaN for one that the data do not bound.

    For a cell that converges, the peaks are those of the inflow and the downflow, and are negative.
    """
    mean = outflows.mean(axis=0)
    sign = np.sign(mean.flat[np.abs(mean).argmax()])
    found = np.array(
        [figures(sign * o, sign * u, depths, radii) for o, u in zip(outflows, upflows, strict=True)]
    )
    found[:, [0, 2]] *= sign
    bounded = np.isfinite(found).mean(axis=0) >= _AGREEING
    # A draw always has a peak. It counts only if the draws agree that there is a flow at all.
    for columns, flows in (([0, 1, 4], sign * outflows), ([2, 3], sign * upflows)):
        bounded[columns] &= (flows.mean(axis=0) > 2 * flows.std(axis=0)).any()
    return {
        name: np.nanquantile(values, QUANTILES) if known else np.full(len(QUANTILES), np.nan)
        for name, values, known in zip(NAMES, found.T, bounded, strict=True)
    }
