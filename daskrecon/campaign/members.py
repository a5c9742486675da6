"""Maps from a dataset, a file or many files, as a list of members that tasks load one by one."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import NDArray

from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.cluster.execution import opaque, stream
from daskrecon.errors import NOTE, InputError, collect_notices, notify
from daskrecon.io.datasets import PathLike, open_dataset, opened, reading
from daskrecon.io.files import check_unchanged, expand, version_of
from daskrecon.io.netcdf4 import NETCDF_LOCK
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.cells.fit import Scatter
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.numerics.prior.covariance import Prior
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import channels_of, label_dims, label_shape
from daskrecon.schema.joining import commonest_grid, file_labels, grid_fault, joined_header, member_times
from daskrecon.schema.maps import MapsLayout, check_pixels, check_sigma, inspect_maps
from daskrecon.schema.models import Models
from daskrecon.schema.noise import (
    has_covariance,
    has_scatter,
    standard_noise,
    standard_scatter,
)

MapsInput = xr.Dataset | PathLike | Sequence[PathLike]

_FILES_PER_TASK = 16
_WITHOUT_FAILED = "Leave it out, or give `keep_going=True`."
_OPEN_FILES: OrderedDict[tuple[str, int, int], xr.Dataset] = OrderedDict()


@dataclass(frozen=True)
class FileMember:
    """The path, layout and index of one member in a file."""

    path: str
    layout: MapsLayout
    index: int | None
    version: tuple[int, int]  # of the file when it was checked
    has_noise: bool
    has_scatter: bool
    noise_varies: bool  # from member to member of the file

    def read(self) -> NDArray[Any]:
        with self._opened() as raw:
            return self.layout.maps(raw, self.index).values

    def read_carried(self, name: str) -> NDArray[Any] | None:
        with self._opened() as raw:
            found = self.layout.carried(raw, self.index).get(name)
            return None if found is None else found.values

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
class Member:
    """All but a member's data, which travel apart because they may be lazy."""

    index: int
    name: str
    sigma: Array  # (channel,): infinite for a missing channel, and NaN where it is not known
    noise: partial[FullNoise] | None = None  # reads its own covariance, for use on a box
    scatter: Callable[[], Scatter | None] | None = None  # reads what an average knows of its cells
    channels: Array | None = None  # those of its source that are used, if not all
    models: Array | None = None  # their noise-free data, if it lies elsewhere than the first member
    prior: Prior | None = None  # its own, once that is fitted
    was_read: bool = False  # Only then do the fields below hold.
    gapped: bool = False
    white: bool = True
    odd: bool = False  # It is far stronger than the others.
    seam: float = 0.0
    rms: Array = field(default_factory=lambda: np.ones(1))  # (channel,)
    probe: Array | None = None  # (channel, pixel): a few of its values, by which a copy is known

    @property
    def strength(self) -> float:
        """The RMS of its data."""
        return float(np.sqrt(np.mean(self.rms**2)))

    def read(self, source: Any) -> Array:
        """The data as (channel, y, x)."""
        values = read_member(source, self.name)
        return values.reshape(-1, *values.shape[-2:])[slice(None) if self.channels is None else self.channels]

    def seen_of(self, models: Models | None) -> Array | None:
        """(model, channel, y, x): the noise-free data of the `models`, at the place of this member."""
        return None if models is None else models.data if self.models is None else self.models

    def sigma_for(self, data: Array) -> Array:
        """`sigma`, and infinity for each channel that is all gaps."""
        missing = np.isnan(np.fmax.reduce(data.reshape(len(data), -1), axis=1))
        if np.isnan(self.sigma[~missing]).any():
            raise InputError(self.name, "sigma is NaN for a map that has data", "Give that map's RMS noise.")
        return np.where(missing, np.inf, self.sigma)


