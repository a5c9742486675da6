"""The library among other code: quantities, pickles, threads of BLAS, and warnings from workers."""

import json
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import distributed
import numpy as np
import pint
import pytest
import threadpoolctl
import xarray as xr

import daskrecon
from daskrecon.cluster.execution import single_threaded_blas, task
from daskrecon.errors import notify


@pytest.mark.parametrize(
    "depths", [[1000, 2500] * u.km, [1000 * u.km, 2.5], pint.Quantity([1000, 2500], "km")]
)
def test_a_quantity_is_converted(awkward, depths):
    np.testing.assert_allclose(awkward.solve(awkward.maps, depths=depths, method="wiener").depth, [1, 2.5])


@pytest.mark.parametrize(
    "wrong", [{"depths": [1] * u.s}, {"depths": pint.Quantity([1], "s")}, {"seed": 1 * u.km}]
)
def test_a_quantity_of_another_kind_is_refused(awkward, wrong):
    with pytest.raises(daskrecon.InputError, match=next(iter(wrong))):
        awkward.solve(awkward.maps, **wrong)


def test_public_functions_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(daskrecon.reconstruct)) is daskrecon.reconstruct


def test_a_task_has_one_thread_of_blas_whoever_computes_it():
    def threads():
        return {one["num_threads"] for one in threadpoolctl.threadpool_info() if one["user_api"] == "blas"}

    def set_threads(count):
        """In a thread that ends, since threadpoolctl lets only one living thread set limits."""
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpoolctl.threadpool_limits, count, "blas").result()

    usual = max(threads())
    set_threads(2)
    try:
        before = threads()
        with single_threaded_blas():  # as while the inputs are read
            assert threads() == {1}
        assert task(threads).compute() == {1}
        assert threads() == before
    finally:
        set_threads(usual)


def test_a_workers_warning_reaches_the_client_once():
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.Client(**options) as client, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        task(notify, "Look at this.").compute()
        client.get_events("warn")  # One more exchange, after which the warning has arrived.
    assert [str(w.message) for w in caught if w.category is daskrecon.DataWarning] == ["Look at this."]


def test_averaging_kernels_keep_the_warnings_about_their_inputs(awkward):
    odd = awkward.maps.assign(velocity=100 * awkward.maps.velocity)
    members = xr.concat([awkward.maps, awkward.maps, odd], "member").load()
    with pytest.warns(daskrecon.DataWarning, match="RMS") as caught:
        kernels = daskrecon.averaging_kernels(members, awkward.kernels, depths=[1], member=0)
    assert json.loads(kernels.attrs["warnings"]) == [str(warning.message) for warning in caught]
