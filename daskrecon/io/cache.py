"""Keep a long write from filling the machine's memory with pages that nobody will read."""

import os
from contextlib import suppress
from pathlib import Path


def release_cache(path: Path) -> None:
    """Start writing a file's pages to disk, and free those that are there already.

    Freed pages serve the next write at once. Fresh ones can cost more than computing the cube,
    and batch systems charge them to the job.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
