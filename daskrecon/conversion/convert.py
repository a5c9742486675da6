"""Maps, travel times and kernels from FITS, MATLAB, IDL, NumPy and incomplete NetCDF or Zarr files."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from daskrecon.conversion import hmi, layering, placing, travel_times
from daskrecon.conversion.assembly import build_kernels, build_maps, on_cells, place_grid
from daskrecon.conversion.contents import read_contents
from daskrecon.conversion.layer_tables import Numbers, numbers, read_depths
from daskrecon.conversion.layering import Piece
from daskrecon.conversion.placing import Geometry
from daskrecon.conversion.selection import kind_of, select
from daskrecon.errors import InputError, collect_notices, notify
from daskrecon.io.datasets import PathLike
from daskrecon.io.stored_arrays import Contents
from daskrecon.schema import axes as schema
from daskrecon.schema.stamp import check_stamp, stamp
from daskrecon.schema.standard import KINDS
from daskrecon.schema.units import LENGTH, unit_factor

Names = str | Sequence[str]

# The kinds of file that an option is for, where that is not all of them.
_ONLY_FOR = {
    **dict.fromkeys(("sigma", "fill_value", "periodic", "members"), ("maps", "times")),
    **dict.fromkeys(("target_depths", "layers"), ("maps", "kernels")),
    **dict.fromkeys(("depths", "components"), ("maps", "kernels", "sensitivity")),
    **dict.fromkeys(("prefix", "flip", "channel_axes"), ("times", "sensitivity")),
    **dict.fromkeys(("layer_edges", "per_cell"), ("kernels", "sensitivity")),
}


def convert(
    files: PathLike | Sequence[PathLike],
    *,
    kind: Literal["maps", "kernels", "times", "sensitivity"] | None = None,
    variable: Names | None = None,
    axes: Names | None = None,
    components: Names | None = None,
    target_depths: Numbers | None = None,
    depths: Numbers | None = None,
    layers: ArrayLike | None = None,
    pixel: ArrayLike | None = None,
    origin: ArrayLike | None = None,
    units: str | None = None,
    length_units: str | None = None,
    fill_value: float | None = None,
    sigma: Numbers | None = None,
    periodic: bool | None = None,
    members: bool = False,
    prefix: str | None = None,
    flip: Names | None = None,
    channel_axes: Sequence[str] | None = None,
    layer_edges: Numbers | None = None,
    per_cell: bool = False,
    keep_going: bool = False,
) -> xr.Dataset:
    """Read maps, travel times or kernels from other formats into the standard layout, in memory.

    The options supply what the files do not hold, and override what they do. What is ambiguous is
    refused; what is assumed is raised as a `DataWarning` and kept in the attribute ``warnings``. The
    attribute ``sources`` says which array went where. Numbers may be text with a unit: ``"0.12 deg"``.

    Parameters
    ----------
    files
        FITS, MATLAB, IDL save, ``.npy``, ``.npz``, NetCDF or Zarr; one for all, or one for each
        component, target depth or channel. ``vx``, ``vy`` or ``vz`` in a name gives the component.
    kind
        ``maps`` and their averaging ``kernels``, or travel ``times`` and their ``sensitivity`` kernels.
        By default maps, unless an array is called ``kernel`` or ``travel_time``.
    variable
        The arrays to take from each file, where it holds several.
    axes
        The name of each axis, in the order of the shape that ``daskrecon convert FILE`` lists.
    components
        The labels along the component axis, or of the arrays. ``-z`` is a velocity positive downward.
    target_depths, depths
        The depths of the maps, and those of the kernels' own grid, in the files' order: Mm, positive
        downward, or a table. Maps have only target depths, and take them under either name.
    layers
        The target depths to keep, counted from 1.
    pixel
        The pixel size in Mm, or one for x and one for y; negative if the axis runs backward.
    origin
        The pixel at x = y = 0, counted from 1, or one for x and one for y. 1 is FFT order for kernels.
    units, length_units
        The unit of the values, and that of lengths which have none.
    fill_value
        The number that marks a gap in the maps, besides NaN.
    sigma
        RMS noise in m s-1: one number, one for each kept target depth, or a table. For travel times it
        is in s: one number, or a table of ``channel`` and ``sigma``.
    periodic
        Whether the maps are a periodic box.
    members
        Whether several arrays of a component are different times or places, and not target depths.
        Travel times have a folder for each member.
    prefix
        What to drop from the start of each file's name, whose rest labels its channel. Usual words such
        as ``tt_`` and ``kernel_`` are always dropped.
    flip
        The channels whose sign is to be turned: labels, or patterns such as ``*_oi_*``.
    channel_axes
        Axes that together make the channels, such as ``["annulus=a01,a02", "geometry=we,ns,oi"]``. The labels
        after ``=`` may be left to a file that has them. A channel's label joins its parts in this order.
    layer_edges
        In place of `depths`, for kernels on layers: the depths of the layers' edges, one more than
        there are layers.
    per_cell
        Whether each value of the kernels is already multiplied by the volume of its cell.
    keep_going
        For HMI's travel times: leave an empty or badly covered tile NaN, with the reason in ``failure``.

    Notes
    -----
    Tiles of ``hmi.tdVtimes_synopHC`` are known by their header, and need no options. They become travel times
    that say how they were measured, with a member for each file; see ``docs/hmi.md``.
    """
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("files", "they are not one or more paths", "Name the files to convert.")
    general = (
        variable,
        axes,
        components,
        target_depths,
        depths,
        layers,
        pixel,
        origin,
        length_units,
        fill_value,
        sigma,
        periodic,
    )
    if hmi.is_travel_times(paths) and kind in (None, "times") and axes is None:
        if (
            any(option is not None for option in (*general, prefix, flip, channel_axes, layer_edges))
            or per_cell
        ):
            raise InputError(
                paths[0], "HMI's travel times describe themselves", "Leave out every option but `units`."
            )
        with _grouped_notices() as notices:
            data = hmi.travel_times([os.fspath(path) for path in paths], units, keep_going)
        return data.assign_attrs(warnings=json.dumps(notices))
    if keep_going:
        raise InputError("`keep_going`", "it is for tiles of HMI's travel times", "Leave it out.")
    with _grouped_notices() as notices:
        contents = [read_contents(path) for path in paths]
        chosen = kind or kind_of(contents)
        _check_options(
            chosen,
            contents,
            sigma=sigma,
            fill_value=fill_value,
            periodic=periodic,
            members=members or None,
            target_depths=target_depths,
            layers=layers,
            depths=depths,
            components=components,
            prefix=prefix,
            flip=flip,
            channel_axes=channel_axes,
            layer_edges=layer_edges,
            per_cell=per_cell or None,
        )
        if channel_axes:
            axes = travel_times.flatten(
                contents, _names(axes), [channel_axes] if isinstance(channel_axes, str) else channel_axes
            )
        edges = None if layer_edges is None else _edges(layer_edges, depths, length_units)
        if chosen == "maps" and depths is not None:
            if target_depths is not None:
                raise InputError(
                    "`depths`", "maps have only target depths", "Leave it out, or pass `kind='kernels'`."
                )
            target_depths, depths = depths, None
        geometry = Geometry(
            chosen, _names(axes), pixel_size(pixel, length_units), _pair(origin, "`origin`"), length_units
        )
        labels, reversed_labels = _components(components)
        parts = select(contents, chosen, _names(variable) or [])
        pieces = [Piece(part, placing.name_axes(part, geometry), fill_value) for part in parts]
        if geometry.of_channels:
            travel_times.place_channels(pieces, geometry, prefix, labels)
            keys = list(dict.fromkeys(piece.part.key for piece in pieces))
        else:
            layering.place_components(pieces, labels, geometry)
            keys = layering.stacked_keys(pieces)
        if members:
            layering.place_members(pieces, keys)
        given = None if target_depths is None else read_depths(target_depths, "`target_depths`", length_units)
        if not geometry.of_channels:
            pieces = layering.place_depths(pieces, keys, given, _layers(layers), geometry)
        grid = None if depths is None else read_depths(depths, "`depths`", length_units)
        grid = grid if edges is None else (edges[1:] + edges[:-1]) / 2
        for piece in pieces:
            place_grid(piece, geometry, grid, units)
            if "z" in reversed_labels:
                piece.factor = abs(piece.factor)  # the option and the file's attribute say the same thing
        if geometry.of_kernels:
            data = on_cells(build_kernels(pieces, chosen), edges, per_cell)
        else:
            data = build_maps(pieces, chosen, sigma, periodic, units, own_depths=given is None)
        values = data[KINDS[chosen].variable]
        for dim in {"component", "flow_component"} & set(data.dims):
            _turn(values, dim, np.isin(data[dim], reversed_labels))
        if patterns := _names(flip):
            _turn(values, "channel", flipped := travel_times.matching(data["channel"].values, patterns))
            data.attrs["flipped_channels"] = json.dumps(data["channel"].values[flipped].tolist())
            if chosen == "times" and not flipped.all():
                notify("The noise of these times must have the same channels flipped; or flip the kernels.")
    assumed = any(str(file.attrs.get("assumed_kernels")) == "1" for file in contents)
    return data.assign_attrs(
        stamp(_stamped(chosen)) | ({"assumed_kernels": 1} if assumed else {}),
        sources=json.dumps([_provenance(piece) for piece in pieces]),
        warnings=json.dumps(notices),
    )


def _edges(given: Numbers, depths: Numbers | None, length_units: str | None) -> NDArray[np.float64]:
    edges = read_depths(given, "`layer_edges`", length_units)
    if depths is not None or edges.size < 3 or abs(np.sign(np.diff(edges)).sum()) < edges.size - 1:
        remedy = "Give three or more in order, and no `depths`."
        raise InputError("`layer_edges`", "they do not bound layers, or come with `depths`", remedy)
    return edges


def _turn(values: xr.DataArray, dim: str, which: NDArray[np.bool_]) -> None:
    """Change signs in place: indexing with all of `which` at once would copy."""
    for index in np.flatnonzero(which):
        np.moveaxis(values.values, values.get_axis_num(dim), 0)[index] *= -1


def _stamped(kind: str) -> str:
    return "kernels" if KINDS[kind].variable == "kernel" else "maps"


@contextmanager
def _grouped_notices() -> Iterator[list[str]]:
    """Hold the warnings back, and give each once, however many files it is about."""
    grouped: list[str] = []
    with collect_notices(muted=True) as notices:
        yield grouped
    sources: dict[str, list[str]] = {}
    for source, _, text in (notice.partition(": ") for notice in notices):
        sources.setdefault(text or source, []).append(source if text else "")
    for text, (first, *others) in sources.items():
        grouped.append(f"{first}{f' and {len(others)} more' if others else ''}: {text}" if first else text)
        notify(grouped[-1])


def _check_options(kind: str, contents: list[Contents], **options: object) -> None:
    if kind not in placing.ALIASES:
        raise InputError("`kind`", f"it is {kind!r}", "Choose maps, kernels, times or sensitivity.")
    for file in contents:
        check_stamp(xr.Dataset(attrs=file.attrs), _stamped(kind), file.source)
    for name, value in options.items():
        if value is not None and kind not in _ONLY_FOR[name]:
            raise InputError(
                f"`{name}`",
                f"it is for {' or '.join(_ONLY_FOR[name])}, and these are {kind}",
                "Leave it out, or pass `kind`.",
            )


def _names(given: Names | None) -> list[str] | None:
    return (
        [name.strip() for name in (given.split(",") if isinstance(given, str) else given)] if given else None
    )


def _components(given: Names | None) -> tuple[list[str] | None, list[str]]:
    """The labels, and those among them whose sign is to be turned."""
    names = _names(given) or []
    labels = [schema.component_of(name.lstrip("+-")) or "" for name in names]
    if not all(labels):
        raise InputError("`components`", f"it is {', '.join(names)}", "Use x, y and z, and -z for downward.")
    return labels or None, [label for label, name in zip(labels, names, strict=True) if name.startswith("-")]


def _pair(given: Any, option: str) -> tuple[float, float] | None:
    if given is None:
        return None
    values = numbers(given, option).values
    if values.size > 2 or not values.all():
        raise InputError(
            option, f"it is {schema.listed(values)}", "Give one number, or one for x and one for y; not 0."
        )
    return float(values[0]), float(values[-1])


def pixel_size(given: Any, length_units: str | None) -> tuple[float, float] | None:
    if (pair := _pair(given, "`pixel`")) is None:
        return None
    units = numbers(given, "`pixel`").attrs["units"] or length_units or LENGTH
    factor = unit_factor(units, LENGTH, "the pixel", "`pixel`", degrees=True)
    return pair[0] * factor, pair[1] * factor


def _layers(given: Any) -> list[int] | None:
    if given is None:
        return None
    layers = numbers(given, "`layers`")
    if (layers.values % 1).any() or layers.attrs["units"]:
        raise InputError("`layers`", "they are not whole numbers", "Write them as 1:8 or 1,2,5.")
    return [int(layer) - 1 for layer in layers.values]


def _provenance(piece: Piece) -> str:
    member = f"member {piece.at['member'][0]}, " if "member" in piece.at.keys() - piece.dims.keys() else ""
    flow = f" from flow {', '.join(piece.at['flow_component'])}" if piece.at.get("flow_component") else ""
    if names := piece.at.get("channel"):
        which = f"channel {names[0]}" if len(names) == 1 else f"{len(names)} channels"
        return f"{piece.part}: {member}{which}{flow}"
    depths = schema.listed(piece.at["target_depth"])
    return f"{piece.part}: {member}component {', '.join(piece.at['component'])}{flow} at {depths} Mm"
