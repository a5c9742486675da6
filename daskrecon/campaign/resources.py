"""Check, before the work starts, that memory, disk and the workers' view of the disk will do."""

import shutil
from pathlib import Path

import numpy as np
import psutil

from daskrecon.campaign.inputs import Inputs
from daskrecon.campaign.layout import Layout
from daskrecon.cluster.execution import active_client
from daskrecon.errors import ClusterError, InputError, notify
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.pipeline.build import KEPT_BYTES


def size_text(count: float) -> str:
    unit, size = ("MB", 1e6) if count < 0.9995e9 else ("GB", 1e9) if count < 0.9995e12 else ("TB", 1e12)
    return f"{count / size:.3g} {unit}"


def member_bytes(layout: Layout) -> int:
    """The size of one member in the result. A compressed number takes about a byte."""
    specs = layout.large | layout.small
    return sum(
        int(np.prod(layout.shape(name))) * (1 if spec.compressed else np.dtype(spec.dtype).itemsize)
        for name, spec in specs.items()
    )


def task_bytes(inputs: Inputs) -> int:
    """Roughly the most that one process holds for one member. The fill's share needs the prior."""
    method, plane = inputs.method, inputs.plane()
    profiles = plane.profiles // N_COMPONENTS
    box, count = inputs.box, len(inputs.channels)
    pixels, word = box.ny * box.nx, np.dtype(method.dtype).itemsize // 2
    planes = N_COMPONENTS * (2 * profiles + inputs.depths.size * bool(inputs.settings.draws))
    solve, fill = pixels * (5 * count * word + 4 * planes), 0
    if inputs.prior and not inputs.periodic:
        fill = 4 * count**2 * len(box.modes(inputs.prior.k_max)) + 28 * count * pixels
    # Each new kernel's moments are products of all the cube's profiles, of which SOLA has one for each depth.
    products = 500 * profiles**2
    return max(solve, fill) + products + min(plane.nbytes, KEPT_BYTES) // 2 + 3 * inputs.nbytes


def check_memory(inputs: Inputs, source: str) -> None:
    needed, client = task_bytes(inputs), active_client()
    need = f"member needs about {size_text(needed)} of memory"
    if client is None:
        if needed > (total := psutil.virtual_memory().total):
            raise InputError(
                source,
                f"one {need}, and this machine has {size_text(total)}",
                "Cut the maps into tiles.",
            )
    elif limits := [
        w["memory_limit"]
        for w in client.scheduler_info(n_workers=-1)["workers"].values()
        if w["memory_limit"]
    ]:
        if needed > 2 * min(limits):
            raise ClusterError(
                f"One {need}, and a worker has {size_text(min(limits))}. Give the workers more."
            )
        if needed > min(limits):
            notify(f"One {need}, and a worker has {size_text(min(limits))}: it may be killed.")


def check_disk(layout: Layout, output: Path, members_left: int) -> None:
    needed, free = members_left * member_bytes(layout), shutil.disk_usage(output.absolute().parent).free
    if needed > free:
        raise InputError(
            output,
            f"the result needs {size_text(needed)} more, and its disk has {size_text(free)}",
            "Free space, or ask for fewer `depths`." if "depth" in layout.skeleton.dims else "Free space.",
        )


def _fingerprints(paths: list[str]) -> list[tuple[int, int] | None]:
    found = [Path(path).stat() if Path(path).exists() else None for path in paths]
    return [status and (status.st_size, int(status.st_mtime)) for status in found]


def check_workers_see(paths: list[Path], remedy: str, blamed: Path | None = None) -> None:
    """A worker with a disk of its own would read other data, or write where nobody looks.

    The refusal names the path, or else what is `blamed` for it.
    """
    if client := active_client():
        names = [str(path.absolute()) for path in paths if path.exists()]
        for worker, theirs in client.run(_fingerprints, names).items():
            for name, here, there in zip(names, _fingerprints(names), theirs, strict=True):
                if here != (there and tuple(there)):
                    raise ClusterError(
                        f"{blamed or name}: the worker {worker} does not see it as this machine does. "
                        f"{remedy}"
                    )
