"""A user's simulation cube."""

import numpy as np
import xarray as xr

from daskrecon.errors import InputError
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.schema import axes, marks
from daskrecon.schema.map_layout import IS_CUBE
from daskrecon.schema.maps import is_periodic, standard_maps
from daskrecon.schema.result import CUBE_DIMS
from daskrecon.schema.stamp import stamp


def standard_flow(data: xr.Dataset) -> xr.Dataset:
    """`velocity(component, depth, y, x)` in m s⁻¹, in memory. A cube may be laid out like any maps."""
    raw = axes.as_dataset(data, "velocity", "flow").copy()
    source = raw.encoding["source"] = axes.source_of(raw, "flow")
    periodic = is_periodic(raw, source) if "periodic" in raw.attrs else 1
    raw.attrs = {"periodic": periodic, IS_CUBE: 1}
    layers = standard_maps(raw, need_sigma=False)
    layers = layers.isel(member=0) if layers.sizes.get("member") == 1 else layers
    if (
        "member" in layers.dims
        or layers.sizes["component"] < N_COMPONENTS
        or layers.sizes["target_depth"] < 2
    ):
        raise InputError(
            source,
            "it is not one cube of a vector flow",
            "Give x, y and z at two depths or more, at one time.",
        )
    velocity = (
        layers.velocity.rename(target_depth="depth").transpose(*CUBE_DIMS).reset_coords(drop=True).load()
    )
    if not np.isfinite(velocity.values).all():
        raise InputError(source, "the flow holds NaN or infinity", "Give a whole cube.")
    marks.check_extreme(velocity.values, source)
    flow = xr.Dataset({"velocity": velocity}, attrs={**stamp("flow"), "periodic": periodic})
    flow.encoding["source"] = source
    return flow.assign_coords(axes.coordinates(depth=flow.depth.values))
