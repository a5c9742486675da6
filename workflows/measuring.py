"""What `benchmark.py` and `scaling.py` share: inputs of any size, and the time and memory of a command."""

import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import daskrecon
from daskrecon.cluster.software import WORKER_ENVIRONMENT

MARGIN = 32  # pixels that are cut off a periodic box to make open maps
# A child starts with its parent's peak memory, so a small process stands between us and the command.
_LAUNCHER = (
    "import os, sys; used = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)[2]; "
    "print(used.ru_maxrss, used.ru_utime + used.ru_stime)"
)


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float
    output: str = ""
    cpu_seconds: float = 0.0


def measure(*command: object, expect: Path | None = None) -> Cost:
    """Run a Python command line, with its start-up, and take its times and peak memory."""
    start = time.perf_counter()
    words = [sys.executable, "-S", "-c", _LAUNCHER, sys.executable, *map(str, command)]
    run = subprocess.run(words, capture_output=True, text=True, check=True)
    seconds = time.perf_counter() - start
    if "Traceback" in run.stderr or (expect and not expect.exists()):
        raise RuntimeError(run.stderr)
    *output, used = run.stdout.splitlines()
    peak, cpu = used.split()
    return Cost(seconds, gigabytes(int(peak)), "\n".join(output), float(cpu))


def gigabytes(max_rss: int) -> float:
    return max_rss * (1 if sys.platform == "darwin" else 1024) / 1e9


def reconstruct(folder: Path, *options: object, output: str = "out.nc") -> Cost:
    """`daskrecon reconstruct` on the files of `write_case`."""
    remove(folder / output)
    noise = ["--noise", folder / "noise.nc"] if (folder / "noise.nc").exists() else []
    inputs = [folder / "maps.nc", "--kernels", folder / "kernels.nc", *noise]
    return measure(
        "-m", "daskrecon", "reconstruct", *inputs, "-o", folder / output, *options, expect=folder / output
    )


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def write_case(
    folder: Path,
    size: int,
    *,
    periodic: bool = True,
    snr: float = 10,
    kernels: xr.Dataset | None = None,
    instrument: bool = False,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Write maps of the built-in flow, or the made-up `instrument`'s. Returns maps and true flow."""
    folder.mkdir(parents=True, exist_ok=True)
    kernels = (daskrecon.gaussian_kernels() if kernels is None else kernels).assign_attrs(assumed_kernels=0)
    kernels, noise = daskrecon.synthetic_instrument() if instrument else (kernels, None)
    depths = np.arange(-2, 61) / 5 if instrument else None
    truth = daskrecon.synthetic_flow((size + MARGIN * (not periodic),) * 2, depths=depths)
    maps = daskrecon.synthetic_maps(truth, kernels, snr=None if noise else snr, noise=noise)
    window = {"y": slice(size), "x": slice(size)}
    maps = maps.assign(velocity=maps.velocity.astype("f4")).isel(window).assign_attrs(periodic=int(periodic))
    for name, data in {"maps": maps, "kernels": kernels, "noise": noise}.items():
        if data is not None:
            daskrecon.save(data, folder / f"{name}.nc", overwrite=True)
    return maps, truth.isel(window)


def write_members(folder: Path, maps: xr.Dataset, count: int, own_sigma: bool = False) -> None:
    """Replace the maps by `count` copies. The program does not notice that they are alike.

    With `own_sigma`, each has a level of noise from 0.7 to 1.4, from which each map differs by about 5%.
    """
    members, rng = maps.chunk().expand_dims(member=np.arange(count)), np.random.default_rng(0)
    if own_sigma:
        level = xr.Variable("member", rng.uniform(0.7, 1.4, count))
        members["sigma"] = members.sigma * level * rng.lognormal(0, 0.05, members.sigma.shape)
    daskrecon.save(members, folder / "maps.nc", overwrite=True)


@contextmanager
def workers(count: int) -> Iterator[Any]:
    """A client of single-thread workers on loopback, each of which Dask kills if it passes 2 GB."""
    from distributed import Client, LocalCluster

    os.environ.update({name: str(value) for name, value in WORKER_ENVIRONMENT.items()})
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, memory_limit="2GB", **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        before = client.run(os.getpid)
        yield client
        if client.run(os.getpid) != before:
            raise RuntimeError("a worker was restarted")


def worker_peak(client: Any) -> float:
    """The largest peak memory of any worker, in GB."""

    def peak() -> int:
        status = Path("/proc/self/status")  # Unlike getrusage, this does not start at the parent's peak.
        if not status.exists():
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return int(status.read_text().split("VmHWM:")[1].split()[0])

    return gigabytes(max(client.run(peak).values()))


def print_row(cells: Sequence[object], *, header: bool = False) -> None:
    """One row of a Markdown table."""
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)
    if header:
        print("|" + " --- |" * len(cells))
