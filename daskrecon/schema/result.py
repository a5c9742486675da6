"""The variables of a result: their dimensions, types and descriptions."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.numerics.cells.figures import FIGURES, LIMITED, ROUND
from daskrecon.numerics.doubts import Doubt
from daskrecon.schema.channel_labels import data_unit, label_dims
from daskrecon.schema.units import LENGTH, SPEED, WAVENUMBER

CUBE_DIMS = ("component", "depth", "y", "x")
_BY_DEPTH, _BY_PIXEL, _BY_CIRCLE = ("component", "depth"), ("y", "x"), ("profile", "distance")


@dataclass(frozen=True)
class Spec:
    """One variable, without its member dimension."""

    dims: tuple[str, ...]
    dtype: Any
    attrs: dict[str, Any] = field(default_factory=dict)
    compressed: bool = False

    @property
    def blank(self) -> Any:
        """The value for a member that failed."""
        return np.nan if np.dtype(self.dtype).kind == "f" else 0


def _number(dims: tuple[str, ...], units: str, long_name: str, **more: str) -> Spec:
    return Spec(dims, np.float32, {"units": units, "long_name": long_name, **more})


def _flag(dims: tuple[str, ...], long_name: str) -> Spec:
    return Spec(dims, np.bool_, {"long_name": long_name})


def channel_dims(header: xr.Dataset) -> tuple[str, ...]:
    """The data's labels as a result names them, since its `component` is that of the cube."""
    return tuple("map_component" if dim == "component" else dim for dim in label_dims(header))


def large_variables(header: xr.Dataset, *, posterior: bool, draws: bool, residuals: bool) -> dict[str, Spec]:
    """The variables that are written piece by piece."""
    specs = {"velocity": _number(CUBE_DIMS, SPEED, "flow velocity")}
    if draws:
        kind, name = (
            ("posterior", "sample of the true flow") if posterior else ("noise", "flow with added noise")
        )
        specs["velocity_draws"] = _number(("draw", *CUBE_DIMS), SPEED, name, kind=kind)
    if residuals:
        specs["residual"] = _number(
            (*channel_dims(header), *_BY_PIXEL),
            data_unit(header),
            "data less the cube seen through their kernel",
        )
    return specs


def small_variables(header: xr.Dataset, *, error: bool) -> dict[str, Spec]:
    """The variables of a member's record."""
    flags = {
        "flag_masks": np.array(list(Doubt), np.int32),
        "flag_meanings": " ".join(str(d.name) for d in Doubt),
    }
    specs = {
        "noise": _number(_BY_DEPTH, SPEED, "RMS of the propagated noise"),
        "rms": _number(_BY_DEPTH, SPEED, "RMS of the cube"),
        "mean_flow": _number(_BY_DEPTH, SPEED, "horizontal mean of the cube"),
        "mean_flow_error": _number(
            _BY_DEPTH, SPEED, "expected error of mean_flow" if error else "noise of mean_flow"
        ),
        "reliable": _flag(
            _BY_DEPTH, "the kernels are known and reach this depth, and the flow found exceeds its error"
        ),
        "recovered": _flag(("component",), "the maps constrain this component"),
        "integrated_kernel": _number(
            (*_BY_DEPTH, "flow_component", "flow_depth"), "Mm-1", "horizontally integrated averaging kernel"
        ),
        "kernel_integral": _number(_BY_DEPTH, "1", "integral of the averaging kernel"),
        "kernel_wavenumber": _number(
            ("component",), WAVENUMBER, "0, or where kernels that integrate to zero respond best"
        ),
        "kernel_profile": _number(
            (*_BY_DEPTH, "flow_depth"), "Mm-1", "averaging kernel against depth, at kernel_wavenumber"
        ),
        "kernel_response": _number(
            _BY_DEPTH, "1", "response to a flow that is uniform in depth, at kernel_wavenumber"
        ),
        "kernel_peak_depth": _number(_BY_DEPTH, LENGTH, "depth at which kernel_profile peaks"),
        "kernel_fwhm": _number(_BY_DEPTH, LENGTH, "full width at half maximum of that peak"),
        "kernel_centre": _number(_BY_DEPTH, LENGTH, "mean depth of the averaging kernel's square"),
        "kernel_vertical_width": _number(
            _BY_DEPTH, LENGTH, "vertical width from the moments of the kernel's square"
        ),
        "kernel_horizontal_width": _number(
            _BY_DEPTH, LENGTH, "horizontal width from the moments of the kernel's square"
        ),
        "cross_talk": _number(_BY_DEPTH, "1", "norm of the kernel in other components, over that in its own"),
        "sigma": _number(channel_dims(header), data_unit(header), "RMS noise of the data, as declared"),
        "chi_square": _number(channel_dims(header), "1", "reduced chi-square of the data"),
        "gap": _flag(_BY_PIXEL, "some map has no data here"),
        "near_edge": _flag(_BY_PIXEL, "near an edge or a gap, where noise and error understate"),
        "converged": _flag((), "the fill of edges and gaps converged"),
        "iterations": Spec((), np.int32, {"units": "1", "long_name": "iterations of the fill"}),
        "doubts": Spec((), np.int32, {"long_name": "reasons to doubt the cube", **flags}),
    }
    if error:
        specs["error"] = _number(_BY_DEPTH, SPEED, "expected RMS distance from the true flow, up to k_max")
        specs["k_max"] = Spec(
            (), np.float64, {"units": WAVENUMBER, "long_name": "highest wavenumber recovered"}
        )
    return specs


