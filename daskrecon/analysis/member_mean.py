"""The mean over the members of a result, with an error of its own."""

import json
import os

import numpy as np
import xarray as xr

from daskrecon.analysis.flow_cubes import by_member
from daskrecon.analysis.grouping import Bins, Groups, binned
from daskrecon.analysis.mean_flow import DATA, has_mean_data, joint_mean_flow
from daskrecon.analysis.patches import in_degrees, member_coordinates, member_values, tile_angle
from daskrecon.campaign.members import failures_of, pass_over
from daskrecon.campaign.reading import odd_members, probe_places, repeated_members
from daskrecon.errors import InputError, notify
from daskrecon.io.datasets import PathLike, open_dataset
from daskrecon.numerics.doubts import Doubt
from daskrecon.numerics.resolution import stands_out
from daskrecon.schema import axes
from daskrecon.schema.joining import member_times
from daskrecon.schema.maps import CARRIED
from daskrecon.schema.place import PLACE
from daskrecon.schema.stamp import check_stamp

_NEEDED = ("velocity", "noise", "rms", "reliable")
# A member with one of these doubts may be far from its own error bars.
_GRAVE = Doubt.poor_fit | Doubt.sigma_disagrees | Doubt.noise_amplified | Doubt.seam | Doubt.not_converged
_PLACE = ("latitude", "central_meridian_distance", "tracking_velocity", "time")
_SAME_LATITUDE, _DEGREE_DIGITS = 1.0, 1
_IN_ANY = ("gap", "near_edge")
_OF_MEMBERS = (
    "failure",
    "doubts",
    "converged",
    "iterations",
    "chi_square",
    "sigma",
    "residual",
    "mean_flow_scatter",
    *CARRIED,
)


