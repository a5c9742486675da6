"""A real Dask scheduler and workers on loopback, each in a process that a test may kill."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import psutil

DASK = (sys.executable, "-m", "dask")
LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")


def wait_until(condition, what, *, seconds=90):
    """Return the first true value of `condition()`. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def tls_settings(folder):
    """Dask's configuration for TLS with a new self-signed certificate, which is written to `folder`."""
    from distributed import Security

    security = Security.temporary()
    certificate, key = Path(folder, "certificate.pem"), Path(folder, "key.pem")
    certificate.write_text(security.tls_ca_file)
    key.write_text(security.tls_client_key)
    settings = {"distributed.comm.require-encryption": True, "distributed.comm.tls.ca-file": str(certificate)}
    for role in ("client", "scheduler", "worker"):
        settings[f"distributed.comm.tls.{role}.cert"] = str(certificate)
        settings[f"distributed.comm.tls.{role}.key"] = str(key)
    return settings


@dataclass
class Cluster:
    """`env` is the whole environment for a client process; `config` is the same for `dask.config.set`."""

    folder: Path
    config: dict
    address: str = ""
    scheduler: subprocess.Popen | None = None
    workers: list[subprocess.Popen] = field(default_factory=list)

    @property
    def scheduler_file(self):
        return self.folder / "scheduler.json"

    @property
    def env(self):
        names = {key: "DASK_" + key.upper().replace(".", "__").replace("-", "_") for key in self.config}
        return os.environ | {names[key]: str(value) for key, value in self.config.items()}

    def log(self, name):
        """What ``scheduler``, ``worker-0`` and so on have printed."""
        return (self.folder / f"{name}.log").read_text()

    def _spawn(self, name, command, env):
        with (self.folder / f"{name}.log").open("w") as log:
            return subprocess.Popen(
                [str(word) for word in command],
                cwd=self.folder,
                env=self.env | (env or {}),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def start_scheduler(self, *, dashboard=False, prefix=(), env=None):
        command = [*prefix, *DASK, "scheduler", *LOOPBACK, "--port", 0]
        command += ["--scheduler-file", self.scheduler_file, "--dashboard" if dashboard else "--no-dashboard"]
        command += ["--protocol", "tls" if self.config else "tcp"]
        self.scheduler = self._spawn("scheduler", command, env)
        self.address = wait_until(self._written_address, "the scheduler")

    def _written_address(self):
        assert self.scheduler.poll() is None, self.log("scheduler")
        try:
            return json.loads(self.scheduler_file.read_text())["address"]
        except (FileNotFoundError, ValueError):
            return None

    def add_workers(self, count=1, *, prefix=(), env=None, options=()):
        """Start workers, and return once the scheduler knows them all."""
        names = [f"worker-{len(self.workers) + n}" for n in range(count)]
        for name in names:
            command = [*prefix, *DASK, "worker", self.address, *LOOPBACK, "--no-dashboard", "--name", name]
            command += ["--nthreads", 1, "--no-nanny", "--memory-limit", 0, "--death-timeout", 60]
            self.workers.append(self._spawn(name, [*command, "--local-directory", ".", *options], env))
        wait_until(lambda: all(map(self._registered, names)), "the workers")

    def _registered(self, name):
        ended = self.workers[int(name.removeprefix("worker-"))].poll() is not None
        registered = f"name: {name}\n" in self.log("scheduler")
        assert registered or not ended, self.log(name)
        return registered

    def stop(self):
        for process in filter(None, [*self.workers, self.scheduler]):
            process.kill()
            process.wait()


@contextmanager
def running_cluster(
    folder, *, workers=2, tls=False, dashboard=False, worker_prefix=(), worker_env=None, worker_options=()
):
    """Yield a `Cluster` whose workers have all joined. Its logs and scratch files go to `folder`/cluster.

    `worker_prefix` is put before each worker's command. It must end by exec, as ``unshare`` and ``env``
    do, so that the worker keeps the process id.
    """
    home = Path(folder, "cluster").absolute()
    home.mkdir(parents=True)
    cluster = Cluster(home, tls_settings(home) if tls else {})
    try:
        cluster.start_scheduler(dashboard=dashboard)
        cluster.add_workers(workers, prefix=worker_prefix, env=worker_env, options=worker_options)
        yield cluster
    finally:
        cluster.stop()


def listening_hosts(process):
    """Every address on which a `psutil.Process` or its descendants listen."""
    family = [process, *process.children(recursive=True)]
    return {c.laddr.ip for p in family if is_alive(p) for c in p.net_connections() if c.status == "LISTEN"}


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
