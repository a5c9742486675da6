"""Matplotlib pictures of maps, cubes, kernels and spectra.

Each function takes a dataset or a path, reads only what it shows, draws on `ax` or on a new figure,
and returns the axes. `member` is a label or a position, and is needed if there are several. Places
are in Mm; the nearest grid point is taken and named in the title. Colours are centred on zero and
end at ±`limit`, by default the largest value. Unreliable depths are hatched, and a component that
was not recovered is left blank. `model` is the label of a model in a result, and shows it in place
of the velocity, as that reconstruction would see it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from daskrecon.errors import InputError
from daskrecon.report import drawing
from daskrecon.report.inputs import input_kernel, input_map, input_spectrum
from daskrecon.report.mean_flow import mean_flow
from daskrecon.report.selection import (
    Data,
    Piece,
    dataset,
    labels,
    nearest,
    of_model,
    pick,
    with_depth,
    without_error_cube,
)
from daskrecon.report.statistics import cell_figure, flow_spectrum
from daskrecon.report.waves import planted_flow, time_distance, wave_spectrum
from daskrecon.schema import axes
from daskrecon.schema.kernels import standard_kernels
from daskrecon.schema.units import SOLAR_RADIUS, WAVENUMBER

__all__ = [
    "average_cell",
    "azimuthal_means",
    "cell_figure",
    "flow_map",
    "flow_spectrum",
    "input_kernel",
    "input_map",
    "input_spectrum",
    "kernels",
    "mean_flow",
    "noise",
    "planted_flow",
    "profile",
    "spectra",
    "time_distance",
    "vertical_cut",
    "wave_spectrum",
]

_MOST_KERNELS = 5
_MOST_PROFILES = 4
_MODEL_LINES = ("--", ":", "-.")


def _first_known(piece: Piece, order: str) -> str:
    return next((c for c in order if c in piece.known), order[0])


def flow_map(
    data: Data,
    *,
    depth: float,
    component: str | None = None,
    variable: str = "velocity",
    member: object = None,
    model: object = None,
    arrows: bool = True,
    limit: float | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """One depth of a result, a true flow, input maps or a derived quantity, seen from above.

    Colour shows `component`, by default z if it is known and else x. Arrows show the horizontal
    ``velocity``. A dashed line bounds the pixels near an edge or a gap, and gaps are dotted.
    """
    with dataset(data, variable) as opened:
        cube = with_depth(of_model(opened, model), variable)
        piece = pick(cube, variable, also=("velocity",) if arrows else (), member=member, at={"depth": depth})
    field = piece.field(variable, ("y", "x"), component=component or _first_known(piece, "zxy"))
    ax = drawing.new_axes(ax)
    drawing.colour(ax, field, limit, colorbar)
    ax.set_aspect("equal")
    if arrows and "velocity" in piece.data and {"x", "y"} <= set(piece.known):
        v_x, v_y = (piece.field("velocity", ("y", "x"), component=c) for c in "xy")
        drawing.draw_arrows(ax, v_x, v_y, piece.unreliable("xy"))
    drawing.mark_edges(ax, piece.data)
    if piece.unreliable(piece.made_from(field)) and field.notnull().any():
        drawing.shade(ax, field["y"], np.ones(field.sizes["y"], bool), depth_down=True)
    drawing.set_title(ax, piece.place)
    return ax


def vertical_cut(
    data: Data,
    *,
    x: float | None = None,
    y: float | None = None,
    component: str | None = None,
    variable: str = "velocity",
    member: object = None,
    model: object = None,
    arrows: bool = True,
    limit: float | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The vertical plane at one `x` or one `y`, with depth downward.

    Colour shows `component`, by default the horizontal one in the plane. Arrows show the ``velocity``
    in the plane, stretched like the axes, so that they point where the gas goes.
    """
    at = {name: value for name, value in {"x": x, "y": y}.items() if value is not None}
    if len(at) != 1:
        raise InputError("vertical_cut", "it needs one plane", "Give either x or y.")
    along = "y" if "x" in at else "x"
    with dataset(data, variable) as opened:
        cube = with_depth(of_model(opened, model), variable)
        piece = pick(cube, variable, also=("velocity",) if arrows else (), member=member, at=at)
    field = piece.field(variable, ("depth", along), component=component or along)
    ax = drawing.new_axes(ax)
    drawing.colour(ax, field, limit, colorbar)
    if arrows and "velocity" in piece.data and {along, "z"} <= set(piece.known):
        sideways, upward = (piece.field("velocity", ("depth", along), component=c) for c in (along, "z"))
        drawing.draw_arrows(ax, sideways, -upward, piece.unreliable(f"{along}z"))
    drawing.shade(ax, field["depth"], piece.hatched(field), depth_down=True)
    drawing.set_title(ax, piece.place)
    return ax


