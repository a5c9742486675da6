"""From values and attributes as they are stored to what they mean, alike for files and for datasets.

The rules are those of CF and the NetCDF user guide. Xarray unpacks, but knows no valid range and no
default fill; netCDF4 knows both, but reads neither Zarr nor datasets, and skips a mark of another type.
"""

import re
import warnings
from contextlib import suppress
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError
from daskrecon.internals import lazily
from daskrecon.schema.units import stated_units, unit_text

# Each attribute with its other spellings, in lower case and without underscores.
_SPELLINGS = {
    "units": "units unit bunit bunits physicalunits",
    "positive": "positive",
    "periodic": "periodic",
    "scale_factor": "scalefactor bscale",
    "add_offset": "addoffset bzero",
    "_FillValue": "fillvalue",
    "missing_value": "missingvalue missingvalues missing missval fillval nodata nodatavalue badvalue blank",
    "valid_range": "validrange",
    "valid_min": "validmin",
    "valid_max": "validmax",
}
_STANDARD = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_PACKING, _MARKS = ("scale_factor", "add_offset"), ("_FillValue", "missing_value")
_RANGE = ("valid_range", "valid_min", "valid_max")
# What the netCDF library leaves where nothing was written. Bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "f4": 15.0 * 2**119,
    "f8": 15.0 * 2**119,
}
_DATA = re.compile(r"(?i)travel_time|(v|u|vel|velocity)_?[xyz]?")
_UNIT_NAME = re.compile(r"(?i).*units?|units?_.*")
MESH_NAMES = ("x", "y", "lon", "lat", "longitude", "latitude", "z", "depth", "height", "target_depth")


def decoded(data: xr.Dataset, *, stored: bool = False) -> xr.Dataset:
    """`data` unpacked, with NaN for all that is marked as missing, and still lazy.

    `stored` says that xarray has decoded nothing yet. Decoding twice changes nothing.
    """
    texts = {name: text for name, one in data.variables.items() if (text := _unit_beside(str(name), one))}
    data = data.drop_vars(texts).copy()
    data.attrs = standard_attributes(data.attrs | texts)
    for name, variable in data.variables.items():
        variable.attrs = _tidied(str(name), variable, data.attrs)
    if stored or any({*_PACKING, *_MARKS} & set(v.attrs) for v in data.variables.values()):
        encoding = data.encoding
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            data = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
        data.encoding = encoding
    changed = {}
    for name, variable in data.variables.items():
        if (new := _as_times(variable) if _holds_times(variable) else _masked(variable)) is not variable:
            changed[name] = new
    return without_meshes(data.assign(changed) if changed else data)


def _unit_beside(name: str, variable: xr.Variable) -> str:
    """The text of a variable such as `units` or `vx_units`, which counts as a global attribute."""
    letters = variable.dtype == "S1" and variable.ndim == 1  # as NetCDF 3 stores text
    if not (_UNIT_NAME.fullmatch(name) and variable.dtype.kind in "OSUT" and (letters or variable.size == 1)):
        return ""
    values = variable.to_base_variable().compute(scheduler="synchronous").values
    return unit_text(values.tobytes() if letters else values)


