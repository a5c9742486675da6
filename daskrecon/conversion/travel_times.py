"""Label the channels of travel times and of their kernels, and find the flow component of each kernel."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.conversion.layering import Piece, axis_labels
from daskrecon.conversion.placing import Geometry, stored_coordinate
from daskrecon.conversion.selection import FLOW
from daskrecon.errors import InputError
from daskrecon.io.stored_arrays import Contents, Stored
from daskrecon.schema.stamp import writable
from daskrecon.schema.standard import read_labels

_SUFFIXES = re.compile(r"(\.[a-z][a-z0-9]{1,5})?(\.(gz|bz2|xz|zip))?$", re.I)
_PREFIXES = re.compile(r"^((tt|d?tau|dt|(travel_?)?times?|k|kern|kernels?|sens|sensitivity)[-_.]+)+", re.I)
_FLOW_WORD = re.compile(f"[-_.]?(?<![a-z0-9]){FLOW}(?![a-z0-9])", re.I)


def flatten(contents: list[Contents], given: list[str] | None, wanted: Sequence[str]) -> list[str] | None:
    """Make one labelled axis of those `wanted`, in each array that has them.

    Return the `given` axes after that.
    """
    labels = {
        name.strip(): listed.split(",") if listed else None
        for name, _, listed in (w.partition("=") for w in wanted)
    }
    for file in contents:
        names = [
            given or [array.dims.get(axis, "") for axis in range(len(array.shape))] for array in file.arrays
        ]
        fits = [
            len(own) == len(a.shape) and labels.keys() <= set(own)
            for own, a in zip(names, file.arrays, strict=True)
        ]
        if not any(fits):
            fault = f"no array has the axes {', '.join(labels)}"
            raise InputError(
                file.source, fault, "Name every axis with `axes`, those of `channel_axes` among them."
            )
        for place in np.flatnonzero(fits):
            file.arrays[place] = _flattened(
                file.arrays[place], {names[place].index(n): own for n, own in labels.items()}
            )
    return given and ["channel", *(name for name in given if name not in labels)]


def _flattened(array: Stored, labels: dict[int, list[str] | None]) -> Stored:
    parts = []
    for axis, own in labels.items():
        stored: Any = array.coords[axis].values if axis in array.coords else []
        parts.append(own or [f"{v:g}" if isinstance(v, float | np.floating) else str(v) for v in stored])
        if len(parts[-1]) != array.shape[axis]:
            fault = f"axis {axis + 1} has {array.shape[axis]} entries, and {len(parts[-1])} labels"
            raise InputError(
                array.source, fault, "Give one for each in `channel_axes`, such as geometry=we,ns,oi."
            )
    joined = ["_".join(word.strip() for word in words) for words in product(*parts)]
    rest = [axis for axis in range(len(array.shape)) if axis not in labels]
    shape = (len(joined), *(array.shape[axis] for axis in rest))

    def moved(facts: dict[int, Any]) -> dict[int, Any]:
        return {rest.index(axis) + 1: fact for axis, fact in facts.items() if axis in rest}

    return replace(
        array,
        shape=shape,
        reader=lambda: array.load().transpose(*labels, *rest),
        dims={0: "channel"} | moved(array.dims),
        coords={0: xr.DataArray(joined, name="channel")} | moved(array.coords),
        unusable=moved(array.unusable),
    )


def place_channels(
    pieces: list[Piece], geometry: Geometry, prefix: str | None, components: list[str] | None
) -> None:
    """Label each piece. Its key becomes its folder, which is all that can tell members apart."""
    for piece in pieces:
        piece.at["channel"] = _stored_labels(piece, geometry) or [_label(piece, geometry, prefix)]
        piece.part.key = str(Path(piece.part.file.source).parent)
        if geometry.of_kernels:
            piece.at["flow_component"] = _flow_components(piece, geometry, components)


def _stored_labels(piece: Piece, geometry: Geometry) -> list[str] | None:
    stored = stored_coordinate(piece.part, "channel", piece.dims.get("channel"), geometry)
    if stored is not None and (piece.length("channel") > 1 or stored.dtype.kind in "OUST"):
        return read_labels(xr.Dataset({"channel": stored.values}), "channel", "channel", piece.part)
    if piece.length("channel") > 1:
        raise InputError(
            piece.part,
            f"its {piece.length('channel')} channels have no labels, and are never matched by their order",
            "Add a list of texts called channel, or give one file for each.",
        )
    return None


def _label(piece: Piece, geometry: Geometry, prefix: str | None) -> str:
    """It depends on no other file's name, or two lists could give one label to different channels."""
    name = _SUFFIXES.sub("", Path(piece.part.file.source).name, count=1)
    if prefix and not name.startswith(prefix):
        raise InputError(piece.part, f"its name does not begin with {prefix!r}", "Correct `prefix`.")
    name = name.removeprefix(prefix or "")
    if geometry.of_kernels:
        name = _FLOW_WORD.sub("", name)
    if not (label := _PREFIXES.sub("", name.strip("-_. "))):
        raise InputError(piece.part, "its name leaves no label", "Name it like tt_p1_oi_14.")
    return writable(label)


def _flow_components(piece: Piece, geometry: Geometry, given: list[str] | None) -> list[str]:
    named, along = piece.part.letters, "flow_component" in piece.dims
    if given and not along and given != sorted(given):
        raise InputError("`components`", "it cannot reorder kernels that are named", "Rename the files.")
    found = named if named and not along else axis_labels(piece, "flow_component", given, geometry)
    if not found:
        raise InputError(
            piece.part,
            "nothing says which component of the flow this kernel weighs",
            "Put vx, vy or vz in the file's name, or call its arrays Kx, Ky and Kz.",
        )
    if said := next((own for own in (named, given if along else None) if own and own != found), None):
        raise InputError(
            piece.part,
            f"it holds the flow {', '.join(found)}, and its name or `components` says {', '.join(said)}",
            "Make them agree.",
        )
    return found


def matching(labels: NDArray[np.str_], patterns: list[str]) -> NDArray[np.bool_]:
    """The channels that ``flip`` names."""
    chosen = np.zeros(labels.size, bool)
    for pattern in patterns:
        found = [label == pattern or fnmatchcase(label, pattern) for label in labels.tolist()]
        if not any(found):
            raise InputError(
                "`flip`",
                f"no channel is called {pattern!r}",
                f"Give labels such as {str(labels[0])!r}, or quoted patterns with *.",
            )
        chosen |= found
    return chosen
