"""Find cells in every member of a set of maps, or measure those of a catalogue.

A table of cells has, on the dimension ``cell``: ``source``, the position of the member that holds it;
``centre``, fractional pixel indices (y, x); and, once measured, ``strength`` and ``radius``.
"""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.analysis.labels import out_in
from daskrecon.analysis.patches import Patch, rows_by
from daskrecon.campaign.members import Members
from daskrecon.campaign.progress import Progress
from daskrecon.cluster.execution import opaque, stream, task
from daskrecon.errors import InputError, notify
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.cells import peaks
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import channels_of, label_shape
from daskrecon.schema.units import SOLAR_RADIUS

BIASED = 0.05  # the share of noise in a searched map above which the user is warned
_CLEAR = 3.0  # signal over noise at which a map is good enough, however good the deeper ones are
_NEARLY_BEST = 0.7
_TRIAL_MEMBERS = 8
_ROUNDING = 1e-6  # of the flow per pixel: a divergence below this is that of single precision


@dataclass(frozen=True)
class Search:
    """What counts as a cell. `band` is in angular degrees, `separation` in Mm."""

    band: tuple[float, float]
    threshold: float
    separation: float
    inflows: bool


@dataclass(frozen=True)
class _Finder:
    """A search in the x and y maps of one depth, or in one out-in time. It travels to the workers."""

    search: Search
    grid: Patch
    channels: list[int]

    def planes(self, maps: Array) -> Array:
        """With the sign that makes the sought cells diverge. An outflow makes an out-in time negative."""
        sign = -1 if self.search.inflows != (len(self.channels) == 1) else 1
        return sign * maps.reshape(-1, *self.grid.shape)[self.channels]

    def filtered(self, maps: Array, sigma: Array) -> peaks.Filtered:
        noise = float(np.sqrt(np.mean(np.nan_to_num(sigma.ravel()[self.channels]) ** 2)))
        low, high = (degree / SOLAR_RADIUS for degree in self.search.band)
        return peaks.filter_flow(self.planes(maps), noise, self.grid.pixel, (low, high), self.grid.periodic)

    def cells(self, maps: Array, sigma: Array, centres: Array | None) -> dict[str, Array]:
        seen = self.filtered(maps, sigma)
        pixel, periodic = self.grid.pixel, self.grid.periodic
        wavelength = 2 * np.pi * SOLAR_RADIUS / np.sqrt(np.prod(self.search.band))
        if centres is None:
            speed = np.nan_to_num(np.abs(self.planes(maps))).max()
            floor = max(self.search.threshold * seen.spread, _ROUNDING * speed / min(pixel))
            eligible = seen.trusted & (seen.divergence > floor)
            centres = peaks.find_peaks(
                seen.divergence, eligible, pixel, self.search.separation, wavelength, periodic
            )
        strength = peaks.sample(seen.divergence, centres[:, 0], centres[:, 1], periodic)
        strength /= 1e6 if len(self.channels) == 2 else 1  # s-1 from a flow, and s from a time
        radius = peaks.outflow_radius(seen.flow, centres, pixel, wavelength / 2, periodic)
        unmeasured = 1.0 if seen.spread else np.nan
        return {
            "centre": centres,
            "strength": strength * unmeasured,
            "radius": radius * unmeasured,
            "noise_share": np.full(len(centres), min(seen.noise / seen.spread, 1) ** 2 if seen.spread else 1),
        }


def _powers(finders: list[_Finder], maps: Array, sigma: Array) -> Array:
    """The variance of the divergence and of its noise, (2, finder)."""
    seen = (finder.filtered(maps, sigma) for finder in finders)
    return np.array([(one.spread, one.noise) for one in seen]).T ** 2


def _sigma(members: Members, index: int) -> Array:
    header = members.header
    return header["sigma"].values[index] if "sigma" in header else np.zeros(label_shape(header))


def _clarity(finders: list[_Finder], members: Members) -> Array:
    """Each finder's signal over noise, judged on a few members; -1 where it sees nothing at all."""
    trials = np.unique(
        np.take(members.good, np.linspace(0, len(members.good) - 1, _TRIAL_MEMBERS).astype(int))
    )
    graphs = (task(_powers, opaque(finders), members.load(i), _sigma(members, i)) for i in trials)
    total, noise = np.sum(list(stream(graphs, ordered=True)), axis=0)
    ratio = np.sqrt(np.maximum(total - noise, 0) / np.maximum(noise, 1e-12 * total.max() + 1e-300))
    return np.where(total > 0, ratio, -1)


