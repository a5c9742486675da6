"""The figures of average cells, one row for each member."""

import csv
import re

import numpy as np
import xarray as xr

from daskrecon.errors import InputError
from daskrecon.io.files import PathLike
from daskrecon.io.save import drafting
from daskrecon.numerics.cells.figures import FIGURES
from daskrecon.report.selection import Data, dataset, labels
from daskrecon.schema import axes

ENDS = ("_low", "", "_high")  # the columns of a figure's quantiles


def cell_table(result: Data) -> xr.Dataset:
    """The figures of each cell of a result, in columns on `member`. ``to_dataframe()`` makes them a table.

    Parameters
    ----------
    result
        A result of ``axisymmetric=True`` or of `azimuthal_orders`, or its path.

    Returns
    -------
    For each figure its median, the ends ``NAME_low`` and ``NAME_high`` of its 68% interval, and the one-sided
    ``NAME_limit`` that it has instead if the data do not bound it. The members keep their coordinates.
    """
    with dataset(result) as data:
        if not (names := [name for name in FIGURES if name in data and "quantile" in data[name].dims]):
            remedy = "Reconstruct an average with `axisymmetric=True`."
            raise InputError(axes.source_of(data, "result"), "it holds no figures of a cell", remedy)
        columns: dict[str, xr.DataArray] = {}
        for name in names:
            columns |= {name + end: data[name].isel(quantile=n, drop=True) for n, end in enumerate(ENDS)}
            columns |= {limit: data[limit] for limit in [f"{name}_limit"] if limit in data}
        table = xr.Dataset(columns).compute()
    return table if "member" in table.dims else table.expand_dims("member")


def write_csv(table: xr.Dataset, path: PathLike, overwrite: bool) -> None:
    """A row for each member and depth. Units stand in brackets, and what is not known is left empty."""
    names = list(dict.fromkeys(["member", *map(str, table.coords), *map(str, table.data_vars)]))
    rows = {dim: table.sizes[dim] for dim in ("member", "depth") if dim in table.dims}
    units = [table[name].attrs.get("units", "1") for name in names]
    header = [
        _text(name if unit == "1" else f"{name} [{unit}]") for name, unit in zip(names, units, strict=True)
    ]
    columns = [_cells(table[name].variable.set_dims(rows).values.ravel()) for name in names]
    with drafting(path, overwrite=overwrite) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *zip(*columns, strict=True)])


def _cells(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "f":
        return ["" if np.isnan(value) else f"{value:.6g}" for value in values]
    return labels(values) if values.dtype.kind in "iu" else list(map(_text, labels(values)))


def _text(text: str) -> str:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{text}" if re.match(r"[=+@\t\r-]", text) else text
