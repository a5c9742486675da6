"""The mean over the members of a result, with an error of its own."""

import os

import numpy as np
import xarray as xr

from daskrecon.analysis.flow_cubes import by_member
from daskrecon.campaign.members import failures_of, pass_over
from daskrecon.campaign.reading import odd_members, probe_places, repeated_members
from daskrecon.errors import InputError, notify
from daskrecon.io.datasets import PathLike, open_dataset
from daskrecon.numerics.doubts import Doubt
from daskrecon.numerics.resolution import stands_out
from daskrecon.schema import axes
from daskrecon.schema.joining import member_times
from daskrecon.schema.maps import CARRIED
from daskrecon.schema.stamp import check_stamp

_NEEDED = ("velocity", "noise", "rms", "reliable")
# A member with one of these doubts may be far from its own error bars.
_GRAVE = Doubt.poor_fit | Doubt.sigma_disagrees | Doubt.noise_amplified | Doubt.seam | Doubt.not_converged
_IN_ANY = ("gap", "near_edge")
_OF_MEMBERS = ("failure", "doubts", "converged", "iterations", "chi_square", "sigma", "residual", *CARRIED)


def member_mean(result: xr.Dataset | PathLike) -> xr.Dataset:
    """The lazy mean of the members that did not fail, whose noise is taken to be independent.

    Parameters
    ----------
    result
        A result of `reconstruct`, or of `derive` with the stress or the mean helicity; or its path.

    Returns
    -------
    A dataset of the same kind, without `member`. For a result, `noise`, `error`, `rms`, `reliable` and the
    draws are those of the mean cube. For derived quantities it holds the stress and the mean helicity.

    Notes
    -----
    Noise falls as 1/√n. The rest of `error` is flow that the kernels blur away. It falls in the same way as
    far as the members' flows differ, and stays as far as they are one flow; that share is measured from the
    cubes. The ``prior_error`` of a derived quantity is common to all members, and does not fall.
    """
    data = open_dataset(result) if isinstance(result, str | os.PathLike) else result
    source, kind = axes.source_of(data, "result"), data.attrs.get("daskrecon_kind")
    if kind != "derived":
        check_stamp(data, "result", source)
    if kind is None or "member" not in data.dims:
        raise InputError(
            source, "it is no result with members", "Give one that `daskrecon.reconstruct` made."
        )
    if "radius" in data.dims and kind == "result":
        fault = "the errors of fitted cells are mostly common to them all, and cannot be averaged"
        raise InputError(source, fault, "Put the cells into one member with `daskrecon.average`.")
    if kind == "result" and (lacking := [name for name in _NEEDED if name not in data]):
        raise InputError(source, f"it lacks {' and '.join(lacking)}", "Give the whole result.")
    data = _sound_members(data, source)
    data = by_member(data.drop_vars(_OF_MEMBERS, errors="ignore"), draw=1)  # type: ignore[arg-type]
    count = data.sizes["member"]
    with xr.set_options(keep_attrs=True):
        mean = _of_derived(data, source) if kind == "derived" else _of_result(data)
    return mean.assign_attrs(data.attrs, member_count=count)


