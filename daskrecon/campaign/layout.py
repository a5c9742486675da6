"""The variables, coordinates and attributes of a result, before it has any values."""

import json
from dataclasses import dataclass, replace
from importlib.metadata import version

import numpy as np
import xarray as xr

from daskrecon import __version__
from daskrecon.campaign.inputs import Inputs
from daskrecon.campaign.members import Members
from daskrecon.campaign.sharing import groups
from daskrecon.numerics.cells.figures import QUANTILES
from daskrecon.numerics.components import COMPONENTS
from daskrecon.schema import axes
from daskrecon.schema.maps import CARRIED
from daskrecon.schema.result import (
    Spec,
    as_cell,
    large_variables,
    mean_data_variables,
    small_variables,
    with_models,
)
from daskrecon.schema.stamp import stamp

_ROUNDED = "rounded, with an RMS error of up to about rounding_share times its noise"
_NOISE_CLASS = "members of one class share a gain; 0 for a gain that is exactly the member's own"
_PAPER = (
    "Švanda & Kozoň, Estimate of the regularly gridded 3D vector flow field from a set of tomographic maps"
)


@dataclass(frozen=True)
class Layout:
    skeleton: xr.Dataset  # with a member dimension, also for a single set of data
    large: dict[str, Spec]  # written piece by piece
    small: dict[str, Spec]  # a member's record

    def shape(self, name: str) -> tuple[int, ...]:
        """Of one member's share of a variable."""
        return tuple(self.skeleton.sizes[dim] for dim in (self.large | self.small)[name].dims)


def layout_of(inputs: Inputs, members: Members, digests: dict[str, str]) -> Layout:
    settings, header = inputs.settings, members.header
    method, posterior = inputs.method, inputs.method.offers_posterior()
    large = large_variables(
        header, posterior=posterior, draws=settings.draws > 0, residuals=settings.residuals
    )
    small = small_variables(header, error=method.offers_error())
    small |= {option.name: Spec((), np.float64, {"long_name": option.meaning}) for option in method.reports}
    if inputs.cell is not None:
        large, small = as_cell(large, small, settings.azimuthal_orders)
    elif method.uses_prior:
        small |= mean_data_variables(header)
    if inputs.models is not None:
        large, small = with_models(large, small)
    if settings.compress:
        share = {"rounding_share": float(settings.compress), "comment": _ROUNDED}
        large["velocity"] = replace(large["velocity"], attrs=large["velocity"].attrs | share, compressed=True)
    for name, carried in members.carried.items():
        dims = tuple("map_component" if d == "component" else str(d) for d in carried.dims if d != "member")
        small[name] = Spec(dims, carried.dtype.newbyteorder("="), CARRIED[name])

    result = header.drop_vars("sigma", errors="ignore").drop_encoding()
    if "component" in header.dims:
        result = result.drop_vars("component").assign_coords(
            axes.coordinates(map_component=header["component"].values)
        )
    clashes = set(result.coords) & {
        *large,
        *small,
        "density",
        "failure",
        "draw",
        "flow_depth",
        "model",
        "radius",
        "distance",
        "profile",
        "quantile",
        "noise_class",
    }
    result = result.rename({name: f"maps_{name}" for name in clashes})
    coords = axes.coordinates(
        component=COMPONENTS,
        depth=inputs.depths,
        flow_component=COMPONENTS,
        flow_depth=inputs.forward.basis.depth,
    )
    if settings.draws:
        coords["draw"] = xr.Variable("draw", np.arange(settings.draws), {"long_name": "draw"})
    if inputs.cell is not None:
        coords["radius"] = xr.Variable(
            "radius", inputs.cell.radii, {"units": "Mm", "long_name": "distance from the centre"}
        )
        circles = inputs.cell.circles
        coords["distance"] = xr.Variable(
            "distance", circles.distances, {"units": "Mm", "long_name": "distance from the centre"}
        )
        coords["profile"] = xr.Variable(
            "profile", circles.labels(inputs.channels), {"long_name": "data that are averaged over circles"}
        )
        coords["profile_kind"] = xr.Variable(
            "profile", circles.kinds, {"long_name": "scalar, radial or tangential"}
        )
        coords["quantile"] = xr.Variable(
            "quantile", list(QUANTILES), {"units": "1", "long_name": "quantile of the posterior"}
        )
    if "data_mean" in small:
        for dim in ("mean_channel", "other_mean_channel"):
            coords[dim] = xr.Variable(dim, list(inputs.channels.names), {"long_name": "channel"})
    if inputs.models is not None:
        coords["model"] = xr.Variable("model", inputs.models.labels, {"long_name": "model"})
    classes = {m.index: group.noise_class for group in groups(inputs, members) for m in group.members}
    if any(classes.values()) and "estimator" not in digests:
        numbers = np.array([classes.get(index, 0) for index in range(len(members))], np.int32)
        coords["noise_class"] = xr.Variable("member", numbers, {"long_name": _NOISE_CLASS})
    result = result.assign_coords(coords)
    if inputs.density is not None:
        result["density"] = inputs.density
    packages = ("numpy", "scipy", "xarray", "dask", "netCDF4")
    result.attrs = {
        **stamp("result"),
        "title": f"Flow cube from {'tomographic maps' if inputs.channels.are_maps else 'travel times'}",
        "references": _PAPER,
        "method": settings.method,
        "periodic": int(inputs.periodic),
        "mass_conservation": int(method.uses_prior and (inputs.prior or inputs).shapes.ties is not None),
        "axisymmetric": int(inputs.cell is not None),
        "assumed_kernels": int(inputs.forward.assumed),
        "seed": int(settings.seed),
        "settings": json.dumps(settings.recorded()),
        "versions": json.dumps({"daskrecon": __version__, **{name: version(name) for name in packages}}),
        "inputs": json.dumps(digests),
    }
    if grouping := str(header.attrs.get("grouped_by", "")):
        result.attrs["grouped_by"] = grouping
    if method.uses_prior and (limited := inputs.prior or inputs.cell):
        result.attrs["k_max"] = limited.k_max
    return Layout(result, large, small)
