"""Maps from a dataset, a file or many files, as a list of members that tasks load one by one."""

import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.utils import funcname
from numpy.typing import NDArray

from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.cluster.execution import stream
from daskrecon.errors import NOTE, InputError, collect_notices, notify
from daskrecon.io.datasets import PathLike, open_dataset, opened, reading
from daskrecon.io.files import check_unchanged, expand, version_of
from daskrecon.io.netcdf4 import NETCDF_LOCK
from daskrecon.numerics.cells.fit import Scatter
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import label_dims
from daskrecon.schema.joining import commonest_grid, file_labels, grid_fault, joined_header
from daskrecon.schema.maps import MapsLayout, check_pixels, check_sigma, inspect_maps
from daskrecon.schema.noise import (
    SCATTER_VARIABLES,
    has_covariance,
    has_scatter,
    standard_noise,
    standard_scatter,
)

MapsInput = xr.Dataset | PathLike | Sequence[PathLike]

_FILES_PER_TASK = 16
_OPEN_FILES: OrderedDict[tuple[str, int, int], xr.Dataset] = OrderedDict()


@dataclass(frozen=True)
class FileMember:
    """One member of a file, small enough to travel in a graph."""

    path: str
    layout: MapsLayout
    index: int | None
    version: tuple[int, int]  # of the file when it was checked
    has_noise: bool
    has_scatter: bool

    def read(self) -> NDArray[Any]:
        with self._opened() as raw:
            return self.layout.maps(raw, self.index).values

    def read_mask(self) -> NDArray[Any] | None:
        with self._opened() as raw:
            mask = self.layout.carried_mask(raw, self.index)
            return None if mask is None else mask.values

    def read_noise(self, header: xr.Dataset, box: Grid) -> FullNoise:
        with self._opened() as raw:
            return standard_noise(raw, header, box, self.index)

    def read_scatter(self, labels: xr.Dataset) -> Scatter | None:
        with self._opened() as raw:
            return standard_scatter(raw, labels, self.index)

    @contextmanager
    def _opened(self) -> Iterator[xr.Dataset]:
        """Opening costs more than reading a member, so the last two files stay open."""
        with NETCDF_LOCK, reading(self.layout.source):
            check_unchanged(self.path, self.version)
            if (key := (self.path, *self.version)) not in _OPEN_FILES:
                _OPEN_FILES[key] = open_dataset(self.path)
                while len(_OPEN_FILES) > 2:
                    _OPEN_FILES.popitem(last=False)[1].close()
            yield _OPEN_FILES[key]
            check_unchanged(self.path, self.version)


def close_files() -> None:
    """Release the files that reading members has left open in this process."""
    with NETCDF_LOCK:
        while _OPEN_FILES:
            _OPEN_FILES.popitem()[1].close()


@dataclass(frozen=True)
class Members:
    """Members on one grid.

    `header` has `sigma`, the coordinates and a `member` dimension, also for a `single` set of maps.
    `faults` holds the members that are known to be bad, by position.
    """

    header: xr.Dataset
    sources: list[Any]  # a FileMember, an array, or a Delayed array
    names: list[str]
    single: bool
    mask: xr.Variable | None = None  # of a dataset; for files, an empty template
    paths: list[str] = field(default_factory=list)
    faults: dict[int, InputError] = field(default_factory=dict)
    keep_going: bool = False
    covariance: xr.Dataset | None = None  # a dataset's own; files keep theirs
    scatter: xr.Dataset | None = None  # likewise

    def rejecting(self, faults: dict[int, InputError]) -> Self:
        """With more bad members. It raises the first fault, unless the run is to keep going and can."""
        faults = faults | self.faults
        if faults and (not self.keep_going or len(faults) == len(self)):
            raise faults[min(faults)]
        return replace(self, faults=faults)

    @property
    def source(self) -> str:
        """What to call them all in a message."""
        return str(self.header.encoding.get("source", self.names[0]))

    @property
    def good(self) -> list[int]:
        return [index for index in range(len(self)) if index not in self.faults]

    def taking(self, places: Sequence[int] | NDArray[np.intp]) -> Self:
        """Those at these `places`, all of which must be good."""
        sources, names = ([values[place] for place in places] for values in (self.sources, self.names))
        own = {
            "covariance": self.covariance,
            "scatter": self.scatter,
            "mask": self.mask,
            "header": self.header,
        }
        taken: dict[str, Any] = {
            name: None if data is None else data.isel(member=places, missing_dims="ignore")
            for name, data in own.items()
        }
        return replace(self, sources=sources, names=names, faults={}, **taken)

    def has_noise(self, index: int) -> bool:
        """Whether the member comes with a `noise_covariance`."""
        source = self.sources[index]
        return source.has_noise if isinstance(source, FileMember) else self.covariance is not None

    def scatter_reader(self, index: int, labels: xr.Dataset) -> Callable[[], Scatter | None] | None:
        """What reads the `scatter` of a member that is an average of cells."""
        if isinstance(source := self.sources[index], FileMember):
            return partial(source.read_scatter, labels) if source.has_scatter else None
        if self.scatter is None:
            return None
        return partial(standard_scatter, self.scatter.isel(member=index, missing_dims="ignore"), labels)

    def __len__(self) -> int:
        return len(self.sources)

    def load(self, index: int) -> Delayed:
        """The maps of a member as a lazy array (target_depth, component, y, x), in m s-1."""
        return dask.delayed(read_member)(opaque(self.sources[index]), self.names[index])

    def load_mask(self, index: int) -> Delayed:
        """The maps' own `mask` for a member, lazily; zeros for a file that has none."""
        assert self.mask is not None
        mask = self.mask.isel(member=index, missing_dims="ignore")
        if self.paths:
            return dask.delayed(_read_mask)(opaque(self.sources[index]), mask.shape)
        return dask.delayed(np.asarray)(mask.data)


