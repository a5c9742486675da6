"""MATLAB files: versions 5 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.io

from daskrecon.io.formats.stored import Contents, Stored, in_memory, optional_module

_ORDER = "as MATLAB's size() shows them"
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC = {"double": "f8", "single": "f4", "logical": "?", **{name: name for name in _INTEGERS}}


def read_matlab(path: str) -> Contents:
    arrays: list[Stored] = []
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        if kind == "struct" and shape == (1, 1):
            arrays += _fields(path, name, _load(path, name))
        else:
            dtype = np.dtype(_NUMERIC.get(kind, "O"))
            arrays.append(Stored(path, name, shape, dtype, partial(_load, path, name)))
    return Contents(path, "MATLAB v5", arrays, _ORDER)


def _load(path: str, name: str) -> Any:
    return scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]


def _fields(path: str, name: str, value: Any) -> Iterator[Stored]:
    value = np.asarray(value)
    if value.dtype.names and value.size == 1:
        for key in value.dtype.names:
            yield from _fields(path, f"{name}.{key}", value.flat[0][key])
    else:
        yield in_memory(path, name, value)


def read_matlab_hdf5(path: str) -> Contents:
    h5py = optional_module("h5py", "matlab", path)
    arrays = []

    def load(name: str) -> Any:
        with h5py.File(path, "r") as file:
            return file[name][()].T

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and not name.startswith("#"):
            # Text is stored as 16-bit integers, and an empty array as its dimensions.
            kind = np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()
            plain = kind in _NUMERIC and "MATLAB_empty" not in node.attrs
            dtype = node.dtype if plain else np.dtype("O")
            arrays.append(Stored(path, name.replace("/", "."), node.shape[::-1], dtype, partial(load, name)))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return Contents(path, "MATLAB v7.3", arrays, _ORDER)