@dataclass(frozen=True)
class Members:
    """The table of members, which lie on one grid.

    `header` has `sigma`, the coordinates and a `member` dimension, also for a `single` set of maps.
    `faults` holds the members that are known to be bad, by position, and `set_aside` those that are not used.
    """

    header: xr.Dataset
    sources: list[Any]  # a FileMember, an array, or a Delayed array
    listed: list[Member]
    single: bool
    carried: dict[str, xr.Variable] = field(default_factory=dict)  # of a dataset; for files, empty templates
    paths: list[str] = field(default_factory=list)
    faults: dict[int, InputError] = field(default_factory=dict)
    set_aside: frozenset[int] = frozenset()
    keep_going: bool = False
    one_covariance: bool = False  # whether all members come with the same `noise_covariance`

    @cached_property
    def names(self) -> list[str]:
        return [member.name for member in self.listed]

    @property
    def times(self) -> Array | None:
        return member_times(self.header)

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
        return [
            index for index in range(len(self)) if index not in self.faults and index not in self.set_aside
        ]

    def taking(self, places: Sequence[int] | NDArray[np.intp]) -> Self:
        """Those at these `places`, none of which may have a fault."""
        return replace(
            self,
            header=self.header.isel(member=places),
            sources=[self.sources[place] for place in places],
            listed=[replace(self.listed[place], index=index) for index, place in enumerate(places)],
            carried={
                name: one.isel(member=places, missing_dims="ignore") for name, one in self.carried.items()
            },
            faults={},
            set_aside=frozenset(n for n, place in enumerate(places) if place in self.set_aside),
        )

    def with_channels(self, names: Sequence[str]) -> Self | None:
        """With just these channels, in this order; None if the members lack some."""
        own, dims = channels_of(self.header).names, label_dims(self.header)
        if not set(names) <= set(own):
            return None
        places = np.array([own.index(name) for name in names])
        along = np.unravel_index(places, label_shape(self.header))
        header = self.header.isel({d: list(dict.fromkeys(each)) for d, each in zip(dims, along, strict=True)})

        def chosen(member: Member) -> Member:
            noise = member.noise and partial(member.noise.func, member.noise.args[0], labels_of(header))
            return replace(member, sigma=member.sigma[places], channels=places, noise=noise, scatter=None)

        return replace(self, header=header, listed=list(map(chosen, self.listed)))

    def has_noise(self, index: int) -> bool:
        """Whether the member comes with a `noise_covariance`."""
        return self.listed[index].noise is not None

    def __len__(self) -> int:
        return len(self.sources)

    def load(self, index: int) -> Delayed:
        """The maps of a member as a lazy array (target_depth, component, y, x), in m s-1."""
        return dask.delayed(read_member)(opaque(self.sources[index]), self.names[index])

    def load_carried(self, index: int, name: str) -> Delayed:
        """A member's own `mask` or `wave_power`, lazily."""
        own = self.carried[name].isel(member=index, missing_dims="ignore")
        if self.paths:
            return dask.delayed(_read_carried)(opaque(self.sources[index]), name, own.shape)
        return dask.delayed(np.asarray)(own.data)


def read_member(source: FileMember | NDArray[Any], name: str) -> NDArray[np.floating]:
    return check_pixels(source.read() if isinstance(source, FileMember) else source, name)


def _read_carried(source: FileMember, name: str, shape: tuple[int, ...]) -> NDArray[Any]:
    """A file that lacks it has nothing masked, and an unknown power."""
    values = source.read_carried(name)
    return (
        np.full(shape, False if name == "mask" else np.nan)
        if values is None
        else np.broadcast_to(values, shape)
    )


def find_members(
    maps: MapsInput,
    *,
    need_sigma: bool = True,
    keep_going: bool = False,
    pass_over_failed: bool = False,
    progress: Progress = no_progress,
) -> Members:
    """Check the headers of `maps`: a dataset, a path, a pattern, or a list of paths and patterns.

    A member whose `failure` is set is bad, unless such members are to be passed over.
    """
    if isinstance(maps, axes.InMemory):
        raw = axes.as_dataset(maps, "travel_time" if "channel" in maps.dims else "velocity", "maps")
        members = _from_dataset(raw, need_sigma)
    else:
        members = _from_files(expand(maps), need_sigma, keep_going, progress)
    failures = failures_of(members.header)
    faults = {
        index: InputError(members.names[index], f"it failed in an earlier step ({reason})", _WITHOUT_FAILED)
        for index, reason in failures.items()
    }
    if pass_over_failed and 0 < len(failures) < len(members):
        pass_over(members.names, failures)
        members, faults = replace(members, set_aside=frozenset(failures)), {}
    for member in (members.listed[index] for index in members.good if index not in failures):
        try:
            if not np.isnan(member.sigma).all() or (need_sigma and not member.noise):
                check_sigma(member.sigma, member.name)
        except InputError as error:
            faults[member.index] = error
    return replace(members, keep_going=keep_going).rejecting(faults)


