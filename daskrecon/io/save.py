"""Write files so that a name never holds half of one, and nothing is lost."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from daskrecon.errors import InputError
from daskrecon.io.datasets import PathLike, engine_for
from daskrecon.io.netcdf4 import write_netcdf


def is_zarr(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".zarr"


def check_output(path: PathLike, *, overwrite: bool, inputs: Iterable[object] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy something."""
    path = Path(path)
    folder = path.absolute().parent
    if not folder.is_dir():
        raise InputError(path, f"the folder {path.parent} does not exist", "Create it, or choose another.")
    if not os.access(folder, os.W_OK):
        raise InputError(path, f"the folder {path.parent} is not writable", "Choose another.")
    if not path.exists():
        return
    for source in inputs:
        if isinstance(source, str | os.PathLike) and Path(source).resolve().is_relative_to(path.resolve()):
            raise InputError(path, "the output would replace an input", "Choose another name.")
    if not (path.is_file() or (path.is_dir() and engine_for(path) == "zarr")):
        raise InputError(path, "it exists, and is neither a file nor a Zarr store", "Choose another name.")
    if not overwrite:
        raise InputError(path, "it exists already", "Choose another name, or pass --overwrite.")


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
    try:
        yield scratch / f"draft{path.suffix}"
        publish(scratch / f"draft{path.suffix}", path, overwrite=overwrite)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def check_dataset_name(path: PathLike) -> None:
    if Path(path).suffix.lower() in (".fits", ".fit", ".fts", ".mat", ".sav", ".npy", ".npz"):
        raise InputError(
            path,
            "this would be NetCDF under another name",
            "Write .nc or .zarr; 'daskrecon convert' exports FITS.",
        )


def save(data: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write `data` as NetCDF, or as Zarr if `path` ends in ``.zarr``.

    The name appears only once the file is whole. Lazy variables are computed by threads of this
    process and streamed to the file; to write from a cluster, use `run_campaign`.
    """

    check_dataset_name(path)
    data = data.drop_encoding()
    with drafting(path, overwrite=overwrite) as draft:
        if is_zarr(path):
            # Format 2 has a settled type for text labels; even chunks keep parallel writes apart.
            even = {d: max(sizes) for d, sizes in data.unify_chunks().chunksizes.items()}
            (data.chunk(even) if even else data).to_zarr(draft, zarr_format=2, compute=False).compute(
                scheduler="threads"
            )
        else:
            write_netcdf(data, draft)
