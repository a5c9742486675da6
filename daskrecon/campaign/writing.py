"""Put members into a store, and check them there."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from dask import delayed

from daskrecon.campaign.graphs import Extra, Job, Key
from daskrecon.campaign.layout import Layout
from daskrecon.campaign.members import Members
from daskrecon.errors import ClusterError
from daskrecon.io.journal import Journal
from daskrecon.io.stores import Place, Store, ZarrStore
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.cube import SLAB_BYTES, Cube, slab_depths, slab_places
from daskrecon.pipeline.solved import Solved
from daskrecon.schema.result import CUBE_DIMS

_RECORD_BLOCK_BYTES = 2**23
_CACHED_SLAB_BYTES = 2**22  # is still in the processor's cache when it is written


@dataclass
class Written:
    """What is left of a member, or of one of its draws, once the large arrays are on disk."""

    checksum: int = 0
    record: dict[str, Any] = field(default_factory=dict)
    doubts: dict[int, str] = field(default_factory=dict)
    parts: int = 1

    def __add__(self, other: "Written") -> "Written":
        checksum = (self.checksum + other.checksum) % 2**32
        return Written(
            checksum, self.record | other.record, self.doubts | other.doubts, self.parts + other.parts
        )


def _checksum(values: Array) -> int:
    """Enough to tell a piece from one that never reached the disk, at the speed of memory."""
    return int(np.ascontiguousarray(values, np.float32).view(np.uint32).sum(dtype=np.uint32))


def delivering(
    jobs: Iterator[Job], members: Members, store: Store, shapes: dict[str, tuple[int, ...]]
) -> Iterator[Job]:
    """The `jobs`, with the members' masks.

    Workers write their parts to a Zarr `store`, and else hand them back.
    """
    write = partial(write_part, store, shapes=shapes) if isinstance(store, ZarrStore) else None
    for keys, graph in jobs:
        masked = members.mask is not None and keys[0][1] is None
        masks = [members.load_mask(index) if masked else None for index, _ in keys]
        yield keys, delayed(partial(_delivered, keys, write))(graph, masks) if masked or write else graph


def _delivered(keys: list[Key], write: Callable[..., Any] | None, parts: Any, masks: list[Any]) -> list[Any]:
    delivered = []
    for key, part, mask in zip(keys, parts, masks, strict=True):
        part = part if mask is None else replace(part, record={**part.record, "mask": mask})
        delivered.append(write(*key, part) if write else part)
    return delivered


def write_part(
    store: Store, member: int, extra: Extra | None, part: Solved | Cube, shapes: dict[str, tuple[int, ...]]
) -> Written:
    """Write a member's large variables, which have these `shapes`, or else one of its further cubes."""
    if not store.path.exists():
        raise ClusterError(f"A worker cannot see {store.path}. Write Zarr to a shared disk, or write NetCDF.")
    cube = part if isinstance(part, Cube) else part.cube
    name, lead = ("velocity", (member,)) if extra is None else (extra[0], (member, extra[1]))
    checksum = 0
    for component, depths, slab in cube.slabs(
        SLAB_BYTES if isinstance(store, ZarrStore) else _CACHED_SLAB_BYTES
    ):
        store.write(name, (*lead, component, depths), slab)
        checksum += _checksum(slab)
    if isinstance(part, Cube):
        return Written(checksum % 2**32)
    for name, values in part.arrays.items():
        for index, piece in enumerate(values.reshape(shapes[name])):
            store.write(name, (member, index), piece)
        checksum += _checksum(values)
    return Written(checksum % 2**32, part.record, {int(flag): text for flag, text in part.doubts.items()})


def _pieces(layout: Layout, member: int) -> Iterator[tuple[str, Place, tuple[int, ...]]]:
    """The name, place and shape of each large piece of a member."""
    for name, spec in layout.large.items():
        shape = layout.shape(name)
        if spec.dims[-4:] != CUBE_DIMS:
            yield from ((name, (member, index), shape[1:]) for index in range(shape[0]))
            continue
        for lead in np.ndindex(shape[:-4]):
            for component, depths in slab_places(shape[-3], shape[-2:]):
                yield name, (member, *lead, component, depths), (depths.stop - depths.start, *shape[-2:])


def stored_checksum(store: Store, layout: Layout, member: int) -> int:
    return sum(_checksum(store.read(name, place)) for name, place, _ in _pieces(layout, member)) % 2**32


def record_dtype(layout: Layout) -> np.dtype[Any]:
    return np.dtype([(name, spec.dtype, layout.shape(name)) for name, spec in layout.small.items()])


def _members_per_block(layout: Layout) -> int:
    return int(
        np.clip(_RECORD_BLOCK_BYTES // record_dtype(layout).itemsize, 1, layout.skeleton.sizes["member"])
    )


def lay_out(store: Store, layout: Layout) -> None:
    sizes = layout.skeleton.sizes
    slab = {
        "draw": 1,
        "model": 1,
        "component": 1,
        "target_depth": 1,
        "channel": 1,
        "depth": slab_depths(sizes["depth"], layout.shape("velocity")[2:]),
    }
    chunks = {name: (1, *(slab.get(d, sizes[d]) for d in spec.dims)) for name, spec in layout.large.items()}
    chunks |= {
        name: (_members_per_block(layout), *(sizes[d] for d in spec.dims))
        for name, spec in layout.small.items()
    }
    store.create(layout.skeleton, layout.large | layout.small, chunks)
    store.flush()


def write_records(store: Store, layout: Layout, journal: Journal) -> None:
    """Copy the small variables out of the journal, and blank the members that it lacks."""
    count, step = layout.skeleton.sizes["member"], _members_per_block(layout)
    blank = np.array(tuple(spec.blank for spec in layout.small.values()), journal.dtype)
    for start in range(0, count, step):
        members = range(start, min(start + step, count))
        rows = np.array(
            [journal.record(m) if m in journal.entries else blank for m in members], journal.dtype
        )
        for name in layout.small:
            store.write(name, (slice(members.start, members.stop),), np.ascontiguousarray(rows[name]))
    for member in set(range(count)) - set(journal.entries):
        for name, place, shape in _pieces(layout, member):
            store.write(name, place, np.full(shape, np.nan, np.float32))
