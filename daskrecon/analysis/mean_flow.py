"""The mean flow of many members: their data are combined first, and the prior is applied once."""

from dataclasses import replace

import numpy as np
import xarray as xr

from daskrecon.numerics.arrays import Array, resampling
from daskrecon.numerics.components import COMPONENTS, N_COMPONENTS
from daskrecon.numerics.mean_flow import MeanData, combined, profile

DATA = ("data_mean", "data_mean_covariance", "data_mean_kernel", "data_spread")  # as in `MeanData`
_BY_DEPTH = ("component", "depth")
_ORDER = ("member", "mean_channel", "other_mean_channel", "flow_component", "flow_depth")


def joint_mean_flow(data: xr.Dataset, kernel_error: float, seed: int) -> xr.Dataset:
    """`mean_flow`, its error, its scatter and its kernel, and `draws` of its error; NaN if it is not felt.

    A kernel's error is the same in all members, so it is added after they are combined. The flow is relative
    to the members' mean `tracking_velocity`.
    """
    members = _members(data)
    joint = combined(members)
    found = profile(joint.with_kernel_error(kernel_error), data["flow_depth"].values)
    to_depths = resampling(data["flow_depth"].values, np.atleast_1d(data["depth"].values))
    chosen = [COMPONENTS.index(component) for component in np.atleast_1d(data["component"].values)]

    def at_depths(columns: Array) -> Array:
        return to_depths @ columns.reshape(N_COMPONENTS, to_depths.shape[1], -1)[chosen]

    gain, root = at_depths(found.gain), at_depths(found.root)
    own = gain @ np.nan_to_num([np.where(np.isnan(m.values), joint.values, m.values) for m in members]).T
    scatter = own.std(axis=2) / np.sqrt(len(members) - 1) if len(members) > 1 else np.nan * own[..., 0]
    kernel = np.einsum("cda,acz->cdz", gain, joint.kernel[:, chosen]) / np.gradient(data["flow_depth"].values)
    normals = np.random.default_rng([seed, 6]).standard_normal((root.shape[2], data.sizes.get("draw", 1)))
    speed = data["mean_flow"].attrs
    flow = xr.Dataset(
        {
            "mean_flow": (_BY_DEPTH, at_depths(found.flow)[..., 0], speed),
            "mean_flow_error": (_BY_DEPTH, np.linalg.norm(root, axis=2), data["mean_flow_error"].attrs),
            "mean_flow_scatter": (
                _BY_DEPTH,
                scatter,
                speed | {"long_name": "standard error of mean_flow, from the scatter between the members"},
            ),
            "mean_flow_kernel": (
                (*_BY_DEPTH, "flow_depth"),
                kernel,
                {"units": "Mm-1", "long_name": "averaging kernel of mean_flow"},
            ),
            "draws": ((*_BY_DEPTH, "draw"), root @ normals),
        }
    )
    felt = xr.DataArray([joint.feeling(component).any() for component in chosen], dims="component")
    return (
        flow.where(felt).astype(np.float32).squeeze([d for d in (*_BY_DEPTH, "draw") if d not in data.dims])
    )


def has_mean_data(data: xr.Dataset) -> bool:
    """Whether a result has all that `joint_mean_flow` needs, as those of the default method have."""
    whole = set(_ORDER) <= set(data.dims) and data.sizes["flow_component"] == N_COMPONENTS
    return whole and all(name in data for name in (*DATA, "mean_flow", "mean_flow_error"))


def _members(data: xr.Dataset) -> list[MeanData]:
    """Each member's data, as if all had been tracked at their mean rate."""
    arrays = (data[name].transpose(*_ORDER, missing_dims="ignore").values.astype(float) for name in DATA)
    members = [MeanData(*own) for own in zip(*arrays, strict=True)]
    rates = np.broadcast_to(data.coords.get("tracking_velocity", np.nan), len(members))
    if np.isnan(rates).any():
        return members
    return [
        replace(one, values=one.values + (rate - rates.mean()) * one.kernel[:, 0].sum(axis=1))
        for one, rate in zip(members, rates, strict=True)
    ]
