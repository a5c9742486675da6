"""Catalogues of cells: the user's, read into a table of cells, and ours, written beside an average."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.analysis.detection import BIASED
from daskrecon.analysis.patches import Patch, by_source, origins
from daskrecon.campaign.members import FileMember, Members
from daskrecon.errors import InputError, notify
from daskrecon.io.datasets import PathLike, engine_for, opened
from daskrecon.io.table_headers import Column
from daskrecon.io.tables import read_table
from daskrecon.numerics.cells.peaks import close_pairs
from daskrecon.schema import axes, sphere

_NAMES = {
    "x": ("cell_x", "x", "longitude", "lon"),
    "y": ("cell_y", "y", "latitude", "lat"),
    "member": ("cell_source", "member", "source", "file"),
}
_SHARED_NOISE = 5.0  # Mm; nearer than the width of a typical kernel, two cut-outs hold the same noise


def read_catalogue(catalogue: xr.Dataset | PathLike, members: Members, column: str | None) -> xr.Dataset:
    """The table of the listed cells that lie in `members`, with the catalogue's `column` as ``key``."""
    wanted = {**_NAMES, **({"key": (f"cell_{column}".lower(), column.lower())} if column else {})}
    if isinstance(catalogue, str | os.PathLike) and engine_for(catalogue) is None:
        columns = [Column(n, names, n in "xy", text=n == "member") for n, names in _NAMES.items()]
        known = {name for names in _NAMES.values() for name in names}
        if column and column.lower() not in known:
            columns.append(Column(column.lower(), wanted["key"], required=False, gaps=True, words=True))
        table = read_table(catalogue, columns, bare=[("x", "y")])
        # Under its own name, a longitude without a unit is known to be in degrees.
        table = table.rename({d: table[d].attrs["heading"] for d in "xy" if table[d].attrs["heading"] != d})
        return _cells(table, wanted, members)
    with opened(catalogue) as data:
        if not isinstance(data, xr.Dataset):
            raise InputError(
                "`catalogue`", f"got a {type(data).__name__}", "Pass a Dataset or a file's path."
            )
        return _cells(axes.as_dataset(data, "x", "catalogue"), wanted, members)


def _cells(data: xr.Dataset, wanted: dict[str, tuple[str, ...]], members: Members) -> xr.Dataset:
    source = axes.source_of(data, "catalogue")
    names = {role: name for role, aliases in wanted.items() if (name := axes.find(data.variables, *aliases))}
    if "x" not in names or "y" not in names or data[names["x"]].dims != data[names["y"]].dims:
        raise InputError(
            source, "it is not a list of cells", "Give x and y on one dimension, such as 'cell'."
        )
    position = np.stack([sphere.distances(data, names[d], source) for d in "yx"], axis=1)
    cells = xr.Dataset({"centre": (("cell", "axis"), position)})
    for role in ("member", "key"):
        if role in names and data[names[role]].dims in ((), data[names["x"]].dims):
            variable = data[names[role]]
            units = {"units": variable.attrs["units"]} if "units" in variable.attrs else {}
            cells[role] = ("cell", np.broadcast_to(variable.values, len(position)), units)

    if "member" in cells:
        cells["source"] = ("cell", _sources(cells["member"].values, members, source))
        cells = cells.drop_vars("member").isel(cell=cells["source"].values >= 0)
    else:
        if len(members) > 1:
            notify(f"{source}: there is no column 'member', so the cells are cut from every member.")
        cells = cells.isel(cell=np.tile(np.arange(len(position)), len(members)))
        cells["source"] = ("cell", np.repeat(np.arange(len(members)), len(position)))
    if sphere.is_angle(names["x"], data[names["x"]].attrs):
        x, west = cells["centre"].values[:, 1], origins(members.header)[cells["source"].values, 1]
        x -= sphere.CIRCLE * np.floor((x - west + Patch.of(members.header).pixel[1]) / sphere.CIRCLE)
    cells = _on_the_grid(cells, members, source)
    _check_apart(cells, members, source)
    if "noise_share" in data.coords and data["noise_share"].max() > BIASED:
        notify(
            f"{source}: its cells were found in noisy maps. If those are the maps averaged here, the "
            "average has the same selection bias."
        )
    return cells.sortby("source")


def _text(label: Any) -> str:
    """One spelling for a label, whether it comes as text, bytes, a number or a time."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def _spellings(text: str, kind: str) -> list[str]:
    """`text`, and how a member of this dtype kind that it may name is spelled."""
    try:
        if kind == "M":
            return [text, _text(np.datetime64(text.removesuffix("Z"), "ns"))]
        return [text, f"{float(text):.15g}"] if kind in "iuf" else [text]
    except ValueError:
        return [text]


def _sources(labels: NDArray[Any], members: Members, source: str) -> NDArray[np.intp]:
    """The member that each label names, by its own label or its file; -1 for none."""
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
        return np.zeros(len(labels), dtype=np.intp)
    if (found < 0).all():
        raise InputError(
            source,
            f"its members, such as '{texts[0]}', are not those of the maps, such as '{_text(own[0])}'",
            "Name each cell's member by its label, or by its file if that holds one member.",
        )
    if unknown := np.count_nonzero(found[inverse] < 0):
        notify(
            f"{source}: {unknown} cells are left out: the maps lack their members ('{texts[found < 0][0]}')."
        )
    return found[inverse]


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
    for index, rows in by_source(cells):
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
