"""An estimator as a dataset of numbers and plain attributes, and back."""

import json
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.components import COMPONENTS, N_COMPONENTS
from daskrecon.numerics.depth_basis import DepthBasis, thickness_of
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.noise.full import FullNoise, Table
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.separable import SeparableNoise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.schema import axes, measurement
from daskrecon.schema.channel_labels import channels_of, window_of
from daskrecon.schema.prior import prior_dataset, standard_prior
from daskrecon.schema.settings import Settings
from daskrecon.schema.stamp import check_stamp, repeat_warnings, stamp

_DIMS = {
    "transfer": ("k_y", "k_x", "channel", "component", "coefficient"),
    "gain": ("k_y", "k_x", "component", "profile", "channel"),
    "profiles": ("component", "depth", "profile"),
    "kernel_profiles": ("coefficient", "kernel_depth"),
    "kernel_weights": ("kernel_y", "kernel_x", "channel", "component", "coefficient"),
    "sigma": ("channel",),
}
_MEANINGS = {
    "transfer": "transfer matrix A(k), from the flow's coefficients to the data",
    "gain": "gain G(k), from the data to the cube's profiles",
    "profiles": "the cube's profiles in depth",
    "kernel_profiles": "from a flow against depth to its coefficients",
    "kernel_weights": "kernels times volume",
    "sigma": "RMS noise for which the gain is made; infinite for a channel that it leaves out",
}
# A coefficient is ∫ v · profile d(depth), for profiles with ∫ profile² d(depth) = 1.
_SHARED_UNITS = {"profiles": "Mm-0.5", "kernel_profiles": "Mm0.5"}
_UNITS = {  # for maps, and for travel times
    True: {"transfer": "Mm-0.5", "kernel_weights": "Mm-0.5", "gain": "Mm0.5", "sigma": "m s-1"}
    | _SHARED_UNITS,
    False: {
        "transfer": "s2 m-1 Mm-0.5",
        "kernel_weights": "s2 m-1 Mm-0.5",
        "gain": "m s-2 Mm0.5",
        "sigma": "s",
    }
    | _SHARED_UNITS,
}
_REBUILD = "Change only the values of gain, or build another estimator."


def estimator_dataset(
    method: Method,
    transfer: Any,
    gain: Any,
    header: xr.Dataset,
    settings: Settings,
    density: xr.Variable | None,
    notices: list[str],
) -> xr.Dataset:
    """For A and G on (k_y, k_x, row, column), of data with this `header` and these `notices`."""
    forward, waves = method.forward, Modes(method.box, *method.box.plane(method.k_max))
    units = _UNITS[method.channels.are_maps]
    if not method.deconvolves:  # Its profiles are plain weights.
        units = units | {"gain": "1", "profiles": "1"}
    values = {
        "transfer": transfer.reshape(*transfer.shape[:-1], N_COMPONENTS, -1),
        "gain": gain.reshape(*gain.shape[:2], N_COMPONENTS, -1, gain.shape[-1]),
        "profiles": method.cube_profiles,
        "kernel_profiles": forward.basis.analysis,
        "kernel_weights": forward.weights,
        "sigma": method.declared.sigma,
    }
    variables: dict[str, Any] = {
        n: (_DIMS[n], v, {"long_name": _MEANINGS[n], "units": units[n]}) for n, v in values.items()
    }
    variables |= _stored("noise", _noise_arrays(method.declared)) | _stored("method", method.fitted)
    variables |= _stored("allowance", method.allowance.as_arrays())
    variables |= {} if forward.basis.bounds is None else _stored("layer", {"bounds": forward.basis.bounds})
    variables |= {} if density is None else {"density": density}
    coords = axes.coordinates(component=COMPONENTS, channel=method.channels.names, depth=method.depths)
    coords |= axes.coordinates(k_y=waves.k_y, k_x=waves.k_x)
    for dim, lengths in (("depth", forward.basis.depth), ("y", forward.y), ("x", forward.x)):
        coords[f"kernel_{dim}"] = xr.Variable(f"kernel_{dim}", lengths, {"units": "Mm"})
    attributes = {
        **stamp("estimator"),
        "settings": json.dumps(settings.recorded()),
        "sigma": json.dumps(method.declared.sigma.tolist()),  # to notice if the variable is changed
        "window": json.dumps(astuple(method.window)),
        "box": json.dumps(astuple(method.box)),
        "kernel_tolerance": forward.tolerance,
        "assumed_kernels": int(forward.assumed),
        "noise_origin": method.declared.origin,
        **({measurement.NAME: header.attrs[measurement.NAME]} if measurement.is_described(header) else {}),
        "warnings": json.dumps(notices),
    }
    data = xr.Dataset(variables, coords, attributes)
    if method.prior is None:
        return data
    prior = prior_dataset(method.prior)
    named = prior.rename({name: f"prior_{name}" for name in {*prior.variables, *prior.dims}})
    return data.assign(named).assign_attrs(prior=json.dumps(prior.attrs))