def _shallowest_clear(finders: list[_Finder], members: Members) -> int:
    """The shallowest target depth where cells stand clear of the noise."""
    ratio = _clarity(finders, members)
    # Below a ratio of 1 the differences between depths are chance.
    enough = min(_CLEAR, _NEARLY_BEST * ratio.max()) if ratio.max() > 1 else 0
    depth = int(np.argmax(ratio >= enough))
    if depth:
        depths = members.header["target_depth"].values
        notify(
            f"Cells are sought at the target depth {depths[depth]:g} Mm, since at {depths[0]:g} Mm their "
            f"signal is only {max(ratio[0], 0):.1f} times the noise. Check that the outflow reaches so deep, "
            "or set `detection_depth`."
        )
    return depth


def _in_maps(members: Members, search: Search, depth: float | None) -> tuple[_Finder, dict[str, Any]]:
    header, source = members.header, members.names[0]
    components = header["component"].values.tolist()
    if not {"x", "y"} <= set(components):
        raise InputError(
            source,
            f"a divergence needs the components x and y, and there is only {', '.join(components)}",
            "Find the cells in other maps with `detect_on`, or list them with `catalogue`.",
        )
    finders = [_Finder(search, Patch.of(header), pair) for pair in channels_of(header).pairs.tolist()]
    if depth is None:
        index = _shallowest_clear(finders, members)
    else:
        index = int(axes.match_depths([depth], header["target_depth"], "map", source)[0])
    return finders[index], {"detection_depth": float(header["target_depth"][index])}


def _in_times(members: Members, search: Search, label: str | None) -> tuple[_Finder, dict[str, Any]]:
    channels = channels_of(members.header)
    choices = out_in(channels) if label is None else [n for n, c in enumerate(channels.names) if c == label]
    if not choices:
        raise InputError(
            members.names[0],
            "no label has the word 'oi' of an out-in time"
            if label is None
            else f"it has no channel {label!r}",
            f"Give `detection_channel` an out-in time, from {', '.join(channels.names[:6])}, ...",
        )
    finders = [_Finder(search, Patch.of(members.header), [choice]) for choice in choices]
    index = int(_clarity(finders, members).argmax())
    return finders[index], {"detection_channel": channels.names[choices[index]]}


def searched_in(data: xr.Dataset) -> str:
    """Where the cells of a table or of an average were found, as the end of a sentence."""
    if "detection_channel" in data.attrs:
        return f"in {data.detection_channel}"
    return f"at {data.detection_depth:g} Mm"


def searched_channels(header: xr.Dataset, cells: xr.Dataset) -> Array:
    """The channels of `header` in which the `cells` were found."""
    channels = channels_of(header)
    if "detection_channel" in cells.attrs:
        return np.array([channels.names.index(cells.detection_channel)])
    return np.flatnonzero((channels.depth == cells.detection_depth) & (channels.component < 2))


def find_cells(
    members: Members,
    search: Search,
    depth: float | None,
    channel: str | None,
    progress: Progress,
    known: xr.Dataset | None = None,
) -> xr.Dataset:
    """The table of the cells at a target `depth` or in a `channel`, or that of the `known` cells, measured.

    It has the attribute ``detection_depth`` or ``detection_channel``. ``noise_share`` is the part of the
    variance of the divergence around each cell that is noise.
    """
    times = "channel" in members.header.dims
    held, option = ("travel times", "channel") if times else ("maps", "depth")
    if (depth if times else channel) is not None:
        raise InputError(
            members.names[0], f"it holds {held}", f"Choose among them with `detection_{option}`."
        )
    finder, place = _in_times(members, search, channel) if times else _in_maps(members, search, depth)
    jobs: list[tuple[int, Array | None]] = [(index, None) for index in members.good]
    if known is not None:
        jobs = [(index, known["centre"].values[rows]) for index, rows in rows_by(known, "source")]
    graphs = (
        task(_Finder.cells, opaque(finder), members.load(index), _sigma(members, index), centres)
        for index, centres in jobs
    )
    found = []
    with closing(stream(graphs, ordered=True)) as results:  # type: ignore[type-var]
        for part in results:
            found.append(part)
            progress("finding cells", len(found), len(jobs))
    columns = {name: np.concatenate([part[name] for part in found]) for name in found[0]}
    columns["source"] = np.repeat([index for index, _ in jobs], [len(part["centre"]) for part in found])
    cells = xr.Dataset(
        {name: (("cell", "axis")[: values.ndim], values) for name, values in columns.items()},
        attrs=place,
    )
    cells["strength"].attrs["units"], cells["radius"].attrs["units"] = "s" if times else "s-1", "Mm"
    if known is not None:
        return cells.drop_vars("noise_share").assign(known.sortby("source").data_vars)
    if not cells.sizes["cell"]:
        raise InputError(
            members.names[0] + (f" and {len(members) - 1} more" if len(members) > 1 else ""),
            f"away from edges and gaps, no peak of the divergence {searched_in(cells)} exceeds "
            f"{search.threshold:g} standard deviations",
            f"Lower `threshold`, choose another `detection_{option}`, or list the cells with `catalogue`.",
        )
    return cells
