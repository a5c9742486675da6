"""IDL save files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from daskrecon.io.formats.stored import Contents, Stored, check_memory, in_memory


def read_idl(path: str) -> Contents:
    # SciPy can only read the whole file, so its size stands in for a header.
    check_memory(Path(path).stat().st_size, path)
    variables = scipy.io.readsav(path, python_dict=True)
    arrays = [array for name, value in variables.items() for array in _flattened(path, name, value)]
    return Contents(path, "IDL save", arrays, "as IDL's HELP shows them")


def _flattened(path: str, name: str, value: Any) -> Iterator[Stored]:
    """A structure arrives as a record array of length one, and every array with its axes reversed."""
    value = np.asarray(value)
    if value.dtype.names and value.size == 1:
        for tag in value.dtype.names:
            yield from _flattened(path, f"{name}.{tag.lower()}", value[tag].flat[0])
    else:
        yield in_memory(path, name, value.T)
