"""Pick the small piece of a dataset that one picture shows, and read only that."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError
from daskrecon.io.datasets import PathLike, open_dataset
from daskrecon.schema import axes
from daskrecon.schema.maps import standard_maps

Data = xr.Dataset | xr.DataArray | PathLike

_FLAGS = ("reliable", "recovered", "gap", "near_edge", "failure")
_MADE_FROM = {
    "radial_flow": "xy",
    "tangential_flow": "xy",
    "horizontal_divergence": "xy",
    "vertical_flow": "z",
}
_CROSSING = 1.5  # Mm; a thicker unreliable layer is more than the place where a flow reverses
_COMPONENT_AXES = ("component", "other_component", "flow_component")


@contextmanager
def dataset(data: Data, variable: str = "velocity") -> Iterator[xr.Dataset]:
    """`data` as a dataset whose arrays are still unread."""
    if isinstance(data, str | os.PathLike):
        with open_dataset(data) as file:
            yield file
    else:
        yield axes.as_dataset(data, variable, "data")


def with_depth(data: xr.Dataset, variable: str) -> xr.Dataset:
    """Cubes as they are; maps in the standard layout, with their target depths under the name depth."""
    is_cube = variable != "velocity" or (
        variable in data and {"depth", "component", "x", "y"} <= set(data[variable].coords)
    )
    if is_cube or data.attrs.get("daskrecon_kind", "maps") != "maps":
        return data
    maps = standard_maps(data.chunk({"member": 1} if "member" in data.dims else {}), need_sigma=False)
    return maps.rename(target_depth="depth").assign_attrs(depth_name="target depth")


def without_error_cube(data: xr.Dataset) -> xr.Dataset:
    """The `error` of a cell varies from pixel to pixel, so its RMS inside the cell takes its place."""
    data = data.drop_vars("error") if "error" in data and "x" in data["error"].coords else data
    return data.rename(rms_error="error") if "rms_error" in data else data


def fwhm_at_depth(result: xr.Dataset) -> xr.DataArray:
    """`kernel_fwhm`; or NaN if it is that of a peak elsewhere, such as a spike at the surface."""
    fwhm = result["kernel_fwhm"]
    return fwhm.where(abs(result["kernel_peak_depth"] - result["depth"]) <= fwhm / 2)


def inferred(result: xr.Dataset) -> xr.DataArray:
    """The reliable depths whose kernel peaks elsewhere, so that their flow is inferred from other depths."""
    reliable = result["reliable"].astype(bool)
    known = {"kernel_fwhm", "kernel_peak_depth"} <= set(result)
    return reliable & (known and fwhm_at_depth(result).isnull())


def of_model(data: xr.Dataset, model: object) -> xr.Dataset:
    """`data`, in which this model takes the place of the velocity unless it is None."""
    if model is None:
        return data
    if "model_velocity" not in data:
        raise InputError(axes.source_of(data, "data"), "it holds no models", "Reconstruct with a model.")
    chosen = data.isel(model=nearest(data, "model", model)) if "model" in data.dims else data
    return chosen.assign(velocity=chosen["model_velocity"].assign_attrs(long_name=f"model {model}"))


def labels(values: Any) -> list[str]:
    """Values of any type, as a reader would write them."""
    values = np.atleast_1d(values)
    if values.dtype.kind == "M":
        return [str(text) for text in np.datetime_as_string(values, unit="s")]
    if values.dtype.kind == "f":
        return [f"{value:.9g}" for value in values.astype(str).astype(float) + 0.0]
    return [axes.label_text(v) for v in values.tolist()]


def member_index(data: xr.Dataset, member: object) -> int:
    """The place of the member with this label. An integer that is no label counts from 0."""
    names = labels(data["member"].values)
    if member is None and len(names) == 1:
        return 0
    if member is not None and (wanted := labels(member)[0]) in names:
        return names.index(wanted)
    if isinstance(member, int | np.integer) and 0 <= member < len(names):
        return int(member)
    raise InputError(
        axes.source_of(data, "data"),
        f"it has {len(names)} members" if member is None else f"it has no member {member!r}",
        f"Choose one, such as {', '.join(map(repr, names[:3]))}.",
    )


def nearest(data: xr.Dataset, dim: str, value: Any) -> int:
    """The nearest point. One beyond the ends is refused: the picture would show another place."""
    points = np.atleast_1d(data[dim].values)
    if points.dtype.kind in "OSU":
        if value in labels(points):
            return labels(points).index(value)
        choices = f"one of {', '.join(labels(points))}"
    else:
        reach = np.abs(np.diff(np.sort(points))).max() / 2 if points.size > 1 else axes.DEPTH_TOLERANCE
        if isinstance(value, int | float | np.number) and np.abs(points - value).min() <= reach * 1.001:
            return int(np.abs(points - value).argmin())
        choices = f"a number from {points.min():g} to {points.max():g}"
    raise InputError(axes.source_of(data, "data"), f"it has no {dim} {value!r}", f"Give {choices}.")


@dataclass(frozen=True)
class Piece:
    """Some variables of one member at one place, in memory, with every component still there."""

    data: xr.Dataset
    source: str
    place: list[str]  # such as "depth = 2 Mm"

    @property
    def known(self) -> list[str]:
        """The components that were measured. A result holds zeros for the others."""
        present = labels(self.data["component"].values) if "component" in self.data.coords else []
        if "recovered" not in self.data:
            return present
        return [c for c, found in zip(present, self.data["recovered"].values, strict=True) if found]

    def field(self, name: str, dims: tuple[str, ...], **components: str | None) -> xr.DataArray:
        """The variable along `dims`; NaN if it rests on a component that was not recovered."""
        field = self.data[name]
        for dim, label in components.items():
            if dim in field.dims and (label is not None or field.sizes[dim] == 1):
                field = field.isel({dim: 0 if label is None else nearest(self.data, dim, label)})
        if missing := [d for d in dims if d not in field.dims]:
            raise InputError(
                self.source, f"{name} has no axis {missing[0]}", "Choose another variable or plot."
            )
        if extra := [str(d) for d in field.dims if d not in dims]:
            raise InputError(
                self.source, f"{name} also runs along {', '.join(extra)}", "Choose a value of each."
            )
        field = field.transpose(*dims).astype(float).assign_attrs(self.data[name].attrs)
        lost = "recovered" in self.data and set(self.made_from(field)) - set(self.known)
        return field.copy(data=np.full(field.shape, np.nan)) if lost else field

    def made_from(self, field: xr.DataArray) -> str:
        """The components of the flow that enter `field`."""
        name = str(field.name).removesuffix("_error")
        own = "".join(str(field[d].values) for d in _COMPONENT_AXES[:2] if d in field.coords)
        return "xyz".replace(own, "") if name == "vorticity" else own or _MADE_FROM.get(name, "xyz")

    def unreliable(self, components: str) -> NDArray[np.bool_]:
        """At each depth, whether any of these components is flagged."""
        if "reliable" not in self.data:
            return np.zeros(self.data["depth"].shape, bool)
        flags = self.data["reliable"].astype(bool)
        return (
            ~flags.isel(component=np.isin(labels(flags["component"].values), list(components)))
            .all("component")
            .values
        )

    def hatched(self, field: xr.DataArray) -> NDArray[np.bool_]:
        """The depths to hatch in a picture of this field, whose first axis is depth."""
        flags = self.unreliable(self.made_from(field))
        if field.name == "tangential_flow" and "radial_flow" in self.data:
            field = self.data["radial_flow"].transpose("depth", ...)  # The two share their flags.
        return without_reversals(flags, field.values, self.data)


def without_reversals(
    unreliable: NDArray[np.bool_], flow: NDArray[Any], result: xr.Dataset
) -> NDArray[np.bool_]:
    """The `unreliable` depths, less thin layers across which the `flow` (depth, ...) only changes sign.

    With a prior, a depth is flagged if the flow is below its error, as every flow is where it reverses.
    """
    flags, depth = unreliable.copy(), result["depth"].values
    for start, stop in runs(flags) if result.attrs.get("method") == "optimal" else ():
        thin = start > 0 and stop < depth.size and depth[stop] - depth[start - 1] <= _CROSSING
        flags[start:stop] = not (thin and np.nansum(flow[start - 1] * flow[stop]) < 0)
    return flags


def runs(flags: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The start and the stop of each run of true flags."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def pick(
    data: xr.Dataset, name: str, *, also: tuple[str, ...] = (), member: object, at: Mapping[str, Any]
) -> Piece:
    """Read `name`, those of `also` that exist, and the flags, at the points nearest to `at`."""
    source = axes.source_of(data, "data")
    if name not in data.data_vars:
        raise InputError(source, f"it has no variable {name!r}", f"It holds {', '.join(map(str, data))}.")
    if unknown := [d for d in at if d not in data[name].coords and d not in data[name].dims]:
        raise InputError(source, f"{name} has no axis {unknown[0]}", f"Its axes are {data[name].dims}.")
    indices = {d: nearest(data, d, value) for d, value in at.items()}
    if "member" in data.dims:
        indices["member"] = member_index(data, member)
    piece = data[[n for n in dict.fromkeys((name, *also, *_FLAGS)) if n in data.data_vars]]
    piece = piece.isel({d: i for d, i in indices.items() if d in piece.dims}).compute()
    piece.encoding["source"] = source
    if "failure" in piece and (failure := labels(piece["failure"].values)[0]):
        raise InputError(source, f"this member failed ({failure})", "Choose another.")
    piece = piece.expand_dims([d for d in _COMPONENT_AXES if d in piece.coords and d not in piece.dims])
    piece = piece.sortby([d for d in ("depth", "y", "x", "radius", "k") if d in piece.dims])
    place = labels(piece["member"].values) if "member" in piece.coords else []
    for dim in at:
        title = data.attrs.get("depth_name", dim) if dim == "depth" else dim.replace("_", " ")
        value = piece[dim].values
        text = f"{value + 0.0:.4g}" if value.dtype.kind == "f" else labels(value)[0]
        place.append(f"{title} = {text} {piece[dim].attrs.get('units', '')}".strip())
    return Piece(piece, source, place)
