"""Read the density from a NetCDF file, a text table, or the Model S figures that ship with the package."""

from importlib import resources

import xarray as xr

from daskrecon.io.datasets import PathLike, read_small
from daskrecon.io.tables import read_density_table
from daskrecon.schema.axes import DEPTH_NAMES, as_dataset
from daskrecon.schema.density import RADII

MODEL_S = "model-s"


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
