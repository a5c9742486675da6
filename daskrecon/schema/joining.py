"""Join the headers of many maps files into one list of labelled members."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError, notify
from daskrecon.schema import axes, measurement
from daskrecon.schema.channel_labels import label_dims
from daskrecon.schema.stamp import writable


def file_labels(paths: list[str]) -> list[str]:
    """Labels from file names, with as much of the path as tells them apart."""
    paths = [writable(path) for path in paths]
    stems = [Path(re.sub(r"(?i)(\.\w+)\.(gz|bz2|xz|zip)$", r"\1", path)).stem for path in paths]
    if len(set(stems)) == len(stems):
        return stems
    absolute = [Path(path).absolute() for path in paths]
    common = os.path.commonpath(absolute)
    return [str(path.relative_to(common)) for path in absolute]


def _grid_dims(header: xr.Dataset) -> tuple[str, ...]:
    return (*label_dims(header), "y", "x")


def commonest_grid(headers: list[xr.Dataset]) -> xr.Dataset:
    """The first header on the grid that most of them have, against which the others are checked."""

    def summary(header: xr.Dataset) -> tuple[object, ...]:
        extents = (
            f"{np.ptp(header.variables[name].values):.4g}"
            for name in ("target_depth", "y", "x")
            if name in header.dims
        )
        return header.attrs["periodic"], *(header.sizes[name] for name in _grid_dims(header)), *extents

    summaries = [summary(header) for header in headers]
    return headers[summaries.index(Counter(summaries).most_common(1)[0][0])]


def grid_fault(header: xr.Dataset, first: xr.Dataset) -> InputError | None:
    """Tiles may lie anywhere on the Sun, but must agree in all else."""
    for name in (*_grid_dims(first), "periodic"):
        if name == "periodic":
            same = header.attrs[name] == first.attrs[name]
        elif name not in header.dims or name == "channel":
            same = name in header.dims and set(header[name].values) == set(first[name].values)
        else:
            ours, theirs = header.variables[name].values, first.variables[name].values
            if ours.shape != theirs.shape or name == "component":
                same = np.array_equal(ours, theirs)
            elif name == "target_depth":
                same = np.abs(ours - theirs).max() <= axes.DEPTH_TOLERANCE
            else:
                same = abs(np.ptp(ours) - np.ptp(theirs)) <= 0.02 * axes.spacing(theirs)
        if not same:
            return InputError(
                header.encoding["source"],
                f"its grid differs in {name} from that of {first.encoding['source']}",
                "Members must share one grid: run these files apart, or resample them.",
            )
    if header.attrs.get(measurement.NAME) != first.attrs.get(measurement.NAME) and (
        measurement.recipe(header) != measurement.recipe(first)
    ):
        return InputError(
            header.encoding["source"],
            f"its times were measured in another way than those of {first.encoding['source']}",
            "Members must share their kernels: run these files apart, or measure them alike.",
        )
    return None


def joined_header(headers: list[xr.Dataset], first: xr.Dataset, stems: list[str]) -> xr.Dataset:
    """One header for the members of many files. What a file lacks becomes NaN, or empty text."""
    counts = [header.sizes["member"] for header in headers]
    own = [header.variables["member"].values for header in headers]
    labels = np.concatenate(own) if len({o.dtype.kind for o in own}) == 1 else np.array([])
    if np.unique(labels).size < sum(counts):
        labels = np.array(
            [s if str(m) == s else f"{s}/{m}" for s, values in zip(stems, own, strict=True) for m in values]
        )
    joined = first.drop_vars([n for n in first.variables if n not in _grid_dims(first)]).assign_coords(
        member=labels
    )
    if len({str(header.attrs.get("grouped_by")) for header in headers}) > 1:
        joined.attrs = {key: value for key, value in joined.attrs.items() if key != "grouped_by"}
    if measurement.is_described(first):
        # Files may state other errors of their kernels. The largest holds, whatever their order.
        texts = sorted(
            {str(header.attrs[measurement.NAME]) for header in headers if measurement.is_described(header)}
        )
        errors = [measurement.from_text(text, "times").kernel_error for text in texts]
        joined = joined.assign_attrs({measurement.NAME: texts[int(np.argmax(errors))]})
    tables = [dict(header.variables) for header in headers]
    for name in "yx":
        starts = [float(t[name].values[0]) if name in t else np.nan for t in tables]
        if np.nanmax(starts) - np.nanmin(starts) > 0.02 * axes.spacing(first[name].values):
            notify(f"The files start at different {name}; the result has the first one's, and {name}_offset.")
            for table, start in zip(tables, starts, strict=True):
                table[f"{name}_offset"] = xr.Variable((), start - first[name].values[0], {"units": "Mm"})
    for key in dict.fromkeys(n for table in tables for n in table if n not in (*_grid_dims(first), "member")):
        model = next(table[key] for table in tables if key in table)
        dims = tuple(d for d in model.dims if d != "member")
        blank: Any = {"M": np.datetime64("NaT", "ns"), "U": "", "O": "", "S": b""}.get(
            model.dtype.kind, np.nan
        )
        parts = [
            np.broadcast_to(
                table[key].values if key in table else blank, (n, *(model.sizes[d] for d in dims))
            )
            for table, n in zip(tables, counts, strict=True)
        ]
        if len({part.dtype.kind in "biuf" or part.dtype.kind for part in parts}) > 1:
            parts = [part.astype(str) for part in parts]
        joined[key] = (("member", *dims), np.concatenate(parts), model.attrs)
    return joined.set_coords([name for name in joined.data_vars if name != "sigma"])


def member_times(header: xr.Dataset) -> np.ndarray | None:
    """The date of each member, if all have one."""
    names = [name for name in (axes.find(header.coords, "time"), "member", *header.coords) if name]
    name = next((name for name in names if header[name].dtype.kind == "M"), None)
    return (
        None
        if name is None
        or np.isnat(times := np.broadcast_to(header[name].values, header.sizes["member"])).any()
        else times
    )
