"""HDF5 files that the netCDF library refuses: for their compression, an attribute or a broken link."""

from functools import partial
from importlib.util import find_spec
from typing import Any

import xarray as xr

from daskrecon.io.files import unpacked
from daskrecon.io.stored_arrays import Contents, Stored, optional_module
from daskrecon.schema.decoding import decoded, standard_attributes


def read_plain_hdf5(path: str) -> Contents | None:
    """None without h5py, and for a file that the netCDF library wrote, which it can read if it is sound."""
    if not find_spec("h5py"):
        return None
    h5py, arrays = optional_module("h5py", "matlab", path), []

    def load(name: str) -> Any:
        with unpacked(path) as content, h5py.File(content, "r") as file:
            values = xr.DataArray(file[name][()], attrs=dict(file[name].attrs))
        return decoded(values.to_dataset(name="values"), stored=True)["values"].values

    def visit(name: str, node: Any) -> None:
        if getattr(node, "shape", None) is not None:
            attrs = standard_attributes(dict(node.attrs))
            arrays.append(
                Stored(path, name.replace("/", "."), node.shape, node.dtype, partial(load, name), attrs)
            )

    with unpacked(path) as content, h5py.File(content, "r") as file:
        if "_NCProperties" in file.attrs:
            return None
        file.visititems(visit)
        return Contents(path, "plain HDF5", arrays, attrs=standard_attributes(dict(file.attrs)))
