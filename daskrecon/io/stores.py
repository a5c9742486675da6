"""A result on disk that is laid out first and filled piece by piece, and the journal of its members."""

import hashlib
import json
import os
import zlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError
from daskrecon.internals import XARRAY_NETCDF_LOCK
from daskrecon.io.datasets import open_groups
from daskrecon.io.netcdf4 import NETCDF_LOCK, plain_name, write_netcdf, writing
from daskrecon.io.save import is_zarr
from daskrecon.schema.result import Spec
from daskrecon.schema.stamp import conforming, writable

Place = tuple[int | slice, ...]


@contextmanager
def _intact(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Each library has its own errors for what is cut short or missing.
        raise damaged(path) from error


def damaged(draft: Path) -> InputError:
    return InputError(
        draft,
        "this unfinished result was damaged or replaced",
        "Start again with `overwrite=True` and without `resume`.",
    )


def layout_digest(path: Path) -> str:
    """A digest of what `Store.create` wrote, which neither filling nor sealing changes."""
    with NETCDF_LOCK, _intact(path), open_groups(path)[""] as data:
        facts: list[Any] = [data.attrs.get(name) for name in ("daskrecon_kind", "settings", "inputs")]
        linked = {name for v in data.variables.values() for name in v.attrs.get("coordinates", "").split()}
        for name in sorted(set(map(str, data.variables)) - {"failure"}):
            variable = data.variables[name]
            fixed = name in (*data.dims, *linked, "density")
            facts += [
                name,
                variable.dims,
                variable.shape,
                sorted(variable.attrs),
                variable.values.tolist() if fixed else None,
            ]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()


class Store(ABC):
    """Places begin with the member, also for a `single` result, which has no such dimension."""

    def __init__(self, path: Path, single: bool) -> None:
        self.path, self.single = path, single

    def create(
        self, skeleton: xr.Dataset, specs: dict[str, Spec], chunks: dict[str, tuple[int, ...]]
    ) -> None:
        skeleton = conforming(skeleton.isel(member=0).drop_vars("member") if self.single else skeleton)
        described = {str(n): set(c.dims) for n, c in skeleton.coords.items() if c.dims != (n,)}
        skip = int(self.single)
        shapes = {name: ("member", *spec.dims)[skip:] for name, spec in specs.items()}
        # CF links a coordinate such as time(member) from each variable that it describes.
        links = {name: [n for n, dims in described.items() if dims <= set(shapes[name])] for name in specs}
        self._write_skeleton(skeleton.reset_coords({n for linked in links.values() for n in linked}))
        for name, spec in specs.items():
            attrs = spec.attrs | ({"coordinates": " ".join(links[name])} if links[name] else {})
            sizes = {d: skeleton.sizes[d] for d in shapes[name]}
            self._add(name, replace(spec, attrs=attrs), sizes, chunks[name][skip:])

    def write(self, name: str, place: Place, values: NDArray[Any]) -> None:
        if self.single:
            place, values = place[1:], values[0] if isinstance(place[0], slice) else values
        self._write(name, place or ..., values)

    def read(self, name: str, place: Place) -> NDArray[Any]:
        with _intact(self.path):
            return self._read(name, place[self.single :] or ...)

    @abstractmethod
    def seal(self, attributes: dict[str, Any], failures: list[str] | None) -> None:
        """Write the global attributes and the members' failures, and close."""

    def flush(self) -> None:  # noqa: B027
        """Hand all that was written to the operating system."""

    def close(self) -> None:  # noqa: B027
        """Release the file, whatever state it is in."""

    @abstractmethod
    def _write_skeleton(self, skeleton: xr.Dataset) -> None: ...

    @abstractmethod
    def _add(self, name: str, spec: Spec, sizes: dict[str, int], chunks: tuple[int, ...]) -> None: ...

    @abstractmethod
    def _write(self, name: str, place: Any, values: NDArray[Any]) -> None: ...

    @abstractmethod
    def _read(self, name: str, place: Any) -> NDArray[Any]: ...


_CACHE_BYTES = 2**23
_RECENT_CHUNKS: deque[Path] = deque(maxlen=12)
_COMPRESSOR: Any = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}
_FAILURE_LENGTH = 600  # bytes
_FAILURE = {"long_name": "why the member has no result; empty if it has one"}


