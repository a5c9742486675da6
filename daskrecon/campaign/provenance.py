"""Digests of the inputs, which let a result be repeated and a run be resumed."""

import hashlib
import os
from pathlib import Path
from typing import Any

import dask
import dask.tokenize
import numpy as np
import xarray as xr

from daskrecon.campaign.checks import Inputs
from daskrecon.campaign.members import MapsInput, Members, version_of
from daskrecon.cluster.execution import stream
from daskrecon.io.datasets import PathLike, file_digest, files_of
from daskrecon.io.density import read_density
from daskrecon.io.paths import expand
from daskrecon.schema import axes

_FILES_PER_TASK = 64
_FILES_LISTED = 100


def digest(data: xr.Dataset | xr.DataArray | PathLike) -> str:
    """SHA-256 of a file or of a dataset's values; Dask's token for values that are not computed yet."""
    if isinstance(data, str | os.PathLike):
        return file_digest(data)
    if dask.is_dask_collection(data):
        return f"dask:{dask.tokenize.tokenize(data)}"
    total = hashlib.sha256()
    for name, variable in sorted(
        axes.as_dataset(data, "data", "input").variables.items(), key=lambda v: str(v[0])
    ):
        values = variable.values if variable.dtype.kind in "biufc" else variable.values.astype("U")
        total.update(repr((name, variable.dims, variable.attrs.get("units"))).encode())
        total.update(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    return f"sha256:{total.hexdigest()}"


def _file_digests(paths: list[str]) -> list[str]:
    return [file_digest(path) for path in paths]


def input_digests(maps: MapsInput, members: Members, inputs: Inputs) -> dict[str, str]:
    """The digest of each input, under the name of its part."""
    given = inputs.given | ({} if inputs.density is None else {"density": read_density(inputs.density)})
    if inputs.noise is not None and not isinstance(inputs.noise, axes.InMemory):
        given["noise"] = expand(inputs.noise)
    digests = {
        role: _joined(_file_digests(data)) if isinstance(data, list) else digest(data)
        for role, data in given.items()
    }
    return digests | maps_digests(maps, members)


def input_names(maps: MapsInput, inputs: Inputs) -> dict[str, Any]:
    """The paths and patterns as they were given. Datasets have none, and a long list is left out."""
    names: dict[str, Any] = {}
    for role, given in ({"maps": maps} | inputs.given).items():
        if isinstance(given, str | os.PathLike):
            names[role] = os.fspath(given)
        elif isinstance(given, list | tuple) and len(given) <= _FILES_LISTED:
            names[role] = os.fspath(given[0]) if len(given) == 1 else list(map(os.fspath, given))
    return names


def _joined(digests: list[str]) -> str:
    """For several files, the SHA-256 of their digests, one to a line."""
    lines = "".join(f"{one}\n" for one in digests)
    return digests[0] if len(digests) == 1 else f"sha256:{hashlib.sha256(lines.encode()).hexdigest()}"


def versions_of(maps: list[str], inputs: Inputs) -> dict[Path, tuple[int, int]]:
    """The `version_of` every input file, and of every file in a store."""
    names = [*maps, *(data for data in inputs.given.values() if isinstance(data, str | os.PathLike))]
    return {file: version_of(file) for name in names if os.access(name, os.R_OK) for file in files_of(name)}


def maps_digests(maps: MapsInput, members: Members) -> dict[str, str]:
    """One entry for all the maps, and one for each file if there are several but not too many."""
    if isinstance(maps, axes.InMemory):
        return {"maps": digest(maps)}
    names = [name for name in members.paths if os.access(name, os.R_OK)]
    if len(names) == 1:
        return {"maps": digest(names[0])}
    paths = [str(Path(name).absolute()) for name in names]
    graphs = (
        dask.delayed(_file_digests)(paths[i : i + _FILES_PER_TASK])
        for i in range(0, len(paths), _FILES_PER_TASK)
    )
    each = [one for batch in stream(graphs, ordered=True) for one in batch]
    listing = (
        {f"maps: {name}": one for name, one in zip(names, each, strict=True)}
        if len(each) <= _FILES_LISTED
        else {}
    )
    return {"maps": _joined(each), **listing}
