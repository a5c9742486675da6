"""IDL save files."""

import struct
import traceback
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from daskrecon.conversion.formats.nested import each, flattened, record
from daskrecon.io.files import unpacked
from daskrecon.io.stored_arrays import Contents
from daskrecon.schema.limits import check_memory

_END_MARKER = 6


def read_idl(path: str) -> Contents:
    with unpacked(path) as file, warnings.catch_warnings(action="ignore", category=ResourceWarning):
        # SciPy can only read the whole file, so its size stands in for a header.
        check_memory(Path(file.name).stat().st_size, path)
        _check_records(file)
        try:
            variables = scipy.io.readsav(file.name, python_dict=True)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # They hold the file, which SciPy leaves open.
            raise
    arrays = [
        array for name, value in variables.items() for array in flattened(path, name, _as_in_idl(value))
    ]
    return Contents(path, "IDL save", arrays, "as IDL's HELP shows them")


def _check_records(file: IO[bytes]) -> None:
    """Each record points to the next, up to an end marker. SciPy would follow a loop for ever."""
    position = file.seek(4)
    while len(header := file.read(12)) == 12:
        kind, low, high = struct.unpack(">3I", header)
        if kind == _END_MARKER:
            return
        if (following := low + (high << 32)) <= position:
            break
        position = file.seek(following)
    raise ValueError("its records stop before their end marker")


def _as_in_idl(value: Any) -> Any:
    """SciPy gives every array with its axes reversed, and the tags of a structure in capitals."""
    value = np.asarray(value)
    if value.dtype.names:
        return record({tag.lower(): _as_in_idl(value[tag]) for tag in value.dtype.names}, value.shape[::-1])
    return each(_as_in_idl, value.T) if value.dtype.kind == "O" and value.ndim else value.T
