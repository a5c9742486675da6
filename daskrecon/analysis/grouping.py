"""Sort cells into the members of an average."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.analysis.patches import Patch, member_coordinates, member_values, origins
from daskrecon.campaign.members import FileMember, Members
from daskrecon.errors import InputError, notify
from daskrecon.schema import axes
from daskrecon.schema.units import SOLAR_RADIUS

Bins = int | Sequence[Any] | None

MEASURED = {"size": "radius", "strength": "strength"}
BUILT_IN = ("file", "member", "latitude", *MEASURED, "random")
_DEFAULT_BINS = 4


@dataclass
class Groups:
    """The member of each cell (-1 for none), the members' labels, and coordinates that describe them."""

    index: NDArray[np.intp]
    labels: NDArray[Any]
    coordinates: dict[str, Any] = field(default_factory=dict)


def check_grouping(members: Members, group_by: str | None, bins: Bins, in_catalogue: bool) -> None:
    """Refuse, before the maps are searched, a grouping that cannot be made."""
    header = members.header
    described = member_coordinates(header)
    if group_by not in (None, *BUILT_IN, *described) and not in_catalogue:
        raise InputError(
            members.names[0],
            f"there is no '{group_by}' to group by",
            f"Choose from {', '.join(dict.fromkeys([*BUILT_IN, *described]))}, or add it as a coordinate.",
        )
    if bins is None:
        return
    if group_by in (None, "file", "member"):
        raise InputError("`bins`", "there is no quantity to bin", "Add `group_by`, such as 'size' or 'time'.")
    if np.ndim(bins) == 0:
        _check_count(bins)
    elif group_by == "random":
        raise InputError("`bins`", "random subsets have no edges", "Give their number.")
    elif not in_catalogue:
        _edges(bins, timed=group_by in described and header[group_by].dtype.kind == "M")


def _check_count(bins: Any) -> None:
    if not isinstance(bins, int | np.integer) or bins < 1:
        raise InputError("`bins`", f"it is {bins!r}", "Give a positive whole number, or two or more edges.")


def _edges(bins: Any, timed: bool) -> NDArray[Any]:
    remedy = f"Give two or more rising {'times such as 2024-03-01' if timed else 'numbers'}."
    try:
        edges = np.array([str(edge) for edge in bins], "M8[ns]") if timed else np.array(bins, float)
    except (TypeError, ValueError) as error:
        raise InputError("`bins`", f"the edges {list(bins)} cannot be read", remedy) from error
    if edges.ndim != 1 or edges.size < 2 or not (edges[1:] > edges[:-1]).all():
        raise InputError("`bins`", f"the edges are {list(bins)}", remedy)
    return edges


def group_cells(cells: xr.Dataset, members: Members, group_by: str | None, bins: Bins) -> Groups:
    """Groups that each hold at least one cell."""
    source, header = cells["source"].values, members.header
    if group_by is None:
        groups = Groups(np.zeros(source.size, dtype=np.intp), np.array(["all"]))
    elif group_by == "member":
        groups = Groups(source, header["member"].values)
    elif group_by == "file":
        labels, of_member = _files(members)
        groups = Groups(of_member[source], labels)
    elif group_by == "random":
        count = min(bins if isinstance(bins, int | np.integer) else _DEFAULT_BINS, source.size)
        order = np.random.default_rng(0).permutation(source.size)
        groups = Groups(order % count, np.array([f"subset {n + 1}" for n in range(count)]))
    else:
        groups = _by_value(cells, members, group_by, bins)

    filled = np.unique(groups.index[groups.index >= 0])
    if not filled.size:
        raise InputError("`bins`", f"the {group_by} of no cell lies in any bin", "Check the edges' unit.")
    if outside := np.count_nonzero(groups.index < 0):
        notify(f"{outside} cells are left out: their {group_by} is unknown, or in no bin.")
    if empty := np.delete(groups.labels, filled).tolist():
        notify(
            f"{len(empty)} of {groups.labels.size} members have no cell and are left out, first '{empty[0]}'."
        )
    index = np.where(groups.index < 0, -1, np.searchsorted(filled, groups.index))
    own = {name: (dim, values[filled], attrs) for name, (dim, values, attrs) in groups.coordinates.items()}
    return Groups(index, groups.labels[filled], {**_shared(header, source, index), **own})


def _files(members: Members) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """A label for each file, and the file of each member."""
    paths = [m.layout.source if isinstance(m, FileMember) else "all" for m in members.sources]
    distinct = {path: number for number, path in enumerate(dict.fromkeys(paths))}
    stems = [Path(path).stem for path in distinct]
    labels = stems if len(set(stems)) == len(stems) else list(distinct)
    return np.array(labels), np.array([distinct[path] for path in paths])


