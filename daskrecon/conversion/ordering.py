"""Refuse a list of values that may land on other depths than were meant, because of how files sort."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.io.paths import natural
from daskrecon.schema import axes


def check_top_down(depths: NDArray[np.float64], option: str) -> None:
    """A list for files that know their depths could follow the files or the depths. Both must agree."""
    distinct = list(dict.fromkeys(depths.tolist()))
    if distinct != sorted(distinct):
        raise InputError(
            option,
            f"the files come in the order {axes.listed(distinct)} Mm, and the list may be in another",
            "List the files from the top down, and the values likewise.",
        )


def check_against_names(keys: list[str], depths: NDArray[np.float64]) -> None:
    """A shell lists d10 before d2, which would put every map at another's depth."""
    numbers = [[float(n) for n in re.findall(r"\d+(?:\.\d+)?", key)] for key in keys]
    rising = {earlier < later for earlier, later in pairwise(numbers) if earlier != later}
    steps = set(np.sign(np.diff(depths)))
    as_listed = keys in (sorted(keys), sorted(keys, key=natural))
    if not rising and as_listed:
        notify("The depths follow the files' names in alphabetical order; check that in the listing.")
    if len(steps) == 1 and (len(rising) > 1 or (as_listed and rising == {False} and steps == {1})):
        names = ", ".join(Path(key).name.replace("\n", " ").strip() for key in keys[:12])
        raise InputError(
            "`target_depths`",
            f"the depths are in order, but the numbers in the names are not: {names}",
            "List the files in the order of their depths.",
        )


def check_against_headers(stored: list[xr.DataArray | None], given: NDArray[np.float64]) -> None:
    """`target_depths` may correct the depths in the files, but must not shuffle them."""
    own = [float(depth.item()) for depth in stored if depth is not None and depth.dtype.kind in "fiu"]
    if len(own) < len(stored) or len(set(own)) < 2:
        return
    steps = np.diff(given[np.lexsort((given, np.array(own)))])
    # Negative numbers may be heights, which fall as the depths rise.
    if (steps < 0).any() and (min(own) >= 0 or (steps > 0).any()):
        raise InputError(
            "`target_depths`",
            f"they are in another order than those in the files, {axes.listed(list(dict.fromkeys(own)))}",
            "Leave the option out, or list the files in its order.",
        )