def _sound_members(data: xr.Dataset, source: str) -> xr.Dataset:
    """Without the members that failed, are far stronger than the others, or repeat another."""
    names = np.array([f"{source}, member {label}" for label in data["member"].values])
    if failures := failures_of(data):
        if len(failures) == names.size:
            raise InputError(source, "all its members have failed", "Read their variable 'failure'.")
        pass_over(names.tolist(), failures)
        data, names = data.drop_isel(member=list(failures)), np.delete(names, list(failures))
    if "rms" in data and "velocity" in data:
        pixels = np.unravel_index(
            probe_places(data.sizes["y"] * data.sizes["x"]), (data.sizes["y"], data.sizes["x"])
        )
        at = {dim: xr.DataArray(places, dims="pixel") for dim, places in zip("yx", pixels, strict=True)}
        layer = data["velocity"].isel(dict.fromkeys({"component", "depth"} & set(data.dims), 0))
        seen = (
            xr.Dataset({"probe": layer.isel(at), **data[["rms", "noise"]]}).transpose("member", ...).compute()
        )
        # A weak flow has a cube of any size down to 0, so the noise sets a floor.
        strengths = np.hypot(seen["rms"].values, seen["noise"].values).reshape(names.size, -1).max(axis=1)
        probes = seen["probe"].values * np.sign(
            seen["noise"].values.reshape(names.size, -1).max(axis=1, keepdims=True)
        )
        unsound = np.union1d(
            odd_members(names.tolist(), strengths, combined=True),
            repeated_members(names.tolist(), list(probes), member_times(data), combined=True),
        )
        data, names = data.drop_isel(member=unsound), np.delete(names, unsound)
    grave = np.atleast_1d(data["doubts"].values.astype(int) & int(_GRAVE) if "doubts" in data else 0)
    if (doubted := np.flatnonzero(grave)).size:
        reasons = " and ".join(str(doubt.name) for doubt in Doubt(int(grave[doubted[0]])))
        notify(
            f"{doubted.size} of {names.size} members are in doubt, first {names[doubted[0]]} ({reasons}). "
            "They are in the mean, whose error does not allow for that."
        )
    return data


def _of_result(data: xr.Dataset) -> xr.Dataset:
    count, flags = data.sizes["member"], [name for name in data if data[name].dtype == bool]
    mean = data.drop_vars([*flags, "model_chi_square", "model_degrees_of_freedom"], errors="ignore")
    mean = mean.mean("member", skipna=False)
    mean = mean.assign({n: data[n].any("member") if n in _IN_ANY else data[n].all("member") for n in flags})
    noise, power = ((data[name] ** 2).mean("member") for name in ("noise", "rms"))
    mean["noise"], mean["rms"] = (
        (noise / count) ** 0.5,
        (mean["velocity"].astype(float) ** 2).mean(["y", "x"]) ** 0.5,
    )
    mean["rms"].attrs = data["rms"].attrs
    if "error" in data:
        error = (data["error"] ** 2).mean("member")
        common = (count * mean["rms"] ** 2 - power) / max(count - 1, 1) / (power - noise).clip(1e-30)
        common = common.clip(0, 1)
        blurred = (error - noise).clip(0) * (common + (1 - common) / count)
        mean["error"] = (blurred + noise / count) ** 0.5
        if "velocity_draws" in data:
            widening = mean["error"] / (error.clip(1e-30) / count) ** 0.5
            draws = mean["velocity_draws"]
            mean["velocity_draws"] = (draws + (draws - mean["velocity"]) * (widening - 1).fillna(0)).astype(
                np.float32
            )
    # A member's flag also holds what is known of the kernels, so no depth is promoted beyond those.
    mean["reliable"] = data["reliable"].any("member") & stands_out(
        mean["rms"], mean["noise"], mean.get("error", 0)
    )
    return mean


def _of_derived(data: xr.Dataset, source: str) -> xr.Dataset:
    mean, count = xr.Dataset(), data.sizes["member"]
    for name in (str(name) for name in data if f"{name}_prior_error" in data):
        error, common = data[f"{name}_error"], data[f"{name}_prior_error"]
        mean[name], mean[f"{name}_prior_error"] = (
            v.mean("member", skipna=False) for v in (data[name], common)
        )
        own = (error**2 - common**2).clip(0).mean("member") / count
        mean[f"{name}_error"] = (own + mean[f"{name}_prior_error"] ** 2) ** 0.5
    if not mean.data_vars:
        remedy = (
            "Derive reynolds_stress or mean_kinetic_helicity with draws. For "
            "others, derive from the mean cube."
        )
        raise InputError(source, "it holds no stress or mean helicity with error bars", remedy)
    return mean.assign({"reliable": data["reliable"].mean("member") >= 0.5} if "reliable" in data else {})
