"""The average supergranule of a set of tomographic maps or travel times."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.analysis.catalogue import catalogue_variables, read_catalogue
from daskrecon.analysis.detection import Search, find_cells
from daskrecon.analysis.grouping import BUILT_IN, MEASURED, check_grouping, group_cells, grouped_by
from daskrecon.analysis.independence import (
    SharedNoise,
    cubes_of,
    identities,
    other_halves,
    report_bias,
    without_searched,
)
from daskrecon.analysis.lags import check_lags, lagged
from daskrecon.analysis.magnetic import without_weak_waves
from daskrecon.analysis.means import stacked
from daskrecon.analysis.patches import Patch, member_values, origins
from daskrecon.campaign.inputs import Given
from daskrecon.campaign.members import MapsInput, Members, find_members
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.provenance import input_files
from daskrecon.campaign.reading import read_to_combine, reading_inputs
from daskrecon.errors import InputError
from daskrecon.schema import axes
from daskrecon.schema.units import SOLAR_RADIUS

_SAME_PLACE = 0.1  # degrees, or about a pixel


def average(
    maps: MapsInput,
    *,
    catalogue: MapsInput | None = None,
    detect_on: MapsInput | None = None,
    detection_depth: float | None = None,
    detection_channel: str | None = None,
    inflows: bool = False,
    band: tuple[float, float] = (50.0, 200.0),
    threshold: float = 2.0,
    separation: float = 15.0,
    width: float = 90.0,
    group_by: str | None = None,
    bins: int | Sequence[Any] | None = None,
    lags: Sequence[float] | None = None,
    frame: float | str = "carrington",
    covariance: bool | None = None,
    allow_bias: bool = False,
    least_wave_power: float | None = None,
    progress: Progress = no_progress,
) -> xr.Dataset:
    """Find supergranules in `maps`, and average all the maps around them.

    Members are streamed, on the active `distributed.Client` if there is one.

    Parameters
    ----------
    maps
        A dataset, a path, a pattern, or a list of paths and patterns. They may hold travel times.
    catalogue
        Cells to use in place of a search: a dataset, a NetCDF file or a text table with ``x``, ``y`` and,
        for maps with several members, ``member`` or ``time``; or one such file for each member. Columns
        ``longitude`` and ``latitude`` are places on the Sun. An earlier average is such a catalogue.
    detect_on
        Maps of the same flows with independent noise, member for member, in which to find the cells.
        Peaks picked in the maps that are averaged turn part of the noise into a false cell. So by default,
        times from `measure` are searched in the other half of each cube if both halves are given; and else
        the searched filter's times are left out of the average, if other filters have independent noise.
    allow_bias
        Keep the times of the searched filter all the same.
    least_wave_power
        Leave out magnetic regions: places where the ``wave_power`` of times from `measure` is under this
        share of the quiet Sun's, such as 0.6, become gaps.
    detection_depth
        The target depth in Mm to search. By default, the shallowest where cells stand clear of the noise.
    detection_channel
        For travel times, the label of the channel to search. It must be an outward less an inward time,
        which an outflow makes negative. By default, the clearest whose label has the word ``oi``.
    inflows
        Seek peaks of the convergence, not of the divergence.
    band
        The angular degrees at which the band-pass of the divergence falls to one half.
    threshold
        The least height of a peak, in standard deviations of its own band-passed map.
    separation
        The least distance in Mm between two centres; the weaker gives way.
    width
        The side in Mm of the average, which is never larger than the maps.
    group_by
        What makes the members of the average: ``"file"``, ``"member"``, ``"latitude"``, ``"size"``,
        ``"strength"``, ``"random"``, a coordinate of the maps' members such as ``"time"``, or a column of
        the catalogue. By default all cells make one member.
    bins
        A number of equally filled bins, or their edges. By default 4 for latitude, size, strength and
        random, and else one member for each value.
    lags
        Days before or after the cells were found. Each lag makes a member, from the tiles that show the same
        place then. The members need a ``time``.
    frame
        How that place moves: with the ``"carrington"`` rotation, at the ``"snodgrass"`` rate of its latitude,
        as the tiles were ``"tracked"``, or at this prograde speed in m s⁻¹ against the Carrington frame.
        Tiles without a ``longitude`` move at their ``tracking_velocity``, or else rest in that frame.
    covariance
        Whether to measure the noise of each member from the scatter between its cells. By default that is
        done if there are enough cells; with True, too few are refused.
    progress
        Called with a stage's name, the members done and their total.

    Returns
    -------
    Maps that `reconstruct` takes, with the cells' centres at x = y = 0: ``velocity`` or
    ``travel_time``; its ``noise_covariance``, which also holds the cells' diversity and their neighbours;
    ``sigma``, the RMS of that, or without it the ``declared_noise`` that the maps' own sigma leaves;
    ``velocity_error`` or ``travel_time_error``, the jackknife error of each pixel;
    ``cell_count``, ``pixel_count``, and the catalogue on ``cell``.
    """
    search = _checked(Search(tuple(band), threshold, separation, inflows), width)  # type: ignore[arg-type]
    if catalogue is not None and detect_on is not None and group_by not in MEASURED:
        raise InputError("`detect_on`", "the catalogue already says where the cells are", "Drop one of them.")
    with reading_inputs(
        [file for one in (maps, detect_on) if one is not None for file in input_files(one, Given())]
    ) as notices:
        members = find_members(maps, pass_over_failed=True, progress=progress)
        other = None if detect_on is None else _matching(detect_on, members, progress)
        members = read_to_combine(without_weak_waves(members, least_wave_power), progress)
        days = None if lags is None else check_lags(members, lags, frame)
        if other is not None:
            searched = read_to_combine(other, progress)
        else:
            searched = (catalogue is None and other_halves(members)) or members
        grid = Patch.of(members.header)
        shape = _window(grid, width, members.names[0])
        column = None if group_by in BUILT_IN else group_by
        cells = None if catalogue is None else read_catalogue(catalogue, members, column)
        check_grouping(members, group_by, bins, cells is not None and "key" in cells)
        cells = cells and _in_sound(cells, members)
        if cells is None or group_by in MEASURED:
            _check_band(search, grid, members.names[0])
            cells = find_cells(searched, search, detection_depth, detection_channel, progress, cells)
            cells = _in_sound(cells, members)
        groups = group_cells(cells, members, group_by, bins)
        cells, groups.index = cells.isel(cell=groups.index >= 0), groups.index[groups.index >= 0]
        cubes = cubes_of(members.header)
        cells["identity"] = "cell", identities(cells, cubes, grid, search.separation)
        cells["searched"], shared = cells["source"], None
        if "noise_share" in cells:
            shared = SharedNoise(searched, members, cells)
        avoided = None if allow_bias or searched is members else shared
        if avoided and (same := avoided(cells["source"].values, cells["source"].values)).any():
            fault = "it is also averaged, or shares frames with what is, so it is not independent"
            name = searched.names[cells["source"].values[same][0]]
            raise InputError(name, fault, "Drop `detect_on`, or give `allow_bias=True`.")
        if days is not None:
            cells, groups = lagged(members, cells, groups, days, frame, avoided)
        cells["cube"], biased = ("cell", cubes[cells["source"].values]), False
        if shared:
            same = shared(cells["searched"].values, cells["source"].values)
            same |= (searched is members) & (cells["searched"] == cells["source"]).values
            cells["noise_share"], biased = cells["noise_share"] * same, bool(same.any())
        if biased and not allow_bias and (rest := without_searched(members, cells)):
            members, biased = rest, False
        result = stacked(members, cells, groups, shape, covariance, progress)
        if biased:
            report_bias(result, cells, groups)
    settings = {
        "cells": "catalogue" if catalogue is not None else "maps" if biased else "independent maps",
        **(vars(search) | cells.attrs if cells.attrs else {}),
        "width": width,
        "group_by": group_by,
        "bins": np.asarray(bins).tolist(),
        **({} if least_wave_power is None else {"least_wave_power": least_wave_power}),
        **({} if days is None else {"lags": days.tolist(), "frame": frame}),
    }
    return result.assign(catalogue_variables(cells, members, groups.labels[groups.index])).assign_attrs(
        {**members.header.attrs, **cells.attrs},
        periodic=int(grid.periodic and shape == grid.shape),
        title="Average inflow" if inflows else "Average supergranule",
        grouped_by=grouped_by(groups, group_by, days is not None),
        settings=json.dumps(settings, default=str),
        warnings=json.dumps(notices),
    )


def _checked(search: Search, width: float) -> Search:
    if len(search.band) != 2 or not 0 < search.band[0] < search.band[1] < math.inf:
        raise InputError("`band`", f"it is {search.band}", "Give two rising angular degrees, such as 50:200.")
    for name, value in [("threshold", search.threshold), ("separation", search.separation), ("width", width)]:
        if not (0 < value < math.inf or (name, value) == ("threshold", 0)):
            raise InputError(f"`{name}`", f"it is {value:g}", "Give a positive number.")
    low, high = map(float, search.band)
    return Search((low, high), float(search.threshold), float(search.separation), bool(search.inflows))


def _check_band(search: Search, grid: Patch, source: str) -> None:
    lowest = 2 * math.pi * SOLAR_RADIUS / np.multiply(grid.shape, grid.pixel).max()
    highest = math.pi * SOLAR_RADIUS / max(grid.pixel)
    if search.band[1] < lowest or search.band[0] > highest:
        raise InputError(
            source,
            f"the maps hold the angular degrees {lowest:.0f} to {highest:.0f}, and the band is "
            f"{search.band[0]:g} to {search.band[1]:g}",
            "Check the units of x and y, or set `band`.",
        )


def _window(grid: Patch, width: float, source: str) -> tuple[int, int]:
    ny, nx = (min(2 * round(width / 2 / step) + 1, n) for step, n in zip(grid.pixel, grid.shape, strict=True))
    if min(ny, nx) < 2:
        raise InputError(
            source, f"its pixels of {max(grid.pixel):g} Mm are too large for {width:g} Mm", "Raise `width`."
        )
    return ny, nx


def _matching(detect_on: MapsInput, members: Members, progress: Progress) -> Members:
    """The members of `detect_on`, which must show the same patches of the Sun in the same order."""
    other = find_members(detect_on, need_sigma=False, pass_over_failed=True, progress=progress)
    ours, theirs = Patch.of(members.header), Patch.of(other.header)
    if len(other) != len(members):
        raise InputError(
            other.names[0],
            f"the maps to detect on have {len(other)} members, and those to average {len(members)}",
            "Give one for each, in the same order.",
        )
    apart = np.abs(origins(other.header) - origins(members.header))
    apart += np.abs(np.subtract(ours.pixel, theirs.pixel)) * ours.shape
    if (ours.shape, ours.periodic) != (theirs.shape, theirs.periodic) or (apart / ours.pixel).max() > 0.1:
        raise InputError(
            other.names[0],
            "the maps to detect on differ from those to average in x, y or the attribute periodic",
            "Put both on one grid.",
        )
    labels, other_labels = ([str(m) for m in each.header["member"].values] for each in (members, other))
    if labels != other_labels and set(labels) == set(other_labels):
        raise InputError(
            other.names[0], "its members are in another order than the maps'", "Sort both alike."
        )
    for names in (("latitude", "lat"), ("longitude", "lon")):
        found = [(each.header, axes.find(each.header.coords, *names)) for each in (members, other)]
        if all(name and header[name].dtype.kind in "fiu" for header, name in found):
            here, there = (member_values(header, str(name)) for header, name in found)
            if (moved := np.flatnonzero(np.abs((here - there + 180) % 360 - 180) > _SAME_PLACE)).size:
                m = moved[0]
                fault = f"its {names[0]} is {there[m]:g}, and that of {members.names[m]} is {here[m]:g}"
                raise InputError(other.names[m], fault, "Give tiles of the same places, in the same order.")
    return other


def _in_sound(cells: xr.Dataset, members: Members) -> xr.Dataset:
    """Without the cells of members that are left out."""
    if not (kept := np.isin(cells["source"].values, members.good)).any():
        raise InputError(members.source, "all cells lie in members that are left out", "Give other members.")
    return cells.isel(cell=kept)
