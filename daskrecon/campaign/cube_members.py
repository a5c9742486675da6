"""List Doppler cubes as members, and check that they share their pixels, cadence and length."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.tokenize
import numpy as np
import xarray as xr

from daskrecon.campaign.members import repeat_notices
from daskrecon.campaign.progress import Progress
from daskrecon.errors import InputError, collect_notices
from daskrecon.io.doppler_cubes import Cube, CubeInput, StoredMember, cube_name, inspect_cube, stored_members
from daskrecon.io.files import expand, files_of, version_of
from daskrecon.schema import axes
from daskrecon.schema.joining import file_labels

Listed = CubeInput | StoredMember

_SAME_LENGTH = 0.02  # the share by which a cube may be cut or padded to match the others


@dataclass(frozen=True)
class Cubes:
    """The members of a measurement. `good` and `faults` are keyed by position."""

    labels: list[Any]
    inputs: list[Listed]
    good: dict[int, Cube]  # by position
    faults: dict[int, InputError]
    keep_going: bool

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def single(self) -> bool:
        return len(self) == 1

    @property
    def first(self) -> Cube:
        return self.good[min(self.good)]

    def rejecting(self, faults: dict[int, InputError]) -> Self:
        """Add `faults`. Raise the first, unless `keep_going` is set and a good cube is left."""
        faults = faults | self.faults
        if faults and (not self.keep_going or len(faults) == len(self)):
            raise faults[min(faults)]
        return replace(
            self, good={i: cube for i, cube in self.good.items() if i not in faults}, faults=faults
        )

    def fingerprint(self) -> str:
        """A digest of the labels, and of each file's size and time.

        Hashing the files' contents would take as long as measuring them.
        """
        stored = {
            path: [version_of(file) for file in files_of(path) if file.exists()]
            for path in files_among(self.inputs)
        }
        versions = [stored.get(path, cube) if (path := _file_of(cube)) else cube for cube in self.inputs]
        return dask.tokenize.tokenize(self.labels, versions)


def _file_of(cube: Listed) -> str | None:
    return cube.path if isinstance(cube, StoredMember) else cube if isinstance(cube, str) else None


def files_among(inputs: list[Listed]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(_file_of, inputs))))


def list_cubes(cubes: CubeInput | Sequence[CubeInput]) -> tuple[list[Any], list[Listed]]:
    """The label of each cube, and the cube. A file or an xarray object with ``member`` is several."""
    inputs: list[Listed] = []
    labels: list[Any] = []
    for given in (
        cubes if isinstance(cubes, Iterable) and not isinstance(cubes, axes.InMemory | str) else [cubes]
    ):
        if isinstance(given, str | os.PathLike):
            for path in expand(given):
                inputs += [*stored_members(path)] or [path]
            continue
        if not isinstance(given, axes.InMemory):
            remedy = "Pass a file's path or an xarray object. Single images go to `daskrecon.track` first."
            raise InputError("the cubes", f"got a {type(given).__name__}", remedy)
        held = axes.as_dataset(given, "doppler", "cube") if isinstance(given, xr.DataTree) else given
        if "member" in held.dims:
            inputs += [held.isel(member=m) for m in range(held.sizes["member"])]
            labels += list(held["member"].values)
        else:
            inputs.append(held)
    if not inputs:
        raise InputError("measure", "there are no cubes", "Give at least one.")
    if all(map(_file_of, inputs)):
        paths = files_among(inputs)
        stems = dict(zip(paths, file_labels(paths), strict=True))
        labels = [
            stems[str(cube)]
            if not isinstance(cube, StoredMember)
            else f"{stems[cube.path]}/{cube.label}"
            if len(paths) > 1
            else cube.label
            for cube in inputs
        ]
    return labels if len(set(labels)) == len(inputs) else list(range(len(inputs))), inputs


def check_cubes(
    labels: list[Any],
    inputs: list[Listed],
    options: dict[str, Any],
    half: str | None,
    keep_going: bool,
    progress: Progress,
) -> Cubes:
    """Read the headers, and reject the cubes that are unreadable or unlike most."""
    good, faults, notices = {}, {}, []
    for index, cube in enumerate(inputs):
        try:
            with collect_notices(muted=True) as said:
                whole = inspect_cube(cube, cube_name(cube, index), **options)
            good[index] = whole.half(half) if half else whole
            notices.append((good[index].source, said))
        except InputError as fault:
            faults[index] = fault
        progress("checking cubes", index + 1, len(inputs))
    lengths = Counter(len(cube.frames) for cube in good.values())
    length = max(lengths, key=lambda count: (lengths[count], count), default=0)
    good |= {
        i: one.lasting(length) for i, one in good.items() if abs(len(one.frames) / length - 1) <= _SAME_LENGTH
    }
    found = Cubes(labels, inputs, good, {}, keep_going).rejecting(faults)
    repeat_notices(notices)

    sizes = {index: _size(cube) for index, cube in good.items()}
    usual = Counter(sizes.values()).most_common(1)[0][0]
    model = next(good[index] for index in good if sizes[index] == usual)
    remedy = "Cubes that are measured together must be alike: measure these apart."
    return found.rejecting(
        {
            index: InputError(cube.source, f"it has {sizes[index]}, and {model.source} has {usual}", remedy)
            for index, cube in good.items()
            if sizes[index] != usual
        }
    )


def _size(cube: Cube) -> str:
    tile, corner = cube.tile, np.round([cube.x.min(), cube.y.min()]) + 0
    return (
        f"{len(cube.frames)} frames at {cube.cadence:.4g} s, of {tile.nx} x {tile.ny} pixels of "
        f"{tile.dx:.4g} x {tile.dy:.4g} Mm from ({corner[0]:g}, {corner[1]:g}) Mm"
    )