def opaque(value: Any) -> Delayed:
    """`value` as a graph node that Dask neither searches for collections nor takes apart."""
    return value if isinstance(value, Delayed) else dask.delayed(value, traverse=False)


def task_on(sources: list[Any], function: Callable[..., Any], *arguments: Delayed) -> Delayed:
    """``function(*arguments, *sources)``. Only lazy sources become nodes, which cost the scheduler."""
    if any(map(dask.is_dask_collection, sources)):
        return dask.delayed(function)(*arguments, *map(opaque, sources))
    bound = dask.delayed(partial(_with_sources, function, sources))
    return bound(*arguments, dask_key_name=f"{funcname(function).strip('_')}-{uuid.uuid4().hex}")


def _with_sources(function: Callable[..., Any], sources: list[Any], *arguments: Any) -> Any:
    return function(*arguments, *sources)


def read_member(source: FileMember | NDArray[Any], name: str) -> NDArray[np.floating]:
    return check_pixels(source.read() if isinstance(source, FileMember) else source, name)


def _read_mask(source: FileMember, shape: tuple[int, ...]) -> NDArray[Any]:
    mask = source.read_mask()
    return np.zeros(shape, bool) if mask is None else np.broadcast_to(mask, shape)


def find_members(
    maps: MapsInput, *, need_sigma: bool = True, keep_going: bool = False, progress: Progress = no_progress
) -> Members:
    """Check the headers of `maps`: a dataset, a path, a pattern, or a list of paths and patterns."""
    if isinstance(maps, axes.InMemory):
        raw = axes.as_dataset(maps, "travel_time" if "channel" in maps.dims else "velocity", "maps")
        members = _from_dataset(raw, need_sigma)
    else:
        members = _from_files(expand(maps), need_sigma, keep_going, progress)
    faults = {}
    for index, sigma in enumerate(members.header["sigma"].values if "sigma" in members.header else ()):
        try:
            if not np.isnan(sigma).all() or (need_sigma and not members.has_noise(index)):
                check_sigma(sigma, members.names[index])
        except InputError as error:
            faults[index] = error
    return replace(members, keep_going=keep_going).rejecting(faults)


def _with_member_axis(header: xr.Dataset, label: object) -> xr.Dataset:
    return header if "member" in header.dims else header.expand_dims(member=[label])


def _names(header: xr.Dataset, source: str) -> list[str]:
    return [f"{source}, member {m}" for m in header.member.values] if "member" in header.dims else [source]


