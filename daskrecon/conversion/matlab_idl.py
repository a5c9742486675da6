"""MATLAB files and IDL save files, with the arrays within their structures and cells.

SciPy reads IDL and MATLAB 5 to 7. MATLAB 7.3 is HDF5, and needs h5py.
"""

import io
import struct
import traceback
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from daskrecon.io.files import unpacked
from daskrecon.io.stored_arrays import Contents, Stored, in_memory, optional_module
from daskrecon.schema.decoding import MESH_NAMES
from daskrecon.schema.limits import check_memory

_ORDER = "as MATLAB's size() shows them"
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC = {"double": "f8", "single": "f4", "logical": "?", **{name: name for name in _INTEGERS}}


# From the MAT-file format: the types of element, and how many of them each class of array consists of.
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX, _COMPRESSED, _COMPLEX = 14, 15, 0x800
_ELEMENTS = {4: 4, 5: 6, **dict.fromkeys(range(6, 16), 4)}
_BLOCK = 2**16
_END_MARKER = 6


def flattened(path: str, name: str, value: Any) -> Iterator[Stored]:
    """A structure's fields as ``name.field``. The elements of a cell, or of an array of structures, stack."""
    value = np.asarray(value)
    if value.dtype.kind == "O" and value.size and all(_fields(item) for item in value.flat):
        value = np.concatenate([np.ravel(item) for item in value.flat])
    if not value.dtype.names:
        yield in_memory(path, name, stacked(value) if value.dtype.kind == "O" else value)
    for field in value.dtype.names or ():
        items = value[field]
        # Each element may carry its own copy of the grid, or of the unit.
        shared = value.size > 1 and _is_shared(field, list(items.flat))
        yield from flattened(path, f"{name}.{field}", items.flat[0] if value.size == 1 or shared else items)


def each(function: Callable[[Any], Any], cells: NDArray[Any]) -> NDArray[Any]:
    return np.fromiter(map(function, cells.flat), object, cells.size).reshape(cells.shape)


def record(fields: dict[str, Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """An array of structures, as SciPy reads MATLAB's."""
    made = np.empty(shape, [(name, object) for name in fields])
    for name, values in fields.items():
        made[name] = values
    return made


def _fields(item: Any) -> tuple[str, ...]:
    return np.asarray(item).dtype.names or ()


def _is_shared(field: str, items: list[Any]) -> bool:
    is_map = np.squeeze(items[0]).ndim > 1 and field.lower() not in MESH_NAMES
    return not is_map and all(np.array_equal(item, items[0]) for item in items)


def stacked(cells: NDArray[Any]) -> NDArray[Any]:
    """Cells of one shape as one array, with their own axes first; other cells stay as they are."""
    items = [np.asarray(item) for item in cells.flat]
    items = [stacked(item) if item.dtype.kind == "O" and item.ndim else item for item in items]
    if len({(item.shape, item.dtype.kind in "US") for item in items}) != 1 or items[0].dtype.kind in "OV":
        return cells
    return np.reshape(items, (*np.squeeze(cells).shape, *np.squeeze(items[0]).shape))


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
            rows = np.moveaxis(np.atleast_2d(values), 1, -1)  # MATLAB's texts run along the second axis.
            texts = ["".join(map(chr, rows[place])) for place in np.ndindex(rows.shape[:-1])]
            return np.array(texts, str).reshape(rows.shape[:-1])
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
