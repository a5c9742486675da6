"""MATLAB files: versions 5 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from daskrecon.conversion.formats.nested import each, flattened, record
from daskrecon.io.files import unpacked
from daskrecon.io.stored_arrays import Contents, Stored, optional_module
from daskrecon.schema.limits import check_memory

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
    with unpacked(path) as file:
        endian = "<" if file.read(128)[126:] == b"IM" else ">"
        _check_elements(file, Path(file.name).stat().st_size, endian)
        listed = list(_variables(file, endian))
    for name, shape, kind in listed:
        if kind in ("struct", "cell", "char"):
            arrays += flattened(path, name, _load(path, name))
        else:
            dtype = np.dtype(_NUMERIC.get(kind, "O"))
            arrays.append(Stored(path, name, shape, dtype, partial(_load, path, name)))
    return Contents(path, "MATLAB v5", arrays, _ORDER)


def _variables(file: IO[bytes], endian: str) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Listed one by one, since SciPy stops at an object: a string, a datetime or a table."""
    file.seek(0)
    header = file.read(128)
    while len(tag := file.read(8)) == 8:
        start, (_, size) = file.tell(), struct.unpack(f"{endian}2I", tag)
        with suppress(TypeError):
            found = scipy.io.whosmat(io.BytesIO(header + tag + file.read(min(size, 4 * _BLOCK))))
            yield from (entry for entry in found if not entry[0].startswith("__"))
        file.seek(start + size)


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
    with unpacked(path) as file:
        return scipy.io.loadmat(file, variable_names=[name])[name]


def read_matlab_hdf5(path: str) -> Contents:
    h5py = optional_module("h5py", "matlab", path)
    arrays: list[Stored] = []

    def load(name: str) -> Any:
        with unpacked(path) as content, h5py.File(content, "r") as file:
            return file[name][()].T

    def read(node: Any) -> Any:
        """Text, a cell or a structure as SciPy would give it. The elements of a cell are references."""
        if isinstance(node, h5py.Group):
            if listed := [field for field in node.values() if _is_field_of_many(field)]:
                return record({key: read(field) for key, field in node.items()}, listed[0].shape[::-1])
            return record(
                {key: each(read, np.fromiter([field], object)) for key, field in node.items()}, (1,)
            )
        check_memory(node.nbytes, path)
        values = np.empty(0) if "MATLAB_empty" in node.attrs else node[()].T  # stored as its dimensions
        if _class_of(node) == "char":
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values)])
        return each(lambda link: read(node.file[link]), values) if values.dtype.kind == "O" else values

    def visit(group: Any) -> None:
        for node in (node for key, node in group.items() if not key.startswith("#")):
            name = node.name[1:].replace("/", ".")
            if isinstance(node, h5py.Group) and not any(map(_is_field_of_many, node.values())):
                visit(node)
            elif isinstance(node, h5py.Group) or node.dtype.kind == "O" or _class_of(node) == "char":
                arrays.extend(flattened(path, name, read(node)))
            else:
                plain = _class_of(node) in _NUMERIC and "MATLAB_empty" not in node.attrs
                dtype = node.dtype if plain else np.dtype("O")
                arrays.append(Stored(path, name, node.shape[::-1], dtype, partial(load, node.name)))

    with unpacked(path) as content, h5py.File(content, "r") as file:
        visit(file)
    return Contents(path, "MATLAB v7.3", arrays, _ORDER)


def _class_of(node: Any) -> str:
    return np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()


def _is_field_of_many(node: Any) -> bool:
    """In an array of structures, each field is a list of references without a class."""
    return getattr(node, "dtype", None) == np.dtype(object) and "MATLAB_class" not in node.attrs
