"""Write files so that a name never holds half of one, and nothing is lost."""

import atexit
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import xarray as xr

from daskrecon.errors import InputError
from daskrecon.io.files import ZARR_MARKS, PathLike, files_of
from daskrecon.io.netcdf4 import write_netcdf
from daskrecon.schema.stamp import WRITTEN_BY, conforming

DATASET_SUFFIXES = (".nc", ".zarr", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5")
FITS_SUFFIXES = (".fits", ".fit", ".fts")
_LONGEST_NAME = 255 - len(".partial")  # bytes
# Within a store of ours: its metadata, and folders with an array's metadata and chunks.
_STORE_FILE = re.compile(r"\.z(group|attrs|metadata)|[^/]+/(\.z(array|attrs)|[\d.]+)|(.*/)?\.DS_Store")


def is_zarr(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".zarr"


def partial_folder(output: Path) -> Path:
    """Where a run lives until its result is whole."""
    return output.with_name(f"{output.name}.partial")


def check_output(path: PathLike, *, overwrite: bool, inputs: Iterable[object] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy something."""
    path = Path(path)
    folder = path.absolute().parent
    if not os.path.isdir(folder):  # noqa: PTH112 (Path.is_dir raises where it may not look)
        raise InputError(path, f"the folder {path.parent} does not exist", "Create it, or choose another.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(path, f"the folder {path.parent} is not writable", "Choose another.")
    if not 0 < len(os.fsencode(path.name)) <= _LONGEST_NAME:
        raise InputError(path, "the name is empty or too long", "Choose another name.")
    for source in (
        Path(s).resolve() for s in inputs if isinstance(s, str | os.PathLike) and os.path.lexists(s)
    ):
        if any(source.is_relative_to(ours.resolve()) for ours in (path, partial_folder(path))):
            raise InputError(path, "the output would replace an input", "Choose another name.")
        if path.resolve().is_relative_to(source) and any((source / mark).exists() for mark in ZARR_MARKS):
            raise InputError(path, f"it lies within the input {source}", "Choose another folder.")
    if not path.exists():
        return
    if not (path.is_file() or _is_our_store(path)):
        raise InputError(
            path,
            "it exists, and is neither a file nor a Zarr store that holds only what daskrecon wrote",
            "Choose another name, or delete it yourself.",
        )
    if not overwrite:
        raise InputError(path, "it exists already", "Choose another name, or pass `overwrite=True`.")


def _is_our_store(path: Path) -> bool:
    try:
        attrs = json.loads((path / ".zattrs").read_bytes())
        stamped = "daskrecon_kind" in attrs or WRITTEN_BY in attrs["history"]
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return stamped and all(
        _STORE_FILE.fullmatch(file.relative_to(path).as_posix()) for file in files_of(path)
    )


def publish(draft: Path, path: Path, *, overwrite: bool) -> None:
    """Move a finished file or store to its name. `draft` lies in a scratch folder on the same disk."""
    check_output(path, overwrite=overwrite)
    if not path.exists():
        draft.rename(path)
    elif path.is_dir() or draft.is_dir():
        # A folder cannot be replaced in one step, so the old one waits beside the draft until it is.
        old = path.rename(draft.with_name("replaced"))
        try:
            draft.rename(path)
        except BaseException:
            old.rename(path)
            raise
    else:
        with draft.open("rb") as file:
            os.fsync(file.fileno())  # A power cut must not leave us with neither file.
        draft.replace(path)


@contextmanager
def drafting(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """A path to write to, which takes the name `path` only if the block ends without an error."""
    path = Path(path)
    check_output(path, overwrite=overwrite)
    scratch = Path(tempfile.mkdtemp(prefix=".daskrecon-", dir=path.absolute().parent))
    draft = scratch / f"draft{path.suffix}"
    try:
        yield draft
        publish(draft, path, overwrite=overwrite)
    except BaseException as error:
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)  # Other threads may still write chunks.
        # The draft's name would mean nothing to the user, but that of a file beside the output does.
        if isinstance(error, OSError) and Path(str(error.filename or draft)).parent != path.parent:
            # NumPy says only how many bytes it asked for and how many were written.
            reason = error.strerror or f"it was cut short ({error}): is the disk full, or a quota used up?"
            raise OSError(error.errno, reason, str(path)) from error
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def check_name(path: PathLike, suffixes: tuple[str, ...], content: str) -> None:
    """Refuse a name that promises another format. The end of ``run_0.5`` promises none."""
    suffix = Path(path).suffix.lower()
    if suffix[1:2].isalpha() and suffix not in suffixes:
        hint = "; `daskrecon.export_fits` exports FITS" if suffix in FITS_SUFFIXES else ""
        raise InputError(
            path,
            f"this would be {content} under another name",
            f"End it in {' or '.join(suffixes[:2])}{hint}.",
        )


def check_dataset_name(path: PathLike) -> None:
    check_name(path, DATASET_SUFFIXES, "NetCDF")


def save(data: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write `data` as NetCDF, or as Zarr if `path` ends in ``.zarr``.

    Parameters
    ----------
    data
        Any dataset. One with complex numbers, such as an estimator, needs Zarr.
    path, overwrite
        Where to write it, and whether to replace what is there.

    Notes
    -----
    The name appears only once the file is whole. Lazy variables are computed by threads of this
    process and streamed to the file; to write from a cluster, use `run_campaign`.
    """
    check_dataset_name(path)
    data = conforming(data)
    if not is_zarr(path) and any(variable.dtype.kind == "c" for variable in data.variables.values()):
        raise InputError(
            path, "NetCDF has no complex numbers, and these data hold some", "End the name in .zarr."
        )
    with drafting(path, overwrite=overwrite) as draft:
        if is_zarr(path):
            # Format 2 has a settled type for text labels; even chunks keep parallel writes apart.
            even = {d: max(sizes) for d, sizes in data.unify_chunks().chunksizes.items()}
            lazy = {n: v.chunk({d: even[d] for d in v.dims}) for n, v in data.variables.items() if v.chunks}
            data.assign(lazy).to_zarr(draft, zarr_format=2, compute=False).compute(scheduler="threads")
        else:
            write_netcdf(data, draft)


def save_together(folder: Path, files: dict[str, xr.Dataset], *, overwrite: bool) -> None:
    """Write files that belong together: none takes its name until all are whole."""
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as drafts:
            for name, data in files.items():
                save(data, drafts.enter_context(drafting(folder / name, overwrite=overwrite)))
    except BaseException:
        for path in new_folders:
            with suppress(OSError):
                path.rmdir()
        raise
