"""Read a density or a whole solar model; Model S and a table of observed modes ship with the package."""

from functools import cache, lru_cache
from importlib import resources
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError
from daskrecon.io.datasets import PathLike, read_small
from daskrecon.io.table_text import Column
from daskrecon.io.tables import read_density_table, read_solar_model_table, read_table
from daskrecon.numerics.waves.modes import MILLIHERTZ, SolarModel, WaveModel
from daskrecon.numerics.waves.ridge_fit import ObservedModes, from_observed
from daskrecon.schema import axes
from daskrecon.schema.axes import DEPTH_NAMES, as_dataset
from daskrecon.schema.density import RADII, vertical_order
from daskrecon.schema.units import SOLAR_RADIUS, SPEED, unit_factor

MODEL_S = "model-s"
_COVERS = (-0.3, 50.0)  # Mm
_RESOLVED_DEGREE = 400  # Below it, the size of their tiles widened the observed lines.


def read_density(density: xr.Dataset | xr.DataArray | PathLike) -> xr.Dataset:
    if isinstance(density, xr.DataArray):
        return as_dataset(density, "density", "density")
    if isinstance(density, str) and density.lower() == MODEL_S:
        with resources.as_file(resources.files("daskrecon.io") / "data" / "model_s.csv") as path:
            table = read_density_table(path)
        table.encoding["source"] = MODEL_S
        return table
    table = read_small(density, read_density_table, ("density", "rho", *DEPTH_NAMES, *RADII))
    return as_dataset(table, "density", "density")


def read_solar_model(model: xr.Dataset | PathLike = MODEL_S) -> SolarModel:
    """From a dataset, a file or a text table with the density, sound speed and gravity against depth."""
    if isinstance(model, str) and model.lower() == MODEL_S:
        return _model_s()
    table = axes.as_dataset(read_small(model, read_solar_model_table), "density", "solar_model")
    source = axes.source_of(table, "solar_model")
    depth, order = vertical_order(table, "density", source)
    columns = []
    for name, unit in (("density", None), ("sound_speed", SPEED), ("gravity", "m s-2")):
        if name not in table or table[name].shape != table["density"].shape:
            raise InputError(source, f"there is no {name} against depth", "Give it beside the density.")
        factor = 1e-6 * unit_factor(table[name].attrs.get("units"), unit, name, source) if unit else 1
        columns.append(factor * axes.small_values(table[name].variable, name, source)[order])
    if not (np.isfinite(columns).all() and np.min(columns) > 0):
        raise InputError(source, "its values must be positive", "Give them, not their logarithms.")
    if depth[0] > _COVERS[0] or depth[-1] < _COVERS[1]:
        fault = f"it covers depths from {depth[0]:g} to {depth[-1]:g} Mm"
        raise InputError(source, fault, "Give a model from {:g} to {:g} Mm at least.".format(*_COVERS))
    speed, gravity = (1e6 * np.interp(0, depth, column) for column in columns[1:])
    if not (4e3 < speed < 16e3 and 200 < gravity < 350):
        fault = f"at the surface its sound speed is {speed:.3g} m/s and its gravity {gravity:.3g} m/s²"
        raise InputError(source, fault, "The Sun has about 8,000 and 274: check their units.")
    inside = (depth >= -1) & (depth <= 0.45 * SOLAR_RADIUS)  # No wave of ours reaches the rest.
    kept: list[Any] = [tuple(column[inside].tolist()) for column in (depth, *columns)]
    return SolarModel(*kept)


@cache
def _model_s() -> SolarModel:
    with resources.as_file(resources.files("daskrecon.io") / "data" / "model_s.csv") as path:
        return read_solar_model(path)


@cache
def observed_modes() -> ObservedModes:
    names = ("n", "degree", "frequency", "fwhm", "peak_power")
    with resources.as_file(resources.files("daskrecon.io") / "data" / "observed_modes.csv") as path:
        table = read_table(path, [Column(name) for name in names])
    ridge, degree, frequency, width, peak = (table[name].values for name in names)
    return ObservedModes(
        np.sqrt(degree * (degree + 1)) / SOLAR_RADIUS,
        ridge.astype(int),
        frequency * MILLIHERTZ / 1e3,
        np.where(degree >= _RESOLVED_DEGREE, width, np.nan) * MILLIHERTZ / 1e3,
        peak,
    )


@lru_cache(maxsize=2)
def observed_waves(sun: SolarModel) -> WaveModel:
    """The wave model when there is no cube to fit it to."""
    return from_observed(sun, observed_modes())
