"""Pictures of the figures that papers quote: the flow's spectrum, and cells against latitude, size or lag."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from daskrecon.errors import InputError
from daskrecon.io.files import PathLike
from daskrecon.io.save import check_output, drafting
from daskrecon.numerics.cells.figures import FIGURES
from daskrecon.report import drawing
from daskrecon.report.cell_table import ENDS, cell_table
from daskrecon.report.selection import Data, dataset, labels, nearest, runs
from daskrecon.schema import axes
from daskrecon.schema.stamp import check_stamp
from daskrecon.schema.units import SOLAR_RADIUS

_PICTURES = (".png", ".pdf", ".svg")
_FLOWS = {"divergent": "divergent flow", "swirling": "swirling flow", "z": "vertical flow"}
_GROUPED_BY = ("lag", "latitude", "mean_radius", "mean_strength", "time")
_DECADES = 6


def flow_spectrum(spectrum: Data, *, component: str = "divergent", ax: Axes | None = None) -> Axes:
    """The spectrum of `daskrecon.flow_spectrum` against angular degree, with one colour for each depth.

    `component` is x, y, z, divergent or swirling. Points are detections, with both errors. Triangles are
    upper limits, and dashed lines are models. Bins whose kernel misses its depth are left out.
    """
    with dataset(spectrum) as data:
        check_stamp(data, "flow spectrum", axes.source_of(data, "spectrum"))
        chosen = _one_flow(data, component).compute()
    ax, per_degree = drawing.new_axes(ax), 1 / SOLAR_RADIUS
    for n, depth in enumerate(chosen["depth"].values):
        at, style = chosen.isel(depth=n), dict[str, Any](color=f"C{n}", markersize=4)
        degree, found = at["degree"].values * (1 + 0.012 * n), at["detected"].values.astype(bool)
        power, error = at["power"].values, np.hypot(at["power_error"].values, at["sample_error"].values)
        shown = np.where(found, per_degree * power, np.nan)
        ax.errorbar(degree, shown, per_degree * error, marker="o", label=f"{depth:g} Mm", **style)
        ax.plot(degree[~found], per_degree * at["upper_limit"].values[~found], "v", fillstyle="none", **style)
        for model in at["model_power"].values if "model_power" in at else ():
            ax.plot(degree, per_degree * np.where(at["localised"], model, np.nan), "--", linewidth=1, **style)
    ax.set(xscale="log", xlabel="angular degree", ylabel="variance per degree (m² s⁻²)")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlim(chosen["degree"].values[0] / 1.3, chosen["degree"].values[-1] * 1.3)
    limits = per_degree * chosen["upper_limit"].values
    if np.isfinite(limits).any():
        detected = limits[chosen["detected"].values.astype(bool)]
        top = 30 * detected.max() if detected.size else 10 ** (_DECADES / 2) * np.nanmin(limits)
        ax.set(yscale="log", ylim=(max(np.nanmin(limits) / 10, top / 10**_DECADES), top))
    else:
        drawing.remark(ax, "no kernel is near its target")
    drawing.set_title(ax, [_FLOWS.get(component, f"{component} flow")])
    keys = [Line2D([], [], color="grey", marker="v", fillstyle="none", linestyle="", label="upper limit")]
    keys += [Line2D([], [], color="grey", linestyle="--", label="model")] * ("model_power" in chosen)
    ax.legend(handles=[*ax.get_legend_handles_labels()[0], *keys], fontsize="small", ncols=2)
    return ax


def _one_flow(data: xr.Dataset, name: str) -> xr.Dataset:
    if name not in labels(data["part"].values):
        return data.drop_dims("part").isel(component=nearest(data, "component", name))
    parts = data.drop_dims("component").sel(part=name)
    return parts.rename({own: str(own).removeprefix("part_") for own in parts.data_vars})


def spectrum_lines(spectrum: xr.Dataset) -> Iterator[str]:
    """Where each flow is detected."""
    degrees = spectrum["k_bounds"].values * SOLAR_RADIUS
    for name, title in _FLOWS.items():
        flow, found = _one_flow(spectrum, name), []
        for depth, flags in zip(flow["depth"].values, flow["detected"].values, strict=True):
            spans = [f"{degrees[start, 0]:.0f} to {degrees[stop - 1, 1]:.0f}" for start, stop in runs(flags)]
            found += [f"at {depth:g} Mm for degrees {' and '.join(spans)}"] * bool(spans)
        yield f"The {title} is detected {'; '.join(found) or 'nowhere'}."
    yield "The variables stress and helicity hold the flow's Reynolds stress and its kinetic helicity."


def cell_figure(
    result: Data, name: str = "peak_outflow", *, against: str | None = None, ax: Axes | None = None
) -> Axes:
    """One figure of each cell of a result, with its 68% interval. A triangle is a one-sided limit.

    `against` is a coordinate of the members. By default it is their lag, latitude, size, strength or time.
    """
    return _draw_figure(drawing.new_axes(ax), cell_table(result), name, against)


def _draw_figure(ax: Axes, table: xr.Dataset, name: str, against: str | None) -> Axes:
    varying = [str(n) for n, values in table.coords.items() if values.dims and np.unique(values).size > 1]
    against = against or next((n for n in _GROUPED_BY if n in varying), "member")
    for option, value, choices in (
        ("against", against, ["member", *map(str, table.coords)]),
        ("name", name, [figure for figure in FIGURES if figure in table]),
    ):
        if value not in choices:
            raise InputError(
                option, f"there is no {value!r}", f"Choose from {', '.join(dict.fromkeys(choices))}."
            )
    place: Any = np.broadcast_to(table[against].values, table.sizes["member"])
    place = place if place.dtype.kind in "fiuM" else list(map(drawing.plain, labels(place)))
    low, median, high = (table[name + end].values for end in ENDS)
    ax.errorbar(place, median, [median - low, high - median], fmt="o")
    if f"{name}_limit" in table:
        ax.plot(
            place,
            table[f"{name}_limit"],
            "^" if name.endswith("depth") else "v",
            color="C0",
            fillstyle="none",
        )
    ax.set(
        xlabel=drawing.label(table[against], against.replace("_", " ")),
        ylabel=drawing.label(table[name], name.replace("_", " ")),
    )
    return ax


def check_picture(path: PathLike | None, overwrite: bool, inputs: Iterable[object]) -> None:
    if path is not None:
        if not str(path).lower().endswith(_PICTURES):
            raise InputError(path, "this is no name of a picture", f"End it in {', '.join(_PICTURES)}.")
        check_output(path, overwrite=overwrite, inputs=inputs)


def three_spectra(spectrum: xr.Dataset) -> Figure:
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    for name, ax in zip(_FLOWS, figure.subplots(1, len(_FLOWS)), strict=True):
        flow_spectrum(spectrum, component=name, ax=ax)
    return figure


def cell_figures(table: xr.Dataset, against: str | None) -> Figure:
    names = [name for name in FIGURES if name in table]
    rows = -(-len(names) // 3)
    figure = Figure(figsize=(12, 3.2 * rows), layout="constrained")
    for place, name in enumerate(names, 1):
        _draw_figure(figure.add_subplot(rows, 3, place), table, name, against)
    return figure


def save_picture(figure: Figure, path: PathLike, overwrite: bool) -> None:
    with drafting(path, overwrite=overwrite) as draft:
        figure.savefig(draft, dpi=110)
