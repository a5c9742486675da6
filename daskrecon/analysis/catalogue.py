"""Catalogues of cells: the user's, read into a table of cells, and ours, written beside an average."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.analysis.detection import BIASED
from daskrecon.analysis.patches import Patch, member_values, origins, rows_by, tile_angle
from daskrecon.campaign.members import FileMember, MapsInput, Members
from daskrecon.errors import InputError, notify
from daskrecon.io.datasets import engine_for, opened
from daskrecon.io.files import expand
from daskrecon.io.table_text import Column
from daskrecon.io.tables import read_table
from daskrecon.numerics.cells.peaks import close_pairs
from daskrecon.schema import axes, sphere
from daskrecon.schema.units import DEGREE, parse_date

_NAMES = {
    "x": ("cell_x", "x", "longitude", "lon"),
    "y": ("cell_y", "y", "latitude", "lat"),
    "member": ("cell_source", "member", "source", "file"),
    "time": ("time", "date", "t_rec"),
}
_SHARED_NOISE = 5.0  # Mm; nearer than the width of a typical kernel, two cut-outs hold the same noise


def read_catalogue(catalogue: MapsInput, members: Members, column: str | None) -> xr.Dataset:
    """The table of the listed cells that lie in `members`, with the catalogue's `column` as ``key``.

    Several files are one for each member, in their order, unless they name their cells' members or times.
    """
    wanted = {**_NAMES, **({"key": (f"cell_{column}".lower(), column.lower())} if column else {})}
    if not axes.find(members.header.coords, "time"):
        del wanted["time"]
    listed: Any = catalogue if isinstance(catalogue, list | tuple) else [catalogue]
    given = expand(listed) if all(isinstance(one, str | os.PathLike) for one in listed) else [catalogue]
    parts = []
    for position, one in enumerate(given):
        default = range(len(members)) if len(given) == 1 else [position] if len(given) == len(members) else []
        with _opened(one, wanted, column) as data:
            parts.append(_cells(data, wanted, members, default))
    source = axes.source_of(data, "catalogue") if len(given) == 1 else "`catalogue`"
    if len({"key" in part for part in parts}) > 1:
        raise InputError(source, f"only some of its files have the column {column}", "Add it to the others.")
    cells = _on_the_grid(xr.concat(parts, "cell"), members, source)
    _check_apart(cells, members, source)
    return cells.sortby("source")


@contextmanager
def _opened(catalogue: Any, wanted: dict[str, tuple[str, ...]], column: str | None) -> Iterator[xr.Dataset]:
    if not isinstance(catalogue, str) or engine_for(catalogue):
        with opened(catalogue) as data:
            yield axes.as_dataset(data, "x", "catalogue")
        return
    columns = [Column(n, _NAMES[n], n in "xy", text=n == "member") for n in ("x", "y", "member")]
    if column and not any(column.lower() in known.aliases for known in columns):
        columns.append(Column(column.lower(), wanted["key"], required=False, gaps=True, words=True))
    if "time" in wanted and columns[-1].name != "time":
        columns.append(Column("time", wanted["time"], required=False, text=True))
    table = read_table(catalogue, columns, bare=[("x", "y")])
    # Under its own name, a longitude is known to be a place on the Sun, and in degrees if it has no unit.
    yield table.rename({d: table[d].attrs["heading"] for d in "xy" if table[d].attrs["heading"] != d})


def _cells(
    data: xr.Dataset, wanted: dict[str, tuple[str, ...]], members: Members, default: Sequence[int]
) -> xr.Dataset:
    """With centres in the x and y of their members, which are the `default` ones unless they are named."""
    source = axes.source_of(data, "catalogue")
    names = {role: name for role, aliases in wanted.items() if (name := axes.find(data.variables, *aliases))}
    if "x" not in names or "y" not in names or data[names["x"]].dims != data[names["y"]].dims:
        raise InputError(
            source, "it is not a list of cells", "Give x and y on one dimension, such as 'cell'."
        )
    position = np.stack([sphere.distances(data, names[d], source) for d in "yx"], axis=1)
    cells = xr.Dataset({"centre": (("cell", "axis"), position)})
    for role in ("member", "time", "key"):
        if role in names and data[names[role]].dims in ((), data[names["x"]].dims):
            variable = data[names[role]]
            units = {"units": variable.attrs["units"]} if "units" in variable.attrs else {}
            cells[role] = ("cell", np.broadcast_to(variable.values, len(position)), units)

    if role := next((role for role in ("member", "time") if role in cells), ""):
        owners = (_by_label if role == "member" else _by_time)(cells[role].values, members, source)
        if lost := [label for label, found in zip(cells[role].values, owners, strict=True) if not found]:
            notify(
                f"{source}: {len(lost)} cells are left out: the maps lack their {role}s ('{_text(lost[0])}')."
            )
    elif not default:
        fault = f"it is one of several catalogues, which are not one for each of the {len(members)} members"
        raise InputError(source, fault, "Name each cell's member in a column 'member'.")
    else:
        owners = [default] * len(position)
        if len(members) > 1:
            whose = "every member" if len(default) > 1 else members.names[default[0]]
            notify(f"{source}: there is no column 'member', so the cells are cut from {whose}.")
    cells = cells.drop_vars(["member", "time"], errors="ignore")
    cells = cells.isel(cell=np.repeat(np.arange(len(position)), [len(found) for found in owners]))
    cells["source"] = ("cell", np.array([member for found in owners for member in found], np.intp))
    for index, rows in rows_by(cells, "source"):
        cells["centre"].values[rows] = _placed(cells["centre"].values[rows], data[names["x"]], members, index)
    if "noise_share" in data.coords and data["noise_share"].max() > BIASED:
        notify(
            f"{source}: its cells were found in noisy maps. If those are the maps averaged here, the "
            "average has the same selection bias."
        )
    return cells


def _placed(listed: NDArray[Any], x: xr.DataArray, members: Members, index: int) -> NDArray[Any]:
    """The (y, x) in Mm of a member's own axes, from those `listed`, whose column for `x` tells their kind."""
    if not sphere.is_angle(x.name, x.attrs):
        return listed
    header, grid = members.header, Patch.of(members.header)
    start, extent = origins(header)[index], np.multiply(grid.pixel, np.subtract(grid.shape, 1))

    def wrapped(position: NDArray[Any]) -> NDArray[Any]:
        turns = np.floor((position[..., 1:] - start[1] + grid.pixel[1]) / sphere.CIRCLE)
        return np.asarray(position - turns * [0, sphere.CIRCLE])

    angles = [tile_angle(header, name) for name in ("latitude", "longitude")]
    centre = np.array([np.nan if angle is None else angle[index] for angle in angles])
    if str(x.name).lower() not in sphere.LONGITUDES or np.isnan(centre).any():
        return wrapped(listed)
    projection = header["latitude"].attrs.get("projection") if "latitude" in header.coords else None
    if (np.abs(start + extent / 2) <= grid.pixel).all():
        return sphere.projected(listed / DEGREE, centre, projection or "ARC", members.names[index])
    within = (np.abs(wrapped(centre * DEGREE) - start - extent / 2) <= extent / 2 + grid.pixel).all()
    if not centre.any() or (within and not projection):
        return wrapped(listed)  # The axes are longitude and latitude themselves.
    raise InputError(
        members.names[index],
        "its longitude and latitude should be those of its middle, but x = y = 0 lies elsewhere",
        "List the cells by x and y as the maps have them, or count x and y from the tile's centre.",
    )


