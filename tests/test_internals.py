"""Each name that a library does not promise still does what we need of it."""

import ast
import asyncio
import gc
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from dask_jobqueue.slurm import SLURMJob
from distributed.gc import enable_gc_diagnosis

import daskrecon
from daskrecon import internals


def test_xarray_holds_that_lock_while_it_reads_netcdf(tmp_path):
    xr.Dataset({"a": ("x", [1.0])}).to_netcdf(tmp_path / "a.nc")
    store = xr.backends.NetCDF4DataStore.open(tmp_path / "a.nc")
    with store.lock:
        assert not internals.XARRAY_NETCDF_LOCK.acquire(blocking=False)
    store.close()


def test_lazily_computes_only_what_is_indexed():
    sizes = []
    data = internals.lazily(lambda v: sizes.append(v.size) or 2 * v, xr.Variable("x", np.arange(9.0)), float)
    assert xr.Variable("x", data)[3:5].values.tolist() == [6, 8]
    assert sizes == [2]


def test_the_scheduler_leads_to_its_client():
    class Client:
        def get(self): ...

    with dask.config.set(scheduler=(client := Client()).get):
        assert internals.client_of_scheduler() is client
    with dask.config.set(scheduler="threads"):
        assert internals.client_of_scheduler() is None


def test_the_array_writer_holds_lazy_variables_back():
    writer, target = internals.ArrayWriter(), np.zeros(3)
    writer.add(xr.Variable("x", np.ones(3)).chunk().data, target)
    assert not target.any()
    writer.sync()
    assert target.all()


def test_the_garbage_collector_can_be_quietened():
    enable_gc_diagnosis()
    before = len(gc.callbacks)
    internals.quiet_garbage_collector()
    assert len(gc.callbacks) == before - 1


def test_a_job_is_submitted_through_the_method_that_we_override():
    scripts = []

    class Recorded(SLURMJob):
        async def _submit_job(self, script_filename):
            scripts.append(Path(script_filename).read_text())
            return "Submitted batch job 42"

        @classmethod
        def _close_job(cls, job_id, cancel_command):
            """Nothing was submitted, so nothing is cancelled."""

    async def started():
        return await Recorded("tcp://127.0.0.1:8786", name="one", cores=1, memory="1GB")

    job = asyncio.run(started())
    assert (job.job_id, scripts) == ("42", [job.job_script()])


def test_no_other_file_imports_a_private_module():
    private = ("xarray.coding", "xarray.backends.netCDF4_", "xarray.backends.common", "distributed.gc")
    for path in Path(daskrecon.__file__).parent.rglob("*.py"):
        modules = [
            n.module or "" for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)
        ]
        assert path.name == "internals.py" or not any(module.startswith(private) for module in modules), path


def test_unread_leaves_lazy_values_unread():
    sizes = []
    data = internals.lazily(lambda v: sizes.append(v.size) or v, xr.Variable("x", np.arange(9.0)), float)
    assert internals.unread(xr.Variable("x", data)).shape == (9,)
    assert not sizes


def test_astropys_rice_decoder_takes_one_tile():
    # The first value, then a block whose code of 0 says that all differences vanish.
    assert np.frombuffer(internals.rice_decoder()(b"\x01\x02\x00", 32, 2, 5), "i2").tolist() == [258] * 5
