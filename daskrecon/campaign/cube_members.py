"""List Doppler cubes as members, and check that they share their pixels, cadence and length."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.tokenize
import numpy as np
import xarray as xr

from daskrecon.campaign.members import repeat_notices
from daskrecon.campaign.progress import Progress
from daskrecon.errors import InputError, collect_notices
from daskrecon.io.doppler_cubes import Cube, CubeInput, cube_name, inspect_cube
from daskrecon.io.files import expand, files_of, version_of
from daskrecon.schema import axes
from daskrecon.schema.joining import file_labels


@dataclass(frozen=True)
class Cubes:
    """The members of a measurement. `good` and `faults` are keyed by position."""

    labels: list[Any]
    inputs: list[CubeInput]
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
        versions = [
            [version_of(file) for file in files_of(cube) if file.exists()] if isinstance(cube, str) else cube
            for cube in self.inputs
        ]
        return dask.tokenize.tokenize(self.labels, versions)


def list_cubes(cubes: CubeInput | Sequence[CubeInput]) -> tuple[list[Any], list[CubeInput]]:
    """The label of each cube, and the cube. An xarray object with a ``member`` dimension is several."""
    inputs: list[CubeInput] = []
    labels: list[Any] = []
    for given in [cubes] if isinstance(cubes, axes.InMemory | str | os.PathLike) else cubes:
        if not isinstance(given, axes.InMemory):
            inputs += expand(given)
            continue
        held = axes.as_dataset(given, "doppler", "cube") if isinstance(given, xr.DataTree) else given
        if "member" in held.dims:
            inputs += [held.isel(member=m) for m in range(held.sizes["member"])]
            labels += list(held["member"].values)
        else:
            inputs.append(held)
    if not inputs:
        raise InputError("measure", "there are no cubes", "Give at least one.")
    paths = [cube for cube in inputs if isinstance(cube, str)]
    labels = file_labels(paths) if len(paths) == len(inputs) else labels
    return labels if len(set(labels)) == len(inputs) else list(range(len(inputs))), inputs


def check_cubes(
    labels: list[Any], inputs: list[CubeInput], options: dict[str, Any], keep_going: bool, progress: Progress
) -> Cubes:
    """Read the headers, and reject the cubes that are unreadable or unlike most."""
    good, faults, notices = {}, {}, []
    for index, cube in enumerate(inputs):
        try:
            with collect_notices(muted=True) as said:
                good[index] = inspect_cube(cube, cube_name(cube, index), **options)
            notices.append((good[index].source, said))
        except InputError as fault:
            faults[index] = fault
        progress("checking cubes", index + 1, len(inputs))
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
