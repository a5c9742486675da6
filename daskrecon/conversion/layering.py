"""Find the place of each array among the components, target depths and members, and gather them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.conversion.layer_tables import in_megametres
from daskrecon.conversion.placing import Geometry, stored_coordinate, stored_depths
from daskrecon.conversion.selection import Part
from daskrecon.errors import InputError, notify
from daskrecon.io.files import natural
from daskrecon.numerics.components import COMPONENTS
from daskrecon.schema import axes, limits
from daskrecon.schema.standard import FOREIGN_GRID, float_type

_HMI_LAYERS, _HMI_SCALED = 11, 8


@dataclass
class Piece:
    """An array and its place in the whole: `at` has its coordinates along each of our dimensions."""

    part: Part
    dims: dict[str, int]  # those that are axes of the array, and their positions
    fill_value: float | None = None
    at: dict[str, Any] = field(default_factory=dict)
    order: dict[str, NDArray[np.intp]] = field(default_factory=dict)  # where the array has its grid's points
    layers: list[int] | None = None
    factor: float = 1.0

    def length(self, dim: str) -> int:
        return self.part.array.shape[self.dims[dim]] if dim in self.dims else 1

    def load(self, order: Sequence[str]) -> NDArray[Any]:
        """The values on the dimensions `order`, in our units."""
        values = self.part.array.load()
        if np.iscomplexobj(values):
            raise InputError(self.part, "it holds complex numbers", "Save real values, in real space.")
        if self.layers is not None:
            values = values.take(self.layers, axis=self.dims["target_depth"])
        if self.fill_value is not None:
            values = np.where(np.isclose(values, self.fill_value, rtol=2e-7, atol=0), np.nan, values)
        present = [self.dims[dim] for dim in order if dim in self.dims]
        values = np.moveaxis(values, present, range(len(present))).reshape([len(self.at[d]) for d in order])
        return values if self.factor == 1 else values * self.factor


def place_components(pieces: list[Piece], given: list[str] | None, geometry: Geometry) -> None:
    """Label the components from names, coordinates or `given`, which must not contradict the others."""
    unlabelled = [p for p in pieces if not p.part.letters and "component" not in p.dims]
    if given and len(unlabelled) == len(pieces) and len(given) in (1, len(pieces)):
        for piece, letter in zip(pieces, given * (len(pieces) // len(given)), strict=True):
            piece.part.letters = [letter]
            piece.part.key = piece.part.key if len(given) == 1 else ""
    elif given and len(given) == 1 and geometry.kind == "kernels":
        # One map's kernels, as an array for each component of the flow.
        for piece in (p for p in pieces if len(p.part.letters) == 1 and "flow_component" not in p.dims):
            piece.part.letters.insert(0, given[0])
    for piece in pieces:
        letters = list(piece.part.letters)
        for dim in ("component", "flow_component")[: 1 + (geometry.kind == "kernels")]:
            if dim in piece.dims or not letters:
                piece.at[dim] = axis_labels(piece, dim, given, geometry)
            else:
                piece.at[dim] = [letters.pop(0)]
        if len(piece.part.letters) == 2:
            notify(f"{piece.part}: assuming that the name gives the map's component first, then the flow's.")
    found = list(dict.fromkeys(label for piece in pieces for label in piece.at["component"]))
    if given and len(given) > 1 and found != list(dict.fromkeys(given)):
        raise InputError(
            "`components`",
            f"it says {', '.join(given)}, and the files say {', '.join(found)}",
            "Leave it out, or give the same order.",
        )
    if given and given[0] not in found:
        raise InputError("`components`", f"the files hold {', '.join(found)}", "Leave it out.")


def axis_labels(piece: Piece, dim: str, given: list[str] | None, geometry: Geometry) -> list[str] | None:
    stored = stored_coordinate(piece.part, dim, piece.dims.get(dim), geometry)
    labels = [] if stored is None else [axes.component_of(label) for label in stored.values]
    if labels and None not in labels:
        return [str(label) for label in labels]
    if dim == "flow_component" and dim not in piece.dims:
        return None
    if given and dim in piece.dims and len(given) == piece.length(dim):
        return given
    # Labels that we cannot read, such as r, theta, phi, are in an order of their own.
    if (
        piece.length(dim) == 3
        and (stored is None or stored.dtype.kind in "fiu")
        and (not given or dim != "component")
    ):
        notify(f"{piece.part}: assuming that {dim} runs x, y, z, with z positive upward.")
        return list(COMPONENTS)
    raise InputError(
        piece.part,
        f"nothing says which {dim.replace('_', ' ')}{'s' * (piece.length(dim) > 1)} it holds",
        "Pass `components` with one of x, y, z for each, or put vx, vy or vz in the names.",
    )


def stacked_keys(pieces: list[Piece]) -> list[str]:
    """What tells apart the arrays of one component, in the order given. One key if there is one of each."""
    cells = [(str(p.at["component"]), str(p.at.get("flow_component"))) for p in pieces]
    if len(set(cells)) == len(cells):
        for piece in pieces:
            piece.part.key = pieces[0].part.key
    return list(dict.fromkeys(piece.part.key for piece in pieces))


def place_members(pieces: list[Piece], keys: list[str]) -> None:
    """Make a member of each key, labelled by the part of its name that differs from the others."""
    if inner := next((piece for piece in pieces if "member" in piece.dims), None):
        raise InputError(inner.part, "it has members of its own", "Convert each such file by itself.")
    limits.check_size(len(keys), limits.MAX_MEMBERS, "members", "`members`")
    words = [re.split(r"([\W_])", key) for key in keys]
    start = _shared(words)
    end = _shared([word[start:][::-1] for word in words])
    labels = ["".join(word[start : len(word) - end]).replace("\n", " ") for word in words]
    by_key = dict(zip(keys, labels if all(labels) else range(len(keys)), strict=True))
    for piece in pieces:
        piece.at["member"] = [by_key[piece.part.key]]


def _shared(lists: list[list[str]]) -> int:
    """How many words all lists begin with."""
    return len(list(takewhile(lambda words: len(set(words)) == 1, zip(*lists, strict=False))))


def place_depths(
    pieces: list[Piece],
    keys: list[str],
    given: NDArray[np.float64] | None,
    layers: list[int] | None,
    geometry: Geometry,
) -> list[Piece]:
    """Give each piece its target depths, and drop the layers that are not wanted. Layers count from 0."""
    across = len(keys) > 1 and "member" not in pieces[0].at
    if across and given is not None and any(piece.length("target_depth") > 1 for piece in pieces):
        raise InputError(
            pieces[0].part,
            f"there are {len(keys)} arrays for a component, each with several target depths",
            "Pass `members=True` if they are different times or places, or name fewer files.",
        )
    own = _own_depths(pieces, geometry, across) if given is None else []
    kept = []
    for index, piece in enumerate(pieces):
        total = len(keys) if across else piece.length("target_depth")
        wanted = _wanted_layers(piece, total, layers)
        if given is None:
            depths = own[index] if across else own[index][wanted]
        elif given.size in (total, len(wanted)):
            depths = given if given.size == len(wanted) else given[wanted]
        else:
            raise InputError(
                piece.part,
                f"there are {len(wanted)} layers, and {given.size} target depths were given",
                "Give one for each layer, choose with `layers`, or check `axes` and `members`.",
            )
        if across and (position := keys.index(piece.part.key)) not in wanted:
            continue
        if across and given is not None:
            depths = depths[[wanted.index(position)]]
        if layers and not across and "target_depth" in piece.dims:
            piece.layers = wanted
        piece.at["target_depth"] = depths
        kept.append(piece)
    if across and given is not None:
        check_against_names(keys, given)
        stored = [
            stored_coordinate(p.part, "target_depth", p.dims.get("target_depth"), geometry) for p in kept
        ]
        check_against_headers(stored, np.concatenate([piece.at["target_depth"] for piece in kept]))
    elif across and layers:
        check_top_down(np.concatenate(own), "`layers`")
    return kept


def _own_depths(pieces: list[Piece], geometry: Geometry, across: bool) -> list[NDArray[np.float64]]:
    """The depths in each array's file. Where each holds one layer, their sign is judged on all of them."""
    stored = [stored_depths(p.part, "target_depth", p.dims.get("target_depth"), geometry) for p in pieces]
    if not across or len({(s.name, s.attrs["units"], str(s.attrs.get("positive"))) for s in stored}) > 1:
        return [in_megametres(s.variable, str(s.name), p.part) for s, p in zip(stored, pieces, strict=True)]
    distinct = np.unique(np.concatenate(stored))
    joint = in_megametres(
        xr.Variable("point", distinct, stored[0].attrs), str(stored[0].name), pieces[0].part
    )
    return [joint[np.searchsorted(distinct, s.values)] for s in stored]