def standard_attributes(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """`attrs` with those that we act on in their standard spelling, which wins if both are there."""
    found = dict(attrs)
    for key in attrs:
        name = _STANDARD.get(re.sub(r"[\s_-]", "", str(key).lower()), key)
        if name != key and not unit_text(found.get(name)):
            found[name] = found.pop(key)
    return found


def _numbers(value: Any) -> NDArray[Any]:
    """The numbers in an attribute, which some programs write as text."""
    if np.asarray(value).dtype.kind in "fiu":
        return np.ravel(value)
    text = " ".join(map(unit_text, np.ravel(value).tolist())).lower().replace("d", "e")
    words = [word.rstrip("fsl") for word in re.findall(r"[^\s,;\[\]]+", text)]
    for dtype in (int, float):
        with suppress(ValueError, OverflowError):
            return np.array(words, dtype)
    return np.empty(0)


def _tidied(name: str, variable: xr.Variable, shared: dict[Any, Any]) -> dict[Any, Any]:
    attrs = standard_attributes(variable.attrs)
    if variable.dtype.kind not in "fiu":
        return {key: value for key, value in attrs.items() if key not in _MARKS}
    if units := stated_units(name, attrs, shared):
        attrs["units"] = units
    for key in attrs.keys() & {*_PACKING, *_MARKS, *_RANGE}:
        values = _numbers(attrs.pop(key))
        if key in _PACKING:
            if values.size != 1:
                raise ValueError(f"the {key} of {name} is not one number")
            attrs[key] = values[0] if values.dtype.kind == "f" else float(values[0])
        # Zarr 2 gives every array a fill value, 0 by default. In a coordinate or a kernel it marks no gap.
        elif values.size and (key != "_FillValue" or values.any() or _DATA.fullmatch(name)):
            attrs[key] = values if values.size > 1 else values[0]
    variable.encoding = {key: value for key, value in variable.encoding.items() if key not in attrs}
    return attrs


def _masked(variable: xr.Variable) -> xr.Variable:
    """Marks and ranges are in stored units. They are unpacked here, as the values are by now."""
    said = {**variable.encoding, **variable.attrs}
    # Counts and flags stay integers.
    measured = variable.dtype.kind == "f" or (variable.dtype.kind in "iu" and said.get("units", "1") != "1")
    if not measured or isinstance(variable, xr.IndexVariable):
        return variable
    stored = np.dtype(said.get("dtype", variable.dtype))
    marks = [mark for key in _MARKS if said.get(key) is not None for mark in _numbers(said[key])]
    if said.get("_FillValue") is None and "dtype" in said and "_Unsigned" not in said:
        marks.append(_DEFAULT_FILLS.get(stored.str[1:], np.nan))
    scale, offset = float(said.get("scale_factor", 1)), float(said.get("add_offset", 0))
    step = abs(scale) if stored.kind in "iu" else 0.0

    def around(value: float) -> tuple[float, float]:
        slack = max(step / 2, 1.2e-7 * abs(value))  # A mark in double precision must match in single.
        return value - slack, value + slack

    holes = [around(float(mark) * scale + offset) for mark in marks if np.isfinite(mark)]
    ends = (
        np.ravel(said["valid_range"])
        if np.size(said.get("valid_range", ())) == 2
        else (said.get(k) for k in _RANGE[1:])
    )
    if step:  # Against CF, a mark or a range in floats may be in unpacked units.
        holes += [
            around(float(mark)) for mark in marks if isinstance(mark, np.floating) and np.isfinite(mark)
        ]
    for end, side in zip(ends, (-1, 1), strict=True):
        if end is not None:
            unpacked = (
                step
                and np.asarray(end).dtype.kind == "f"
                and not 0.9 < abs(end) / np.iinfo(stored).max < 1.01
            )
            value, outward = (float(end), side) if unpacked else (float(end) * scale + offset, side * scale)
            low, high = around(value)
            holes.append((high, np.inf) if outward > 0 else (-np.inf, low))
    if not holes or (variable.dtype.kind != "f" and variable.ndim < 2):
        return variable
    dtype = variable.dtype if variable.dtype.kind == "f" else np.dtype(float)
    values = lazily(partial(_with_gaps, holes=holes, dtype=dtype), variable, dtype)
    attrs = {key: value for key, value in variable.attrs.items() if key not in _RANGE}
    return xr.Variable(variable.dims, values, attrs, variable.encoding)


def _with_gaps(values: Any, holes: list[tuple[float, float]], dtype: np.dtype[Any]) -> NDArray[Any]:
    values = np.asarray(values, dtype)
    most = np.fmax.reduce(values, axis=None, initial=np.nan)
    for low, high in np.array(holes):
        if low <= most and high >= np.fmin.reduce(values, axis=None):
            values = np.where((values >= low) & (values <= high), np.nan, values)
    return values


def _holds_times(variable: xr.Variable) -> bool:
    if variable.ndim > 1 or not variable.size:
        return False
    if variable.dtype.kind == "O" and variable.chunks is None:
        return hasattr(variable.values.flat[0], "calendar")
    return variable.dtype.kind in "fiu" and " since " in str(variable.attrs.get("units", "")).lower()


def _as_times(variable: xr.Variable) -> xr.Variable:
    """Dates; or text, for times that NumPy has no date for. We only carry them along."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar", *_RANGE)}
    values, units = variable.values, variable.attrs.get("units", "")
    if values.dtype.kind == "O":
        return xr.Variable(variable.dims, values.astype(str), attrs)
    plain = variable.to_base_variable().copy(deep=False)
    if str(plain.attrs.get("calendar")).lower() in ("tai", "utc"):  # Dates keep their own time scale.
        plain.attrs = plain.attrs | {"calendar": "standard"}
    if plain.dtype.kind == "f":
        plain = plain.astype(float)
    with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        dates = xr.coders.CFDatetimeCoder(use_cftime=False).decode(plain).values
        if dates.dtype.kind == "M":
            return xr.Variable(variable.dims, dates, attrs)
    texts = np.reshape([f"{value:.15g} {units}" for value in values.flat], values.shape)
    return xr.Variable(variable.dims, texts, attrs)


def along_one_axis(mesh: NDArray[Any]) -> tuple[int, NDArray[Any]] | None:
    """The only axis along which `mesh` varies, and its values there; None for a curved or turned grid."""
    for axis in (axis for axis, size in enumerate(mesh.shape) if size > 1):
        lines = np.moveaxis(mesh, axis, -1).reshape(-1, mesh.shape[axis]).astype(float)
        if np.ptp(lines, axis=0).max() < 0.01 * np.abs(np.diff(lines[0])).min():
            return axis, lines[0].astype(mesh.dtype)
    return None


def without_meshes(data: xr.Dataset) -> xr.Dataset:
    """`data` with a vector for each such coordinate, unless its axes have coordinates of their own."""
    vectors = {}
    for name, variable in data.variables.items():
        named = str(name).lower() in MESH_NAMES and variable.dtype.kind in "fiu"
        bare = variable.ndim > 1 and not all(d in data.indexes for d in variable.dims)
        if named and bare and (found := along_one_axis(variable.values)):
            vectors[name] = xr.Variable(variable.dims[found[0]], found[1], variable.attrs)
    return data.drop_vars(vectors).assign_coords(vectors) if vectors else data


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