def _text(label: Any) -> str:
    """One spelling for a label, whether it comes as text, bytes, a number or a time."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return axes.label_text(label)


def _spellings(text: str, kind: str) -> list[str]:
    """`text`, and how a member of this dtype kind that it may name is spelled."""
    try:
        if kind == "M":
            return [text, _text(np.datetime64(text.removesuffix("Z"), "ns"))]
        return [text, f"{float(text):.15g}"] if kind in "iuf" else [text]
    except ValueError:
        return [text]


def _by_time(labels: NDArray[Any], members: Members, source: str) -> list[Sequence[int]]:
    """The members of each time. A date without an hour names all of that day."""
    own = member_values(members.header, str(axes.find(members.header.coords, "time")))
    dates = np.array([parse_date(_text(time)) for time in own] if own.dtype.kind != "M" else own, "M8[ns]")

    def named(text: str) -> NDArray[np.bool_]:
        if (date := parse_date(text)) is not None:
            unit = ("D", "m", "s")[min(text.count(":"), 2)]
            return np.asarray(dates.astype(f"M8[{unit}]") == date.astype(f"M8[{unit}]"))
        asked = set(_spellings(text, own.dtype.kind))
        return np.array([bool(asked & set(_spellings(_text(time), own.dtype.kind))) for time in own])

    found = {text: np.flatnonzero(named(text)).tolist() for text in set(map(_text, labels))}
    if not any(found.values()):
        fault = f"no time in it, such as '{_text(labels[0])}', is one of the maps, such as '{_text(own[0])}'"
        raise InputError(source, fault, "Give the maps' own times, or name each cell's member.")
    return [found[_text(label)] for label in labels]


def _by_label(labels: NDArray[Any], members: Members, source: str) -> list[Sequence[int]]:
    """The members that each label names, by their own label, their file, or else their date."""
    own = members.header["member"].values
    index: dict[str, int] = {}
    for position, member in enumerate(members.sources):
        if isinstance(member, FileMember) and member.index is None:
            for name in {members.names[position], member.path, Path(member.path).name}:
                index[name] = -1 if name in index else position
    for position, label in enumerate(own):
        index.update(dict.fromkeys(_spellings(_text(label), own.dtype.kind), position))
    texts, inverse = np.unique([_text(label) for label in labels], return_inverse=True)
    found = np.array(
        [next((index[s] for s in _spellings(t, own.dtype.kind) if s in index), -1) for t in texts]
    )
    if (found < 0).all() and len(texts) == len(members) == 1:
        notify(f"{source}: its cells are those of '{texts[0]}', and are cut from {members.names[0]}.")
        return [[0]] * len(labels)
    if (found < 0).all() and axes.find(members.header.coords, "time") and parse_date(texts[0]) is not None:
        return _by_time(labels, members, source)
    if (found < 0).all():
        raise InputError(
            source,
            f"its members, such as '{texts[0]}', are not those of the maps, such as '{_text(own[0])}'",
            "Name each cell's member by its label, its file if that holds one, or a date like 2024-03-01.",
        )
    return [[member] if member >= 0 else [] for member in found[inverse]]


def _on_the_grid(cells: xr.Dataset, members: Members, source: str) -> xr.Dataset:
    """`cells` with their centres as pixel indices, less those outside the maps."""
    header, grid = members.header, Patch.of(members.header)
    centre = (cells["centre"].values - origins(header)[cells["source"].values]) / grid.pixel
    # A periodic box may be listed up to its far side, which is a pixel beyond the last one.
    inside = ((centre >= -0.5) & (centre <= np.add(grid.shape, 0 if grid.periodic else -0.5))).all(axis=1)
    extent = " and ".join(f"{d} from {header[d].values[0]:g} to {header[d].values[-1]:g} Mm" for d in "xy")
    if not inside.any():
        raise InputError(
            source,
            f"no cell lies in the maps, which have {extent}",
            "Give x and y as the maps do, with units.",
        )
    if not inside.all():
        notify(f"{source}: {np.count_nonzero(~inside)} cells are left out: they lie outside the maps.")
    return cells.assign(centre=(("cell", "axis"), centre)).isel(cell=inside)


def _check_apart(cells: xr.Dataset, members: Members, source: str) -> None:
    """`sigma` falls as the root of the count only if no cell is counted twice."""
    grid, centres, start = Patch.of(members.header), cells["centre"].values, origins(members.header)
    near = 0
    for index, rows in rows_by(cells, "source"):
        if twice := close_pairs(centres[rows], grid.shape, grid.pixel, min(grid.pixel) / 2, grid.periodic):
            y, x = start[index] + centres[rows[twice[0][0]]] * grid.pixel
            raise InputError(
                source,
                f"the cell at x = {x:g}, y = {y:g} Mm is listed twice for {members.names[index]}",
                "List each cell once, and name its member in a column 'member'.",
            )
        near += len(close_pairs(centres[rows], grid.shape, grid.pixel, _SHARED_NOISE, grid.periodic))
    if near:
        notify(
            f"{source}: {near} pairs of cells are under {_SHARED_NOISE:g} Mm apart and share their noise, "
            "so sigma and velocity_error understate."
        )


def catalogue_variables(cells: xr.Dataset, members: Members, labels: NDArray[Any]) -> dict[str, Any]:
    """The variables that list `cells` in an average; `labels` are those of their groups."""
    source = cells["source"].values
    y, x = (origins(members.header)[source] + cells["centre"].values * Patch.of(members.header).pixel).T
    sources = np.array([_text(label) for label in members.header["member"].values])
    variables = {
        "cell_x": ("cell", x, {"units": "Mm", "long_name": "x of the cell in its maps"}),
        "cell_y": ("cell", y, {"units": "Mm", "long_name": "y of the cell in its maps"}),
        "cell_source": ("cell", sources[source], {"long_name": "member of the maps that holds the cell"}),
        "cell_number": (
            "cell",
            cells["identity"].values.astype(np.int32),
            {"units": "1", "long_name": "number of the cell, which both halves of a cube may show"},
        ),
        "cell_member": ("cell", labels, {"long_name": "member of the average that holds the cell"}),
    }
    for name, meaning in [
        ("strength", "band-passed divergence at the centre; for inflows, convergence"),
        ("radius", "radius of the fastest mean radial flow"),
    ]:
        if name in cells:
            variables[f"cell_{name}"] = (
                "cell",
                cells[name].values,
                {**cells[name].attrs, "long_name": meaning},
            )
    return variables
