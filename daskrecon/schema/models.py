"""Model flows on grids of their own, turned into the data that they would give."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.numerics.arrays import ratio, resampling
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.models import observe
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import window_of
from daskrecon.schema.maps import standard_flow

_DIED_OUT = 0.05  # of a model's peak
_MATTERS = 0.02  # of a kernel's weight


@dataclass(frozen=True)
class Models:
    labels: NDArray[Any]
    data: NDArray[np.float32]  # (model, channel, y, x), free of noise


def standard_models(data: xr.Dataset, header: xr.Dataset, forward: Forward, box: Grid) -> Models:
    """`velocity([model,] component, depth, y, x)`, whose x and y are those of the data's `header`."""
    raw = axes.as_dataset(data, "velocity", "model")
    source, dim = axes.source_of(data, "model"), axes.find(raw.dims, "model", "member")
    labels = np.array(["model"]) if dim is None else raw[dim].values
    labels = np.array([axes.label_text(label) for label in labels]) if labels.dtype.kind in "OST" else labels
    if not 0 < np.unique(labels).size == labels.size:
        raise InputError(
            source, "its models are none, or have repeated labels", "Give each a label of its own."
        )
    window, seen = window_of(header), []
    for index, label in enumerate(labels):
        one = raw.copy() if dim is None else raw.isel({dim: index}, drop=True)
        name = one.encoding["source"] = source if dim is None else f"{source}, model {label}"
        flow = standard_flow(one)
        values = _in_depth(flow["velocity"].values, flow["depth"].values, forward, name)
        places: list[NDArray[Any]] = []
        for axis, d, extent in ((-2, "y", box.ny * box.dy), (-1, "x", box.nx * box.dx)):
            inside, place = _in_box(
                flow["velocity"].values, axis, flow[d].values, header[d].values, extent, name
            )
            values, places = values.compress(inside, axis), [*places, place]
        seen.append(observe(forward, box, values, *places)[:, : window.ny, : window.nx])
    return Models(labels, np.array(seen, np.float32))


def _in_depth(velocity: NDArray[Any], depths: NDArray[Any], forward: Forward, source: str) -> NDArray[Any]:
    """The coefficients (component · rank, y, x). Past an end where it has died out, the flow is zero."""
    basis, peak = forward.basis, np.abs(velocity).max()
    weight, matrix = forward.depth_weight * basis.thickness, resampling(depths, basis.depth)
    for end, beyond in ((0, basis.depth < depths[0] - 1e-3), (-1, basis.depth > depths[-1] + 1e-3)):
        share = ratio(weight[:, beyond].sum(axis=1), weight.sum(axis=1)).max()
        if np.abs(velocity[:, end]).max() <= _DIED_OUT * peak:
            matrix[beyond] = 0
        elif share > _MATTERS:
            raise InputError(
                source,
                f"the model ends at {depths[end]:g} Mm while it still flows, and {share:.0%} of a "
                "kernel lies beyond",
                f"Extend it to {basis.depth[end]:g} Mm, or until it has died out.",
            )
    return (basis.analysis @ matrix @ velocity.reshape(N_COMPONENTS, depths.size, -1)).reshape(
        -1, *velocity.shape[2:]
    )


def _in_box(
    velocity: NDArray[Any], axis: int, theirs: NDArray[Any], ours: NDArray[Any], extent: float, source: str
) -> tuple[NDArray[np.bool_], NDArray[Any]]:
    """Which of the model's points lie in the box around the data, and where, from the data's first pixel."""
    step, name = axes.spacing(ours), "yx"[axis]
    slack, margin = max(step, axes.spacing(theirs)), (extent - step * ours.size) / 2
    places, own = theirs - ours[0], axes.spacing(theirs)
    start = -margin - 0.499 * step
    if periodic := margin < step / 2:  # Then any one period of the model will do, and it wraps round.
        start = max(places[0], min(start, places[-1] + own - extent)) - 1e-3 * own
    inside = (places >= start) & (places < start + extent - 0.01 * own)
    whole = periodic and inside.sum() * own > extent - own / 2
    flows = np.abs(velocity.take([0, -1], axis)).max() > _DIED_OUT * np.abs(velocity).max()
    short = theirs[0] > ours[0] + slack or theirs[-1] < ours[-1] - slack
    apart = theirs[0] > ours[-1] or theirs[-1] < ours[0]
    if inside.sum() < 2 or apart or (flows and short and not whole):
        raise InputError(
            source,
            f"the model covers {name} = {theirs[0]:g} to {theirs[-1]:g} Mm, and the data {ours[0]:g} "
            f"to {ours[-1]:g}",
            "Put it where the data are, and extend it over them or until it has died out.",
        )
    if flows and margin > step and inside.all():
        notify(
            f"{source}: it ends with the data, whose kernels reach further; its chi-square will be too large."
        )
    return inside, places[inside]
