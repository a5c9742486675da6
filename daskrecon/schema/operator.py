"""Kernels that are already factored in depth, as a file that spares the next run that work."""

import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

from daskrecon.errors import InputError, notify
from daskrecon.numerics.components import COMPONENTS, N_COMPONENTS
from daskrecon.numerics.depth_basis import DepthBasis
from daskrecon.numerics.forward import Forward
from daskrecon.schema import axes
from daskrecon.schema.axes import depth_bounds, read_bounds
from daskrecon.schema.channel_labels import label_dims, label_shape, match_labels, real_values
from daskrecon.schema.stamp import check_stamp, repeat_warnings, stamp
from daskrecon.schema.standard import read_labels

KIND = "operator"


def operator_dataset(forward: Forward, header: xr.Dataset, warnings: tuple[str, ...]) -> xr.Dataset:
    """`warnings` are those about the kernels, which whoever reads the operator is given again."""
    labels = label_dims(header)
    weights = forward.weights.reshape(forward.y.size, forward.x.size, *label_shape(header), N_COMPONENTS, -1)
    coords = axes.coordinates(y=forward.y, x=forward.x, flow_component=COMPONENTS, depth=forward.basis.depth)
    variables = {
        "weight": (
            ("y", "x", *labels, "flow_component", "coefficient"),
            weights,
            {"long_name": "kernel times volume"},
        ),
        "basis": (
            ("depth", "coefficient"),
            forward.basis.vectors,
            {"long_name": "orthonormal profiles", "units": "1"},
        ),
    }
    attributes = {**stamp(KIND), "tolerance": forward.tolerance, "assumed_kernels": int(forward.assumed)}
    attributes["warnings"] = json.dumps(warnings)
    coords |= {d: header[d].variable for d in labels}
    return xr.Dataset(variables, coords, attributes).assign(depth_bounds(forward.basis))


@dataclass(frozen=True)
class SavedOperator:
    """It answers as `kernels.Kernels` does."""

    source: str
    header: xr.Dataset
    saved: Forward

    def forward(self, *, noisy: bool = False, threads: int = 1) -> Forward:
        if not noisy and self.saved.tolerance > 1e-6:
            notify(
                f"{self.source}: it keeps {self.saved.tolerance:g} of the kernels; "
                "the kernels themselves keep more."
            )
        return self.saved


def standard_operator(raw: xr.Dataset, header: xr.Dataset | None) -> SavedOperator:
    """With the `header` of some data, only its channels, in their order."""
    source, labels = axes.source_of(raw, "kernels"), label_dims(raw)
    repeat_warnings(raw)
    check_stamp(raw, KIND, source)
    own = xr.Dataset(coords=axes.coordinates(**{d: read_labels(raw, d, d, source) for d in labels}))
    header = own if header is None else header
    if labels != label_dims(header):
        raise InputError(
            source, "one of operator and data is of maps, and the other of travel times", "Give both alike."
        )
    picks = [match_labels(header, d, own[d].values.tolist(), "kernel", source) for d in labels]
    places = np.arange(np.prod(label_shape(own))).reshape(label_shape(own))[np.ix_(*picks)].ravel()
    try:
        weights = real_values(
            raw["weight"].variable, "weight", source, ("y", "x", *labels, "flow_component", "coefficient")
        )
        vectors = axes.small_values(raw["basis"].variable.transpose("depth", ...), "basis", source)
        tolerance = float(raw.attrs["tolerance"])
    except InputError:
        raise
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(source, f"it is not a whole operator ({error})", "Save it again.") from error
    weights = weights.reshape(*weights.shape[:2], -1, *weights.shape[-2:])
    weights = weights if np.array_equal(places, np.arange(weights.shape[2])) else weights.take(places, 2)
    if not np.isfinite(weights.sum() + vectors.sum()):
        raise InputError(source, "the operator holds NaN", "Save it again.")
    y, x, depth = *(axes.lengths(raw, d, source) for d in "yx"), axes.depths(raw, "depth", source)
    products = vectors.T @ vectors
    whole = weights.shape[-2:] == (3, len(products)) and np.allclose(
        products, np.eye(len(products)), atol=1e-4
    )
    if not (whole and products.size and (np.diff(depth) > 0).all() and axes.is_even(y) and axes.is_even(x)):
        fault = "the operator was cut or reordered along depth, x, y or the flow's components"
        raise InputError(source, fault, "Change the kernels themselves, and save it again.")
    forward = Forward(DepthBasis(depth, vectors, read_bounds(raw, "depth", source)), weights, y, x, tolerance)
    labelled = xr.Dataset(coords={d: header[d].variable for d in labels})
    return SavedOperator(
        source, labelled.assign_attrs(assumed_kernels=int(raw.attrs.get("assumed_kernels", 0))), forward
    )
