"""What the report says of a whole result: its members, warnings and provenance."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import NOTE, InputError
from daskrecon.numerics.doubts import Doubt
from daskrecon.report.rounding import typeset
from daskrecon.report.selection import labels, member_index, without_error_cube
from daskrecon.schema import axes
from daskrecon.schema.doubts import EXPECTED
from daskrecon.schema.result import CUBE_DIMS, as_cell, small_variables, with_models
from daskrecon.schema.stamp import check_stamp

MOST_ENTRIES = 200  # of a list
_MOST_NAMED = 5  # members in a warning
_BATCH = 256  # members whose flags are read at once
_TABLES = {
    "settings": "Settings",
    "files": "Files",
    "inputs": "Digests of the inputs",
    "versions": "Versions",
}

DOUBTS = {
    Doubt.unreliable_depths: "some depths are unreliable",
    Doubt.unrecovered_component: "a component was not recovered",
    Doubt.missing_maps: "some maps or travel times were missing",
    Doubt.no_signal: "no signal above the noise",
    Doubt.sigma_disagrees: "the noise disagrees with sigma",
    Doubt.poor_fit: "the cube does not explain the data",
    Doubt.noise_amplified: "mostly amplified noise",
    Doubt.seam: "a seam in maps marked periodic",
    Doubt.not_converged: "the fill of edges and gaps did not converge",
    Doubt.noise_assumed: "the shape of the noise was assumed",
    Doubt.kernels_matter: "an error in the kernels would matter, and is not allowed for",
    Doubt.off_centre: "the cell is off centre",
    Doubt.not_axisymmetric: "much of the signal is not axisymmetric",
    Doubt.unbounded_figures: "the data do not bound every figure of the cell",
}


def clipped(text: object, length: int = 600) -> str:
    """Text from a file, short enough to show, and without the characters that a page cannot hold."""
    whole = str(text)
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in whole[:length])
    return shown + ("…" if len(whole) > length else "")


def _shown(data: xr.Dataset) -> dict[str, tuple[str, ...]]:
    """The dimensions of each variable that a page can show."""
    small = small_variables(data, error=True)
    models, small = with_models({}, as_cell({}, small, orders=1)[1] | small)
    return {name: spec.dims for name, spec in (models | small).items()} | {
        "velocity": CUBE_DIMS,
        "failure": (),
    }


def standard_result(data: xr.Dataset) -> xr.Dataset:
    """`data` with a member axis and ascending coordinates, even after a selection. Nothing is read."""
    source = axes.source_of(data, "result")
    if "velocity" in data and "target_depth" in data["velocity"].dims:
        raise InputError(source, "it holds maps, not a result", "Run `daskrecon.reconstruct` on it first.")
    check_stamp(data, "result", source)
    has = {*data["velocity"].coords, *data["velocity"].dims} if "velocity" in data else set()
    if not set(CUBE_DIMS) <= has & set(data.coords) or set(data["velocity"].dims) - {"member", *CUBE_DIMS}:
        fault = f"it has no velocity([member,] {', '.join(CUBE_DIMS)})"
        raise InputError(source, fault, "Give a result of `daskrecon.reconstruct`.")
    velocity = data["velocity"]
    if velocity.dtype.kind != "f" or not velocity.size or min(velocity["x"].size, velocity["y"].size) < 2:
        raise InputError(source, "its velocity is empty, or no map of real numbers", "Give the whole result.")
    specs, data = _shown(data), without_error_cube(data)
    data = data.drop_vars([name for name in data.data_vars if name not in specs])
    for name in list(data.data_vars):
        dims = specs[str(name)]
        if set(data[name].dims) - {"member", *dims} or set(dims) - set(data.coords):
            raise InputError(source, f"{name} has the dimensions {data[name].dims}", f"It needs {dims}.")
    return data.isel({d: axes.ascending(data[d].values) for d in ("depth", "y", "x") if d in data.dims})


def of_members(data: xr.Dataset, places: Sequence[int]) -> xr.Dataset:
    """These members, in memory, with every axis that a selection may have dropped."""
    specs = _shown(data)
    part = (data.isel(member=list(places)) if "member" in data.dims else data).compute()
    arrays = {}
    for name, array in part.data_vars.items():
        sizes = {"member": len(places), **{d: part[d].size for d in specs[str(name)]}}
        arrays[name] = array.variable.set_dims(sizes)
    wanted = {d for array in arrays.values() for d in array.dims} - {"member"}
    return xr.Dataset(
        arrays, {d: (d, np.atleast_1d(part[d].values), part[d].attrs) for d in wanted}, data.attrs
    )


@dataclass(frozen=True)
class Roster:
    """What is known of every member."""

    names: list[str]
    failures: list[str]
    doubts: NDArray[np.int64]
    reliable: NDArray[np.float64]  # share of the recovered components' depths
    chi_square: NDArray[np.float64]  # of the worst map
    ever_reliable: NDArray[np.bool_]  # (component, depth): in any member

    @property
    def failed(self) -> NDArray[np.bool_]:
        return np.array([bool(reason) for reason in self.failures])

    @property
    def doubtful(self) -> NDArray[np.bool_]:
        """Nearly every cube has some unreliable depths, so they single out no member."""
        return (self.doubts & ~int(EXPECTED | Doubt.unrecovered_component)) > 0

    def remarks(self, place: int) -> list[str]:
        if self.failures[place]:
            return [f"failed: {self.failures[place]}"]
        doubts = self.doubts[place] & ~int(Doubt.unreliable_depths)  # The page shows those depth by depth.
        return [text for doubt, text in DOUBTS.items() if doubts & doubt]


def read_roster(data: xr.Dataset) -> Roster:
    count = data.sizes.get("member", 1)
    names = labels(data["member"].values) if "member" in {*data.dims, *data.coords} else ["the cube"]
    roster = Roster(
        [clipped(name, 120) for name in names],
        [""] * count,
        np.zeros(count, int),
        np.full(count, np.nan),
        np.full(count, np.nan),
        ever_reliable=np.zeros((data["component"].size, data["depth"].size), bool),
    )
    flags = data[[n for n in ("failure", "doubts", "reliable", "recovered", "chi_square") if n in data]]
    for start in range(0, count if flags else 0, _BATCH):
        here = slice(start, min(start + _BATCH, count))
        batch = of_members(flags, range(count)[here])
        if "failure" in batch:
            roster.failures[here] = [clipped(text, 300) for text in labels(batch["failure"].values)]
        if "doubts" in batch:
            roster.doubts[here] = batch["doubts"].fillna(0).values
        if "reliable" in batch:
            recovered = batch.get("recovered", xr.ones_like(batch["reliable"])).astype(bool)
            roster.reliable[here] = batch["reliable"].where(recovered).mean(["component", "depth"]).values
            roster.ever_reliable[:] |= (batch["reliable"].values > 0).any(axis=0)
        if "chi_square" in batch:
            roster.chi_square[here] = np.fmax.reduce(
                batch["chi_square"].values.reshape(here.stop - start, -1), 1
            )
    return roster


def evenly(places: Any, count: int) -> list[int]:
    """At most `count` of `places`, from the first to the last."""
    picks = np.linspace(0, len(places) - 1, min(count, len(places))).round().astype(int)
    return [int(places[pick]) for pick in picks]


def choose_members(data: xr.Dataset, roster: Roster, room: int, wanted: Sequence[object] | None) -> list[int]:
    """Those that get pictures: the user's, or an even spread in which doubtful ones have up to half."""
    if wanted is not None:
        if "member" not in data.dims:
            raise InputError(axes.source_of(data, "result"), "it has no members", "Leave out `members`.")
        places = list(dict.fromkeys(member_index(data, member) for member in wanted))
    else:
        places = evenly(np.flatnonzero(roster.doubtful & ~roster.failed), room // 2)
        rest = np.setdiff1d(np.flatnonzero(~roster.failed), places)
        places = sorted(places + evenly(rest, room - len(places)))
    return [place for place in places if not roster.failures[place]]


def grouping_of(data: xr.Dataset) -> str:
    """What made the members of an average, such as ``size (Mm)``; else empty."""
    return typeset(clipped(data.attrs.get("grouped_by", ""), 100))


def _decoded(text: object) -> Any:
    try:
        return json.loads(str(text))
    except (ValueError, RecursionError):
        return text


def warnings_of(data: xr.Dataset, roster: Roster) -> list[str]:
    """Those recorded in the result, after a count of each doubt that needs action among the members."""
    total, doubts, found = len(roster.names), roster.doubts & ~int(EXPECTED), []
    for text, flags in {
        "failed": roster.failed,
        **{t: doubts & doubt for doubt, t in DOUBTS.items()},
    }.items():
        names = [roster.names[place] for place in np.flatnonzero(flags)]
        which = "; ".join(names[:_MOST_NAMED] + ["…"] * (len(names) > _MOST_NAMED))
        if names and total > 1:
            found.append(
                f"{len(names):,} of {total:,} members: {text}" + f" ({which})" * (len(names) < total) + "."
            )
        elif names:
            found.append(f"{text[0].upper()}{text[1:]}.")
    return found + [text for text in _recorded(data) if not text.startswith(NOTE)]


def notes_of(data: xr.Dataset) -> list[str]:
    """What was recorded without a warning."""
    return [text for text in _recorded(data) if text.startswith(NOTE)]


def _recorded(data: xr.Dataset) -> list[str]:
    recorded = _decoded(data.attrs.get("warnings", "[]"))
    return [clipped(text) for text in (recorded if isinstance(recorded, list) else [recorded])]


def provenance(data: xr.Dataset) -> dict[str, list[tuple[str, str]]]:
    """Every attribute of the result, as titled lists of names and values."""
    attrs = {name: value for name, value in data.attrs.items() if name != "warnings"}
    tables = {}
    for name, title in _TABLES.items():
        if isinstance(entries := _decoded(attrs.get(name)), dict):
            tables[title] = entries
            del attrs[name]
    tables["Attributes"] = attrs
    return {title: [(clipped(k, 200), clipped(v)) for k, v in rows.items()] for title, rows in tables.items()}