Specs = dict[str, Spec]


def mean_data_variables(header: xr.Dataset) -> Specs:
    """What a member's data say of the mean flow, before any prior. A covariance needs double precision."""
    unit, row = data_unit(header), ("mean_channel",)
    squared, per_speed = ("m2 s-2", "1") if unit == SPEED else ("s2", "s2 m-1")
    meaning = "covariance of the noise of data_mean"
    return {
        "data_mean": _number(row, unit, "horizontal mean of the data, less that of flow beyond the edges"),
        "data_mean_covariance": Spec(
            (*row, "other_mean_channel"), np.float64, {"units": squared, "long_name": meaning}
        ),
        "data_mean_kernel": _number(
            (*row, "flow_component", "flow_depth"), per_speed, "data_mean of a unit flow in each layer"
        ),
        "data_spread": _number(row, unit, "RMS of the data about their mean"),
    }


def as_cell(large: Specs, small: Specs, orders: int) -> tuple[Specs, Specs]:
    """The variables for one cell with these azimuthal `orders`."""
    small = {
        name: spec for name, spec in small.items() if name not in ("error", "mean_flow", "mean_flow_error")
    }
    small["rms"] = _number(_BY_DEPTH, SPEED, "RMS of the cube inside the cell")
    small["rms_error"] = _number(_BY_DEPTH, SPEED, "RMS of error inside the cell")
    small["noise"] = _number(_BY_DEPTH, SPEED, "RMS of the propagated noise inside the cell")
    small["inside_radius"] = _number(
        (), LENGTH, "radius of the disc on which rms, rms_error and noise are taken"
    )
    small["integrated_kernel"] = _number(
        small["integrated_kernel"].dims, "Mm-1", "averaging kernel for a flow with the cell's run in radius"
    )
    for ending, meaning in (
        ("", "mean of the data over circles, less their trend"),
        ("_error", "standard deviation of azimuthal_mean"),
        ("_fit", "mean over circles of the data that the cell would give"),
    ):
        small[f"azimuthal_mean{ending}"] = _number(_BY_CIRCLE, small["sigma"].attrs["units"], meaning)
    for name, sense in (
        ("radial", "outward"),
        ("tangential", "anticlockwise from above"),
        ("vertical", "upward"),
    ):
        small[f"{name}_flow"] = _number(("depth", "radius"), SPEED, f"{name} flow, positive {sense}")
        small[f"{name}_flow_error"] = _number(
            ("depth", "radius"), SPEED, f"standard deviation of the {name} flow"
        )
    for name in FIGURES if orders else ROUND:
        units, meaning = FIGURES[name]
        small[name] = _number(("quantile",), units, f"{meaning}; NaN if the data do not bound it")
        if name in LIMITED:
            side = "least depth" if units == LENGTH else "greatest size"
            small[f"{name}_limit"] = _number((), units, f"if {name} is not bounded, its {side} at 95%")
    small["asymmetry"] = _number(
        (), "1", "share of the signal in the data that the cell's modes do not explain"
    )
    small |= {f"centre_{d}": _number((), LENGTH, f"{d} at which the cell would fit best") for d in "xy"}
    return large | {
        "error": _number(CUBE_DIMS, SPEED, "standard deviation of the true flow about the cube")
    }, small


def with_models(large: Specs, small: Specs) -> tuple[Specs, Specs]:
    shown = _number(
        ("model", *CUBE_DIMS), SPEED, "the model as this reconstruction would show it without noise"
    )
    if means := small.get("azimuthal_mean"):
        meaning = "mean over circles of the data that the model would give"
        small = small | {
            "model_azimuthal_mean": _number(("model", *_BY_CIRCLE), means.attrs["units"], meaning)
        }
    return large | {"model_velocity": shown}, small | {
        "model_chi_square": Spec(
            ("model",), np.float64, {"units": "1", "long_name": "misfit of the model to the data"}
        ),
        "model_degrees_of_freedom": _number((), "1", "model_chi_square that the true flow would have"),
    }
