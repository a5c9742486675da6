"""The arrays within MATLAB's and IDL's structures and cells."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskrecon.io.stored_arrays import Stored, in_memory
from daskrecon.schema.meshes import MESH_NAMES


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
