"""A flow must fade into its error bar, with no jump from one strength to the next."""

import numpy as np
import pytest

from workflows import weak_flows

pytestmark = pytest.mark.filterwarnings("ignore::daskrecon.DataWarning")


@pytest.mark.parametrize(
    ("channels", "size"),
    [
        ("one annulus", 24),
        pytest.param("one annulus", 44, marks=pytest.mark.long),
        pytest.param("one ridge", 24, marks=pytest.mark.long),
    ],
)
def test_no_rung_of_the_ladder_loses_the_flow_or_its_error(channels, size):
    rungs = weak_flows.ladder(weak_flows.CHANNELS[channels], size, [0.3, 0.15, 0.075, 0.035], seed=1)
    found, known, error = np.transpose(list(rungs))
    assert known[0] > 0.7
    assert (found > known - 0.2).all()
    assert (error > 0.7).all()
    assert (np.abs(np.diff(np.log(error))) < np.log(1.6)).all()