def channel_names(data: xr.Dataset) -> list[str]:
    """The labels of the channels that an estimator takes."""
    check_stamp(data, "estimator", source := axes.source_of(data, "estimator"))
    if "channel" not in data.coords:
        raise InputError(source, "it is not a whole estimator (it has no channels)", _REBUILD)
    return [str(name) for name in data["channel"].values]


def read_estimator(
    data: xr.Dataset, header: xr.Dataset, maps: str
) -> tuple[Method, xr.DataArray, xr.DataArray, Settings]:
    """The method, A, G and the settings, for the `maps` whose `header` has the `channel_names`."""
    source = axes.source_of(data, "estimator")
    if "gain" in data and set(data["gain"].dims) != set(_DIMS["gain"]):
        has, needs = (", ".join(map(str, dims)) for dims in (data["gain"].dims, _DIMS["gain"]))
        raise InputError(source, f"its gain has the dimensions {has}, and not {needs}", _REBUILD)
    try:
        settings = Settings.of(**json.loads(data.attrs["settings"]))
        transfer, gain = (data[name].transpose(*_DIMS[name]) for name in ("transfer", "gain"))
        gain = xr.apply_ufunc(partial(_finite, source), gain, dask="parallelized", output_dtypes=[gain.dtype])
        dims, k = ("k_y", "k_x", "row", "column"), {dim: data[dim].variable for dim in ("k_y", "k_x")}
        transfer = xr.DataArray(transfer.data.reshape(*transfer.shape[:3], -1), k, dims)
        gain = xr.DataArray(gain.data.reshape(*gain.shape[:2], -1, gain.shape[-1]), k, dims)
        method = _method(data, settings, header, gain.sel(k_y=0, k_x=0).values)
        waves = Modes(method.box, *method.box.plane(method.k_max))
        whole = (
            np.allclose(data["k_y"], waves.k_y)
            and np.allclose(data["k_x"], waves.k_x)
            and tuple(data["component"].values) == COMPONENTS
            and len(method.mean_gain) == N_COMPONENTS * method.cube_profiles.shape[2]
            and _only_gain_changed(data, transfer, method)
        )
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise InputError(source, f"it is not a whole estimator ({error})", _REBUILD) from error
    if not whole:
        raise InputError(source, "it was cut or reordered, or more than its gain was changed", _REBUILD)
    _check_maps(data, method, header, maps)
    repeat_warnings(data)
    return method, transfer, gain, settings


def _finite(source: str, gain: Array) -> Array:
    if not np.isfinite(gain).all():
        raise InputError(source, "its gain is not finite", "To cut it off, use gain.where(condition, 0).")
    return gain


def _only_gain_changed(data: xr.Dataset, transfer: xr.DataArray, method: Method) -> bool:
    """The transfer matrix is large, so it is compared with the kernels only at the longest wave along x."""
    wave = Modes(method.box, np.zeros(1, int), np.array([min(1, transfer.sizes["k_x"] - 1)]))
    true = method.forward.transfer(wave)[0]
    stored = transfer.sel(k_y=0).isel(k_x=wave.waves_x[0]).values
    return bool(
        (wave.k[0] > method.k_max or np.abs(stored - true).max() <= 1e-4 * np.abs(true).max())
        and np.allclose(data["profiles"].transpose(*_DIMS["profiles"]), method.cube_profiles)
        and np.allclose(data["sigma"], json.loads(data.attrs["sigma"]))
    )


def check_member(method: Method, sigma: Array, gapped: bool, name: str) -> None:
    """Refuse a member for which the estimator would give a wrong cube, or wrong error bars."""
    faults = {
        "it lacks a channel that the gain uses": (np.isinf(sigma) & method.declared.present).any(),
        "it has gaps, and the estimator has no prior to fill them": gapped and not method.prior,
        "it has noise, and the gain was made for none": not method.declared.sigma.any() and sigma.any(),
    }
    for fault in (fault for fault, holds in faults.items() if holds):
        raise InputError(name, fault, "Build an estimator from this member.")


