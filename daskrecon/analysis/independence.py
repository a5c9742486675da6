"""Avoid the selection bias: search data whose noise is independent of those that are averaged."""

from dataclasses import replace

import numpy as np
import xarray as xr

from daskrecon.analysis.detection import BIASED, searched_in
from daskrecon.analysis.grouping import Groups
from daskrecon.analysis.patches import member_values
from daskrecon.campaign.members import Members
from daskrecon.errors import note, notify
from daskrecon.numerics.waves.measurement import GEOMETRIES
from daskrecon.numerics.waves.noise import independent_sets
from daskrecon.schema.measurement import description_of, is_described

# For a Gaussian flow the searched peaks are too high by s / (1 - s), where s is the share of noise.
# The peak outflow of a reconstructed cell has been too high by up to twice that.
_MOST_BIAS = 2.0


def other_halves(members: Members) -> Members | None:
    """For each member the other half of its Doppler cube, if both halves of all cubes are there."""
    if not {"half", "cube"} <= set(members.header.coords):
        return None
    keys = list(
        zip(*(member_values(members.header, name).tolist() for name in ("cube", "half")), strict=True)
    )
    places = {key: place for place, key in enumerate(keys)}
    order = [places.get((cube, "second" if half == "first" else "first"), -1) for cube, half in keys]
    if min(order) < 0 or len(places) < len(keys) or not all(half for _, half in keys):
        return None
    note(
        "The cells of each half of a cube are found in its other half, so the average has no selection bias."
    )
    sources, names = ([values[place] for place in order] for values in (members.sources, members.names))
    return replace(members, header=members.header.isel(member=order), sources=sources, names=names)


def without_searched(members: Members, channel: str | None) -> Members | None:
    """The members without the channels that share noise with the searched one, if any others are left."""
    header = members.header
    if channel is None or not is_described(header):
        return None
    described = description_of(header, members.source)
    annulus = described.channels // len(GEOMETRIES)
    searched = annulus[header["channel"].values.tolist().index(channel)]
    shared = np.isin(annulus, next(one for one in independent_sets(described.measurement) if searched in one))
    if shared.all():
        return None
    notify(
        f"The cells are found in {channel}, so the {shared.sum()} travel times "
        "that share its noise are left out, "
        "and the average has no selection bias. To keep them, give both halves of "
        "each cube, or `allow_bias=True`."
    )
    return replace(
        members, header=header.assign(sigma=header["sigma"].where(xr.Variable("channel", ~shared)))
    )


def report_bias(result: xr.Dataset, cells: xr.Dataset, groups: Groups) -> None:
    """Record how much of the average may be noise that was picked for looking like a cell."""
    if "noise_share" not in cells:
        return
    share = np.bincount(groups.index, cells["noise_share"].values) / result["cell_count"].values
    meaning = "share of noise in the variance of the divergence in which the cells were found"
    result.coords["noise_share"] = ("member", share, {"units": "1", "long_name": meaning})
    if (most := share.max()) > BIASED:
        size = f"too fast by up to {_MOST_BIAS * most / (1 - most):.0%}" if most < 1 / 3 else "largely false"
        notify(
            f"Selection bias: noise makes about {most:.0%} of the variance of the "
            "divergence in which the cells "
            f"were found, so the average cell {searched_in(cells)} may be {size}. "
            "More cells do not lessen that, "
            "and no error bar holds it. Find the cells in independent maps, with `detect_on`."
        )
