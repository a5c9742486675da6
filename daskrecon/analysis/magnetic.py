"""Turn magnetic regions, which are known by their weak waves, into gaps in the travel times."""

from dataclasses import replace

import dask
import numpy as np

from daskrecon.campaign.members import Members
from daskrecon.errors import InputError
from daskrecon.numerics.arrays import Array


def without_weak_waves(members: Members, least: float | None) -> Members:
    """The `members` with NaN wherever their `wave_power` is under `least`."""
    if least is None:
        return members
    if not 0 < least < 1:
        raise InputError(
            "`least_wave_power`", f"it is {least:g}", "Give a share of the quiet Sun's, such as 0.6."
        )
    if "wave_power" not in members.carried:
        remedy = "Times from `daskrecon.measure` have it. In others, set magnetic regions to NaN."
        raise InputError(members.source, "it has no wave_power", remedy)
    sources = [
        dask.delayed(_blanked)(members.load(index), members.load_carried(index, "wave_power"), least)
        for index in range(len(members))
    ]
    return replace(members, sources=sources, carried={})


def _blanked(maps: Array, power: Array, least: float) -> Array:
    return np.where(power < least, np.nan, maps)
