"""One HTML file that shows a result and works offline."""

import base64
import hashlib
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import xarray as xr
from dask.base import is_dask_collection
from matplotlib.colors import to_hex

from daskrecon import __version__
from daskrecon.io.datasets import PathLike, opened
from daskrecon.io.save import check_name, check_output, drafting
from daskrecon.report import cells, contents, packing, tables
from daskrecon.report.drawing import COLOURS
from daskrecon.report.rounding import span, typeset
from daskrecon.report.verdict import verdict
from daskrecon.schema import axes
from daskrecon.schema.units import SPEED

_SMALL = 2**27  # bytes


def write_report(
    result: xr.Dataset | PathLike,
    path: PathLike,
    *,
    members: Sequence[object] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a page with the maps, resolution, noise, fit, warnings and provenance of a result.

    Parameters
    ----------
    result
        A result or its path. Save a large lazy one first, or it is computed more than once.
    members
        Labels or positions of the members to draw. By default as many as keep the page to a few
        megabytes, spread evenly, with room kept for doubtful ones. Only their cubes are read.

    Notes
    -----
    The page lists what it leaves out. It is for looking: its maps are rounded to 1/127 of their peak.
    """
    source = result.encoding.get("source") if isinstance(result, axes.InMemory) else result
    check_output(path, overwrite=overwrite, inputs=[source])
    check_name(path, (".html", ".htm"), "HTML")
    if isinstance(members, str | int):
        members = [members]
    with opened(result) as given:
        data = contents.standard_result(axes.as_dataset(given, "velocity", "result"))
        # A small lazy result is computed once, and not again for each part of the page.
        facts = _facts(data.compute() if data.nbytes < _SMALL and is_dask_collection(data) else data, members)
    page = render(
        "page.html", title=contents.clipped(Path(source).name if source else "Flow cube", 200), **facts
    )
    with drafting(path, overwrite=overwrite) as draft:
        draft.write_text(page, encoding="utf-8")


def _facts(data: xr.Dataset, wanted: Sequence[object] | None) -> dict[str, Any]:
    roster = contents.read_roster(data)
    thinning, drawn = packing.Thinning.of(data, roster.ever_reliable), {}
    for place in contents.choose_members(data, roster, thinning.room, wanted):
        member = data.isel(member=place, missing_dims="ignore")
        drawn[place] = {
            "name": roster.names[place],
            "remarks": roster.remarks(place),
            "cell": cells.pictures(member),
            **packing.pack_member(member, thinning),
        }
    places, figures = tables.listed_members(roster), tables.figures_of(data)
    compared = len(roster.names) > 1 and bool(figures)
    return {
        "summary": _summary(data, len(roster.names)),
        "verdict": verdict(data),
        "warnings": contents.warnings_of(data, roster),
        "left_out": _left_out(data, roster, thinning, len(drawn)),
        "places": places.tolist(),
        "doubtful": (roster.doubtful | roster.failed).tolist(),
        "member_table": tables.member_table(data, roster, places),
        "figure_table": tables.figure_table(figures, roster, places) if compared else {},
        "trends": cells.trends(figures) if compared and len(roster.names) <= cells.MOST_CELLS else [],
        "overview": cells.overview(data, roster),
        "options": {place: option for option, place in enumerate(drawn)},
        "provenance": contents.provenance(data),
        "payload": {
            "grid": packing.grid(data, thinning),
            "members": list(drawn.values()),
            "named": "member" in {*data.dims, *data.coords},
            "units": typeset(contents.clipped(data["velocity"].attrs.get("units", SPEED), 20)),
            "colours": [to_hex(colour) for colour in COLOURS(np.linspace(0, 1, 255))],
        },
    }


def _summary(data: xr.Dataset, count: int) -> list[str]:
    depth, pixel = np.atleast_1d(data["depth"].values), [axes.spacing(data[d].values) for d in "xy"]
    grouping = contents.grouping_of(data)
    return [
        f"method {contents.clipped(data.attrs.get('method', 'not recorded'), 40)}",
        f"{count:,} members" + f", grouped by {grouping}" * bool(grouping) if count > 1 else "one cube",
        f"{data.sizes['x']} × {data.sizes['y']} pixels of {pixel[0]:.3g} × {pixel[1]:.3g} Mm",
        f"{f'{depth.size} depths from' if depth.size > 1 else 'depth'} {span(depth, 4)} Mm",
    ]


def _left_out(data: xr.Dataset, roster: contents.Roster, thinning: packing.Thinning, drawn: int) -> list[str]:
    notes, count = [], len(roster.names)
    if drawn < (good := count - int(roster.failed.sum())):
        notes.append(
            f"Pictures show {drawn} of the {good:,} members that have a cube. Name members to see others."
        )
    if "radial_flow" in data and good > cells.MOST_CELLS:
        notes.append(f"The cells side by side are {cells.MOST_CELLS} of the {good:,}, spread evenly.")
    if count > tables.MOST_ROWS:
        notes.append(
            f"The table lists {tables.MOST_ROWS:,} of {count:,} members, failed and doubtful ones above all."
        )
    if max(thinning.block.values()) > 1:
        notes.append(
            f"Maps are averaged over blocks of {thinning.block['x']} × {thinning.block['y']} pixels. "
            "The curves are those of the full maps."
        )
    if len(thinning.depths) < data["depth"].size:
        reliable = np.flatnonzero(roster.ever_reliable.any(axis=0))
        notes.append(
            f"Maps and curves show {len(thinning.depths)} of {data['depth'].size} depths, "
            f"and {np.isin(reliable, thinning.depths).sum()} of the {reliable.size} reliable ones."
        )
    if data.sizes.get("model", 0) > packing.MOST_MODELS:
        notes.append(
            f"Pictures show the {packing.MOST_MODELS} of {data.sizes['model']} models that fit best."
        )
    return [
        *notes,
        "Maps and kernels are rounded to 1/127 of their peak. Take numbers from the result itself.",
    ]


def render(template: str, **facts: Any) -> str:
    """A page from ``assets/``, with its style and script within it, and all `facts` escaped."""
    assets = resources.files("daskrecon.report") / "assets"

    def read(*names: str) -> str:
        return "\n".join((assets / name).read_text(encoding="utf-8") for name in names)

    script = read("charts.js", "flow.js", "report.js")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(read(template)).render(
        **facts,
        script=script,
        # The browser runs no other script than ours, and fetches nothing.
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        style=read("report.css"),
        most=contents.MOST_ENTRIES,
        version=__version__,
    )
