"""Turn the settings of a cluster file into a dask-jobqueue cluster with TLS."""

import asyncio
import os
import re
import shlex
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue.core import Job, JobQueueCluster
from dask_jobqueue.pbs import PBSJob
from dask_jobqueue.slurm import SLURMJob
from distributed import Security
from distributed.deploy.spec import ProcessInterface

from daskrecon.cluster.client import reason
from daskrecon.cluster.settings import ClusterSettings
from daskrecon.cluster.software import WORKER_ENVIRONMENT
from daskrecon.errors import ClusterError, InputError

_COMMAND_TIMEOUT = 120  # s; sbatch itself gives up on a silent controller sooner
_ROLES = ("client", "scheduler", "worker")


async def run_command(*command: str) -> str:
    """What a command of the batch system prints. If it fails, `ClusterError` carries its own words."""
    pipe = asyncio.subprocess.PIPE
    try:
        process = await asyncio.create_subprocess_exec(
            *command, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe
        )
    except OSError as error:
        raise ClusterError(f"{command[0]} cannot be run ({error.strerror})") from error
    try:
        printed = await asyncio.wait_for(process.communicate(), _COMMAND_TIMEOUT)
    except TimeoutError:
        raise ClusterError(f"{command[0]} did not answer in {_COMMAND_TIMEOUT} s") from None
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    out, err = (text.decode(errors="replace").strip() for text in printed)
    if process.returncode:
        words = " ".join((err or out).split())[-600:]
        raise ClusterError(f"{command[0]} failed with exit status {process.returncode}: {words}")
    return out


class _Job(Job):
    """Keeps a refusal for the supervisor. Raised, it would be lost, and would break the cluster's close."""

    refusal: str | None = None
    # Sites wrap the command and print notices, with numbers in them, before the id.
    job_id_regexp = r"(?m)(?:Submitted batch job |^(?=\d+(?:[.;]\S+)?$))(?P<job_id>\d+)"

    def __init__(self, *args: Any, security: object = None, **options: Any) -> None:
        # The paths of the keys are among the worker's arguments already, and quoted.
        super().__init__(*args, **options)

    async def _submit_job(self, script_filename: str) -> str:
        return await run_command(str(self.submit_command), script_filename)

    async def start(self) -> None:
        try:
            await super().start()
        except (ClusterError, ValueError, OSError) as error:
            self.refusal = " ".join(str(error).split())
            await ProcessInterface.start(self)

    async def close(self) -> None:
        if self.job_id:
            with suppress(ClusterError):  # It has ended already.
                await run_command(str(self.cancel_command), self.job_id)
        await ProcessInterface.close(self)


class _SlurmJob(_Job, SLURMJob):
    log_directives = ('--output="{folder}/%j.log"',)
    listing = ("squeue", "--all", "--noheader", "--format=%i", "--user")


class _PbsJob(_Job, PBSJob):
    log_directives = ('-o "{folder}/"', "-j oe")
    listing = ("qselect", "-u")


JOBS: dict[str, Any] = {"slurm": _SlurmJob, "pbs": _PbsJob}


def _setting(settings: ClusterSettings, name: str) -> Any:
    """The file's value, or else that in Dask's configuration."""
    value = getattr(settings, name, None)
    return dask.config.get(f"jobqueue.{settings.system}.{name}", None) if value is None else value


def _here(path: str) -> Path:
    return Path(os.path.expandvars(path)).expanduser().absolute()


def _on_node(path: str) -> str:
    """One word for the shell. Only a leading ~ or variable, as in $TMPDIR/dask, is left for it to expand."""
    if match := re.fullmatch(r"(?:~|\$([A-Za-z_]\w*)|\$\{([A-Za-z_]\w*)\})(/.*)?", path):
        return f'"${{{match[1] or match[2] or "HOME"}}}"' + (shlex.quote(match[3]) if match[3] else "")
    return shlex.quote(path)


def log_folder(settings: ClusterSettings) -> Path:
    folder = _here(_setting(settings, "log_directory") or "daskrecon-logs")
    if not str(folder).isprintable() or re.search(r'["\\%$`]', str(folder)):
        raise InputError(
            settings.source,
            f"the log folder {folder} cannot be named in a job script",
            'Set log_directory to a path without " \\ % $ or `.',
        )
    return folder


def _whole_options(skipped: list[str]) -> list[str]:
    """dask-jobqueue drops each line that holds one of these anywhere, so -n would take -p gpu-node along."""
    starts: list[str] = []
    for text in map(str.strip, skipped):
        options = [text] if text.startswith("-") else [f"--{text}", f"-l {text}"]
        ends = ("",) if re.search("[= ]", text) else (" ", "=")
        starts += [
            f"#{system} {option}{end}" for system in ("SBATCH", "PBS") for option in options for end in ends
        ]
    return starts


