"""One HTML file with the findings and the pictures of a run's inputs."""

import json
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from daskrecon.campaign.inputs import Inputs
from daskrecon.campaign.members import Members
from daskrecon.errors import NOTE
from daskrecon.io.datasets import PathLike, opened
from daskrecon.io.save import drafting
from daskrecon.report import contents, cubes, waves
from daskrecon.report.drawing import png
from daskrecon.report.inputs import draw_kernel, draw_map, draw_spectrum
from daskrecon.report.page import render
from daskrecon.schema import axes
from daskrecon.schema.measurement import description_of, is_described

_MOST_CHANNELS = 24
# Fixed, so that the rows line up; a fitted layout would also draw each twice.
_MARGINS = {"left": 0.05, "right": 0.99, "bottom": 0.16, "top": 0.9, "wspace": 0.36}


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
    pictures = {}
    for place in contents.evenly(range(len(channels)), _MOST_CHANNELS):
        figure = Figure(figsize=(13, 3.3))
        left, middle, right = figure.subplots(1, 3, gridspec_kw=_MARGINS)
        draw_map(left, members, first, place)
        draw_kernel(middle, inputs.forward, channels, place)
        draw_spectrum(right, inputs, members, first, place)
        pictures[channels.names[place]] = png(figure)
    facts: dict[str, Any] = {
        "findings": findings,
        "warnings": warnings,
        "pictures": pictures,
        "channel_count": len(channels),
    }
    facts["waves"] = _wave_pictures(members) if is_described(members.header) else []
    if cubes.tile_outlines(members.header):
        figure = Figure(figsize=(5, 4.5), layout="constrained")
        cubes.draw_disc(figure.subplots(), members.header)
        facts["disc"] = png(figure)
    _write(path, members.names[first], facts, overwrite)


def write_cubes_page(tracked: xr.Dataset, lines: list[str], path: PathLike, *, overwrite: bool) -> None:
    """For the cubes of `track`: their tiles on the disc, and two pictures of the first."""
    figure = Figure(figsize=(13, 3.9), layout="constrained")
    disc, mean, change = figure.subplots(1, 3)
    cubes.draw_disc(disc, tracked)
    cubes.draw_frames(mean, change, tracked)
    said = [text.removeprefix(NOTE) for text in json.loads(tracked.attrs.get("warnings", "[]"))]
    facts = {"findings": {"Doppler cubes": lines}, "warnings": said, "disc": png(figure), "tracked": True}
    _write(path, axes.source_of(tracked, "cubes"), facts, overwrite)


def _write(path: PathLike, title: str, facts: dict[str, Any], overwrite: bool) -> None:
    absent = {"disc": "", "tracked": False, "waves": [], "pictures": {}}
    page = render("inputs.html", title=title, clipped=contents.clipped, **absent | facts)
    with drafting(path, overwrite=overwrite) as draft:
        draft.write_text(page, encoding="utf-8")


def _wave_pictures(members: Members) -> list[str]:
    """The spectrum beside the planted flow, and then a time-distance diagram for each filter."""
    file, names = (
        members.sources[members.good[0]],
        list(description_of(members.header, "").measurement.filters),
    )
    rows = [Figure(figsize=(13, 4.5), layout="constrained")]
    with opened(file.path) as raw:
        times = raw if file.index is None else raw.isel(member=file.index)
        left, right = rows[0].subplots(1, 2)
        waves.wave_spectrum(times, ax=left)
        waves.planted_flow(times, ax=right)
        for start in range(0, len(names), 3):
            rows.append(Figure(figsize=(13, 3.5), layout="constrained"))
            for column, name in enumerate(names[start : start + 3], 1):
                waves.time_distance(times, filter=name, ax=rows[-1].add_subplot(1, 3, column))
    return list(map(png, rows))