def member_mean(
    result: xr.Dataset | PathLike, *, group_by: str | None = None, bins: Bins = None
) -> xr.Dataset:
    """The lazy mean of the members that did not fail, whose noise is taken to be independent.

    Parameters
    ----------
    result
        A result of `reconstruct`, or of `derive` with the stress or the mean helicity; or its path.
    group_by, bins
        A coordinate of the members, such as "latitude" or "time". Each of its values then gets a mean, or
        each of the `bins`: a number of equally filled ones, or their edges.

    Returns
    -------
    A dataset of the same kind, with a member for each group or else none. For a result, `noise`, `error`,
    `rms`, `reliable` and the draws are those of the mean cube. For derived quantities it holds the stress and
    the mean helicity.

    Notes
    -----
    Noise falls as 1/√n. The rest of `error` is flow that the kernels blur away. It falls in the same way as
    far as the members' flows differ, and stays as far as they are one flow; that share is measured from the
    cubes. The ``prior_error`` of a derived quantity is common to all members, and does not fall.

    For the default method, `mean_flow` is inverted anew from the members' combined data, and is computed at
    once. It replaces the horizontal mean of the cube.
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
    if "member_count" in data.attrs:
        notify(
            f"{source}: its members are means themselves. Each counts once, whatever its size, and their "
            "mean flows are not combined anew. It is better to take the mean of the first result."
        )
    data = in_degrees(_sound_members(data, source))
    data = by_member(data.drop_vars(_OF_MEMBERS, errors="ignore"), draw=1)  # type: ignore[arg-type]
    data = data.assign(data[[name for name in DATA if name in data]].compute().data_vars)
    groups = _groups(data, group_by, bins, source)
    means, counts = [], []
    for number in (numbers := np.unique(groups.index[groups.index >= 0])):
        some = data.isel(member=groups.index == number)
        with xr.set_options(keep_attrs=True):
            mean = _of_derived(some, source) if kind == "derived" else _of_result(some)
        means.append(mean.assign_coords(_mean_place(some, group_by, source)))
        counts.append(some.sizes["member"])
    if group_by is None:
        return means[0].assign_attrs(data.attrs, member_count=counts[0])
    shared = [
        name for name in means[0].data_vars if "member" not in getattr(data.get(name), "dims", "member")
    ]
    places = [name for name in _PLACE if name in means[0].coords]
    own = [name for name in means[0].data_vars if name not in shared]
    mean = xr.concat(means, "member", data_vars=own, coords=places, compat="override", join="exact")
    coords = {
        name: (dim, values[numbers], attrs) for name, (dim, values, attrs) in groups.coordinates.items()
    }
    coords["member_count"] = (
        "member",
        np.array(counts, np.int32),
        {"units": "1", "long_name": "members in the mean"},
    )
    mean = mean.assign_coords(coords).assign_coords(axes.coordinates(member=groups.labels[numbers]))
    return mean.assign_attrs(data.attrs, member_count=sum(counts), grouped_by=group_by)


def _groups(data: xr.Dataset, group_by: str | None, bins: Bins, source: str) -> Groups:
    if group_by is None:
        if bins is not None:
            raise InputError("`bins`", "there is no quantity to bin", "Add `group_by`, such as 'latitude'.")
        return Groups(np.zeros(data.sizes["member"], np.intp), np.array(["all"]))
    choices = member_coordinates(data)
    if group_by not in choices:
        remedy = f"Choose from {', '.join(choices)}." if choices else "Give the members such a coordinate."
        raise InputError(source, f"there is no '{group_by}' to group by", remedy)
    values = member_values(data, group_by)
    if bins is None and PLACE.get(group_by, {}).get("units") == "degree":
        values = values.round(_DEGREE_DIGITS) + 0.0
    groups = binned(values, bins, group_by, data[group_by].attrs)
    if not (inside := np.count_nonzero(groups.index >= 0)):
        raise InputError("`bins`", f"the {group_by} of no member lies in any bin", "Check the edges' unit.")
    if outside := groups.index.size - inside:
        notify(f"{source}: {outside} members are left out, since their {group_by} is unknown or in no bin.")
    return groups


def _mean_place(data: xr.Dataset, group_by: str | None, source: str) -> dict[str, xr.Variable]:
    """The mean of those of the members' coordinates that a mean flow depends on."""
    varying = [name for name in _PLACE if name in data.coords and data[name].dtype.kind in "fiuM"]
    latitudes = tile_angle(data, "latitude")
    if group_by != "latitude" and latitudes is not None and np.ptp(latitudes) > _SAME_LATITUDE:
        varying = [name for name in varying if name != "latitude"]  # It would give a false rotation rate.
        notify(
            f"{source}: a mean mixes the latitudes {latitudes.min():.3g} to {latitudes.max():.3g} degrees, "
            "whose rotation and meridional flow differ. To keep them apart, use `group_by='latitude'`."
        )
    return {name: data[name].variable.compute().mean(skipna=False, keep_attrs=True) for name in varying}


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
    mean = data.drop_vars([*flags, *DATA, "model_chi_square", "model_degrees_of_freedom"], errors="ignore")
    mean = mean.mean("member", skipna=False).drop_dims(
        ["mean_channel", "other_mean_channel"], errors="ignore"
    )
    mean = mean.assign({n: data[n].any("member") if n in _IN_ANY else data[n].all("member") for n in flags})
    noise = (data["noise"] ** 2).mean("member")
    mean["noise"] = (noise / count) ** 0.5
    joint = None
    if "mean_flow_error" in data:  # Under a prior, all members may lean the same way.
        independent = 1 if "error" in data else count
        mean["mean_flow_error"] = ((data["mean_flow_error"] ** 2).mean("member") / independent) ** 0.5
    if has_mean_data(data):
        kernel_error = json.loads(data.attrs.get("settings", "{}")).get("kernel_error") or 0
        joint = joint_mean_flow(data, kernel_error, int(data.attrs.get("seed", 0)))
        joint = joint.assign(
            {n: joint[n].variable.fillna(mean[n].variable) for n in ("mean_flow", "mean_flow_error")}
        )
        mean["velocity"] = mean["velocity"] + (joint["mean_flow"].variable - mean["mean_flow"])
        mean = mean.assign({name: joint[name].variable for name in joint if name != "draws"})
    mean["rms"] = ((mean["velocity"].astype(float) ** 2).mean(["y", "x"]) ** 0.5).assign_attrs(
        data["rms"].attrs
    )
    if "error" in data:
        # What follows is for the flow about its horizontal mean.
        error = (_less(data, "error", "mean_flow_error")).mean("member")
        power = _less(data, "rms", "mean_flow").mean("member")
        common = (count * _less(mean, "rms", "mean_flow") - power) / max(count - 1, 1)
        common = (common / (power - noise).clip(1e-30)).clip(0, 1)
        left = (error - noise).clip(0) * (common + (1 - common) / count) + noise / count
        mean["error"] = ((left + mean.get("mean_flow_error", 0) ** 2) ** 0.5).assign_attrs(
            data["error"].attrs
        )
        if "velocity_draws" in data:
            misses = mean["velocity_draws"] - data["velocity"].mean("member", skipna=False)
            misses = misses * ((left * count / error.clip(noise).where(error > 0)) ** 0.5).fillna(1)
            if joint is not None:
                misses = misses + (joint["draws"].variable - misses.mean(["y", "x"])).fillna(0)
            mean["velocity_draws"] = (misses + mean["velocity"]).astype(np.float32)
    # A member's flag also holds what is known of the kernels, so no depth is promoted beyond those.
    mean["reliable"] = data["reliable"].any("member") & stands_out(
        mean["rms"], mean["noise"], mean.get("error", 0)
    )
    return mean


def _less(data: xr.Dataset, whole: str, part: str) -> xr.DataArray:
    """The square of `whole` less that of `part`, which older results lack."""
    return (data[whole] ** 2 - data.get(part, 0) ** 2).clip(0)


def _of_derived(data: xr.Dataset, source: str) -> xr.Dataset:
    mean, count = xr.Dataset(), data.sizes["member"]
    for name in (str(name) for name in data if f"{name}_prior_error" in data):
        error, common = data[f"{name}_error"], data[f"{name}_prior_error"]
        mean[name], mean[f"{name}_prior_error"] = (
            v.mean("member", skipna=False) for v in (data[name], common)
        )
        if (plain := f"{name}_of_cube") in data:
            mean[plain] = data[plain].mean("member", skipna=False)
        own = (error**2 - common**2).clip(0).mean("member") / count
        mean[f"{name}_error"] = (own + mean[f"{name}_prior_error"] ** 2) ** 0.5
    if not mean.data_vars:
        remedy = (
            "Derive reynolds_stress or mean_kinetic_helicity with draws. For "
            "others, derive from the mean cube."
        )
        raise InputError(source, "it holds no stress or mean helicity with error bars", remedy)
    return mean.assign({"reliable": data["reliable"].mean("member") >= 0.5} if "reliable" in data else {})
