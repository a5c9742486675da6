"""A prior as a labelled dataset, and back."""

from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError
from daskrecon.numerics.components import COMPONENTS
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.covariance import Prior
from daskrecon.numerics.prior.shapes import PARTS, Shapes
from daskrecon.schema import axes
from daskrecon.schema.stamp import check_stamp, stamp

_DENSITY = "m2 s-2 Mm2"


def prior_dataset(prior: Prior) -> xr.Dataset:
    shapes, parts = prior.shapes, prior.weights.shape[1]
    variables = {
        "power": (
            ("k", "direction", "depth"),
            prior.part_power,
            _described(_DENSITY, "spectral density of the flow; for inspection only"),
        ),
        "weight": (
            ("k", "part", "shape"),
            prior.weights,
            {"long_name": "weight of each shape: a spectral density of its part"},
        ),
        "shape_covariance": (
            ("shape", "depth", "other_depth"),
            shapes.covariance,
            _described("1", "covariance in depth"),
        ),
        "mean_power": (
            "component",
            prior.mean_power,
            _described(_DENSITY, "depth dependence of the mean flow"),
        ),
        "mean_shape": (
            ("component", "depth", "other_depth"),
            prior.mean_shape,
            _described("1", "covariance in depth of the mean flow"),
        ),
        "noise_level": (
            "noise_k",
            prior.noise_level.power[:, 0],
            _described("1", "noise power found, over that declared"),
        ),
    }
    if shapes.ties is not None:
        described = {"long_name": "along, across and lift for a profile of each conserving part"}
        variables["ties"] = (("conserving_part", "direction", "depth", "other_depth"), shapes.ties, described)
    if prior.fitted_sigma is not None:
        described = {"long_name": "sigma of the data to which noise_level belongs; NaN for a missing channel"}
        sigma = np.where(np.isinf(prior.fitted_sigma), np.nan, prior.fitted_sigma)
        variables["fitted_sigma"] = (("fitted_member", "fitted_channel"), sigma, described)
    coords = axes.coordinates(
        k=prior.k,
        depth=shapes.depth,
        other_depth=shapes.depth,
        component=COMPONENTS,
        part=PARTS[:parts],
        direction=("along", "across", "vertical"),
    )
    coords["noise_k"] = xr.Variable("noise_k", prior.noise_level.axes[0], axes.ATTRIBUTES["k"])
    attributes = {
        **stamp("prior"),
        "k_max": prior.k_max,
        "sigma_floor": prior.sigma_floor,
        "evidence": prior.evidence,
        "noise_was_white": int(prior.noise_origin == "white"),
        "noise_origin": prior.noise_origin,
        "mass_conservation": int(shapes.ties is not None),
    }
    return xr.Dataset(variables, coords, attributes)


def _described(units: str, long_name: str) -> dict[str, str]:
    return {"units": units, "long_name": long_name}


def standard_prior(data: xr.Dataset, kernel_depths: np.ndarray) -> Prior:
    source = axes.source_of(data, "prior")
    check_stamp(data, "prior", source)
    remedy = "Write one with the option `save_prior` of `daskrecon.run_campaign`."

    def read(name: str, *dims: str) -> np.ndarray:
        return axes.small_values(data.variables[name].transpose(*dims), name, source)

    try:
        k, depth, weights = read("k", "k"), read("depth", "depth"), read("weight", "k", "part", "shape")
        ties = (
            read("ties", "conserving_part", "direction", "depth", "other_depth") if "ties" in data else None
        )
        shapes = Shapes(depth, read("shape_covariance", "shape", "depth", "other_depth"), ties)
        prior = Prior(
            shapes,
            k,
            weights,
            float(data.attrs["k_max"]),
            read("mean_power", "component"),
            read("mean_shape", "component", "depth", "other_depth")
            if "mean_shape" in data
            else np.stack([shapes.covariance.mean(axis=0)] * len(COMPONENTS)),
            Spectrum((read("noise_k", "noise_k"),), read("noise_level", "noise_k")[:, None]),
            str(data.attrs.get("noise_origin", "white" if data.attrs["noise_was_white"] else "spectra")),
            read("fitted_sigma", "fitted_member", "fitted_channel") if "fitted_sigma" in data else None,
            float(data.attrs["sigma_floor"]),
            float(data.attrs.get("evidence", np.inf if data.attrs["k_max"] else 0)),
        )
        numbers: list[Any] = [
            weights,
            prior.mean_power,
            prior.noise_level.power - 1e-30,
            np.diff(k),
            np.diff(depth),
            prior.k_max,
        ]
        sound = all(np.all(np.isfinite(n) & (n >= 0)) for n in numbers) and np.isfinite(prior.knots).all()
    except (KeyError, ValueError, IndexError) as error:
        raise InputError(source, f"it is not a whole prior ({error})", remedy) from error
    if not sound:
        raise InputError(source, "the prior holds negative, unsorted or NaN values", remedy)
    if kernel_depths[0] < depth[0] - 0.01 or kernel_depths[-1] > depth[-1] + 0.01:
        raise InputError(
            source,
            f"the prior covers {depth[0]:.3g} to {depth[-1]:.3g} Mm, and the kernels "
            f"{kernel_depths[0]:.3g} to {kernel_depths[-1]:.3g} Mm",
            "Fit a prior with these kernels.",
        )
    return prior