def _from_dataset(raw: xr.Dataset, need_sigma: bool) -> Members:
    layout, header = inspect_maps(raw, need_sigma=need_sigma and not has_covariance(raw))
    single = "member" not in header.dims
    velocity = layout.maps(raw).set_dims(("member", *label_dims(header), "y", "x")).data
    if dask.is_dask_collection(velocity):
        sources = [block[0] for block in velocity.rechunk((1, *velocity.shape[1:])).to_delayed().ravel()]
    else:
        sources = list(velocity)
    names = _names(header, layout.source)
    covariance = raw.drop_vars(layout.velocity.names) if has_covariance(raw) else None
    scatter = raw[list(SCATTER_VARIABLES)] if has_scatter(raw) else None
    header, mask = _with_member_axis(header, 0), layout.carried_mask(raw)
    return Members(header, sources, names, single, mask, covariance=covariance, scatter=scatter)


def _inspect_files(paths: list[tuple[str, str]], need_sigma: bool) -> list[Any]:
    """For each file a `FileMember`, its header, mask template and warnings; or what is wrong with it."""
    found: list[Any] = []
    for name, path in paths:
        try:
            with collect_notices(muted=True) as notices, opened(path) as raw:
                raw.encoding["source"], version = name, version_of(path)
                layout, header = inspect_maps(raw, need_sigma=need_sigma and not has_covariance(raw))
                mask, file = (
                    layout.carried_mask(raw, 0),
                    FileMember(path, layout, None, version, has_covariance(raw), has_scatter(raw)),
                )
            blank = None if mask is None else mask.copy(data=np.broadcast_to(mask.dtype.type(0), mask.shape))
            found.append((file, header, blank, notices))
        except InputError as error:
            found.append(InputError(name, *error.args[1:]))
    return found


def _from_files(paths: list[str], need_sigma: bool, keep_going: bool, progress: Progress) -> Members:
    located = [(path, str(Path(path).absolute())) for path in paths]
    batches = [located[i : i + _FILES_PER_TASK] for i in range(0, len(paths), _FILES_PER_TASK)]
    graphs = (dask.delayed(_inspect_files)(batch, need_sigma) for batch in batches)
    found: list[Any] = []
    for batch in stream(graphs, ordered=True) if len(batches) > 1 else [_inspect_files(located, need_sigma)]:
        found += batch
        if len(batches) > 1:
            progress("checking files", len(found), len(paths))
    good = [entry for entry in found if not isinstance(entry, InputError)]
    if len(good) < len(found) and not (keep_going and good):
        raise next(entry for entry in found if isinstance(entry, InputError))
    repeat_notices([(file.layout.source, notices) for file, _, _, notices in good])

    first = commonest_grid([header for _, header, _, _ in good])
    sources: list[Any] = []
    names, headers, faults = [], [], {}
    for name, stem, entry in zip(paths, file_labels(paths), found, strict=True):
        if fault := entry if isinstance(entry, InputError) else grid_fault(entry[1], first):
            faults[len(sources)] = fault
            sources.append(None)
            names.append(name)
            headers.append(xr.Dataset(coords={"member": [stem]}))
            continue
        file, header = _in_order_of(first, *entry[:2])
        indices = range(header.sizes["member"]) if "member" in header.dims else [None]
        sources += [replace(file, index=index) for index in indices]
        names += _names(header, name)
        headers.append(_with_member_axis(header, stem))
    header = headers[0] if len(headers) == 1 else joined_header(headers, first, file_labels(paths))
    mask = next((mask for _, _, mask, _ in good if mask is not None), None)
    return Members(
        header, sources, names, len(paths) == 1 and "member" not in first.dims, mask, paths, faults
    )


def _in_order_of(first: xr.Dataset, file: FileMember, header: xr.Dataset) -> tuple[FileMember, xr.Dataset]:
    """Channels are matched by label, so each file may list them in an order of its own."""
    if "channel" not in header.dims or header["channel"].equals(first["channel"]):
        return file, header
    places = header.indexes["channel"].get_indexer(first["channel"].values)
    layout = replace(file.layout, order=file.layout.order | {"channel": places})
    return replace(file, layout=layout), header.isel(channel=places)


def repeat_notices(files: list[tuple[str, list[str]]]) -> None:
    """Say each thing once, however many files it holds for."""
    sources: dict[str, list[str]] = {}
    for source, notices in files:
        for notice in notices:
            text = notice.removeprefix(NOTE).removeprefix(f"{source}: ")
            sources.setdefault(NOTE * notice.startswith(NOTE) + text, []).append(source)
    for notice, (first, *others) in sources.items():
        who = f"{first}{f' and {len(others)} more' if others else ''}"
        notify(NOTE * notice.startswith(NOTE) + f"{who}: {notice.removeprefix(NOTE)}")
