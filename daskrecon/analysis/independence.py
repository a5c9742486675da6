"""Which members show the same cells, and which share their noise.

A cell that two members show counts once. A search in data that share noise with the averaged ones turns part
of that noise into a false cell, which is the selection bias.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from daskrecon.analysis.detection import BIASED, searched_channels, searched_in
from daskrecon.analysis.grouping import Groups
from daskrecon.analysis.patches import Patch, member_values, rows_by
from daskrecon.campaign.members import Members
from daskrecon.campaign.reading import same_noise
from daskrecon.errors import note, notify
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.measurement import GEOMETRIES
from daskrecon.numerics.waves.noise import independent_sets
from daskrecon.schema.joining import member_times
from daskrecon.schema.measurement import description_of, is_described

_OVERLAP = 0.02  # share of their frames that two cubes may have in common, since their times are rounded
# For a Gaussian flow the searched peaks are too high by s / (1 - s), where s is the share of noise.
# The peak outflow of a reconstructed cell has been too high by up to twice that.
_MOST_BIAS = 2.0


def _other_half(header: xr.Dataset) -> Array:
    """For each member the one that holds the other half of its Doppler cube, or -1.

    Cubes of several days may have one name, so their halves are paired in the order of their times.
    """
    other, times = np.full(header.sizes["member"], -1), member_times(header)
    if not {"half", "cube"} <= set(header.coords):
        return other
    cube, half = (member_values(header, name) for name in ("cube", "half"))
    waiting: dict[tuple[str, str], list[int]] = defaultdict(list)
    for member in range(other.size) if times is None else np.argsort(times, kind="stable"):
        partners = waiting[cube[member], {"first": "second", "second": "first"}.get(half[member], "none")]
        if partners and (times is None or half[member] == "second"):
            other[member] = partner = partners.pop(0 if times is None else -1)
            other[partner] = member
        else:
            waiting[cube[member], half[member]].append(member)
    return other


def cubes_of(header: xr.Dataset) -> Array:
    """For each member a number that both halves of a cube share. It rises with time, if that is known."""
    other, times = _other_half(header), member_times(header)
    rank = np.arange(other.size) if times is None else np.argsort(times, kind="stable").argsort()
    return np.where(other < 0, rank, np.minimum(rank, rank[other]))


def identities(cells: xr.Dataset, cubes: Array, grid: Patch, separation: float) -> Array:
    """For each row of `cells` a number that the cut-outs of one cell share.

    Centres in the two halves of a cube are one cell if they lie within half of `separation` Mm.
    """
    source, centre, identity = cells["source"].values, cells["centre"].values, np.arange(cells.sizes["cell"])
    for _, rows in rows_by(cells.assign(cube=("cell", cubes[source])), "cube"):
        first, second = rows[source[rows] == source[rows[0]]], rows[source[rows] != source[rows[0]]]
        if second.size:
            offsets, half = centre[second, None] - centre[first], np.divide(grid.shape, 2)
            offsets = (offsets + half) % grid.shape - half if grid.periodic else offsets
            apart = np.linalg.norm(offsets * grid.pixel, axis=2)
            identity[second] = np.where(
                apart.min(axis=1) < separation / 2, first[apart.argmin(axis=1)], second
            )
    order = np.lexsort([identity, cubes[source]])  # so that successive numbers are cells of one cube
    return np.cumsum(np.diff(identity[order], prepend=identity[order[0]]) != 0)[order.argsort()]


def other_halves(members: Members) -> Members | None:
    """For each member the other half of its Doppler cube, if both halves of all cubes are there."""
    if (order := _other_half(members.header)).min() < 0:
        return None
    note(
        "The cells of each half of a cube are found in its other half, so the average has no selection bias."
    )
    return members.taking(order)


@dataclass(frozen=True)
class SharedNoise:
    """Tells whether a member that was searched shares noise with one that is averaged, at the same place."""

    searched: Members
    averaged: Members
    cells: xr.Dataset

    def __call__(self, searched: Array, averaged: Array) -> Array:
        """For pairs of positions among the two sets of members."""
        pairs, place = np.unique([searched, averaged], axis=1, return_inverse=True)
        channels = searched_channels(self.searched.header, self.cells)
        theirs, ours = self.searched.listed, self.averaged.listed
        copies = [ours[a].was_read and same_noise(theirs[s], ours[a], channels) for s, a in pairs.T]
        filters = channels_sharing_noise(self.searched, self.averaged, self.cells)
        shared = copies | (self._same_frames(*pairs) & (filters is None or bool(filters.any())))
        return shared[place.ravel()]

    def _same_frames(self, searched: Array, averaged: Array) -> Array:
        sets = ((self.searched, searched), (self.averaged, averaged))
        times = [members.times for members, _ in sets]
        apart = np.zeros(searched.size)
        if times[0] is not None and times[1] is not None:
            apart = np.abs(times[0][searched] - times[1][averaged]) / np.timedelta64(1, "s")
            if all(is_described(members.header) for members, _ in sets):
                lasting = [description_of(m.header, m.source).measurement.duration for m, _ in sets]
                return apart < np.mean(lasting) - _OVERLAP * min(lasting)
        if not any("half" in members.header.coords for members, _ in sets):
            return np.zeros(searched.size, bool)

        def labels(name: str, otherwise: str) -> list[Array]:
            return [
                member_values(m.header, name if name in m.header.coords else otherwise)[places].astype(str)
                for m, places in sets
            ]

        same_cube, whole = (
            np.equal(*labels("cube", "member")),
            any("half" not in m.header.coords for m, _ in sets),
        )
        return same_cube & (whole | (np.equal(*labels("half", "member")) & (apart == 0)))


def channels_sharing_noise(searched: Members, averaged: Members, cells: xr.Dataset) -> Array | None:
    """Those of the `averaged` channels whose filter overlaps the searched one; None if that is not known."""
    if not (
        "detection_channel" in cells.attrs and is_described(searched.header) and is_described(averaged.header)
    ):
        return None
    one = description_of(searched.header.sel(channel=[cells.detection_channel]), searched.source).measurement
    described = description_of(averaged.header, averaged.source)
    ours, (annulus,) = described.measurement, one.annuli
    both = replace(
        ours,
        filters=ours.filters | {"searched": one.filters[annulus.filter]},
        annuli=(*ours.annuli, replace(annulus, filter="searched")),
    )
    linked = next(annuli for annuli in independent_sets(both) if len(ours.annuli) in annuli)
    return np.isin(described.channels // len(GEOMETRIES), linked)


def without_searched(members: Members, cells: xr.Dataset) -> Members | None:
    """The members without the channels that share noise with the searched one, if any others are left."""
    header, shared = members.header, channels_sharing_noise(members, members, cells)
    if shared is None or shared.all():
        return None
    notify(
        f"The cells are found in {cells.detection_channel}, so the {shared.sum()} travel times that share "
        "its noise are left out, and the average has no selection bias. "
        "To keep them, give both halves of each cube, or `allow_bias=True`."
    )
    return replace(
        members, header=header.assign(sigma=header["sigma"].where(xr.Variable("channel", ~shared)))
    )


def report_bias(result: xr.Dataset, cells: xr.Dataset, groups: Groups) -> None:
    """Record how much of the average may be noise that was picked for looking like a cell."""
    if "noise_share" not in cells:
        return
    share = np.bincount(groups.index, cells["noise_share"].values) / np.bincount(groups.index)
    meaning = "share of noise in the variance of the divergence in which the cells were found"
    result.coords["noise_share"] = ("member", share, {"units": "1", "long_name": meaning})
    if (most := share.max()) > BIASED:
        size = f"too fast by up to {_MOST_BIAS * most / (1 - most):.0%}" if most < 1 / 3 else "largely false"
        notify(
            f"Selection bias: noise makes about {most:.0%} of the variance of the divergence in which the "
            f"cells were found, so the average cell {searched_in(cells)} may be {size}. "
            "More cells do not lessen that, and no error bar holds it. "
            "Find the cells in independent maps, with `detect_on`."
        )
