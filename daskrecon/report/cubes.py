"""Tracked cubes in plain lines, and their tiles on the disc."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from daskrecon.numerics.waves.remapping import postel, tile_axes
from daskrecon.report import drawing
from daskrecon.report.rounding import span
from daskrecon.schema import axes
from daskrecon.schema.place import PLACE, axes_of
from daskrecon.schema.units import SOLAR_RADIUS

_MOST_TILES = 200


def is_tracked(data: xr.Dataset) -> bool:
    """Whether `track` wrote it."""
    return data.attrs.get("daskrecon_kind") == "doppler" and {"duty_cycle", *PLACE} <= data.variables.keys()


def summary(cubes: xr.Dataset) -> Iterator[str]:
    """Of the cubes that `track` wrote."""
    count, sizes = cubes.sizes.get("member", 1), cubes.sizes
    yield (
        f"{count} cube{'s' * (count > 1)} of {sizes['time']} frame{'s' * (sizes['time'] > 1)} and "
        f"{sizes['x']} x {sizes['y']} pixels of {axes.spacing(cubes['x'].values):.4g} Mm"
    )
    yield f"{span(100 * np.ravel(cubes['duty_cycle']), 3)}% of the frames have data"
    yield f"{span(np.ravel(cubes['angle_from_disc_centre']).round(), 2)} degrees from the disc's centre"
    speeds = np.ravel(cubes["tracking_velocity"]).round()
    yield f"tracked at {span(speeds, 4)} m/s to the west in Carrington's frame"


def tile_outlines(data: xr.Dataset) -> list[np.ndarray]:
    """For each different place on the disc, the edge (3, point) of its map in the observer's frame."""
    names = [
        name
        for name in ("latitude", "central_meridian_distance", "observer_latitude")
        if name in data.variables
    ]
    if not names or any(data[name].dtype.kind not in "fiu" for name in names):
        return []
    rows = np.transpose(np.broadcast_arrays(*(np.ravel(data[name]) for name in names)))
    rows = rows[np.sort(np.unique(rows.round(), axis=0, return_index=True)[1])][:_MOST_TILES]
    y, x = (np.linspace(data[d].values[0], data[d].values[-1], 20) / SOLAR_RADIUS for d in "yx")
    points = postel(*np.meshgrid(y, x, indexing="ij"))
    edge = np.hstack([points[:, 0], points[:, :, -1], points[:, -1, ::-1], points[:, ::-1, 0]])
    turns = (axes_of({n: v for n, v in zip(names, row, strict=True) if np.isfinite(v)}) for row in rows)
    return [turn @ edge for turn in turns if turn is not None]


def draw_disc(ax: Axes, data: xr.Dataset) -> None:
    """The tiles at their middle times, on a grid of 15 degrees as the first one's observer sees it."""
    tilt = np.nan_to_num(np.ravel(data.get("observer_latitude", 0))[0])
    b, west = np.radians(np.mgrid[-90:91:3, -180:181:3])
    grid = np.tensordot(
        tile_axes(0, 0, tilt), [np.cos(b) * np.sin(west), np.sin(b), np.cos(b) * np.cos(west)], 1
    )
    x, y = np.where(grid[2] >= 0, grid[:2], np.nan)
    ax.plot(x[:, ::5], y[:, ::5], x[::5].T, y[::5].T, color="0.8", linewidth=0.6)
    turn = np.linspace(0, 2 * np.pi, 181)
    ax.plot(np.cos(turn), np.sin(turn), color="0.3", linewidth=1)
    for number, edge in enumerate(tile_outlines(data)):
        ax.plot(*np.where(edge[2] >= 0, edge[:2], np.nan), color="C0" if number else "C1", label="tile")
    ax.set(aspect="equal", xlabel="west (solar radii)", ylabel="north (solar radii)")
    drawing.set_title(ax, ["tiles on the disc", "the first in orange"])


def draw_frames(mean_ax: Axes, change_ax: Axes, cubes: xr.Dataset) -> None:
    """Of the first cube: the mean of some frames less a plane, and the change from one frame to the next."""
    doppler = cubes["doppler"].isel(member=0, missing_dims="ignore")
    count = doppler.sizes["time"]
    mean = doppler.isel(time=slice(None, None, max(count // 48, 1) | 1)).load().mean("time")
    known = np.isfinite(mean.values)
    design = np.stack([np.ones(mean.shape), *np.indices(mean.shape)], axis=-1)
    mean = mean - design @ np.linalg.lstsq(design[known], mean.values[known], rcond=None)[0]
    steps = doppler.isel(time=slice(max(count // 2 - 4, 0), count // 2 + 5)).load().diff("time")
    pictures = [(mean_ax, mean, "mean, less a plane")]
    if count > 1:
        pictures.append(
            (change_ax, steps[int(steps.count(["y", "x"]).values.argmax())], "change in one step")
        )
    change_ax.set_visible(count > 1)
    for ax, field, title in pictures:
        drawing.colour(
            ax,
            field.reset_coords(drop=True).assign_attrs(units="m s-1", long_name="Doppler velocity"),
            None,
            True,
        )
        ax.set_aspect("equal")
        drawing.set_title(ax, [title])
