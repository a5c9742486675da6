"""The kind and format version that every file we write carries."""

import json

import numpy as np
import xarray as xr

from daskrecon import __version__
from daskrecon.errors import NOTE, InputError, note, notify

FORMAT_VERSION = 1
WRITTEN_BY = "written by daskrecon"


def stamp(kind: str) -> dict[str, str | int]:
    """Global attributes of a file of this `kind`: maps, kernels, spectra, prior, result and so on."""
    return {
        "Conventions": "CF-1.11",
        "daskrecon_kind": kind,
        "daskrecon_version": __version__,
        "format_version": FORMAT_VERSION,
    }


def repeat_warnings(data: xr.Dataset, source: str = "") -> None:
    """Give again what was said when one of our files was made.

    What `convert` assumed was read then, and is a note.
    """
    try:
        said = json.loads(str(data.attrs["warnings"])) if "daskrecon_kind" in data.attrs else []
    except (KeyError, ValueError):
        return
    for text in map(str, said if isinstance(said, list) else []):
        if not text.startswith(NOTE):
            (note if "sources" in data.attrs else notify)(f"{source}: {text}" if source else text)


def writable(text: str) -> str:
    """`text` with escapes for the bytes of a file name that are not UTF-8."""
    return text.encode(errors="backslashreplace").decode()


def conforming(data: xr.Dataset) -> xr.Dataset:
    """`data` with what CF asks of a file. The history has no time, so that equal runs give equal files."""
    data = data.drop_encoding()
    bounds = [variable.attrs.get("bounds") for variable in data.variables.values()]
    for name, variable in data.variables.items():
        if name in bounds:  # They are part of their coordinate, and share its description (CF 7.1).
            variable.attrs.pop("long_name", None)
            variable.encoding = {"_FillValue": None}
            continue
        variable.attrs = {"long_name": str(name).replace("_", " "), **variable.attrs}
        attrs = variable.attrs
        if attrs.get("bounds") not in data.variables:
            attrs.pop("bounds", None)
        if name == "depth" and attrs.get("positive") == "down":
            attrs.setdefault("standard_name", "depth")
        if variable.dtype.kind == "M":
            attrs.setdefault("units_metadata", "leap_seconds: unknown")
            if name not in data.indexes:  # Only xarray would know the bare number for "not a time".
                variable.load(scheduler="synchronous")  # Their unit is chosen from their values.
                variable.encoding = {"dtype": "int64", "_FillValue": np.iinfo(np.int64).min}
            if name == "time":
                attrs.setdefault("standard_name", "time")
    history = [*str(data.attrs.get("history", "")).splitlines(), f"{WRITTEN_BY} {__version__}"]
    title = data.attrs.get("title", f"daskrecon {data.attrs.get('daskrecon_kind', 'dataset')}")
    return data.assign_attrs(title=title, history="\n".join(dict.fromkeys(history)))


def check_stamp(data: xr.Dataset, kind: str, source: object) -> None:
    """Refuse one of our files that is of another kind, or newer than this release. Others' files pass."""
    found = data.attrs.get("daskrecon_kind")
    if found is None:
        return
    if str(found) != kind:
        raise InputError(
            source, f"it is a {found} file, where {kind} is needed", "Check that the files are not swapped."
        )
    version = str(data.attrs.get("format_version", FORMAT_VERSION))
    if not version.isdecimal() or int(version) > FORMAT_VERSION:
        raise InputError(
            source,
            f"it has format version {version}, and this release reads up to {FORMAT_VERSION}",
            "Upgrade daskrecon.",
        )
