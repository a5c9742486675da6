"""Depths, noise levels and kernel widths, as users give them: numbers, text or a table."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from daskrecon.errors import InputError
from daskrecon.io.datasets import PathLike
from daskrecon.io.table_text import Column
from daskrecon.io.tables import read_table
from daskrecon.numerics.components import COMPONENTS
from daskrecon.schema import axes, limits
from daskrecon.schema.channel_labels import match_labels
from daskrecon.schema.decoding import standard_attributes
from daskrecon.schema.standard import read_labels
from daskrecon.schema.units import LENGTH, SPEED, unit_factor, unit_text

Numbers = ArrayLike | PathLike

_DEPTH = Column("depth", ("target_depth", "target", "height", "z"))
_SIGMAS = [
    Column("sigma", ("noise", "rms", "σ"), required=False, gaps=True),
    Column("component", required=False, text=True),
    *(
        Column(
            f"sigma_{c}", (f"sigma_v{c}", f"noise_{c}", f"noise_v{c}", f"v{c}", c), required=False, gaps=True
        )
        for c in COMPONENTS
    ),
]
_CHANNEL = Column("channel", ("label", "name"), text=True)
_WIDTHS = [
    Column("horizontal_fwhm", ("horizontal_width", "horizontal", "fwhm_h", "h_fwhm")),
    Column("vertical_fwhm", ("vertical_width", "vertical", "fwhm_z", "fwhm_v", "v_fwhm")),
]


def is_table(given: object) -> bool:
    """Whether an option names a file, and does not spell out numbers."""
    if isinstance(given, str):
        numeric = re.match(r"\s*[-+]?\.?\d", given) and not re.search(r"(?i)\.[a-z][a-z2]{1,3}$", given)
        return not numeric or (len(given) < 256 and Path(given).is_file())
    return isinstance(given, os.PathLike)


def numbers(given: Any, option: str) -> xr.Variable:
    """Values and their unit from numbers, or from text such as ``1.4``, ``500,2000 km`` or ``0:10:0.5``."""
    # The unit of an xarray object, or of an astropy or Pint quantity.
    units = standard_attributes(getattr(given, "attrs", {})).get("units") or getattr(given, "unit", "")
    if hasattr(given, "magnitude"):
        given, units = given.magnitude, given.units
    try:
        if isinstance(given, str):
            match = re.fullmatch(r"((?:[-+\d.,:\s]|(?<=[\d.])[eE](?=[-+\d]))+)(.*)", given)
            text, units = match.groups() if match else (given, "")
            given = _range(text, option) if ":" in text else re.split(r"\s*,\s*|\s+", text.strip())
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except InputError:
        raise
    except (ValueError, TypeError, ArithmeticError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(
            option,
            "it is not a list of finite numbers",
            "Write it as 1.5,3,6 or START:STOP:STEP, then any unit.",
        )
    return xr.Variable("value", values, {"units": unit_text(units)})


def _range(text: str, option: str) -> NDArray[np.float64]:
    start, stop, step = (*map(float, text.split(":")), 1.0)[:3]
    count = int(np.floor((stop - start) / step + 1e-6)) + 1
    limits.check_size(count, limits.MAX_DEPTHS, "values", option)
    return np.round(start + step * np.arange(count), 12).astype(float)


def in_megametres(
    values: xr.Variable, name: str, source: object, default_units: str | None = None
) -> NDArray[np.float64]:
    """Depths, positive downward. `name` tells a height from a depth."""
    attrs = {**values.attrs, "units": values.attrs.get("units") or default_units}
    return axes.depths_below_surface(xr.Dataset({name: (values.dims, values.data, attrs)}), name, source)


def read_depths(given: Numbers, option: str, default_units: str | None = None) -> NDArray[np.float64]:
    """Depths in Mm in the order given: numbers, or the depth column of a table."""
    if not is_table(given):
        return in_megametres(numbers(given, option), "depth", option, default_units or LENGTH)
    return _table_depths(read_table(Path(str(given)), [_DEPTH], bare=[("depth",)]), default_units)


def _table_depths(table: xr.Dataset, default_units: str | None = None) -> NDArray[np.float64]:
    """The depth of each row. Rows may share one."""
    column = table["depth"]
    name = column.attrs["heading"].replace("target_depth", "target").replace("target", "depth")
    distinct, rows = np.unique(column.values, return_inverse=True)
    return in_megametres(
        xr.Variable("row", distinct, column.attrs), name, table.encoding["source"], default_units
    )[rows]


def read_widths(path: PathLike) -> dict[str, Any]:
    """The arguments of `gaussian_kernels`, in Mm, from a table with one row for each target depth."""
    names = [column.name for column in _WIDTHS]
    table = read_table(path, [_DEPTH, *_WIDTHS], bare=[("depth", *names)])
    limits.check_size(table.sizes["row"], limits.MAX_TARGET_DEPTHS, "target depths", path)
    depths = in_megametres(xr.Variable("row", _table_depths(table), {"units": LENGTH}), "target_depth", path)
    order = np.argsort(depths)
    widths = {}
    for name in names:
        column = table[name]
        if (bad := column[column.values <= 0]).size:
            raise InputError(
                path, f"line {int(bad.row[0])}: {name} is {float(bad[0]):g}", "Give a positive width."
            )
        # A width without a unit is far more likely in that of the depths than in ours.
        units = column.attrs.get("units") or table["depth"].attrs.get("units")
        factor = unit_factor(units, LENGTH, name, path, degrees=name.startswith("horizontal"))
        widths[name] = column.values[order] * factor
    return {"target_depths": depths[order], **widths}


def read_sigma(
    given: Numbers, depths: NDArray[np.float64], components: Sequence[str], maps_units: str
) -> NDArray[np.float64]:
    """Noise in m s-1 as (target_depth, component): from one number, one for each of `depths`, or a table."""
    if is_table(given):
        return _sigma_table(Path(str(given)), depths, components, maps_units)
    values = numbers(given, "`sigma`")
    if values.size not in (1, depths.size):
        raise InputError(
            "`sigma`",
            f"it has {values.size} numbers for {depths.size} target depths",
            "Give one for all, one for each target depth, or a table with a column for each component.",
        )
    factor = _sigma_factor(values, maps_units, "`sigma`")
    return np.broadcast_to(values.values[:, None] * factor, (depths.size, len(components))).copy()


def read_channel_sigma(given: Numbers, channels: Sequence[str], times_units: str) -> NDArray[np.float64]:
    """Noise in s for each of `channels`: from one number, or from a table that names them."""
    if not is_table(given):
        if (value := numbers(given, "`sigma`")).size > 1:
            raise InputError(
                "`sigma`",
                "a list does not say which number is for which channel",
                "Give one number for all, or a table with the columns channel and sigma.",
            )
        return np.full(len(channels), value.values[0] * _sigma_factor(value, times_units, "`sigma`", "s"))
    path = Path(str(given))
    table = read_table(
        path, [_CHANNEL, Column("sigma", _SIGMAS[0].aliases, gaps=True)], bare=[("channel", "sigma")]
    )
    listed = read_labels(table, "channel", "channel", path)
    rows = match_labels(xr.Dataset(coords={"channel": list(channels)}), "channel", listed, "sigma", path)
    return table["sigma"].values[rows] * _sigma_factor(table["sigma"].variable, times_units, path, "s")


def _sigma_factor(values: xr.Variable, maps_units: str, source: object, target: str = SPEED) -> float:
    if not values.attrs.get("units") and unit_factor(maps_units, target, "the maps", source) != 1:
        ours = "m/s" if target == SPEED else target
        raise InputError(
            source,
            f"sigma has no unit, and could be in {ours} or in the maps' {maps_units}",
            f"Add it, as in '20 {ours}' or the heading 'sigma [{maps_units}]'.",
        )
    return unit_factor(values.attrs.get("units") or target, target, "sigma", source)


def _sigma_table(
    path: Path, depths: NDArray[np.float64], components: Sequence[str], maps_units: str
) -> NDArray[np.float64]:
    bare = [("depth", "sigma"), ("depth", "sigma_x", "sigma_y", "sigma_z")]
    table = read_table(path, [_DEPTH, *_SIGMAS], bare=bare)
    listed = _table_depths(table)
    labels = [axes.component_of(label) for label in table["component"].values] if "component" in table else []
    sigma = np.empty((depths.size, len(components)))
    for index, component in enumerate(components):
        name = axes.find(table, f"sigma_{component}", "sigma")
        rows = np.flatnonzero([label == component for label in labels] or np.ones(listed.size))
        if name is None or not rows.size:
            raise InputError(
                path,
                f"there is no sigma for the component {component}",
                f"Head a column sigma_{component}, or sigma if the components share it.",
            )
        near = np.abs(np.subtract.outer(depths, listed[rows])) <= axes.DEPTH_TOLERANCE
        if (twice := near[near.sum(axis=1) > 1]).size:
            lines = axes.listed(table.row.values[rows][twice[0]])
            raise InputError(path, f"lines {lines} are for the same map", "Keep one of them.")
        rows = rows[axes.match_depths(depths, listed[rows], "sigma", path)]
        sigma[:, index] = table[name].values[rows] * _sigma_factor(table[name].variable, maps_units, path)
    return sigma