def _wanted_layers(piece: Piece, total: int, layers: list[int] | None) -> list[int]:
    array = piece.part.array
    if layers and not (min(layers) >= 0 and max(layers) < total and len(set(layers)) == len(layers)):
        raise InputError(
            piece.part,
            f"it has the layers 1 to {total}, and `layers` asks for {axes.listed(np.add(layers, 1))}",
            "Count layers from 1, and name each once.",
        )
    from_hmi = "HMI" in array.attrs.get("telescope", "") or array.shape == (_HMI_LAYERS, 256, 256)
    if piece.part.file.format == "FITS" and from_hmi and total == _HMI_LAYERS:
        fault = f"it has the {_HMI_LAYERS} layers of the HMI pipeline, which scales only {_HMI_SCALED} to m/s"
        if not layers:
            raise InputError(
                piece.part, fault, f"Choose the layers to keep, as in `layers='1:{_HMI_SCALED}'`."
            )
        if max(layers) >= _HMI_SCALED:
            notify(f"{piece.part}: {fault}; check the deeper ones.")
    return layers or list(range(total))


def joint_coordinates(pieces: list[Piece], order: Sequence[str]) -> dict[str, NDArray[Any]]:
    """The coordinates of the whole. The pieces must share their grid."""
    first = pieces[0]
    joint = {}
    for dim in order:
        if dim in FOREIGN_GRID:
            joint[dim] = ours = first.at[dim]
            slack = 0.01 * np.diff(ours).min(initial=1.0)
            for piece in pieces:
                if len(piece.at[dim]) != ours.size or np.abs(piece.at[dim] - ours).max() > slack:
                    raise InputError(
                        piece.part,
                        f"its grid differs in {dim} from that of {first.part}",
                        "Convert only files on one grid together.",
                    )
        elif dim in ("member", "channel"):
            joint[dim] = np.array(list(dict.fromkeys(m for piece in pieces for m in piece.at[dim])))
            limits.check_size(joint[dim].size, *limits.AXES[dim], first.part)
        else:
            joint[dim] = values = np.unique(np.concatenate([piece.at[dim] for piece in pieces]))
            if dim == "target_depth":
                joint[dim] = values[np.diff(values, prepend=-np.inf) > axes.DEPTH_TOLERANCE]
                limits.check_size(joint[dim].size, limits.MAX_TARGET_DEPTHS, "target depths", first.part)
    return joint


