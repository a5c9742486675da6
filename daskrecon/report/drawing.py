"""The parts that plots share: labels with units, colours centred on zero, arrows and shading."""

import base64
import io
import re
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.quiver import QuiverKey
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from daskrecon.errors import InputError
from daskrecon.report.rounding import typeset
from daskrecon.report.selection import runs
from daskrecon.schema import axes

COLOURS = colormaps["RdBu_r"].with_extremes(bad="0.8")
PANEL_WIDTH = 4.4  # inches; a phone shows such a picture at nearly its size
_INK = ListedColormap([(0.1, 0.1, 0.1, 1.0), (0.1, 0.1, 0.1, 0.25)])  # reliable, unreliable
_MOST_ARROWS = 16  # along one axis
_UNRELIABLE = "unreliable"


def new_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # It picks a backend, which a caller with its own axes may not want.

    return pyplot.subplots(layout="constrained")[1]


def png(figure: Figure) -> str:
    """As base64, for a page."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100, metadata={"Software": None})
    return base64.b64encode(content.getvalue()).decode()


def plain(text: object) -> str:
    """Matplotlib would parse what stands between two dollar signs."""
    return str(text).replace("$", r"\$")


def label(array: xr.DataArray, name: str | None = None) -> str:
    """Such as ``flow velocity, x (m s⁻¹)``."""
    attrs = axes.ATTRIBUTES.get(str(array.name), {}) | array.attrs
    which = "".join(str(array[d].values) for d in ("component", "other_component") if d in array.coords)
    if name is None:
        name = str(attrs.get("long_name", str(array.name).replace("_", " ")))
        name = re.sub(", positive .*", "", name)  # Too long for an axis.
        name += f", {which}" if which and array.name not in array.dims else ""
    units = typeset(attrs.get("units", "unit not given"))
    return plain(name if units == "1" else f"{name} ({units})")


def set_title(ax: Axes, place: list[str]) -> None:
    has_key = any(isinstance(artist, QuiverKey) for artist in ax.artists)
    ax.set_title(plain(", ".join(place)), loc="left", fontsize="medium", pad=16 if has_key else None)


def remark(ax: Axes, text: str) -> None:
    box = {"facecolor": "white", "edgecolor": "0.5", "alpha": 0.9}
    ax.text(0.02, 0.97, text, va="top", transform=ax.transAxes, fontsize="small", bbox=box, zorder=9)


def edges(points: NDArray[Any]) -> NDArray[Any]:
    """The borders of the cells around ascending, possibly uneven points."""
    if points.size == 1:
        return points[0] + np.array([-0.1, 0.1])
    middle = (points[1:] + points[:-1]) / 2
    return np.concatenate([[2 * points[0] - middle[0]], middle, [2 * points[-1] - middle[-1]]])


def colour(ax: Axes, field: xr.DataArray, limit: float | None, colorbar: bool) -> None:
    """Show a field on (row, column), with zero at the middle of the colours and depth downward."""
    if limit is not None and not 0 < limit < np.inf:
        raise InputError("limit", f"it is {limit}", "Give the positive value at the end of the colour scale.")
    rows, columns = (field[d] for d in field.dims)
    values = np.ma.masked_invalid(field.values)
    peak = float(np.abs(values.filled(0)).max())
    limit = limit or peak or 1.0
    borders = edges(columns.values), edges(rows.values)
    mesh = ax.pcolormesh(*borders, values, cmap=COLOURS, vmin=-limit, vmax=limit, rasterized=True)
    ax.set(xlabel=label(columns), ylabel=label(rows), xlim=borders[0][[0, -1]])
    ax.set_ylim(*borders[1][[-1, 0] if rows.name == "depth" else [0, -1]])
    if not values.count():
        remark(ax, "not measured")
    elif colorbar:
        bar = ax.figure.colorbar(
            mesh, ax=ax, label=label(field), extend="both" if peak > limit else "neither"
        )
        bar.formatter.set_powerlimits((-3, 4))  # type: ignore[attr-defined]


def shade(ax: Axes, depth: xr.DataArray, unreliable: NDArray[np.bool_], *, depth_down: bool) -> None:
    """Hatch each run of unreliable depths."""
    borders = edges(depth.values)
    span = ax.axhspan if depth_down else ax.axvspan
    style: dict[str, Any] = {
        "facecolor": (0.5, 0.5, 0.5, 0.2),
        "edgecolor": (0.3, 0.3, 0.3, 0.4),
        "hatch": "//",
    }
    for start, stop in runs(unreliable):
        named = _UNRELIABLE in ax.get_legend_handles_labels()[1]
        span(borders[start], borders[stop], linewidth=0, label=None if named else _UNRELIABLE, **style)
    if depth_down and unreliable.any():
        ax.legend(loc="lower right", fontsize="small")


def draw_arrows(ax: Axes, across: xr.DataArray, along: xr.DataArray, unreliable: NDArray[np.bool_]) -> None:
    """Arrows in the directions of the axes' own coordinates, pale in the `unreliable` rows."""
    rows, columns = (across[d].values for d in across.dims)
    most = _MOST_ARROWS // (2 if across.dims[0] == "depth" else 1), _MOST_ARROWS
    steps = [-(-n // count) for n, count in zip(across.shape, most, strict=True)]
    thin = tuple(slice(step // 2, None, step) for step in steps)
    u, v = across.values[thin], along.values[thin]
    speed = np.hypot(u, v)
    if not (speed > 0).any():
        return
    fast = float(np.percentile(speed[speed > 0], 98))
    # No arrow should reach far past its neighbour, along either axis.
    room = [step * np.diff(edges(points)).mean() for step, points in zip(steps, (rows, columns), strict=True)]
    scale = max(fast / (1.4 * room[1]), float(np.nanpercentile(np.abs(v), 98)) / (1.8 * room[0]))
    pale = np.broadcast_to(np.reshape(unreliable, (-1, 1)), across.shape)[thin]
    arrows = ax.quiver(
        columns[thin[1]],
        rows[thin[0]],
        u,
        v,
        color=_INK(pale.astype(int).ravel()),
        angles="xy",
        scale_units="xy",
        scale=scale,
        pivot="middle",
        width=0.006,
        minlength=0.5,
    )
    key = max(tick for tick in MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, fast) if tick <= fast)
    text = plain(f"{key:g} {typeset(across.attrs.get('units', ''))}")
    ax.quiverkey(arrows, 0.97, 1.03, key, text, labelpos="W", color="black", fontproperties={"size": "small"})


def draw_streamlines(
    ax: Axes, radial: xr.DataArray, upward: xr.DataArray, unreliable: NDArray[np.bool_]
) -> None:
    """Streamlines in radius and depth: thick where the flow is fast, pale at the `unreliable` depths."""
    points = {d: radial[d].values for d in ("radius", "depth")}
    even = {d: np.linspace(p[0], p[-1], max(p.size, 64)) for d, p in points.items()}
    u, w = (flow.reset_coords(drop=True).interp(even).values for flow in (radial, upward))
    pale = np.interp(even["depth"], radial["depth"].values, unreliable)
    speed = np.nan_to_num(np.hypot(u, w))
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.streamplot(
        even["radius"],
        even["depth"],
        u,
        -w,  # The axis is depth, which grows as the flow sinks.
        color=np.broadcast_to(pale[:, None], u.shape),
        cmap=_INK,
        norm=Normalize(0, 1),
        linewidth=0.2 + 1.3 * np.sqrt(speed / (speed.max() or 1)),
        density=0.9,
        arrowsize=0.9,
    )
    ax.set(**limits)


def finish_against_depth(ax: Axes, depth: xr.DataArray, y_label: str, place: list[str]) -> Axes:
    ax.set(xlabel=label(depth, "depth"), ylabel=y_label)
    ax.margins(x=0)
    set_title(ax, place)
    if ax.get_legend_handles_labels()[1]:
        legend_above(ax)
    return ax


def legend_above(ax: Axes) -> None:
    """Put the legend at the top, and extend the axis until no curve reaches it."""
    legend = ax.legend(loc="upper right", fontsize="small", ncols=2, columnspacing=1, handlelength=1.5)
    share = min(legend.get_window_extent().height / ax.get_window_extent().height + 0.05, 0.6)
    if ax.get_autoscaley_on():
        ax.autoscale_view(scalex=False)
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(np.array(ax.get_ylim()))
        ax.set_ylim(
            top=scale.inverted().transform(np.array([low + (high - low) / (1 - share)]))[0], auto=None
        )


def mark_edges(ax: Axes, data: xr.Dataset) -> None:
    """Outline ``near_edge`` and dot ``gap``, where `data` has them."""
    for name in ("near_edge", "gap"):
        if name not in data or min(data[name].shape, default=0) < 2 or not data[name].any():
            continue
        grid = data["x"].values, data["y"].values, data[name].transpose("y", "x").values.astype(float)
        if name == "gap":
            ax.contourf(*grid, levels=[0.5, 1.5], colors="none", hatches=["..."])
        elif data[name].all():
            remark(ax, "all pixels are near an edge or a gap")
        else:
            ax.contour(*grid, levels=[0.5], colors="0.2", linewidths=0.8, linestyles="--")
