"""NumPy's .npy and .npz files. Nothing in them is ever unpickled."""

import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import numpy as np

from daskrecon.io.files import unpacked
from daskrecon.io.stored_arrays import Contents, Stored


def read_npy(path: str) -> Contents:
    with unpacked(path) as file:
        array = _described(file, path, "array", partial(_load, path))
    return Contents(path, "NumPy", [array])


def read_npz(path: str) -> Contents:
    arrays = []
    with unpacked(path) as whole, zipfile.ZipFile(whole) as archive:
        for entry in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(entry) as file:
                arrays.append(_described(file, path, entry[:-4], partial(_load_entry, path, entry)))
    return Contents(path, "NumPy archive", arrays)


def _described(file: IO[bytes], path: str, name: str, reader: Callable[[], Any]) -> Stored:
    first = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
        file
    )
    return Stored(path, name, shape, dtype, reader)


def _load(path: str) -> Any:
    with unpacked(path) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _load_entry(path: str, entry: str) -> Any:
    with unpacked(path) as whole, zipfile.ZipFile(whole) as archive, archive.open(entry) as file:
        return np.lib.format.read_array(file, allow_pickle=False)
