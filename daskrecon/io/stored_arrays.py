"""What every reader returns: a file's arrays, described from their headers and not yet read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError
from daskrecon.io.files import reading
from daskrecon.schema.limits import check_memory


@dataclass
class Stored:
    """One array of a file. The dictionaries are keyed by the position of an axis in `shape`."""

    source: str
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    reader: Callable[[], Any]
    attrs: dict[str, Any] = field(default_factory=dict)
    dims: dict[int, str] = field(default_factory=dict)
    coords: dict[int, xr.DataArray] = field(default_factory=dict)
    unusable: dict[int, str] = field(default_factory=dict)  # why the header's coordinate is not in `coords`
    scalars: dict[str, xr.Variable] = field(default_factory=dict)  # when and where it was observed
    keywords: dict[str, Any] = field(default_factory=dict)  # of a FITS header
    in_parts: Callable[[], Any] | None = None  # a context that gives a reader of slices

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.shape) if size != 1]

    @property
    def real(self) -> bool:
        return self.dtype.kind in "fiu" and self.size > 0

    @property
    def leaf(self) -> str:
        """The name in lower case, without the structures that it lies in."""
        return self.name.rpartition(".")[2].lower()

    def load(self) -> NDArray[Any]:
        check_memory(self.size * self.dtype.itemsize, self.source)
        with reading(self.source):
            return np.asarray(self.reader()).reshape(self.shape)


@dataclass
class Contents:
    """A file's arrays. `order` says in whose order their shapes are given."""

    source: str
    format: str
    arrays: list[Stored]
    order: str = "as NumPy shows them"
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def labelled(self) -> bool:
        """Whether the format names every axis."""
        return self.format in ("NetCDF", "Zarr")

    def beside(self, array: Stored, *names: str) -> Stored | None:
        """The first of `names` in the structure that holds `array`, or else at the top of the file."""
        known = {other.name.lower(): other for other in self.arrays if other is not array}
        prefix = array.name.lower().removesuffix(array.leaf)
        return next((known[p + name] for p in (prefix, "") for name in names if p + name in known), None)


def in_memory(source: str, name: str, values: NDArray[Any]) -> Stored:
    return Stored(source, name, values.shape, values.dtype, lambda: values)


def optional_module(name: str, extra: str, source: object) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        library = name.partition(".")[0]
        raise InputError(
            source,
            f"this format needs {library}, which is not installed",
            f'Run pip install {library}, or pip install ".[{extra}]" in a clone of daskrecon.',
        ) from error
