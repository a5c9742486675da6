"""Rotation and meridional flow against latitude and depth, as a table and a plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskrecon.analysis.patches import in_degrees
from daskrecon.errors import InputError
from daskrecon.numerics.waves.remapping import CARRINGTON_RATE
from daskrecon.report import drawing
from daskrecon.report.selection import Data, dataset, labels
from daskrecon.schema import axes
from daskrecon.schema.units import SOLAR_RADIUS, SPEED

LIMB = (
    "The false flow towards the limb (Zhao et al. 2012) is still in these figures. Tiles at opposite "
    "longitudes cancel it in the rotation, but not in the meridional flow."
)
_FLOWS = {"zonal_flow": ("x", "westward flow"), "meridional_flow": ("y", "northward flow")}
_USUAL_DEPTHS = (1.0, 3.0, 6.0)  # Mm


def mean_flow_table(result: Data) -> xr.Dataset:
    """The rotation and the meridional flow of each member against depth. ``to_dataframe()`` makes it a table.

    Parameters
    ----------
    result
        A result of `member_mean`, best with ``group_by="latitude"``, or of `reconstruct`; or its path.

    Returns
    -------
    ``zonal_flow`` and ``meridional_flow`` in m s⁻¹, each with ``NAME_error``, and for a mean with
    ``NAME_scatter``. The zonal flow is in Carrington's frame if all members have a ``tracking_velocity``, and
    else in the tiles' own. With that and a ``latitude``, ``rotation_rate`` is the sidereal Ω/2π in nHz.

    Notes
    -----
    The false flow towards the limb (Zhao et al. 2012, ApJ 749, L5) is not taken out. Tiles at opposite
    longitudes cancel it in the rotation, but not in the meridional flow.
    """
    with dataset(result) as data:
        if (
            "mean_flow" not in data
            or "mean_flow_error" not in data
            or not {"x", "y"} <= set(np.atleast_1d(data["component"].values))
        ):
            remedy = "Run `daskrecon.reconstruct` again, and give its whole result or the mean of that."
            raise InputError(axes.source_of(data, "result"), "it holds no horizontal mean flow", remedy)
        flows = data[[name for name in ("mean_flow", "mean_flow_error", "mean_flow_scatter") if name in data]]
        flows = in_degrees(flows.compute().astype(float))
    flows = flows.where(flows["mean_flow_error"].notnull())  # The data say nothing of the others.
    for dim in ("depth", "member"):
        flows = flows if dim in flows.dims else flows.expand_dims(dim)
    table = xr.Dataset()
    for name, (component, meaning) in _FLOWS.items():
        for variable, values in flows.sel(component=component, drop=True).items():
            ending = str(variable).removeprefix("mean_flow")
            long_name = f"{ending[1:]} of the {meaning}" if ending else meaning
            table[name + ending] = values.assign_attrs(units=SPEED, long_name=long_name)
    tracked = "tracking_velocity" in table.coords and bool(table["tracking_velocity"].notnull().all())
    table["zonal_flow"].attrs["long_name"] += " in Carrington's frame" if tracked else " in the tiles' frame"
    if tracked:
        # A tile turns as a rigid body, so its speed falls with depth.
        radius = SOLAR_RADIUS - table["depth"].variable
        zonal = table["zonal_flow"] + table["tracking_velocity"].variable * radius / SOLAR_RADIUS
        table["zonal_flow"] = zonal.assign_attrs(table["zonal_flow"].attrs)
    if tracked and "latitude" in table.coords:
        per_speed = 1e3 / (2 * np.pi * radius * np.cos(np.radians(table["latitude"].variable)))
        rate = 1e9 * CARRINGTON_RATE / (2 * np.pi) + table["zonal_flow"] * per_speed
        table["rotation_rate"] = rate.assign_attrs(units="nHz", long_name="sidereal rotation rate")
        error = table["zonal_flow_error"] * per_speed
        table["rotation_rate_error"] = error.assign_attrs(units="nHz", long_name="error of the rotation rate")
    return table.transpose("member", "depth").drop_attrs(deep=False)


def mean_flow(
    result: Data,
    name: str = "zonal_flow",
    *,
    against: str | None = None,
    depths: Sequence[float] = _USUAL_DEPTHS,
    ax: Axes | None = None,
) -> Axes:
    """A column of `daskrecon.mean_flow_table` with its error, at the depths nearest to `depths` in Mm.

    `against` is a coordinate of the members, or "depth" for a profile of each. By default it is their
    latitude or time if those differ, and else the depth.
    """
    return _draw(drawing.new_axes(ax), mean_flow_table(result), name, against, depths)


def both_flows(table: xr.Dataset, against: str | None) -> Figure:
    """The rotation and the meridional flow side by side, with their profiles in depth below."""
    rows = list(dict.fromkeys([against or _varying(table), "depth"]))
    figure = Figure(figsize=(11, 4 * len(rows)), layout="constrained")
    for row, panels in zip(rows, figure.subplots(len(rows), 2, squeeze=False), strict=True):
        for name, ax in zip(_FLOWS, panels, strict=True):
            _draw(ax, table, name, row, _USUAL_DEPTHS)
    figure.supxlabel(LIMB, fontsize="small")
    return figure


def _varying(table: xr.Dataset) -> str:
    return next(
        (n for n in ("latitude", "time") if n in table.coords and np.unique(table[n]).size > 1), "depth"
    )


def _draw(ax: Axes, table: xr.Dataset, name: str, against: str | None, depths: Sequence[float]) -> Axes:
    against = against or _varying(table)
    for option, value, choices in (
        ("against", against, [str(n) for n, c in table.coords.items() if c.dims and c.dtype.kind in "fiuM"]),
        ("name", name, [str(n) for n in table if f"{n}_error" in table]),
    ):
        if value not in choices:
            raise InputError(option, f"there is no {value!r}", f"Choose from {', '.join(choices)}.")
    if against == "depth":
        lines, names = "member", labels(table["member"].values)
    else:
        nearest = np.unique(np.abs(table["depth"].values - np.array(depths)[:, None]).argmin(axis=1))
        table = table.isel(depth=nearest).sortby(against)
        lines, names = "depth", [f"{depth:g} Mm" for depth in table["depth"].values]
    for number, label in enumerate(names):
        line = table.isel({lines: number})
        place: Any = line[against].values
        flow, error = line[name].values, line[f"{name}_error"].values
        if against == "depth":
            (drawn,) = ax.plot(place, flow, label=drawing.plain(label))
            ax.fill_between(
                place, flow - error, flow + error, color=drawn.get_color(), alpha=0.2, linewidth=0
            )
        else:
            ax.errorbar(place, flow, error, marker="o", markersize=4, capsize=2, label=label)
    ax.set(xlabel=drawing.label(table[against], against.replace("_", " ")), ylabel=drawing.label(table[name]))
    if len(names) <= 10 and (len(names) > 1 or lines == "depth"):
        ax.legend(fontsize="small")
    return ax