def positions(piece: Piece, joint: dict[str, NDArray[Any]]) -> list[NDArray[np.intp]]:
    """Where the piece lies along each dimension of the whole."""
    found = []
    for dim, values in joint.items():
        if dim in FOREIGN_GRID:
            found.append(np.argsort(piece.order[dim]))
        elif dim == "target_depth":
            found.append(axes.match_depths(piece.at[dim], values, "array", piece.part))
        else:
            index = {label: i for i, label in enumerate(values)}
            found.append(np.array([index[label] for label in piece.at[dim]]))
    return found


def gather(pieces: list[Piece], joint: dict[str, NDArray[Any]]) -> NDArray[np.floating]:
    """Read the pieces into one array, once it is certain that they fill it, and fill it only once."""
    lead = [dim for dim in joint if dim not in FOREIGN_GRID]
    dtype = np.result_type(*{float_type(piece.part.array.dtype) for piece in pieces})
    shape = [values.size for values in joint.values()]
    limits.check_memory(int(np.prod(shape, dtype=float)) * dtype.itemsize, pieces[0].part)

    def cell(mask: NDArray[np.bool_]) -> str:
        return ", ".join(f"{dim} {joint[dim][i]}" for dim, i in zip(lead, np.argwhere(mask)[0], strict=True))

    places = [positions(piece, joint) for piece in pieces]
    count = np.zeros(shape[: len(lead)], dtype=int)
    for piece, place in zip(pieces, places, strict=True):
        np.add.at(count, np.ix_(*place[: len(lead)]), 1)
        if (count[np.ix_(*place[: len(lead)])] > 1).any():
            raise InputError(
                piece.part,
                f"{cell(count > 1)} is repeated",
                "Keep one of each, or pass `members=True` for different times or places.",
            )
    missing = count == 0
    if "channel" in joint and "flow_component" in joint:
        if (unfelt := missing.all(axis=0)).any():
            names = " or ".join(joint["flow_component"][unfelt])
            notify(f"No kernel weighs the {names} flow; taking it as unfelt.")
        missing &= ~unfelt
    elif "flow_component" in joint:
        crossed = missing & np.not_equal.outer(joint["component"], joint["flow_component"])
        if crossed.any():
            notify(f"There is no kernel for {cell(crossed)}; all missing cross-talk is taken as zero.")
        missing &= ~crossed
    if missing.any():
        raise InputError(
            pieces[0].part,
            f"no array holds {cell(missing)}",
            "Add it, and name all the files alike.",
        )
    whole = np.zeros(shape, dtype)
    for piece, place in zip(pieces, places, strict=True):
        whole[np.ix_(*place)] = piece.load(list(joint))
    return whole


