"""Digests of the inputs, which let a result be repeated and a run be resumed."""

import hashlib
import os
from pathlib import Path
from typing import Any

import dask
import dask.tokenize
import numpy as np
import xarray as xr

from daskrecon.campaign.inputs import Given
from daskrecon.campaign.members import MapsInput, Members
from daskrecon.cluster.execution import stream
from daskrecon.io.datasets import PathLike, file_digest
from daskrecon.io.files import expand
from daskrecon.io.solar_model import read_density
from daskrecon.schema import axes

_FILES_PER_TASK = 64
_FILES_LISTED = 100


def digest(data: xr.Dataset | xr.DataArray | PathLike) -> str:
    """SHA-256 of a file, or of a dataset's values and attributes; Dask's token for a lazy dataset."""
    if isinstance(data, str | os.PathLike):
        return file_digest(data)
    if dask.is_dask_collection(data):
        return f"dask:{dask.tokenize.tokenize(data)}"
    dataset = axes.as_dataset(data, "data", "input")
    attributes = {str(name): (v.shape, _listed(v.attrs)) for name, v in dataset.variables.items()}
    return _digest_of_values(dataset, repr((_listed(dataset.attrs), sorted(attributes.items()))))


def _listed(attributes: dict[Any, Any]) -> list[tuple[str, str]]:
    """In order, and in full: NumPy abbreviates a long array."""
    return sorted(
        (str(name), repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value))
        for name, value in attributes.items()
    )


def _digest_of_values(data: xr.Dataset, preface: str = "") -> str:
    total = hashlib.sha256(preface.encode())
    for name, variable in sorted(data.variables.items(), key=lambda item: str(item[0])):
        values = variable.values if variable.dtype.kind in "biufc" else variable.values.astype("U")
        total.update(repr((name, variable.dims, variable.attrs.get("units"))).encode())
        total.update(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    return f"sha256:{total.hexdigest()}"


def _file_digests(paths: list[str]) -> list[str]:
    return [file_digest(path) for path in paths]


def input_digests(maps: MapsInput, members: Members, given: Given) -> dict[str, str]:
    """The digest of each input, under the name of its part."""
    digests = {role: _digest_of_input(role, data) for role, data in given.by_role.items()}
    return digests | maps_digests(maps, members)


def _digest_of_input(role: str, data: Any) -> str:
    if isinstance(data, axes.InMemory):
        return digest(data)
    if role == "density":  # It may be the built-in table, or one column of a large simulation's file.
        return _digest_of_values(read_density(data))
    return _joined(_file_digests(expand(data))) if role == "noise" else digest(data)


def input_files(maps: MapsInput, given: Given) -> list[Any]:
    """All inputs, with each file of the noise by itself."""
    listed = given.noise is not None and not isinstance(given.noise, axes.InMemory)
    paths = [] if isinstance(maps, axes.InMemory) or not maps else expand(maps)
    return [*paths, *given.by_role.values(), *(expand(given.noise) if listed else [])]  # type: ignore[arg-type]


def input_names(maps: MapsInput, given: Given) -> dict[str, Any]:
    """The paths and patterns as they were given. Datasets have none, and a long list is left out."""
    names: dict[str, Any] = {}
    for role, one in ({"maps": maps} | given.by_role).items():
        if isinstance(one, str | os.PathLike):
            names[role] = os.fspath(one)
        elif isinstance(one, list | tuple) and len(one) <= _FILES_LISTED:
            names[role] = os.fspath(one[0]) if len(one) == 1 else list(map(os.fspath, one))
    return names


def _joined(digests: list[str]) -> str:
    """For several files, the SHA-256 of their digests, one to a line."""
    lines = "".join(f"{one}\n" for one in digests)
    return digests[0] if len(digests) == 1 else f"sha256:{hashlib.sha256(lines.encode()).hexdigest()}"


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
