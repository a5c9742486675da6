"""MATLAB files: versions 5 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from daskrecon.io.formats.stored import Contents, Stored, in_memory, optional_module

_ORDER = "as MATLAB's size() shows them"
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC = {"double": "f8", "single": "f4", "logical": "?", **{name: name for name in _INTEGERS}}


# From the MAT-file format: the types of element, and how many of them each class of array consists of.
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX, _COMPRESSED, _COMPLEX = 14, 15, 0x800
_ELEMENTS = {4: 4, 5: 6, **dict.fromkeys(range(6, 16), 4)}
_BLOCK = 2**16


def read_matlab(path: str) -> Contents:
    arrays: list[Stored] = []
    with Path(path).open("rb") as file:
        endian = "<" if file.read(128)[126:] == b"IM" else ">"
        _check_elements(file, Path(path).stat().st_size, endian)
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        if kind == "struct" and shape == (1, 1):
            arrays += _fields(path, name, _load(path, name))
        else:
            dtype = np.dtype(_NUMERIC.get(kind, "O"))
            arrays.append(Stored(path, name, shape, dtype, partial(_load, path, name)))
    return Contents(path, "MATLAB v5", arrays, _ORDER)


def _check_elements(file: IO[bytes], end: int, endian: str) -> int:
    """Count the tagged elements up to `end`. SciPy trusts the tags, and a damaged one crashes the process."""
    count = 0
    while (start := file.tell() + 8) <= end:
        kind, size = struct.unpack(f"{endian}2I", file.read(8))
        if kind >> 16:  # a short element, with its data inside the tag
            kind, size = kind & 0xFFFF, 0
        if start + size > end or kind not in {*_PLAIN_TYPES, _MATRIX, _COMPRESSED}:
            raise ValueError(f"the element at byte {start - 8} is cut short or of no known type")
        if kind == _COMPRESSED:
            _check_checksum(file, size)
        elif kind == _MATRIX and size:
            (flags,) = struct.unpack(f"{endian}8xI", file.read(12))
            file.seek(start)
            found = _check_elements(file, start + size, endian)
            needed = _ELEMENTS.get(flags & 0xFF)
            if needed and found != needed + bool(flags & _COMPLEX):
                raise ValueError(f"the array at byte {start - 8} lacks its data")
        file.seek(start + size + (0 if kind == _COMPRESSED else -size % 8))
        count += 1
    return count


def _check_checksum(file: IO[bytes], size: int) -> None:
    stream = zlib.decompressobj()
    for done in range(0, size, _BLOCK):
        stream.decompress(file.read(min(_BLOCK, size - done)))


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
