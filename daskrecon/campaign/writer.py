"""Write any members into one file as they are computed, so that an interrupted run can be resumed.

A command gives a layout and jobs::

    writer = Writer(output, inputs, resume=resume, overwrite=overwrite)
    if not writer.is_done(layout, members):
        with writer.draft(layout, members) as draft:
            draft.open(layout)
            draft.fill(([index], part_of(index)) for index in draft.todo)
            draft.seal(notices)

A run is identified by its members' labels, and by the layout's JSON attributes ``inputs`` and ``settings``.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import xarray as xr
from dask import delayed
from dask.delayed import Delayed

from daskrecon import __version__
from daskrecon.campaign.layout import Layout
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.resources import check_disk, check_workers_see
from daskrecon.campaign.workspace import Workspace, check_same_run, claim
from daskrecon.cluster.execution import outcomes
from daskrecon.errors import ClusterError, InputError, notify
from daskrecon.io.datasets import opened
from daskrecon.io.files import check_versions, versions_of
from daskrecon.io.save import check_dataset_name, check_output, is_zarr, partial_folder, save
from daskrecon.io.stores import Journal, Place, Store, store_at
from daskrecon.numerics.arrays import Array

Piece = tuple[str, Place, Array]  # a large variable, a place within one member, and the float32 values there
Job = tuple[list[int], Delayed]  # The graph gives a list with a `Part` of each of these members.

_RECORD_BLOCK_BYTES = 2**23
_SHARE_THE_DISK = "Write Zarr to a shared disk, or write NetCDF."


class MemberList(Protocol):
    """What the writer needs to know of the members."""

    @property
    def single(self) -> bool: ...
    @property
    def keep_going(self) -> bool: ...
    @property
    def faults(self) -> dict[int, InputError]: ...
    def rejecting(self, faults: dict[int, InputError]) -> Self: ...
    def __len__(self) -> int: ...


@dataclass(frozen=True)
class Part:
    """A member's result, or a part of it. Its pieces are made one by one where they are written."""

    pieces: Callable[[], Iterable[Piece]]
    record: dict[str, Any] = field(default_factory=dict)
    doubts: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Written:
    """What is left of one or more parts once their pieces are on disk."""

    checksum: int
    record: dict[str, Any]
    doubts: dict[int, str]
    parts: int = 1

    def __add__(self, other: "_Written") -> "_Written":
        checksum = (self.checksum + other.checksum) % 2**32
        return _Written(
            checksum, self.record | other.record, self.doubts | other.doubts, self.parts + other.parts
        )


class Writer:
    """One output. Make it before the `inputs` are read: it notes the versions of those that are files."""

    def __init__(
        self,
        output: Path,
        inputs: list[Any],
        *,
        resume: bool,
        overwrite: bool,
        progress: Progress = no_progress,
    ) -> None:
        self.output, self.resume, self.overwrite, self.progress = output, resume, overwrite, progress
        self.finished = resume and output.exists() and not partial_folder(output).exists()
        check_dataset_name(output)
        check_output(output, overwrite=overwrite or self.finished, inputs=inputs)
        self._versions = versions_of(inputs)

    @property
    def follows_a_run(self) -> bool:
        """Whether there is an earlier run, finished or not, that this one must agree with."""
        return self.finished or (self.resume and Workspace(self.output).has_results)

    def is_done(self, layout: Layout, members: MemberList) -> bool:
        """Whether the output is this very run's, as when a batch job is queued again after it finished."""
        check_versions(self._versions)
        if not self.finished:
            return False
        with opened(self.output) as result:
            before, now = (
                _identity(result, "member" not in result.dims),
                _identity(layout.skeleton, members.single),
            )
        if not self.overwrite:
            check_same_run(before, now, self.output)
        return before == now

    def rehearse(self, layout: Layout, members: MemberList) -> None:
        """Refuse what `is_done` and `draft` would refuse, and write nothing."""
        workspace = Workspace(self.output)
        workspace.check_ours()
        workspace.check_free(resume=self.resume, overwrite=self.overwrite)
        if not self.is_done(layout, members):
            self._admit(workspace, layout, members)

    @contextmanager
    def draft(self, layout: Layout, members: MemberList, noun: str = "members") -> Iterator["Draft"]:
        """Claim the output for the block, and publish the draft at its end. Messages count in `noun`."""
        with claim(self.output, resume=self.resume, overwrite=self.overwrite) as workspace:
            resuming = self._admit(workspace, layout, members)
            with ExitStack() as cleanup:
                yield Draft(workspace, members, resuming, noun, self.progress, cleanup)
            # A file is checked whenever a member is read from it, but a store is many files.
            check_versions({path: files for path, files in self._versions.items() if path.is_dir()})
            workspace.publish(overwrite=self.overwrite)

    def _admit(self, workspace: Workspace, layout: Layout, members: MemberList) -> bool:
        """Refuse another run's draft, or a disk that is too small. Return whether a run is resumed."""
        resuming = self.resume and workspace.has_results
        if resuming:
            workspace.resume(_resumable_identity(layout, members))
        else:
            check_disk(layout, self.output, len(members))
        return resuming