class NetCDFStore(Store):
    """Variables are contiguous, so filling them changes no index that a killed writer could corrupt."""

    _file: Any = None
    _cached = 0

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import netCDF4

        with NETCDF_LOCK, XARRAY_NETCDF_LOCK, writing(self.path):
            if self._file is None:
                with plain_name(self.path) as name:
                    self._file = netCDF4.Dataset(name, "r+")
                self._file.set_auto_maskandscale(False)
            yield self._file

    def _write_skeleton(self, skeleton: xr.Dataset) -> None:
        write_netcdf(skeleton, self.path)

    def _add(self, name: str, spec: Spec, sizes: dict[str, int], chunks: tuple[int, ...]) -> None:
        flag = np.dtype(spec.dtype) == bool
        with self._open() as file:
            variable = file.createVariable(
                name, "i1" if flag else spec.dtype, tuple(sizes), fill_value=False, contiguous=bool(sizes)
            )
            variable.set_auto_maskandscale(False)
            variable.setncatts({**spec.attrs, **({"dtype": "bool"} if flag else {})})

    def _write(self, name: str, place: Any, values: NDArray[Any]) -> None:
        with self._open() as file:
            file[name][place] = values
        self._cached += values.nbytes
        if self._cached > _CACHE_BYTES:
            self._cached = 0
            release_cache(self.path)

    def _read(self, name: str, place: Any) -> NDArray[Any]:
        with self._open() as file:
            return file[name][place]

    def flush(self) -> None:
        with self._open() as file:
            file.sync()

    def seal(self, attributes: dict[str, Any], failures: list[str] | None) -> None:
        with self._open() as file:
            file.setncatts(attributes)
            if failures is not None:
                if "failure" not in file.variables:
                    file.createDimension("failure_length", _FAILURE_LENGTH)
                    variable = file.createVariable("failure", "S1", ("member", "failure_length"))
                    variable.setncatts({**_FAILURE, "_Encoding": "utf-8"})
                cut = [
                    writable(text).encode()[:_FAILURE_LENGTH].decode(errors="ignore").encode()
                    for text in failures
                ]
                file["failure"].set_auto_chartostring(False)
                file["failure"][:] = np.array(cut, f"S{_FAILURE_LENGTH}")[:, None].view("S1")
            file.close()
            self._file = None

    def close(self) -> None:
        with NETCDF_LOCK, XARRAY_NETCDF_LOCK, suppress(RuntimeError):
            file, self._file = self._file, None
            if file is not None:
                file.close()