def average_cell(
    derived: Data,
    *,
    variable: str = "radial_flow",
    member: object = None,
    streamlines: bool = True,
    limit: float | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """An axisymmetric result, or the azimuthal means of `daskrecon.derive`, in radius and depth.

    Colour shows ``radial_flow``, ``tangential_flow`` or ``vertical_flow``. Streamlines follow the radial
    and the vertical flow; they are thick where it is fast, and pale where either is unreliable.
    """
    with dataset(derived, variable) as opened:
        if "radius" not in opened.dims:
            source = axes.source_of(opened, "data")
            raise InputError(
                source,
                "it has no azimuthal means",
                "Pass what `daskrecon.derive` returns, or an axisymmetric result.",
            )
        piece = pick(opened, variable, also=("radial_flow", "vertical_flow"), member=member, at={})
    plane = ("depth", "radius")
    field = piece.field(variable, plane)
    ax = drawing.new_axes(ax)
    drawing.colour(ax, field, limit, colorbar)
    ax.set_xlim(left=0)
    if streamlines and min(field.shape) > 1 and field.notnull().any():
        flows = [piece.field(name, plane) for name in ("radial_flow", "vertical_flow") if name in piece.data]
        if len(flows) == 2 and all(flow.notnull().any() for flow in flows):
            drawing.draw_streamlines(ax, flows[0], flows[1], piece.unreliable("xyz"))
        else:
            drawing.remark(ax, "no streamlines: they need radial and vertical flow")
    drawing.shade(ax, field["depth"], piece.hatched(field), depth_down=True)
    drawing.set_title(ax, piece.place)
    return ax


def azimuthal_means(
    result: Data, *, profiles: Sequence[str] | None = None, member: object = None, ax: Axes | None = None
) -> Axes:
    """The mean travel times or maps of an axisymmetric result, against the distance from the cell's centre.

    Points are the data with their errors, solid lines the fitted cell, and broken lines up to three models.
    `profiles` are labels of the result's ``profile``. By default they are four out-in times, or for maps
    four radial flows, spread over those that show the cell.
    """
    name = "azimuthal_mean"
    with dataset(result, name) as opened:
        also = (f"{name}_error", f"{name}_fit", f"model_{name}")
        piece = pick(opened, name, also=also, member=member, at={})
    data = piece.data
    if profiles is None:
        rows = _telling_profiles(data)
    else:
        rows = [nearest(data, "profile", label) for label in np.ravel(profiles)]
    ax, distance = drawing.new_axes(ax), data["distance"]
    ax.axhline(0, color="0.5", linewidth=0.6)
    models = (
        list(zip(labels(data["model"].values), _MODEL_LINES, strict=False)) if "model" in data.dims else []
    )
    for n, row in enumerate(rows):
        one, colour = data.isel(profile=row), f"C{n}"
        label = drawing.plain(labels(one["profile"].values)[0])
        ax.errorbar(
            distance, one[name], one[f"{name}_error"], fmt="o", markersize=3, color=colour, label=label
        )
        ax.plot(distance, one[f"{name}_fit"], color=colour)
        for place, (_, style) in enumerate(models):
            ax.plot(distance, one[f"model_{name}"].isel(model=place), style, color=colour, linewidth=1)
    for label, style in [("fitted cell", "-"), *models]:
        ax.plot([], [], style, color="0.3", label=drawing.plain(label))
    what = "mean travel time" if data[name].attrs.get("units") == "s" else "mean of the maps"
    ax.set(xlabel=drawing.label(distance), ylabel=drawing.label(data[name], what))
    drawing.set_title(ax, piece.place)
    drawing.legend_above(ax)
    return ax


def _telling_profiles(data: xr.Dataset) -> list[int]:
    signal = ((data["azimuthal_mean_fit"] / data["azimuthal_mean_error"]) ** 2).sum("distance").values
    usual = data["profile_kind"].values == ("scalar" if data["azimuthal_mean"].units == "s" else "radial")
    signal = signal * usual if signal[usual].any() else signal
    clear = np.flatnonzero(signal >= 0.1 * signal.max())
    return np.unique(np.quantile(clear, np.linspace(0, 1, _MOST_PROFILES), method="nearest")).tolist()


def kernels(
    result: Data,
    input_kernels: Data | None = None,
    *,
    depths: Sequence[float] | None = None,
    component: str = "x",
    flow_component: str | None = None,
    member: object = None,
    ax: Axes | None = None,
) -> Axes:
    """The result's averaging kernels at `depths`, over the maps' own in grey; all integrated horizontally.

    By default `depths` are up to five target depths, or else reliable ones; dotted lines mark them. A
    `flow_component` other than `component` shows cross-talk. Kernels that integrate to zero are shown at
    the result's ``kernel_wavenumber`` instead. Those of a cell hold for a flow with its own run in radius.
    """
    name, which = "integrated_kernel", {"component": component, "flow_component": flow_component or component}
    with dataset(result, name) as opened:
        piece = pick(opened, name, also=("kernel_wavenumber", "kernel_profile"), member=member, at={})
        targets = opened["target_depth"].values if "target_depth" in opened.coords else None
    k = 0.0
    if which["flow_component"] == component and {"kernel_wavenumber", "kernel_profile"} <= set(piece.data):
        k = float(piece.field("kernel_wavenumber", (), component=component).fillna(0))
    new = piece.field("kernel_profile" if k else name, ("depth", "flow_depth"), **which)
    if targets is None:
        reliable = ~piece.unreliable(component)
        # Kernels at the ends of the range are one-sided, and would dwarf the others.
        targets = np.quantile(
            new["depth"].values[reliable | ~reliable.any()],
            np.linspace(0.1, 0.9, _MOST_KERNELS),
            method="nearest",
        )
    if depths is None:
        depths = targets[np.unique(np.linspace(0, targets.size - 1, _MOST_KERNELS).round().astype(int))]
        depths = np.unique(np.clip(np.asarray(depths), *new["depth"].values[[0, -1]])).tolist()
    rows = [nearest(piece.data, "depth", depth) for depth in np.ravel(depths)]
    old = None
    if input_kernels is not None:
        with dataset(input_kernels, "kernel") as opened:
            old = standard_kernels(opened)["kernel"]
            if "channel" in old.dims:
                fault = "sensitivity kernels cannot share an axis with averaging kernels"
                raise InputError(axes.source_of(opened, "input_kernels"), fault, "Leave them out.")

    ax = drawing.new_axes(ax)
    if old is not None and component in old["component"]:
        area = axes.spacing(old["x"].values) * axes.spacing(old["y"].values)
        wave = (np.cos(k * old["x"].values) + np.cos(k * old["y"].values)[:, None]) / 2
        columns = (old.sel(which).values * wave).sum(axis=(-2, -1)).T * area
        ax.plot(old["depth"], columns, color="0.6", linewidth=1, linestyle="--")[0].set_label("input kernels")
    if new.isnull().all():
        drawing.remark(ax, "not measured")
        rows = []
    for row in rows:
        depth = float(new["depth"][row])
        (line,) = ax.plot(new["flow_depth"], new[row], label=f"result at {depth:.4g} Mm")
        ax.axvline(depth, color=line.get_color(), linewidth=0.8, linestyle=":")
    drawing.shade(ax, new["depth"], piece.unreliable(component), depth_down=False)
    place = [*piece.place, f"{component} from the true {which['flow_component']} flow"]
    y_label = drawing.label(new, f"kernel at k = {k:.2g} rad Mm⁻¹" if k else "averaging kernel")
    return drawing.finish_against_depth(ax, new["depth"], y_label, place)


def profile(
    data: Data,
    variable: str = "velocity",
    *,
    member: object = None,
    label: str | None = None,
    ax: Axes | None = None,
    **at: Any,
) -> Axes:
    """A variable against depth, with a band of ±1 standard deviation if one is known.

    `at` fixes its other axes, as in ``profile(derived, "radial_flow", radius=7)`` or
    ``profile(result, component="x", x=0, y=0)``. The band is ``VARIABLE_error``; for ``velocity`` it is
    the result's ``error``, or else its ``noise``.
    """
    bands = {f"{variable}_error": "error"} | (
        {"error": "error", "noise": "noise"} if variable == "velocity" else {}
    )
    also = (*bands, "radial_flow") if variable == "tangential_flow" else tuple(bands)
    components = {name: at.pop(name, None) for name in ("component", "other_component")}
    with dataset(data, variable) as opened:
        piece = pick(with_depth(opened, variable), variable, also=also, member=member, at=at)
    values = piece.field(variable, ("depth",), **components)
    depth = values["depth"]
    ax = drawing.new_axes(ax)
    ax.axhline(0, color="0.5", linewidth=0.6)
    (line,) = ax.plot(
        depth, values, marker="." if depth.size < 12 else "", label=label and drawing.plain(label)
    )
    if values.isnull().all():
        drawing.remark(ax, "not measured")
    elif band := next((name for name in bands if name in piece.data), None):
        width = piece.field(band, ("depth",), **components).values
        style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        text = drawing.plain(f"{label or ''} ±1σ {bands[band]}".strip())
        ax.fill_between(depth, values.values - width, values.values + width, label=text, **style)
    drawing.shade(ax, depth, piece.hatched(values), depth_down=False)
    return drawing.finish_against_depth(ax, depth, drawing.label(values), piece.place)


def noise(result: Data, *, component: str = "x", member: object = None, ax: Axes | None = None) -> Axes:
    """Against depth: the RMS of the cube, its noise, its expected error, and the noise of the maps."""
    curves = {"rms": "RMS of the cube", "error": "expected error", "noise": "noise"}
    with dataset(result, "noise") as opened:
        piece = pick(without_error_cube(opened), "noise", also=(*curves, "sigma"), member=member, at={})
    fields = {n: piece.field(n, ("depth",), component=component) for n in curves if n in piece.data}
    depth = piece.data["depth"]
    ax = drawing.new_axes(ax)
    if fields["noise"].isnull().all():
        drawing.remark(ax, "not measured")
    for name, values in fields.items():
        ax.plot(depth, values, label=curves[name])
    if {"sigma", "map_component"} <= set(piece.data.variables) and component in labels(
        piece.data["map_component"].values
    ):
        sigma = piece.data["sigma"].sel(map_component=component)
        ax.plot(sigma["target_depth"], sigma, "o", color="0.2", markersize=4, label="noise of the maps")
    if (fields["noise"] > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    drawing.shade(ax, depth, piece.unreliable(component), depth_down=False)
    y_label = drawing.label(fields["noise"], f"RMS, {component}")
    return drawing.finish_against_depth(ax, depth, y_label, piece.place)


def spectra(
    data: Data, *, target_depth: float | None = None, component: str | None = None, ax: Axes | None = None
) -> Axes:
    """``signal_power`` and ``noise_power`` against wavenumber, by default of the first map."""
    with dataset(data, "signal_power") as opened:
        names = [name for name in ("signal_power", "noise_power") if name in opened] or ["signal_power"]
        at = {}
        if per_depth := [name for name in names if name in opened and "target_depth" in opened[name].dims]:
            at["target_depth"] = opened["target_depth"].values[0] if target_depth is None else target_depth
        piece = pick(opened, (per_depth or names)[0], also=tuple(names), member=None, at=at)
    component = component or _first_known(piece, "xyz")
    powers = [piece.field(name, ("k",), component=component) for name in names]
    k = piece.data["k"]
    ax = drawing.new_axes(ax)
    for name, power in zip(names, powers, strict=True):
        ax.plot(k[k > 0], power.where(power > 0)[k > 0], label=name.removesuffix("_power"))
    ax.set(xscale="log", yscale="log", xlabel=drawing.label(k), ylabel=drawing.label(powers[0], "power"))
    if k.attrs.get("units", WAVENUMBER) == WAVENUMBER:
        degree = ax.secondary_xaxis("top", functions=(_angular_degree, _wavenumber))
        degree.set_xlabel("angular degree")
    drawing.set_title(ax, [*piece.place, *([component] if piece.known else [])])
    drawing.legend_above(ax)
    return ax


def _angular_degree(k: Any) -> Any:
    return k * SOLAR_RADIUS


def _wavenumber(degree: Any) -> Any:
    return degree / SOLAR_RADIUS