def job_options(settings: ClusterSettings, security: Security | None) -> dict[str, Any]:
    """Arguments for dask-jobqueue, which pastes them into the script as they are."""
    cores, memory = _setting(settings, "cores"), _setting(settings, "memory")
    if not cores or not memory:
        raise InputError(settings.source, "it does not give the size of a job", "Set both cores and memory.")
    processes = _setting(settings, "processes") or cores
    if cores % processes:
        raise InputError(settings.source, "cores is not a multiple of processes", "Leave processes out.")
    arguments = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if _is_loopback(_scheduler_options(settings).get("host")):
        arguments += ["--host", "127.0.0.1"]  # Else they would listen on every interface, to no purpose.
    if security is not None:
        files = security.get_tls_config_for_role("worker")
        for name in filter(files.get, ("ca_file", "cert", "key")):
            arguments += [f"--tls-{name.replace('_', '-')}", shlex.quote(str(_here(files[name])))]
    logs = [line.format(folder=log_folder(settings)) for line in JOBS[settings.system].log_directives]
    scratch = _setting(settings, "local_directory")
    passed_on = "walltime queue account job_name resource_spec"
    exports = [f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()]
    return {
        **{name: value for name in passed_on.split() if (value := getattr(settings, name)) is not None},
        "job_directives_skip": _whole_options(_setting(settings, "job_directives_skip") or []),
        "cores": cores,
        "memory": memory,
        "processes": processes,
        "python": _on_node(_setting(settings, "python") or sys.executable),
        "local_directory": scratch and _on_node(scratch),
        "job_script_prologue": [*exports, *(_setting(settings, "job_script_prologue") or [])],
        "job_extra_directives": [*logs, *(_setting(settings, "job_extra_directives") or [])],
        "worker_extra_args": [*arguments, *(_setting(settings, "worker_extra_args") or [])],
    }


def _security(settings: ClusterSettings, stack: ExitStack) -> Security | None:
    """The certificates of Dask's configuration, or else a key for this run that is deleted with `stack`."""
    configured: Any = Security()
    if configured.require_encryption or (settings.tls and configured.tls_ca_file):
        return Security(require_encryption=True)
    if not settings.tls:
        return None
    try:
        made = Security.temporary()
    except ImportError as error:
        raise ClusterError("TLS needs cryptography. Install it: pip install cryptography") from error
    parent = _here(_setting(settings, "shared_temp_directory") or "~")
    try:
        private = tempfile.TemporaryDirectory(prefix=".daskrecon-", dir=parent, ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(
            settings.source,
            f"the key of this run cannot be written in {parent} ({error.strerror})",
            "Set shared_temp_directory to a folder that the nodes see.",
        ) from error
    folder = Path(stack.enter_context(private))
    files = {"cert": folder / "certificate.pem", "key": folder / "key.pem"}
    for kind, file in files.items():
        file.touch(0o600)
        file.write_text(getattr(made, f"tls_worker_{kind}"))
    paths = {f"tls_{role}_{kind}": str(file) for role in _ROLES for kind, file in files.items()}
    return Security(require_encryption=True, tls_ca_file=str(files["cert"]), **paths)


def _scheduler_options(settings: ClusterSettings) -> dict[str, Any]:
    """The nodes must reach the scheduler, so it takes one outward address; the dashboard takes none."""
    options = {"dashboard_address": "127.0.0.1:0", **(_setting(settings, "scheduler_options") or {})}
    if settings.dashboard_port:
        options["dashboard_address"] = f"127.0.0.1:{settings.dashboard_port}"
    if settings.host or settings.interface:
        options |= {"host": settings.host, "interface": settings.interface}
    elif not (options.get("host") or options.get("interface") or _setting(settings, "interface")):
        options["host"] = socket.gethostname()
    return options


def _is_loopback(host: str | None) -> bool:
    try:
        return host is not None and socket.gethostbyname(host).startswith("127.")
    except (OSError, UnicodeError):
        return False


@contextmanager
def batch_cluster(settings: ClusterSettings) -> Iterator[JobQueueCluster]:
    """A scheduler in this process, with no jobs yet. Leaving the block cancels those submitted since."""
    job = JOBS[settings.system]
    if not shutil.which(job.submit_command):
        raise ClusterError(
            f"{settings.source}: there is no {job.submit_command} on this machine's PATH. "
            "Run on a login node of the cluster, or use `workers`."
        )
    with ExitStack() as stack:
        security = _security(settings, stack)
        options = job_options(settings, security)
        logs = log_folder(settings)
        # Our own directives name the logs, quoted; a configured folder would add unquoted ones.
        unset = dask.config.set({f"jobqueue.{settings.system}.log-directory": None})
        stack.enter_context(unset)
        try:
            logs.mkdir(parents=True, exist_ok=True)
            cluster = JobQueueCluster(
                job_cls=job,
                name="daskrecon",
                security=security,
                interface=settings.interface,
                scheduler_options=_scheduler_options(settings),
                silence_logs=False,
                **options,
            )
        except Exception as error:
            raise ClusterError(
                f"{settings.source}: the cluster did not start ({reason(error)}). "
                "Check host, interface and log_directory there, and Dask's configuration."
            ) from error
        with cluster:
            yield cluster
