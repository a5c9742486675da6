"""The variables, coordinates and attributes of a result, before it has any values."""

import json
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from daskrecon import __version__
from daskrecon.campaign.checks import CheckedInputs
from daskrecon.campaign.sharing import groups
from daskrecon.numerics.cells.figures import QUANTILES
from daskrecon.numerics.components import COMPONENTS
from daskrecon.schema import axes
from daskrecon.schema.result import Spec, as_cell, large_variables, small_variables, with_models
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


def choices(checked: CheckedInputs) -> dict[str, Any]:
    """Every setting that changes the result."""
    settings = checked.settings
    return {
        "method": settings.method,
        **checked.problem.parameters,
        "depths": checked.problem.depths.tolist(),
        **{name: int(getattr(settings, name)) for name in ("realisations", "seed", "draws")},
        "residuals": bool(settings.residuals),
        "fit": settings.fit,
        **({"axisymmetric": True} if settings.axisymmetric else {}),
        **({"azimuthal_orders": int(settings.azimuthal_orders)} if settings.azimuthal_orders else {}),
        **({"kernel_error": float(settings.kernel_error)} if settings.kernel_error else {}),
        **({"exact_gains": True} if settings.exact_gains else {}),
        **({"compress": float(settings.compress)} if settings.compress else {}),
    }


def layout_of(checked: CheckedInputs, digests: dict[str, str]) -> Layout:
    problem, settings, header = checked.problem, checked.settings, checked.members.header
    method, posterior = checked.method, checked.method.offers_posterior()
    large = large_variables(
        header, posterior=posterior, draws=settings.draws > 0, residuals=settings.residuals
    )
    small = small_variables(header, error=method.offers_error())
    small |= {option.name: Spec((), np.float64, {"long_name": option.meaning}) for option in method.reports}
    if problem.cell is not None:
        large, small = as_cell(large, small, settings.azimuthal_orders)
    if problem.models is not None:
        large, small = with_models(large, small)
    if settings.compress:
        share = {"rounding_share": float(settings.compress), "comment": _ROUNDED}
        large["velocity"] = replace(large["velocity"], attrs=large["velocity"].attrs | share, compressed=True)
    if (mask := checked.members.mask) is not None:
        dims = tuple("map_component" if d == "component" else str(d) for d in mask.dims if d != "member")
        small["mask"] = Spec(dims, mask.dtype.newbyteorder("="), {"long_name": "the maps' own mask"})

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
        depth=problem.depths,
        flow_component=COMPONENTS,
        flow_depth=problem.forward.basis.depth,
    )
    if settings.draws:
        coords["draw"] = xr.Variable("draw", np.arange(settings.draws), {"long_name": "draw"})
    if problem.cell is not None:
        coords["radius"] = xr.Variable(
            "radius", problem.cell.radii, {"units": "Mm", "long_name": "distance from the centre"}
        )
        circles = problem.cell.circles
        coords["distance"] = xr.Variable(
            "distance", circles.distances, {"units": "Mm", "long_name": "distance from the centre"}
        )
        coords["profile"] = xr.Variable(
            "profile", circles.labels(problem.channels), {"long_name": "data that are averaged over circles"}
        )
        coords["profile_kind"] = xr.Variable(
            "profile", circles.kinds, {"long_name": "scalar, radial or tangential"}
        )
        coords["quantile"] = xr.Variable(
            "quantile", list(QUANTILES), {"units": "1", "long_name": "quantile of the posterior"}
        )
    if problem.models is not None:
        coords["model"] = xr.Variable("model", checked.model_labels, {"long_name": "model"})
    classes = {m.index: group.noise_class for group in groups(checked) for m in group.members}
    if any(classes.values()) and "estimator" not in digests:
        numbers = np.array([classes.get(index, 0) for index in range(len(checked.members))], np.int32)
        coords["noise_class"] = xr.Variable("member", numbers, {"long_name": _NOISE_CLASS})
    result = result.assign_coords(coords)
    if checked.density is not None:
        result["density"] = checked.density
    packages = ("numpy", "scipy", "xarray", "dask", "netCDF4")
    result.attrs = {
        **stamp("result"),
        "title": f"Flow cube from {'tomographic maps' if problem.channels.are_maps else 'travel times'}",
        "references": _PAPER,
        "method": settings.method,
        "periodic": int(problem.periodic),
        "mass_conservation": int(method.uses_prior and (problem.prior or problem).shapes.ties is not None),
        "axisymmetric": int(problem.cell is not None),
        "assumed_kernels": int(problem.assumed_kernels),
        "seed": int(settings.seed),
        "settings": json.dumps(choices(checked)),
        "versions": json.dumps({"daskrecon": __version__, **{name: version(name) for name in packages}}),
        "inputs": json.dumps(digests),
    }
    if method.uses_prior and (limited := problem.prior or problem.cell):
        result.attrs["k_max"] = limited.k_max
    return Layout(result, large, small)
