"""Keep arrays that take long to compute on disk, for later runs. Whatever fails here only costs that time."""

import hashlib
import io
import os
import uuid
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from daskrecon.numerics.arrays import Array

VARIABLE = "DASKRECON_CACHE"
MOST_BYTES, MOST_ENTRIES = 2**28, 64
_PREFIX = "daskrecon-tables-"  # No other file in the folder is ever removed.


def folder() -> Path | None:
    """The one that `VARIABLE` names, or else the user's cache. It is None for ``off``, and without a home."""
    if chosen := os.environ.get(VARIABLE):
        return None if chosen.lower() == "off" else Path(os.path.expanduser(chosen))  # noqa: PTH111
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    return base / "daskrecon" if base.is_absolute() and base.parent.exists() else None


def cached(key: Iterable[bytes], compute: Callable[[], list[Array]]) -> list[Array]:
    """``compute()``, or what it gave before. The parts of the `key` must hold all that it depends on."""
    try:
        place = folder()
    except OSError:
        place = None
    if place is None:
        return compute()
    digest = hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in key)).hexdigest()
    path = place / f"{_PREFIX}{digest}.npz"
    if (arrays := _read(path)) is None:
        arrays = compute()
        with suppress(OSError):
            _write(path, arrays)
        with suppress(OSError):
            _trim(place)
    return arrays


def _read(path: Path) -> list[Array] | None:
    """None for an entry that is absent or damaged. Each array in the archive has a checksum."""
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        stored = [np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()]
        if archive.namelist() == ["count.npy", *(f"arr_{n}.npy" for n in range(int(stored[0])))]:
            with suppress(OSError):
                os.utime(path)
            return stored[1:]
    return None


def _write(path: Path, arrays: list[Array]) -> None:
    """The entry appears whole, so that runs may read and write it side by side."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with draft.open("xb") as file:
            np.savez(file, *arrays, count=len(arrays))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _trim(place: Path) -> None:
    """Remove the entries that were used longest ago, and so in time the drafts of runs that were killed."""
    found = []
    for path in place.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            found.append(((status := path.stat()).st_mtime_ns, status.st_size, path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(found, reverse=True), 1):
        if (total := total + size) > MOST_BYTES or count > MOST_ENTRIES:
            path.unlink(missing_ok=True)