def _identity(data: xr.Dataset, single: bool) -> dict[str, Any]:
    """What must be the same for a run to go on. Finished members are known by position, hence the labels."""
    digests, settings = (json.loads(data.attrs.get(name, "{}")) for name in ("inputs", "settings"))
    labels = np.array([]) if single else data["member"].values
    if labels.dtype.kind in "mM":  # A file does not keep their resolution.
        labels = labels.astype(f"{labels.dtype.kind}8[ns]")
    listed = hashlib.sha256(json.dumps([str(label) for label in labels]).encode()).hexdigest()
    whole_inputs = {role: digest for role, digest in digests.items() if ":" not in role}
    return whole_inputs | settings | {"member labels": listed}


def _resumable_identity(layout: Layout, members: MemberList) -> dict[str, Any]:
    return _identity(layout.skeleton, members.single) | {"version of daskrecon": __version__}


@dataclass
class Draft:
    """The unfinished output. Call `open`, `fill` and `seal`, in that order."""

    workspace: Workspace
    members: MemberList  # with the faults that have come up
    resuming: bool
    noun: str
    progress: Progress
    cleanup: ExitStack
    layout: Layout = field(init=False)
    chunks: Mapping[str, int] = field(init=False)
    store: Store = field(init=False)
    journal: Journal = field(init=False)

    @property
    def kept_prior(self) -> Path | None:
        """The prior that the finished members were made with, if a run that had one is resumed."""
        return self.workspace.prior if self.resuming and self.workspace.prior.exists() else None

    @property
    def todo(self) -> list[int]:
        settled = self.journal.entries.keys() | self.members.faults.keys()
        return [index for index in range(len(self.members)) if index not in settled]

    def open(
        self,
        layout: Layout,
        *,
        chunks: Mapping[str, int] | None = None,
        record: np.dtype[Any] | None = None,
        prior: xr.Dataset | None = None,
    ) -> None:
        """Lay the file out, or else check the members that it holds.

        Parameters
        ----------
        chunks
            The size of the large variables' chunks along each dimension that is split. In a Zarr store, no
            two parts may share a chunk.
        record
            What the journal keeps of each member; by default, the small variables.
        prior
            Kept beside the draft, to be the `kept_prior` of a later run.
        """
        self.layout, self.chunks, workspace = layout, chunks or {}, self.workspace
        if not self.resuming:
            workspace.start()
            if prior is not None:
                save(prior, workspace.prior)
        self.store = self.cleanup.enter_context(closing(store_at(workspace.draft, self.members.single)))
        self.journal = Journal(workspace.journal, self._small_dtype if record is None else record)
        if self.resuming:
            self._forget_damaged()
            check_disk(layout, workspace.output, len(self.members) - len(self.journal.entries))
        else:
            shapes = {name: (1, *self._chunk_shape(name)) for name in layout.large}
            shapes |= {name: (self._members_per_block, *layout.shape(name)) for name in layout.small}
            self.store.create(layout.skeleton, layout.large | layout.small, shapes)
            self.store.flush()
            workspace.commit(_resumable_identity(layout, self.members))

    def fill(self, jobs: Iterable[Job], *, parts: int = 1, heavy: bool = False, small: bool = False) -> None:
        """Compute and write the `jobs`, as `attempt` does, and reject the members of those that fail."""
        for faults in self.attempt(jobs, parts=parts, heavy=heavy, small=small):
            self.reject(faults)

    def reject(self, faults: dict[int, InputError]) -> None:
        self.members = self.members.rejecting(faults)
        self._report_progress()

    def attempt(
        self, jobs: Iterable[Job], *, parts: int = 1, heavy: bool = False, small: bool = False
    ) -> Iterator[dict[int, InputError]]:
        """Compute and write the `jobs`, and yield the members of each that fails, with its fault.

        A member is finished once this many of its `parts` are written. Workers write to a Zarr store
        themselves, unless the results are `small`. For `heavy`, see `outcomes`.
        """
        write, output = partial(_write, self.store), self.workspace.output
        if on_workers := is_zarr(output) and not small:
            check_workers_see([self.store.path / ".zgroup"], _SHARE_THE_DISK, output)
            jobs = ((indices, delayed(partial(write, indices))(graph)) for indices, graph in jobs)
        pending: dict[int, _Written] = {}
        self._report_progress()
        with closing(outcomes(iter(jobs), heavy=heavy)) as finished:
            for indices, result in finished:
                try:
                    delivered = result()
                except InputError as fault:
                    if not self.members.keep_going:
                        raise
                    yield dict.fromkeys(indices, fault)
                    continue
                written = delivered if on_workers else write(indices, delivered)
                del result, delivered
                self.store.flush()
                for index, one in zip(indices, written, strict=True):
                    pending[index] = pending[index] + one if index in pending else one
                    if pending[index].parts == parts:
                        whole = pending.pop(index)
                        self.journal.append(index, whole.checksum, whole.doubts, whole.record)
                        self._report_progress()

    def records(self) -> Iterator[tuple[int, Any]]:
        """The index and the record of each finished member, in order."""
        return ((index, self.journal.record(index)) for index in sorted(self.journal.entries))

    def seal(
        self,
        notices: list[str],
        attributes: dict[str, Any] | None = None,
        small_variables: Callable[[Any], Any] = lambda record: record,
    ) -> None:
        """Write the `small_variables` of each record, blanks for failed members, and the `attributes`."""
        members, faults = self.members, self.members.faults
        self._write_small(small_variables)
        for index in set(range(len(members))) - set(self.journal.entries):
            for name, place in self._places():
                shape = [along.stop - along.start for along in place]
                self.store.write(name, (index, *place), np.full(shape, np.nan, np.float32))
        if faults:
            first = faults[min(faults)]
            notify(f"{len(faults)} of {len(members)} {self.noun} failed (see failure), first {first}")
        failures = [str(faults.get(index, "")) for index in range(len(members))]
        self.store.seal(
            {"warnings": json.dumps(notices)} | (attributes or {}),
            failures if members.keep_going and not members.single else None,
        )

    def _report_progress(self) -> None:
        unwritten = sum(index not in self.journal.entries for index in self.members.faults)
        self.progress(self.noun, len(self.journal.entries) + unwritten, len(self.members))

    def _chunk_shape(self, name: str) -> list[int]:
        return [self.chunks.get(dim, self.layout.skeleton.sizes[dim]) for dim in self.layout.large[name].dims]

    def _places(self) -> Iterator[tuple[str, tuple[slice, ...]]]:
        """Every chunk of a member's large variables."""
        for name in self.layout.large:
            slices = [
                [slice(start, min(start + step, size)) for start in range(0, size, step)]
                for size, step in zip(self.layout.shape(name), self._chunk_shape(name), strict=True)
            ]
            yield from ((name, place) for place in product(*slices))

    def _forget_damaged(self) -> None:
        """After a crash of the machine the journal may be ahead of the data, so read the data back."""
        listed = list(self.journal.entries.items())
        for done, (index, entry) in enumerate(listed, 1):
            stored = (self.store.read(name, (index, *place)) for name, place in self._places())
            try:
                intact = sum(map(_checksum, stored)) % 2**32 == entry.checksum
            except InputError:  # a chunk that was cut short
                intact = False
            if not intact:
                del self.journal.entries[index]
            self.progress(f"checking finished {self.noun}", done, len(listed))

    @property
    def _small_dtype(self) -> np.dtype[Any]:
        layout = self.layout
        return np.dtype([(name, spec.dtype, layout.shape(name)) for name, spec in layout.small.items()])

    @property
    def _members_per_block(self) -> int:
        return int(np.clip(_RECORD_BLOCK_BYTES // max(self._small_dtype.itemsize, 1), 1, len(self.members)))

    def _write_small(self, small_variables: Callable[[Any], Any]) -> None:
        specs, count, step = self.layout.small, len(self.members), self._members_per_block
        blank = {name: spec.blank for name, spec in specs.items()}
        for start in range(0, count, step):
            block = range(start, min(start + step, count))
            rows = np.zeros(len(block), self._small_dtype)
            for row, index in enumerate(block):
                values = (
                    small_variables(self.journal.record(index)) if index in self.journal.entries else blank
                )
                rows[row] = tuple(values[name] for name in specs)
            for name in specs:
                self.store.write(name, (slice(block.start, block.stop),), np.ascontiguousarray(rows[name]))


def _checksum(values: Array) -> int:
    """Enough to tell a piece from one that never reached the disk, at the speed of memory."""
    return int(np.ascontiguousarray(values, np.float32).view(np.uint32).sum(dtype=np.uint32))


def _write(store: Store, indices: list[int], parts: list[Part]) -> list[_Written]:
    if not store.path.exists():
        raise ClusterError(f"A worker cannot see {store.path}. {_SHARE_THE_DISK}")
    written = []
    for index, part in zip(indices, parts, strict=True):
        checksum = 0
        for name, place, values in part.pieces():
            store.write(name, (index, *place), values)
            checksum += _checksum(values)
        written.append(_Written(checksum % 2**32, part.record, part.doubts))
    return written
