"""The groups of a file or of a DataTree, read as one dataset."""

from pathlib import PurePosixPath
from typing import Any

import xarray as xr

from daskrecon.errors import InputError


def from_tree(tree: xr.DataTree, source: object) -> xr.Dataset:
    groups = {path.strip("."): node.to_dataset(inherit=node is tree) for path, node in tree.subtree_with_keys}
    return as_one(groups, source)


def as_one(groups: dict[str, xr.Dataset], source: object) -> xr.Dataset:
    if (data := joined(groups)) is not None:
        return data
    holders = [name for name, group in groups.items() if any(v.ndim > 2 for v in group.variables.values())]
    if len(holders) == 1 or "" in holders:
        return seen_from(holders[0], groups)
    raise InputError(
        source,
        f"its groups {', '.join((holders or list(filter(None, groups)))[:8])} cannot be read as one",
        "Take one out with `daskrecon.convert` and `variable='GROUP.NAME'`.",
    )


def joined(groups: dict[str, xr.Dataset]) -> xr.Dataset | None:
    """The groups as one dataset, or None if two of them give one name to different things."""
    if len(groups) == 1:
        return next(iter(groups.values()))
    variables: dict[Any, xr.Variable] = {}
    sizes: dict[Any, int] = {}
    for group in groups.values():
        if any(sizes.setdefault(dim, size) != size for dim, size in group.sizes.items()):
            return None
        for name, variable in group.variables.items():
            first = variables.setdefault(name, variable)
            if first is not variable and (variable.ndim > 1 or not first.identical(variable)):
                return None
    attrs = {key: value for group in groups.values() for key, value in group.attrs.items()}
    return xr.Dataset(variables, attrs=attrs)


def seen_from(name: str, groups: dict[str, xr.Dataset]) -> xr.Dataset:
    """A group with the vectors and attributes of the groups above it; as in CF, the nearest one counts."""
    data = groups[name]
    for parent in PurePosixPath(name).parents:
        above = groups["/".join(parent.parts)]
        vectors = {
            key: v
            for key, v in above.variables.items()
            if key not in data.variables and v.ndim < 3 and v.sizes.items() <= data.sizes.items()
        }
        data = data.assign(vectors).assign_attrs(above.attrs | data.attrs)
    return data
