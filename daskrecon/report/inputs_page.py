"""One HTML file with the findings and the pictures of a run's inputs."""

import json
from collections.abc import Callable
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskrecon.analysis.labels import names_geometries
from daskrecon.campaign.inputs import Inputs
from daskrecon.campaign.members import Members
from daskrecon.errors import NOTE
from daskrecon.io.datasets import PathLike, opened
from daskrecon.io.save import drafting
from daskrecon.report import contents, cubes, waves
from daskrecon.report.drawing import PANEL_WIDTH, png
from daskrecon.report.inputs import draw_kernel, draw_map, draw_spectrum
from daskrecon.report.page import render
from daskrecon.schema import axes
from daskrecon.schema.measurement import description_of, is_described

_MOST_CHANNELS = 24
# Fixed, so that the rows line up; a fitted layout would also draw each twice.
_MARGINS = {"left": 0.17, "right": 0.9, "bottom": 0.16, "top": 0.9}

Pictures = list[tuple[str, str]]  # what each shows, and its PNG


def _panel(draw: Callable[..., object], *arguments: Any) -> str:
    """Each panel is a picture of its own, so that a narrow screen can stack them."""
    figure = Figure(figsize=(PANEL_WIDTH, 3.3))
    draw(figure.subplots(gridspec_kw=_MARGINS), *arguments)
    return png(figure)


def _fitted_axes() -> Axes:
    return Figure(figsize=(PANEL_WIDTH, 3.9), layout="constrained").subplots()


def _picture(ax: Axes) -> str:
    assert isinstance(ax.figure, Figure)
    return png(ax.figure)


def write_inputs_page(
    inputs: Inputs,
    members: Members,
    findings: dict[str, list[str]],
    warnings: list[str],
    path: PathLike,
    *,
    overwrite: bool,
) -> None:
    """The pictures show the first member, in channels that are spread evenly."""
    channels, first = inputs.channels, members.good[0]
    pictures = {
        channels.names[place]: [
            ("Map", _panel(draw_map, members, first, place)),
            ("Kernel", _panel(draw_kernel, inputs.forward, channels, place)),
            ("Spectrum", _panel(draw_spectrum, inputs, members, first, place)),
        ]
        for place in contents.evenly(range(len(channels)), _MOST_CHANNELS)
    }
    facts: dict[str, Any] = {
        "findings": findings,
        "warnings": warnings,
        "pictures": pictures,
        "channel_count": len(channels),
        "geometries": names_geometries(channels),
        "measured": is_described(members.header),
    }
    facts["waves"] = _wave_pictures(members) if facts["measured"] else []
    facts["disc"] = [_disc(members.header)] if cubes.tile_outlines(members.header) else []
    _write(path, members.names[first], facts, overwrite)


def write_cubes_page(tracked: xr.Dataset, lines: list[str], path: PathLike, *, overwrite: bool) -> None:
    """For the cubes of `track`: their tiles on the disc, and two pictures of the first."""
    frames = {"Mean of the frames": _fitted_axes(), "Change in one step": _fitted_axes()}
    mean, change = frames.values()
    cubes.draw_frames(mean, change, tracked)
    disc = [_disc(tracked), *((name, _picture(ax)) for name, ax in frames.items() if ax.get_visible())]
    said = [text.removeprefix(NOTE) for text in json.loads(tracked.attrs.get("warnings", "[]"))]
    facts = {"findings": {"Doppler cubes": lines}, "warnings": said, "disc": disc, "tracked": True}
    _write(path, axes.source_of(tracked, "cubes"), facts, overwrite)


def _disc(data: xr.Dataset) -> tuple[str, str]:
    cubes.draw_disc(ax := _fitted_axes(), data)
    return "Tiles on the disc", _picture(ax)


def _write(path: PathLike, title: str, facts: dict[str, Any], overwrite: bool) -> None:
    absent = {"tracked": False, "waves": [], "pictures": {}, "geometries": False}
    page = render("inputs.html", title=title, clipped=contents.clipped, **absent | facts)
    with drafting(path, overwrite=overwrite) as draft:
        draft.write_text(page, encoding="utf-8")


def _wave_pictures(members: Members) -> Pictures:
    """The spectrum, the planted flow, and a time-distance diagram for each filter."""
    file = members.sources[members.good[0]]
    with opened(file.path) as raw:
        times = raw if file.index is None else raw.isel(member=file.index)
        drawn = {
            "Spectrum of the waves": waves.wave_spectrum(times, ax=_fitted_axes()),
            "Planted flow": waves.planted_flow(times, ax=_fitted_axes()),
        }
        for name in description_of(members.header, "").measurement.filters:
            drawn[f"Time-distance diagram of {name}"] = waves.time_distance(
                times, filter=name, ax=_fitted_axes()
            )
    return [(name, _picture(ax)) for name, ax in drawn.items()]