def _check_maps(data: xr.Dataset, method: Method, header: xr.Dataset, maps: str) -> None:
    faults = {
        "pixels": not np.allclose(astuple(window_of(header)), astuple(method.window), rtol=1e-5),
        "edges, periodic or open,": bool(header.attrs["periodic"]) != method.periodic,
        "filters and annuli, as they were measured,": measurement.is_described(data)
        and measurement.is_described(header)
        and _recipe(data) != _recipe(header),
    }
    for what in (what for what, differ in faults.items() if differ):
        remedy = "Give data like those, or build an estimator from these."
        raise InputError(maps, f"its {what} are not those that the estimator was built for", remedy)


def _recipe(data: xr.Dataset) -> object:
    """How the channels of `data` were measured, whatever others were measured beside them."""
    own = measurement.to_text(measurement.description_of(data, axes.source_of(data, "estimator")))
    return measurement.recipe(
        xr.Dataset(coords={"channel": data["channel"].values}, attrs={measurement.NAME: own})
    )


def _method(data: xr.Dataset, settings: Settings, header: xr.Dataset, mean_gain: Array) -> Method:
    depth, bounds = data["kernel_depth"].values, _read("layer", data).get("bounds")
    vectors = data["kernel_profiles"].transpose("kernel_depth", ...).values
    basis = DepthBasis(depth, vectors / np.sqrt(thickness_of(depth, bounds))[:, None], bounds)
    weights = data["kernel_weights"].transpose(*_DIMS["kernel_weights"]).values
    forward = Forward(
        basis, weights, data["kernel_y"].values, data["kernel_x"].values, data.attrs["kernel_tolerance"]
    )
    prior = None
    if "prior" in data.attrs:
        own = data[[name for name in data.data_vars if str(name).startswith("prior_")]]
        own = own.rename({name: str(name).removeprefix("prior_") for name in {*own.variables, *own.dims}})
        prior = standard_prior(
            own.drop_attrs(deep=False).assign_attrs(json.loads(data.attrs["prior"])), depth
        )
    noise = _noise_of(_read("noise", data), data.attrs["noise_origin"], forward.channel_count)
    return settings.method_class(
        forward=replace(forward, assumed=bool(data.attrs["assumed_kernels"])),
        declared=replace(noise, sigma=data["sigma"].values),
        prior=prior,
        channels=channels_of(header),
        window=Grid(*json.loads(data.attrs["window"])),
        box=Grid(*json.loads(data.attrs["box"])),
        depths=np.asarray(settings.depths, float),
        parameters=settings.with_defaults(),
        allowance=Spectrum.from_arrays(_read("allowance", data)),
        fitted=_read("method", data),
        given_mean_gain=mean_gain,
    )


def _noise_arrays(noise: Noise) -> dict[str, Array]:
    if isinstance(noise, SeparableNoise):
        return noise.spectrum.as_arrays() | (
            {} if noise.correlation is None else {"correlation": noise.correlation}
        )
    assert isinstance(noise, FullNoise)
    arrays = {"accuracy": np.array(noise.accuracy), "tables": np.array(len(noise.tables))}
    for n, table in enumerate(noise.tables):
        arrays |= {f"{name}{n}": getattr(table, name) for name in ("channels", "matrices", "white")}
        arrays[f"grid{n}"] = np.array(astuple(table.grid))
    return arrays


def _noise_of(arrays: dict[str, Array], origin: str, count: int) -> Noise:
    if "tables" not in arrays:
        spectrum, correlation = Spectrum.from_arrays(arrays), arrays.get("correlation")
        return SeparableNoise(sigma=np.ones(count), spectrum=spectrum, correlation=correlation, origin=origin)
    tables = []
    for n in range(int(arrays["tables"])):
        ny, nx, dy, dx = arrays[f"grid{n}"]
        tables.append(
            Table(
                arrays[f"channels{n}"],
                Grid(int(ny), int(nx), dy, dx),
                arrays[f"matrices{n}"],
                arrays[f"white{n}"],
            )
        )
    return FullNoise(
        sigma=np.ones(count), tables=tuple(tables), accuracy=float(arrays["accuracy"]), origin=origin
    )


def _stored(part: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Plain `arrays` as variables whose names begin with that of their `part`."""
    return {
        f"{part}_{name}": ([f"{part}_{name}_axis{axis}" for axis in range(np.ndim(values))], values)
        for name, values in arrays.items()
    }


def _read(part: str, data: xr.Dataset) -> dict[str, Array]:
    names = [str(name) for name in data.data_vars if str(name).startswith(f"{part}_")]
    return {name.removeprefix(f"{part}_"): data[name].values for name in names}
