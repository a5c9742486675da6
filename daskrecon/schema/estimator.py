"""An estimator as a dataset of numbers and plain attributes, and back."""

import json
from dataclasses import astuple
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
from daskrecon.numerics.inversion import Inversion
from daskrecon.numerics.methods import METHODS
from daskrecon.numerics.noise.full import FullNoise, Table
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.separable import SeparableNoise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.shapes import Shapes
from daskrecon.numerics.problem import Problem
from daskrecon.schema import axes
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
_REBUILD = "Change only the values of gain, or build another estimator."


def estimator_dataset(
    inversion: Inversion,
    matrices: xr.Dataset,
    choices: dict[str, Any],
    density: xr.Variable | None,
    notices: list[str],
) -> xr.Dataset:
    """`choices` are the settings, and `notices` what was said of the inputs."""
    problem, forward = inversion.problem, inversion.problem.forward
    assert problem.noise is not None
    transfer, gain = matrices["transfer"].data, matrices["gain"].data
    values = {
        "transfer": transfer.reshape(*transfer.shape[:-1], N_COMPONENTS, -1),
        "gain": gain.reshape(*gain.shape[:2], N_COMPONENTS, -1, gain.shape[-1]),
        "profiles": inversion.profiles,
        "kernel_profiles": forward.basis.analysis,
        "kernel_weights": forward.weights,
        "sigma": inversion.sigma,
    }
    variables: dict[str, Any] = {n: (_DIMS[n], v, {"long_name": _MEANINGS[n]}) for n, v in values.items()}
    variables |= _stored("noise", _noise_arrays(problem.noise)) | _stored("method", inversion.method.fitted)
    variables |= _stored("allowance", inversion.allowance.as_arrays())
    variables |= {} if forward.basis.bounds is None else _stored("layer", {"bounds": forward.basis.bounds})
    variables |= {} if density is None else {"density": density}
    coords = axes.coordinates(component=COMPONENTS, channel=problem.channels.names, depth=problem.depths)
    for dim, lengths in (("depth", forward.basis.depth), ("y", forward.y), ("x", forward.x)):
        coords[f"kernel_{dim}"] = xr.Variable(f"kernel_{dim}", lengths, {"units": "Mm"})
    attributes = {
        **stamp("estimator"),
        "settings": json.dumps(choices),
        "sigma": json.dumps(inversion.sigma.tolist()),  # to notice if the variable is changed
        "window": json.dumps(astuple(problem.window)),
        "box": json.dumps(astuple(problem.box)),
        "kernel_tolerance": forward.tolerance,
        "assumed_kernels": int(problem.assumed_kernels),
        "noise_origin": problem.noise.origin,
        "warnings": json.dumps(notices),
    }
    data = xr.Dataset(variables, coords | {dim: matrices[dim].variable for dim in ("k_y", "k_x")}, attributes)
    if problem.prior is None:
        return data
    prior = prior_dataset(problem.prior)
    named = prior.rename({name: f"prior_{name}" for name in {*prior.variables, *prior.dims}})
    return data.assign(named).assign_attrs(prior=json.dumps(prior.attrs))


def read_estimator(
    data: xr.Dataset, header: xr.Dataset, maps: str
) -> tuple[Inversion, xr.Dataset, Settings, xr.Variable | None]:
    """The inversion, its matrices, settings and density, for the `maps` that have this `header`."""
    source = axes.source_of(data, "estimator")
    check_stamp(data, "estimator", source)
    if "gain" in data and set(data["gain"].dims) != set(_DIMS["gain"]):
        has, needs = (", ".join(map(str, dims)) for dims in (data["gain"].dims, _DIMS["gain"]))
        raise InputError(source, f"its gain has the dimensions {has}, and not {needs}", _REBUILD)
    try:
        settings = Settings.of(**json.loads(data.attrs["settings"]))
        problem = _problem(data, settings, header)
        arrays = {name: data[name].transpose(*dims) for name, dims in _DIMS.items()}
        k = Modes(problem.box, *problem.box.plane(METHODS[settings.method].highest_k(problem)))
        whole = np.allclose(data["k_y"], k.k_y) and np.allclose(data["k_x"], k.k_x)
        finite = xr.apply_ufunc(
            partial(_finite, source),
            arrays["gain"],
            dask="parallelized",
            output_dtypes=[arrays["gain"].dtype],
        )
        transfer, gain = arrays["transfer"].data, finite.data.astype(METHODS[settings.method].dtype)
        matrices = xr.Dataset(
            {
                "transfer": (
                    ("k_y", "k_x", "channel", "coefficient"),
                    transfer.reshape(*transfer.shape[:3], -1),
                ),
                "gain": (
                    ("k_y", "k_x", "profile", "channel"),
                    gain.reshape(*gain.shape[:2], -1, gain.shape[-1]),
                ),
            },
            {dim: data[dim].variable for dim in ("k_y", "k_x")},
        )
        mean_gain = matrices["gain"].sel(k_y=0, k_x=0).values
        allowance = Spectrum.from_arrays(_read("allowance", data))
        fitted = _read("method", data)
        inversion = Inversion(
            problem, METHODS[settings.method], arrays["sigma"].values, allowance, fitted, mean_gain
        )
        whole = (
            whole
            and tuple(data["component"].values) == COMPONENTS
            and len(mean_gain) == N_COMPONENTS * inversion.profiles.shape[2]
            and _only_gain_changed(data, matrices["transfer"], inversion)
        )
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise InputError(source, f"it is not a whole estimator ({error})", _REBUILD) from error
    if not whole:
        raise InputError(source, "it was cut or reordered, or more than its gain was changed", _REBUILD)
    _check_maps(data, problem, header, maps)
    repeat_warnings(data)
    return inversion, matrices, settings, data["density"].variable.compute() if "density" in data else None