class ZarrStore(Store):
    """Each piece is a chunk of its own, so workers write side by side without a lock."""

    def _write_skeleton(self, skeleton: xr.Dataset) -> None:
        skeleton.to_zarr(self.path, zarr_format=2, consolidated=False)

    def _add(self, name: str, spec: Spec, sizes: dict[str, int], chunks: tuple[int, ...]) -> None:
        import zarr

        attributes = {key: np.asarray(value).tolist() for key, value in spec.attrs.items()}
        zarr.create_array(
            self.path / name,
            shape=tuple(sizes.values()),
            chunks=chunks,
            dtype=spec.dtype,
            # Noisy floats hardly shrink unless they were rounded, and it would triple the time.
            compressors=_COMPRESSOR if spec.compressed else None,
            fill_value=np.nan if np.dtype(spec.dtype).kind == "f" else None,
            attributes={**attributes, "_ARRAY_DIMENSIONS": list(sizes)},
            zarr_format=2,
        )

    def _array(self, name: str) -> Any:
        import zarr

        return zarr.open_array(self.path / name, mode="r+", zarr_format=2).with_config(
            {"write_empty_chunks": True}
        )

    def _chunk(self, name: str, array: Any, place: Any) -> Path:
        """The file in which `place` begins."""
        starts = [i.start if isinstance(i, slice) else i for i in (() if place is ... else place)]
        index = np.floor_divide(starts + [0] * (array.ndim - len(starts)), array.chunks)
        return self.path / name / array.metadata.encode_chunk_key(tuple(index.tolist()))

    def _write(self, name: str, place: Any, values: NDArray[Any]) -> None:
        array = self._array(name)
        try:
            array[place] = values
        except (
            ValueError
        ):  # Zarr reads the last chunk of an axis before it writes it, and a crash may have cut it.
            self._chunk(name, array, place).unlink(missing_ok=True)
            array[place] = values
        if values.nbytes > _CACHE_BYTES // 2 and place is not ...:
            _RECENT_CHUNKS.append(self._chunk(name, array, place))
            release_cache(_RECENT_CHUNKS[-1])
            release_cache(_RECENT_CHUNKS[0])  # On disk by now.

    def _read(self, name: str, place: Any) -> NDArray[Any]:
        return self._array(name)[place]

    def seal(self, attributes: dict[str, Any], failures: list[str] | None) -> None:
        import zarr

        group = zarr.open_group(self.path, mode="r+", zarr_format=2, use_consolidated=False)
        group.attrs.update(attributes)
        if failures is not None:
            described: dict[str, Any] = {**_FAILURE, "_ARRAY_DIMENSIONS": ["member"]}
            group.create_array(
                "failure",
                data=np.array([*map(writable, failures)], "U"),
                attributes=described,
                fill_value=None,
                overwrite=True,
            )
        zarr.consolidate_metadata(self.path, zarr_format=2)


def store_at(path: Path, single: bool) -> Store:
    return ZarrStore(path, single) if is_zarr(path) else NetCDFStore(path, single)


def release_cache(path: Path) -> None:
    """Start writing a file's pages to disk, and free those that are there already.

    Freed pages serve the next write at once. Fresh ones can cost more than computing the cube,
    and batch systems charge them to the job.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@dataclass(frozen=True)
class Entry:
    checksum: int  # of the member's large variables
    doubts: dict[int, str]
    offset: int


class Journal:
    """Each entry is a line of JSON, and then one record of `dtype` with the member's small variables."""

    def __init__(self, path: Path, dtype: np.dtype[Any]) -> None:
        self.path, self.dtype = path, dtype
        self.entries: dict[int, Entry] = {}
        path.touch()
        with path.open("r+b") as file:
            whole = 0
            while self._read_entry(file):
                whole = file.tell()
            file.truncate(whole)  # What follows was cut off by a crash.

    def _read_entry(self, file: Any) -> bool:
        try:
            head = json.loads(file.readline(2**16))
            offset = file.tell()
            if zlib.crc32(file.read(self.dtype.itemsize)) != head["crc"]:
                return False
            self.entries[head["member"]] = Entry(
                head["checksum"], {int(k): v for k, v in head["doubts"].items()}, offset
            )
        except (ValueError, KeyError, TypeError):
            return False
        return True

    def append(self, member: int, checksum: int, doubts: dict[int, str], record: dict[str, Any]) -> None:
        row = np.zeros((), self.dtype)
        for name in self.dtype.names or ():
            row[name] = np.reshape(record[name], self.dtype[name].shape)
        payload = row.tobytes()
        head = json.dumps(
            {"member": member, "checksum": checksum, "doubts": doubts, "crc": zlib.crc32(payload)}
        )
        with self.path.open("ab") as file:
            file.write(head.encode() + b"\n")
            offset = file.tell()
            file.write(payload)
        self.entries[member] = Entry(checksum, doubts, offset)

    def record(self, member: int) -> NDArray[Any]:
        return np.fromfile(self.path, self.dtype, 1, offset=self.entries[member].offset)[0]
