import os

# Two test processes share the cores with the clusters that they start.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

import daskrecon
from tests import cases


@pytest.fixture(scope="session", autouse=True)
def cache_outside_the_home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DASKRECON_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def paper():
    """The paper's kernels, a built-in flow, its maps at SNR 10, and their prior and cube."""
    kernels = daskrecon.gaussian_kernels().assign_attrs(assumed_kernels=0)
    truth = daskrecon.synthetic_flow((40, 45), seed=1)
    return cases.Case(kernels, truth, daskrecon.synthetic_maps(truth, kernels, seed=2))


@pytest.fixture(scope="session")
def awkward():
    """Few, lopsided kernels with odd cross-talk on uneven depths, and small maps at SNR 20."""
    kernels = cases.awkward_kernels()
    truth = daskrecon.synthetic_flow((15, 18), pixel=cases.PIXEL, depths=kernels.depth, seed=3)
    return cases.Case(kernels, truth, daskrecon.synthetic_maps(truth, kernels, snr=20, seed=4))


@pytest.fixture(scope="session")
def inverted():
    """Maps that an inversion made of the made-up instrument's travel times, with their real noise."""
    return cases.observed("maps")


@pytest.fixture(scope="session")
def timed():
    """The travel times themselves."""
    return cases.observed("times")