def _finite(source: str, gain: Array) -> Array:
    if not np.isfinite(gain).all():
        raise InputError(source, "its gain is not finite", "To cut it off, use gain.where(condition, 0).")
    return gain


def _only_gain_changed(data: xr.Dataset, transfer: xr.DataArray, inversion: Inversion) -> bool:
    """The transfer matrix is large, so it is compared with the kernels only at the longest wave along x."""
    wave = Modes(inversion.problem.box, np.zeros(1, int), np.array([min(1, transfer.sizes["k_x"] - 1)]))
    true = inversion.problem.forward.transfer(wave)[0]
    stored = transfer.sel(k_y=0).isel(k_x=wave.waves_x[0]).values
    return bool(
        (wave.k[0] > inversion.method.k_max or np.abs(stored - true).max() <= 1e-4 * np.abs(true).max())
        and np.allclose(data["profiles"].transpose(*_DIMS["profiles"]), inversion.profiles)
        and np.allclose(data["sigma"], json.loads(data.attrs["sigma"]))
    )


def check_member(inversion: Inversion, sigma: Array, gapped: bool, name: str) -> None:
    """Refuse a member for which the estimator would give a wrong cube, or wrong error bars."""
    faults = {
        "it lacks a channel that the gain uses": (np.isinf(sigma) & inversion.noise.present).any(),
        "it has gaps, and the estimator has no prior to fill them": gapped and not inversion.problem.prior,
        "it has noise, and the gain was made for none": not inversion.sigma.any() and sigma.any(),
    }
    for fault in (fault for fault, holds in faults.items() if holds):
        raise InputError(name, fault, "Build an estimator from this member.")


def _check_maps(data: xr.Dataset, problem: Problem, header: xr.Dataset, maps: str) -> None:
    theirs, ours = window_of(header), problem.window
    faults = {
        "channels": problem.channels.names != tuple(map(str, data["channel"].values)),
        "pixels": not np.allclose(astuple(theirs), astuple(ours), rtol=1e-5),
        "edges, periodic or open,": bool(header.attrs["periodic"]) != problem.periodic,
    }
    for what in (what for what, differ in faults.items() if differ):
        remedy = "Give data like those, in the same order, or build an estimator from these."
        raise InputError(maps, f"its {what} are not those that the estimator was built for", remedy)


def _problem(data: xr.Dataset, settings: Settings, header: xr.Dataset) -> Problem:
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
    return Problem(
        channels=channels_of(header),
        window=Grid(*json.loads(data.attrs["window"])),
        box=Grid(*json.loads(data.attrs["box"])),
        forward=forward,
        noise=_noise_of(_read("noise", data), data.attrs["noise_origin"], forward.channel_count),
        shapes=prior.shapes if prior else Shapes.for_kernels(forward),
        prior=prior,
        parameters=settings.with_defaults(),
        kernel_error=float(settings.kernel_error or 0),
        assumed_kernels=bool(data.attrs["assumed_kernels"]),
        depths=np.asarray(settings.depths, float),
        realisations=settings.realisations,
        seed=settings.seed,
        residuals=settings.residuals,
        rounding=settings.compress,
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
