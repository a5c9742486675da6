"""The report's pictures of average cells: each in detail, and all side by side."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from daskrecon.analysis.derive import derive
from daskrecon.errors import InputError, collect_notices
from daskrecon.numerics.cells.figures import FIGURES
from daskrecon.report import plots
from daskrecon.report.contents import Roster, evenly
from daskrecon.report.drawing import PANEL_WIDTH, png

MOST_CELLS = 36  # side by side


def pictures(member: xr.Dataset) -> list[str] | None:
    """For each part of the flow a PNG as base64, narrow enough for a phone; or None if there is no cell."""
    if "component" not in member.dims:  # One was selected, and a cell's flags need them all.
        return None
    if "radial_flow" in member and member["radial_flow"].ndim == 2:
        return list(map(png, _fitted(member)))
    if "cell_count" not in member.coords or not (means := _azimuthal_means(member)):
        return None
    derived, shown = means["radial_flow"].assign({name: found[name] for name, found in means.items()}), []
    for name in means:
        figure = Figure(figsize=(PANEL_WIDTH, 3.3), layout="constrained")
        plots.average_cell(derived, variable=name, ax=figure.subplots()).set_title("", loc="left")
        shown.append(png(figure))
    return shown


def _azimuthal_means(member: xr.Dataset) -> dict[str, xr.Dataset]:
    means = {}
    with collect_notices(muted=True):  # They advise on quantities that the page does not show.
        for name in ("radial_flow", "vertical_flow"):
            with suppress(InputError):
                means[name] = derive(member, quantities=name).compute()
    return means if "radial_flow" in means else {}


def _fitted(member: xr.Dataset) -> Iterator[Figure]:
    """The data against distance; then each flow in radius and depth, above its run with depth."""
    cell = member.drop_dims(["x", "y"]).drop_vars("member", errors="ignore").compute()
    if "azimuthal_mean" in cell:
        figure = Figure(figsize=(PANEL_WIDTH, 6.2), layout="constrained")
        plots.azimuthal_means(cell, ax=figure.subplots())
        yield figure
    speed = abs(cell["radial_flow"]).fillna(0).max("depth")
    fastest = float(speed.idxmax())
    radii = {"radial_flow": fastest, "vertical_flow": float(cell["radius"][0]), "tangential_flow": fastest}
    radii = {name: radius for name, radius in radii.items() if name in cell}
    for name, radius in radii.items():
        figure = Figure(figsize=(PANEL_WIDTH, 6.2), layout="constrained")
        above, below = figure.subplots(2, 1)
        swirl = name == "tangential_flow"
        # On a scale of its own, a swirl that is only noise would look as strong as the outflow.
        limit = max(float(speed.max()), float(abs(cell[name]).max())) if swirl else 0
        plots.average_cell(cell, variable=name, streamlines=not swirl, limit=limit or None, ax=above)
        plots.profile(cell, name, radius=radius, ax=below)
        yield figure


def overview(data: xr.Dataset, roster: Roster) -> list[tuple[str, str]]:
    """The name and a picture of each fitted cell, in their order and on one scale."""
    if (
        "radial_flow" not in data
        or data["radial_flow"].ndim < 3
        or "component" not in data.dims
        or len(roster.names) < 2
    ):
        return []
    places = evenly(np.flatnonzero(~roster.failed), MOST_CELLS)
    cells = data[[name for name in ("radial_flow", "reliable") if name in data]].isel(member=places).compute()
    limit, shown = float(abs(cells["radial_flow"]).fillna(0).max()) if places else 0, []
    for n, place in enumerate(places):
        figure, cell = (
            Figure(figsize=(PANEL_WIDTH, 2.8)),
            cells.isel(member=n).drop_vars("member", errors="ignore"),
        )
        ax = figure.subplots(gridspec_kw={"left": 0.14, "right": 0.94, "bottom": 0.17, "top": 0.96})
        plots.average_cell(cell, streamlines=False, limit=limit or None, ax=ax)
        shown.append((roster.names[place], png(figure)))
    return shown


def trends(figures: xr.Dataset) -> list[tuple[str, str]]:
    """The name of each figure that some cell bounds, and its picture against what the cells differ in."""
    shown = []
    for name in (name for name in FIGURES if name in figures and figures[name].notnull().any()):
        figure = Figure(figsize=(PANEL_WIDTH, 2.8), layout="constrained")
        ax = plots.cell_figure(figures, name, ax=figure.subplots())
        if ax.get_xlabel().startswith("member"):
            ax.tick_params("x", labelrotation=90)
        elif isinstance(ticks := ax.xaxis.get_major_locator(), MaxNLocator):
            ticks.set_params(nbins=5)
        else:
            figure.autofmt_xdate()
        shown.append((name.replace("_", " "), png(figure)))
    return shown
