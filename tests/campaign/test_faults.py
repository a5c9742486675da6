"""The command against real scheduler and worker processes, with things going wrong."""

import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import daskrecon
from tests.processes import running_cluster, wait_until

pytestmark = pytest.mark.long
MEMBERS = 64


@pytest.fixture(scope="module")
def inputs(awkward, tmp_path_factory):
    return awkward.write(tmp_path_factory.mktemp("inputs"), awkward.members(MEMBERS, own_sigma=True))


@pytest.fixture(scope="module")
def undisturbed(inputs):
    with daskrecon.run_campaign(*inputs, inputs[0].with_name("undisturbed.nc")) as result:
        return result.load()


@contextmanager
def started(inputs, output, *options, **popen):
    words = [
        sys.executable,
        "-m",
        "daskrecon",
        "reconstruct",
        inputs[0],
        "--kernels",
        inputs[1],
        "-o",
        output,
        *options,
    ]
    with subprocess.Popen(
        [*map(str, words)], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **popen
    ) as run:
        try:
            yield run
        finally:
            run.kill()


def ended(run):
    messages = run.communicate(timeout=240)[1]
    assert "Traceback" not in messages, messages
    return run.returncode, messages


def wait_for_members(run, output):
    journal = output.with_name(f"{output.name}.partial") / "journal"
    wait_until(
        lambda: run.poll() is not None or (journal.exists() and journal.stat().st_size > 60_000), "members"
    )
    assert run.poll() is None, run.stderr.read()


def assert_same(output, undisturbed):
    """Sums in single precision round with the number of threads, by a few steps of the largest value."""
    rounding = 16 * np.finfo("f4").eps * abs(undisturbed.velocity).max().item()
    xr.testing.assert_allclose(xr.load_dataset(output), undisturbed, rtol=1e-5, atol=rounding)


def assert_finishes(inputs, output, undisturbed, *options, **popen):
    with started(inputs, output, *options, **popen) as run:
        code, messages = ended(run)
    assert code == 0, messages
    assert_same(output, undisturbed)


def test_a_cluster_with_tls_gives_the_same_result(inputs, undisturbed, tmp_path):
    with running_cluster(tmp_path, tls=True) as cluster:
        assert cluster.address.startswith("tls://")
        assert_finishes(
            inputs, tmp_path / "out.nc", undisturbed, "--scheduler", cluster.scheduler_file, env=cluster.env
        )


def test_local_workers_give_the_same_result(inputs, undisturbed, tmp_path):
    assert_finishes(inputs, tmp_path / "out.zarr", undisturbed, "--workers", 2)


def test_the_lazy_result_computes_on_a_cluster(awkward, tmp_path):
    options = {"draws": 1, "chunks": {"k_y": 6, "k_x": 4}}
    with running_cluster(tmp_path) as cluster, Client(cluster.address):
        found = awkward.solve(awkward.members(2), **options)
        daskrecon.save(
            daskrecon.reconstruct(awkward.members(2), awkward.kernels, **options), tmp_path / "saved.nc"
        )
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "saved.nc"), found, rtol=1e-4, atol=1e-3)
    xr.testing.assert_allclose(found, awkward.solve(awkward.members(2), draws=1), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_killed_worker_changes_nothing(inputs, undisturbed, tmp_path, name):
    with (
        running_cluster(tmp_path) as cluster,
        started(inputs, tmp_path / name, "--scheduler", cluster.address) as run,
    ):
        wait_for_members(run, tmp_path / name)
        cluster.workers[0].kill()
        assert ended(run)[0] == 0
    assert_same(tmp_path / name, undisturbed)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_killed_client_resumes(inputs, undisturbed, tmp_path, name):
    with running_cluster(tmp_path) as cluster:
        with started(inputs, tmp_path / name, "--scheduler", cluster.address) as run:
            wait_for_members(run, tmp_path / name)
        assert not (tmp_path / name).exists()
        assert_finishes(inputs, tmp_path / name, undisturbed, "--scheduler", cluster.address, "--resume")


def test_a_lost_scheduler_is_reported_and_the_run_resumes(inputs, undisturbed, tmp_path):
    output = tmp_path / "out.nc"
    with running_cluster(tmp_path) as cluster:
        impatient = cluster.env | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "4s"}
        with started(inputs, output, "--scheduler", cluster.address, env=impatient) as run:
            wait_for_members(run, output)
            cluster.scheduler.kill()
            code, messages = ended(run)
    assert (code, output.exists()) == (2, False)
    assert "was lost" in messages
    assert "--resume" in messages
    assert_finishes(inputs, output, undisturbed, "--resume")


def test_ctrl_c_stops_the_work_on_the_cluster(inputs, tmp_path):
    def as_on_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # A shell's background jobs inherit an ignored SIGINT.

    with (
        running_cluster(tmp_path) as cluster,
        started(
            inputs, tmp_path / "out.zarr", "--scheduler", cluster.address, preexec_fn=as_on_a_terminal
        ) as run,
    ):
        wait_for_members(run, tmp_path / "out.zarr")
        run.send_signal(signal.SIGINT)
        assert ended(run)[0] == 130
        with Client(cluster.address) as client:
            wait_until(lambda: not any(client.processing().values()), "an idle cluster")
    assert not (tmp_path / "out.zarr").exists()
    assert len(list(tmp_path.glob("*.partial/*.zarr/velocity/[0-9]*"))) < 3 * MEMBERS


def test_a_full_disk_leaves_no_output_and_the_run_resumes(inputs, undisturbed, tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, 2_000_000))

    with started(inputs, tmp_path / "out.nc", preexec_fn=limit_file_size) as run:
        code, messages = ended(run)
    assert (code, (tmp_path / "out.nc").exists()) == (1, False), messages
    assert_finishes(inputs, tmp_path / "out.nc", undisturbed, "--resume")


def hiding(folder):
    """A prefix that gives a worker an empty disk of its own at `folder`."""
    prefix = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs none "$0" && exec "$@"',
        str(folder),
    ]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("this system does not allow private mounts")
    return prefix


def test_workers_without_the_clients_disk(inputs, undisturbed, tmp_path):
    (private := tmp_path / "private").mkdir()
    with running_cluster(tmp_path, workers=1, worker_prefix=hiding(private)) as cluster:
        options = ("--scheduler", cluster.address)
        hidden_maps = shutil.copy(inputs[0], private), inputs[1]
        for files, name in ((inputs, "out.zarr"), (hidden_maps, "out.nc")):
            with started(files, private / name, *options) as run:
                code, messages = ended(run)
            assert code == 2
            assert "does not see it" in messages
            assert ".zgroup" not in messages
            assert [path.name for path in private.iterdir()] == ["maps.nc"]
        assert_finishes(inputs, private / "out.nc", undisturbed, *options)
