"""Times on an even grid."""

import numpy as np
import pytest

from daskrecon.numerics.waves.cadence import even_slots


@pytest.mark.parametrize("slots", [[0, 1, 3], [0, 1, 2, 4], [0, 2, 5], [0, 1, 2, 900, 901], range(200)])
def test_gaps_are_found_in_short_and_in_long_series(slots):
    jitter = np.random.default_rng(0).uniform(-0.02, 0.02, len(slots))
    found, cadence = even_slots(45.0 * np.array(slots) + jitter, 45.0)
    assert (found.tolist(), cadence) == (list(slots), 45)


def test_rounded_times_and_every_other_frame_have_no_gaps_and_two_cadences_no_grid():
    for seconds, cadence in (
        (21.09375 * np.rint(45 * np.arange(200) / 21.09375), 45),
        (90.0 * np.arange(5), 90),
    ):
        slots, found = even_slots(seconds, 45.0)
        assert (slots.tolist(), found) == (list(range(seconds.size)), cadence)
    assert even_slots(np.cumsum([45.0] * 50 + [60.0] * 50)) is None
