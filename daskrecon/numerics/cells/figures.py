"""The figures that a paper quotes of a cell, each with its interval or its one-sided limit."""

import numpy as np

from daskrecon.numerics.arrays import Array

QUANTILES = (0.16, 0.5, 0.84)
_LIMIT = 0.95  # the probability of a one-sided limit
# The unit and the meaning of each. The last three need azimuthal orders.
FIGURES = {
    "peak_outflow": ("m s-1", "fastest radial flow"),
    "peak_outflow_radius": ("Mm", "radius of the fastest radial flow"),
    "peak_upflow": ("m s-1", "fastest vertical flow on the axis"),
    "peak_upflow_depth": ("Mm", "depth of the fastest vertical flow on the axis"),
    "reversal_depth": ("Mm", "depth at which the radial flow reverses, at the radius of its peak"),
    "peak_swirl": ("m s-1", "anticlockwise flow where the radial flow is fastest"),
    "peak_divergence": ("s-1", "strongest horizontal divergence, wherever it lies"),
    "peak_divergence_x": ("Mm", "x of the strongest horizontal divergence"),
    "peak_divergence_y": ("Mm", "y of the strongest horizontal divergence"),
}
ROUND = tuple(FIGURES)[:6]
LIMITED = ("peak_outflow", "peak_upflow", "peak_upflow_depth", "reversal_depth", "peak_divergence")
DETECTED = 3.0  # the log likelihood over that of pure noise from which there is a cell at all
_AGREEING = 0.9  # share of the draws that must have a feature, or the data do not bound it
_SIGNIFICANT = 2.5  # standard deviations of the mean flow, somewhere
_RETURN_FLOW = 0.02  # of the peak; an outflow that merely fades away has not reversed


def round_figures(
    outflows: Array, swirls: Array, upflows: Array, depths: Array, radii: Array, detected: bool
) -> dict[str, Array]:
    """The `ROUND` figures, from draws (draw, depth, radius) and the upflow (draw, depth) on the axis.

    For a cell that converges, the peaks are those of the inflow and the downflow, and are negative.
    """
    sign = _sign(outflows)
    outflows, upflows, draws = sign * outflows, sign * upflows, np.arange(len(outflows))
    rows, columns = np.unravel_index(outflows.reshape(len(draws), -1).argmax(axis=1), outflows.shape[1:])
    reversals = [_reversal(outflows[n, rows[n] :, columns[n]], depths[rows[n] :]) for n in draws]
    levels = upflows.argmax(axis=1)
    upflow_depths = np.where(levels < depths.size - 1, _vertices(depths, upflows, levels), np.inf)
    flows, rises = (detected and _stands_out(one) for one in (outflows, upflows))
    return {
        **_speed("peak_outflow", outflows, sign, flows),
        "peak_outflow_radius": _interval(_vertices(radii, outflows[draws, rows], columns), flows),
        **_speed("peak_upflow", upflows, sign, rises),
        **_depth("peak_upflow_depth", upflow_depths, rises, depths[-1]),
        **_depth("reversal_depth", np.array(reversals), flows, depths[-1]),
        "peak_swirl": _interval(swirls[draws, rows, columns], flows),
    }


def divergence_figures(divergences: Array, offsets: Array, detected: bool) -> dict[str, Array]:
    """The peak of draws (draw, y, x) of the divergence, on the even `offsets` along both axes."""
    sign, draws = _sign(divergences), np.arange(len(divergences))
    fields = sign * divergences
    rows, columns = np.unravel_index(fields.reshape(len(draws), -1).argmax(axis=1), fields.shape[1:])
    known = detected and _stands_out(fields)
    return {
        **_speed("peak_divergence", fields, sign, known),
        "peak_divergence_x": _interval(_vertices(offsets, fields[draws, rows], columns), known),
        "peak_divergence_y": _interval(_vertices(offsets, fields[draws, :, columns], rows), known),
    }


def _sign(flows: Array) -> float:
    """That of the flow where it stands out most, so that a loosely known return flow does not decide it."""
    mean = flows.mean(axis=0)
    return float(np.sign(mean.flat[(np.abs(mean) - flows.std(axis=0)).argmax()])) or 1.0


def _stands_out(flows: Array) -> bool:
    """A draw always has a peak. It counts only if the draws agree on a flow: at some place, or as a whole."""
    flat = flows.reshape(len(flows), -1)
    tested = np.column_stack([flat, flat @ flat.mean(axis=0)])
    return bool((tested.mean(axis=0) > _SIGNIFICANT * tested.std(axis=0)).any())


def _interval(values: Array, known: bool) -> Array:
    return np.quantile(values, QUANTILES) if known else np.full(len(QUANTILES), np.nan)


def _speed(name: str, flows: Array, sign: float, known: bool) -> dict[str, Array]:
    """The peak of `flows` (draw, ...), or if it is not `known`, an upper limit on its size.

    Draws are rougher than a broad, smooth cell, so their own peaks are too high for it. Their values where
    the mean peaks are too low for a narrow one. The interval takes both alike.
    """
    flat = flows.reshape(len(flows), -1)
    both = np.concatenate([flat.max(axis=1), flat[:, flat.mean(axis=0).argmax()]])
    limit = np.nan if known else np.quantile(np.abs(flat).max(axis=1), _LIMIT)
    return {name: _interval(sign * both, known), f"{name}_limit": np.array(limit)}


def _depth(name: str, values: Array, flows: bool, bottom: float) -> dict[str, Array]:
    """A depth, which is infinite in draws that lack it above the `bottom`; or the least that it can be."""
    known = flows and np.isfinite(values).mean() >= _AGREEING
    values = np.minimum(values, bottom)
    limit = np.quantile(values, 1 - _LIMIT) if flows and not known else np.nan
    return {name: _interval(values, known), f"{name}_limit": np.array(limit)}


def _reversal(below: Array, depths: Array) -> float:
    """Where an outflow first changes sign `below` its peak."""
    if (returning := np.flatnonzero(below < -_RETURN_FLOW * below[0])).size:
        for last in np.flatnonzero(below[: returning[0]] > 0)[-1:]:
            return float(np.interp(0, -below[last : last + 2], depths[last : last + 2]))
    return np.inf


def _vertices(axis: Array, values: Array, peaks: Array) -> Array:
    """The place of each row's peak between the points of an even `axis`, from the parabola through three."""
    inner = np.clip(peaks, 1, axis.size - 2)
    before, at, after = (values[np.arange(len(values)), inner + step].astype(float) for step in (-1, 0, 1))
    shift = (before - after) / np.minimum(2 * (before - 2 * at + after), -1e-300)
    return axis[peaks] + (axis[1] - axis[0]) * np.where(inner == peaks, shift, 0)
