"""Put the times of a series of frames on an even grid, in which some slots may be empty."""

from itertools import product

import numpy as np

from daskrecon.numerics.arrays import Array

# Shares of the cadence by which a time may be off its slot: those of a clock, and those of single precision.
# In a long series, one missing frame puts some time 0.5 off the best line.
_JITTERS = (0.03, 0.3)


def even_slots(seconds: Array, stated: float = np.nan) -> tuple[Array, float] | None:
    """The slot of each of the ascending `seconds`, from 0, and the cadence; None if no even grid holds them.

    The coarsest grid wins, so every other frame of a series is a series without gaps. The `stated`
    cadence is the last that is tried.
    """
    steps = np.diff(seconds)
    if not steps.size:
        return np.zeros(1, int), stated
    guesses = (steps.mean(), np.quantile(steps, 0.25, method="lower"), steps.min(), stated)
    for jitter, guess in product(_JITTERS, guesses):
        if not guess > 0 or (counts := np.rint(steps / guess)).min() < 1:
            continue
        # The single steps give a cadence that is good enough to count the slots of a long gap.
        counts = np.rint(steps / np.mean(steps[counts == 1])) if (counts == 1).any() else counts
        slots = np.append(0, np.cumsum(np.maximum(counts, 1))).astype(int)
        fitted = np.polyfit(slots, seconds - seconds[0], 1)[0]
        for cadence in (stated, round(fitted), fitted):
            near = abs(cadence - fitted) * slots[-1] < jitter * fitted and abs(cadence / fitted - 1) < 2e-3
            if near and np.ptp(seconds - cadence * slots) <= 2 * jitter * cadence:
                return slots, float(cadence)
    return None