def check_top_down(depths: NDArray[np.float64], option: str) -> None:
    """A list for files that know their depths could follow the files or the depths. Both must agree."""
    distinct = list(dict.fromkeys(depths.tolist()))
    if distinct != sorted(distinct):
        raise InputError(
            option,
            f"the files come in the order {axes.listed(distinct)} Mm, and the list may be in another",
            "List the files from the top down, and the values likewise.",
        )


def check_against_names(keys: list[str], depths: NDArray[np.float64]) -> None:
    """A shell lists d10 before d2, which would put every map at another's depth."""
    numbers = [[float(n) for n in re.findall(r"\d+(?:\.\d+)?", key)] for key in keys]
    rising = {earlier < later for earlier, later in pairwise(numbers) if earlier != later}
    steps = set(np.sign(np.diff(depths)))
    as_listed = keys in (sorted(keys), sorted(keys, key=natural))
    if not rising and as_listed:
        notify("The depths follow the files' names in alphabetical order; check that in the listing.")
    if len(steps) == 1 and (len(rising) > 1 or (as_listed and rising == {False} and steps == {1})):
        names = ", ".join(Path(key).name.replace("\n", " ").strip() for key in keys[:12])
        raise InputError(
            "`target_depths`",
            f"the depths are in order, but the numbers in the names are not: {names}",
            "List the files in the order of their depths.",
        )


def check_against_headers(stored: list[xr.DataArray | None], given: NDArray[np.float64]) -> None:
    """`target_depths` may correct the depths in the files, but must not shuffle them."""
    own = [float(depth.item()) for depth in stored if depth is not None and depth.dtype.kind in "fiu"]
    if len(own) < len(stored) or len(set(own)) < 2:
        return
    steps = np.diff(given[np.lexsort((given, np.array(own)))])
    # Negative numbers may be heights, which fall as the depths rise.
    if (steps < 0).any() and (min(own) >= 0 or (steps > 0).any()):
        raise InputError(
            "`target_depths`",
            f"they are in another order than those in the files, {axes.listed(list(dict.fromkeys(own)))}",
            "Leave the option out, or list the files in its order.",
        )
