"""IDL save files."""

import struct
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from daskrecon.io.formats.stored import Contents, Stored, check_memory, in_memory

_END_MARKER = 6


def read_idl(path: str) -> Contents:
    # SciPy can only read the whole file, so its size stands in for a header.
    check_memory(Path(path).stat().st_size, path)
    _check_records(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)
        try:
            variables = scipy.io.readsav(path, python_dict=True)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # They hold the file, which SciPy leaves open.
            raise
    arrays = [array for name, value in variables.items() for array in _flattened(path, name, value)]
    return Contents(path, "IDL save", arrays, "as IDL's HELP shows them")


def _check_records(path: str) -> None:
    """Each record points to the next, up to an end marker. SciPy would follow a loop for ever."""
    with Path(path).open("rb") as file:
        position = file.seek(4)
        while len(header := file.read(12)) == 12:
            kind, low, high = struct.unpack(">3I", header)
            if kind == _END_MARKER:
                return
            if (following := low + (high << 32)) <= position:
                break
            position = file.seek(following)
    raise ValueError("its records stop before their end marker")


def _flattened(path: str, name: str, value: Any) -> Iterator[Stored]:
    """A structure arrives as a record array of length one, and every array with its axes reversed."""
    value = np.asarray(value)
    if value.dtype.names and value.size == 1:
        for tag in value.dtype.names:
            yield from _flattened(path, f"{name}.{tag.lower()}", value[tag].flat[0])
    else:
        yield in_memory(path, name, value.T)