def failures_of(data: xr.Dataset) -> dict[int, str]:
    """The reason of each member whose `failure` an earlier step has set."""
    if "failure" not in data.variables or data["failure"].dtype.kind not in "OSUT":
        return {}
    reasons = map(axes.label_text, np.broadcast_to(data["failure"].values, data.sizes["member"]))
    return {index: reason for index, reason in enumerate(reasons) if reason}


def pass_over(names: Sequence[str], failures: dict[int, str]) -> None:
    notify(
        f"{len(failures)} of {len(names)} members have a failure and are left out, "
        f"first {names[min(failures)]}."
    )


def labels_of(header: xr.Dataset) -> xr.Dataset:
    """The labels of the channels alone, which are small enough to travel with each member."""
    return xr.Dataset(coords={dim: header[dim].variable for dim in label_dims(header)})


def _listed(header: xr.Dataset, names: list[str], readers: list[tuple[Any, Any]]) -> list[Member]:
    """From the headers alone. `readers` read each member's covariance and scatter, given the labels."""
    labels, shape = labels_of(header), (len(names), int(np.prod(label_shape(header))))
    sigma = header["sigma"].values.reshape(shape) if "sigma" in header else np.full(shape, np.nan)
    return [
        Member(
            index,
            name,
            sigma[index],
            noise and partial(*noise, labels),
            scatter and partial(*scatter, labels),
        )
        for index, (name, (noise, scatter)) in enumerate(zip(names, readers, strict=True))
    ]


def _varies(covariance: xr.DataArray) -> bool:
    return bool(axes.find(covariance.dims, "member", "time"))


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
    header = _with_member_axis(header, 0)
    rest, noisy, scattered = raw.drop_vars(layout.velocity.names), has_covariance(raw), has_scatter(raw)
    dim = axes.find(rest.dims, "member", "time")
    own = [rest.isel({dim: n} if dim else {}) if noisy or scattered else None for n in range(len(names))]
    readers = [(noisy and (standard_noise, one), scattered and (standard_scatter, one)) for one in own]
    shared = noisy and (len(names) == 1 or not _varies(raw[axes.find(raw, "noise_covariance")]))
    listed = _listed(header, names, [(noise or None, scatter or None) for noise, scatter in readers])
    return Members(header, sources, listed, single, layout.carried(raw), one_covariance=shared)


def _inspect_files(paths: list[tuple[str, str]], need_sigma: bool) -> list[Any]:
    """For each file a `FileMember`, its header, blank carried maps and warnings; or what is wrong."""
    found: list[Any] = []
    for name, path in paths:
        try:
            with collect_notices(muted=True) as notices, opened(path) as raw:
                raw.encoding["source"], version = name, version_of(path)
                layout, header = inspect_maps(raw, need_sigma=need_sigma and not has_covariance(raw))
                noisy = has_covariance(raw)
                carried, file = (
                    layout.carried(raw, 0),
                    FileMember(
                        path,
                        layout,
                        None,
                        version,
                        noisy,
                        has_scatter(raw),
                        noisy and _varies(raw[axes.find(raw, "noise_covariance")]),
                    ),
                )
            blank = {n: v.copy(data=np.broadcast_to(v.dtype.type(0), v.shape)) for n, v in carried.items()}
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
    carried = {name: blank for _, _, blanks, _ in good[::-1] for name, blank in blanks.items()}
    readers = [
        (
            (FileMember.read_noise, file) if file and file.has_noise else None,
            (FileMember.read_scatter, file) if file and file.has_scatter else None,
        )
        for file in sources
    ]
    shared = len(paths) == 1 and sources[0].has_noise and (len(sources) == 1 or not sources[0].noise_varies)
    single = len(paths) == 1 and "member" not in first.dims
    return Members(
        header,
        sources,
        _listed(header, names, readers),
        single,
        carried,
        paths,
        faults,
        one_covariance=shared,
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