def _latitude(cells: xr.Dataset, header: xr.Dataset) -> NDArray[np.float64]:
    grid, source = Patch.of(header), cells["source"].values
    north = cells["centre"].values[:, 0] * grid.pixel[0]
    if name := axes.find(header.coords, "latitude", "lat"):
        middle = axes.small_values(xr.Variable("member", member_values(header, name)), name, "maps")
        if "rad" in str(header[name].attrs.get("units", "")).lower():
            middle = np.degrees(middle)
        return middle[source] + np.degrees((north - (grid.shape[0] - 1) * grid.pixel[0] / 2) / SOLAR_RADIUS)
    notify("The maps have no coordinate 'latitude'; assuming that y is the distance north of the equator.")
    return np.degrees((north + origins(header)[source, 0]) / SOLAR_RADIUS)


def _by_value(cells: xr.Dataset, members: Members, group_by: str, bins: Bins) -> Groups:
    name, attrs = group_by, dict[str, Any]()
    if "key" in cells:
        values, attrs = cells["key"].values, cells["key"].attrs
    elif group_by in MEASURED:
        name = MEASURED[group_by]
        values, attrs = cells[name].values, cells[name].attrs
    elif group_by == "latitude":
        values, attrs["units"] = _latitude(cells, members.header), "degrees_north"
    else:
        values = member_values(members.header, group_by)[cells["source"].values]
        attrs = members.header[group_by].attrs
    name = f"mean_{name}" if name in ("radius", "strength", "size", "x", "y", "depth") else name
    if bins is None and group_by in BUILT_IN:
        bins = _DEFAULT_BINS
    return binned(values, bins, name, attrs)


def binned(values: NDArray[Any], bins: Bins, name: str, attrs: dict[str, Any]) -> Groups:
    """A group for each bin, or else for each distinct value. The coordinate `name` is their mean."""
    timed, numeric = values.dtype.kind == "M", values.dtype.kind in "Mfiu"
    known = ~np.isnan(values) if numeric else np.ones(values.size, dtype=bool)
    index = np.full(values.size, -1, dtype=np.intp)
    if bins is None or not known.any():
        distinct, index[known] = np.unique(values[known], return_inverse=True)
        return Groups(index, distinct, {name: ("member", distinct, attrs)})
    if not numeric:
        raise InputError("`bins`", f"{name} holds text", "Leave out `bins`: each value becomes a member.")

    if isinstance(bins, int | np.integer):
        _check_count(bins)
        ordered = np.sort(values[known])
        count = min(bins, ordered.size)
        edges = np.append(np.unique(ordered[np.arange(count) * ordered.size // count]), ordered[-1])
    else:
        edges = _edges(bins, timed)
    known &= (values >= edges[0]) & (values <= edges[-1])
    index[known] = np.searchsorted(edges[:-1], values[known], side="right") - 1
    start = edges[0] if timed else 0.0
    total = np.bincount(index[known], (values[known] - start).astype(float), edges.size - 1)
    mean = total / np.maximum(np.bincount(index[known], minlength=edges.size - 1), 1)
    mean = start + mean.astype((edges - start).dtype) if timed else mean
    return Groups(index, _bin_labels(edges), {name: ("member", mean, attrs)})


def told_apart(values: NDArray[Any], least: int = 3) -> list[str]:
    """Numbers with the `least` digits, or with as many more as tell them apart."""
    spellings = ([f"{float(f'{v:.{digits}g}') + 0.0:.15g}" for v in values] for digits in range(least, 16))
    return next((t for t in spellings if len(set(t)) == np.unique(values).size), list(map(str, values)))


def _bin_labels(edges: NDArray[Any]) -> NDArray[np.str_]:
    """Such as ``6.5 to 7.2``."""
    texts = list(np.datetime_as_string(edges, unit="auto")) if edges.dtype.kind == "M" else told_apart(edges)
    return np.array([f"{low} to {high}" for low, high in pairwise(texts)])


def grouped_by(groups: Groups, group_by: str | None, lagged: bool) -> str:
    """What makes the members, with the unit of their labels, such as ``size (Mm) and lag (d)``."""

    def with_unit(name: str) -> str:
        own = MEASURED.get(name, name)
        found = groups.coordinates.get(f"mean_{own}") or groups.coordinates.get(own)
        units = str(found[2].get("units", "1")) if found else "1"
        return name if units == "1" else f"{name} ({units.replace('_', ' ')})"

    names = ["random draw" if group_by == "random" else group_by, lagged and "lag"]
    return " and ".join(with_unit(name) for name in names if name)


def _shared(header: xr.Dataset, source: NDArray[np.intp], index: NDArray[np.intp]) -> dict[str, Any]:
    """The coordinates of the maps' members that have one value within each group."""
    source, index = source[index >= 0], index[index >= 0]
    first = source[np.unique(index, return_index=True)[1]]
    shared = {}
    for name, coordinate in header.coords.items():
        if coordinate.dims in ((), ("member",)) and name not in ("member", "x_offset", "y_offset"):
            values = member_values(header, str(name))
            if (values[source] == values[first][index]).all():
                shared[str(name)] = ("member", values[first], coordinate.attrs)
    return shared
