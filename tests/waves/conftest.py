import numpy as np
import pytest

import daskrecon

FEW = {"filters": ["f@7,12", "p1@9,15"]}


def doppler(speed=1.0, size=(60, 64), hours=4, seed=0):
    """A small cube and its flow, on pixels of 2 Mm."""
    flow = daskrecon.synthetic_flow(size, pixel=2.0, depths=np.arange(-2, 41) / 5, seed=5)
    flow["velocity"] = flow.velocity.copy(data=speed * flow.velocity.values)
    return daskrecon.synthetic_doppler(flow, hours=hours, seed=seed), flow


@pytest.fixture(scope="session")
def quiet():
    return doppler(speed=0)[0]


@pytest.fixture(scope="session")
def quiet_times(quiet):
    return daskrecon.measure(quiet, **FEW)
