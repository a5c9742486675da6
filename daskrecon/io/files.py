"""Files by name or pattern: their versions, their bytes, and one clear message when they cannot be read."""

import bz2
import glob
import gzip
import lzma
import os
import re
import shutil
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from daskrecon.errors import InputError

PathLike = str | os.PathLike[str]
Version = tuple[int, int]

ZIP = b"PK\x03\x04"
ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BLOCK = 2**22
_BY_CONVERT = "`daskrecon.convert` reads such a file if h5py is installed."
_SOUND_BUT_UNREADABLE = {
    "undefined filter": (
        "the netCDF library lacks its compression, which may be LZF",
        f"Write it with gzip. {_BY_CONVERT}",
    ),
    "open HDF5 attribute": (
        "the netCDF library cannot read one of its attributes, such as a matrix",
        f"Remove that. {_BY_CONVERT}",
    ),
}


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever a reader raises on a damaged file into one clear message."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(path, "permission denied", "Make it readable.") from error
    except MemoryError as error:
        raise InputError(
            path, "it does not fit in memory", "Cut or split it, or allow more memory."
        ) from error
    except Exception as error:
        reason = " ".join(str(error).split())[:160] or type(error).__name__
        for words, (fault, remedy) in _SOUND_BUT_UNREADABLE.items():
            if words in reason:
                raise InputError(path, fault, remedy) from error
        raise InputError(
            path, f"it cannot be read ({reason})", "It may be truncated or damaged: copy or write it again."
        ) from error


def files_of(path: PathLike) -> list[Path]:
    """The file itself, or every file of a Zarr store."""
    path = Path(path)
    return sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]


def version_of(path: PathLike) -> Version:
    """The size and the time of a file, which tell whether it has been replaced."""
    status = Path(path).stat()
    return status.st_size, status.st_mtime_ns


def check_unchanged(path: PathLike, version: Version | None) -> None:
    if not Path(path).exists():
        raise InputError(path, "the file is gone, or a worker cannot see it", "Keep inputs on a shared disk.")
    if version_of(path) != version:
        raise InputError(
            path, "it changed during the run", "Leave the inputs as they are until the run ends."
        )


def versions_of(inputs: Iterable[object]) -> dict[Path, dict[Path, Version]]:
    """For each of the `inputs` that is a readable path, the version of the file or of the store's files."""
    paths = (Path(one) for one in inputs if isinstance(one, str | os.PathLike) and os.access(one, os.R_OK))
    return {path: {file: version_of(file) for file in files_of(path)} for path in paths}


def check_versions(versions: dict[Path, dict[Path, Version]]) -> None:
    """Refuse inputs in which a file has been changed, added or removed."""
    for path, files in versions.items():
        for file in sorted({*files, *files_of(path)}):
            check_unchanged(file, files.get(file))


def _entries(archive: zipfile.ZipFile) -> list[str]:
    """The files in an archive, less those that macOS adds."""
    return [
        name
        for name in archive.namelist()
        if not name.endswith(("/", ".DS_Store")) and "__MACOSX" not in name
    ]


def zipped_store(path: PathLike) -> str | None:
    """The folder within a zip archive that is a Zarr store: empty for its top, None if there is none."""
    with zipfile.ZipFile(path) as archive:
        marks = [p.parent.parts for p in map(PurePosixPath, _entries(archive)) if p.name in ZARR_MARKS]
    return "/".join(min(marks, key=lambda parts: len(parts))) if marks else None


@contextmanager
def _stream(path: PathLike) -> Iterator[tuple[IO[bytes], bool]]:
    """The content of a file, and whether it is being decompressed."""
    if not Path(path).is_file():
        raise InputError(path, "there is no such file", "Check the path.")
    with Path(path).open("rb") as file:
        start = file.peek(8)
        opener = next((opener for mark, opener in _DECOMPRESSORS.items() if start.startswith(mark)), None)
        if start.startswith(ZIP) and zipfile.is_zipfile(path):
            archive = zipfile.ZipFile(file)
            # NumPy's archive is a format of its own, in which the entry has the array's name.
            if len(names := _entries(archive)) == 1 and not names[0].endswith(".npy"):
                opener = lambda _: archive.open(names[0])  # noqa: E731
            file.seek(0)
        with opener(file) if opener else file as content:
            yield content, opener is not None


def first_bytes(path: PathLike, count: int) -> bytes:
    with reading(path), _stream(path) as (content, _):
        return content.read(count)


@contextmanager
def unpacked(path: PathLike) -> Iterator[IO[bytes]]:
    """The file, open for reading; if it is compressed, a temporary copy of its content."""
    with _stream(path) as (content, compressed):
        if not compressed:
            yield content
            return
        with tempfile.NamedTemporaryFile(prefix="daskrecon-") as copy:
            room = shutil.disk_usage(copy.name).free // 2
            while block := content.read(_BLOCK):
                if copy.write(block) and copy.tell() > room:
                    raise InputError(
                        path,
                        f"unpacked, it would take over half of the free space in {tempfile.gettempdir()}",
                        "Unpack it yourself, or set TMPDIR to a larger disk.",
                    )
            copy.flush()
            with Path(copy.name).open("rb") as file:
                yield file


def natural(name: str) -> str:
    """A key that sorts 2 before 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)


def _matches(pattern: str) -> list[str]:
    """Brackets are a set of characters only where they are not in the name of a folder or a file."""
    folder = next((str(p) for p in Path(pattern).parents if os.path.lexists(p)), "")
    literal = glob.escape(folder) + str(Path(pattern)).removeprefix(folder) if "[" in folder else pattern
    found = (glob.glob(form, recursive=True) for form in (literal, pattern.replace("[", "[[]")))  # noqa: PTH207 (Path.glob takes no absolute pattern)
    return next(filter(None, found), [])


def expand(patterns: PathLike | Iterable[PathLike]) -> list[str]:
    """Paths in the order given, each pattern's matches in natural order: 2 before 10."""
    paths: list[str] = []
    for pattern in [patterns] if isinstance(patterns, str | os.PathLike) else patterns:
        if not isinstance(pattern, str | os.PathLike):
            raise InputError("maps", f"got a {type(pattern).__name__}", "Pass one xarray Dataset, or paths.")
        text = os.fspath(pattern)
        if os.path.lexists(text) or not re.search(r"[*?[]", text):
            paths.append(text)
        elif matches := _matches(text):
            paths += sorted(matches, key=natural)
        else:
            raise InputError(text, "no file matches this pattern", "Check the path.")
    if not paths:
        raise InputError("maps", "no file was given", "Name at least one.")
    if twice := [p for p, count in Counter(Path(p).resolve() for p in paths).items() if count > 1]:
        raise InputError(twice[0], "it is given twice", "Name each file once.")
    return paths
