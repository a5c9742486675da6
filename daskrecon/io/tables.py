"""Small text tables: density, spectra, noise levels, target depths and kernel widths."""

import math
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from daskrecon.errors import InputError
from daskrecon.io import table_text
from daskrecon.io.datasets import PathLike
from daskrecon.io.table_text import Column, find_header, read_headings, trimmed, wanted
from daskrecon.schema import axes
from daskrecon.schema.density import RADII

Row = tuple[int, list[str]]  # the line's number and its cells


def read_table(
    path: PathLike, columns: Sequence[Column], *, bare: Sequence[Sequence[str]] = ()
) -> xr.Dataset:
    """The `columns` of a text table, on the dimension ``row``, whose coordinate is the line number.

    Each variable has the attribute ``heading``, the alias that it was found under, and ``units`` if the
    header gives any. Other columns are ignored. `bare` lists the orders of columns that a table without a
    header may have, at most one for each number of columns.
    """
    lines = table_text.read_lines(path)
    separator = table_text.find_separator(lines)
    if separator == "," and len(columns) == 1 and any(_is_lone_heading(line.text, columns) for line in lines):
        separator = ";"  # In a single column, a comma is a decimal mark.
    rows = [(line.number, table_text.split(line.text, separator)) for line in lines if not line.comment]
    first = next((number for number, row in rows if _is_data(row, columns[0].text)), None)
    if first is None:
        raise InputError(path, "it holds no rows of numbers", f"Give a table with {wanted(columns)}.")
    above = [line for line in lines if line.number < first]
    width = len(trimmed(dict(rows)[first]))
    try:
        header = find_header(above, separator, width, columns, bare, path)
        rows = [_fitted(row, header.width, separator, path) for row in rows if row[0] > header.last_line]
    except InputError:
        _refuse_logarithms(lines, columns, path)
        raise
    headings = header.headings

    table = xr.Dataset(coords={"row": [number for number, _ in rows]})
    numbers: list[tuple[int, str]] = []
    for column in (column for column in columns if column.name in headings):
        heading = headings[column.name]
        found = [(number, row[heading.position]) for number, row in rows]
        text = column.text or (column.words and not any(table_text.is_number(cell) for _, cell in found))
        values = [cell if text else _number(cell, number, column, path) for number, cell in found]
        numbers += [] if text else found
        units = {"units": heading.units} if heading.units else {}
        table[column.name] = ("row", np.array(values), {"heading": heading.alias, **units})
    table_text.check_decimal_marks(numbers, path)
    table.encoding["source"] = str(path)
    return table


def _refuse_logarithms(lines: Sequence[table_text.Line], columns: Sequence[Column], source: object) -> None:
    names = "|".join(name for column in columns for name in (column.name, *column.aliases))
    for line in lines:
        if found := re.search(rf"(?i)\b(log(10)?|ln|lg)[_(]?({names})\b\)?", line.text):
            fault = f"line {line.number}: the column {found[0]} is a logarithm"
            raise InputError(source, fault, f"Give a plain table with {wanted(columns)}.")


def _is_data(row: list[str], labelled: bool) -> bool:
    """A title such as ``Model S 1996`` holds a number too, but does not begin with one.

    In a `labelled` table, a row may be just a label, a number and a remark.
    """
    filled = [cell for cell in row if cell]
    numeric = [table_text.is_number(cell) for cell in filled]
    return any(numeric) and (
        2 * sum(numeric) > len(filled)
        or 2 * sum(numeric) == len(filled) > 2
        or (labelled and 2 * sum(numeric) + 1 >= len(filled))
        or (filled[0].lstrip("+-.")[:1].isdigit() and len(filled) < 2 + 2 * sum(numeric))
    )


def _is_lone_heading(text: str, columns: Sequence[Column]) -> bool:
    return "," not in text and bool(read_headings([text.strip(' \t"')], columns))


def _fitted(row: Row, width: int, separator: str, source: object) -> Row:
    """The row with one cell for each column."""
    number, found = row[0], trimmed(row[1])
    if separator == "\t" and len(found) > width:
        found = [cell for cell in found if cell]  # tabs that only align
    # Between spaces an empty cell leaves no trace, so the others could land in the wrong columns.
    if len(found) > width or (separator == " " and len(found) < width):
        hint = " With decimal commas, separate them by semicolons." if separator == "," else ""
        raise InputError(
            source,
            f"line {number} has {len(found)} cells ({' | '.join(found)[:60]}), and the table {width} columns",
            f"Give each row one cell for each column, and begin a remark with #.{hint}",
        )
    return number, found + [""] * (width - len(found))


def _number(cell: str, line: int, column: Column, source: object) -> float:
    if column.gaps and cell.lower() == "nan":
        return math.nan
    if table_text.is_number(cell) and math.isfinite(value := table_text.to_number(cell)):
        return value
    raise InputError(
        source,
        f"line {line}: {column.name} is {repr(cell[:40]) if cell else 'empty'}",
        "Write a plain number such as 1234.5 or 1.2e-5, or begin the line with # to leave it out.",
    )


def _indexed(table: xr.Dataset, column: str, name: str) -> xr.Dataset:
    """`table` with `column` as its coordinate, called `name`."""
    indexed = table.swap_dims(row=column).drop_vars("row").rename({column: name})
    for variable in indexed.variables.values():
        del variable.attrs["heading"]
        if re.search(r"(?i)\b(log|ln\b|lg\b|dex\b|db\b)", variable.attrs.get("units", "")):
            raise InputError(
                table.encoding["source"],
                f"a column is logarithmic ({variable.attrs['units']})",
                "Give the values themselves.",
            )
    indexed.encoding["source"] = table.encoding["source"]
    return indexed


_STRATIFICATION = [Column("depth", (*axes.DEPTH_NAMES, *RADII)), Column("density", ("rho", "ρ", "dens"))]


def read_density_table(path: PathLike) -> xr.Dataset:
    """``density`` on the vertical coordinate that the header names, or on ``depth``; values as written."""
    table = read_table(path, _STRATIFICATION, bare=[("depth", "density")])
    return _indexed(table, "depth", table["depth"].attrs["heading"])


def read_solar_model_table(path: PathLike) -> xr.Dataset:
    """As `read_density_table`, with ``sound_speed`` and ``gravity``."""
    table = read_table(
        path, [*_STRATIFICATION, Column("sound_speed", ("c", "cs")), Column("gravity", ("g",))]
    )
    return _indexed(table, "depth", table["depth"].attrs["heading"])


def read_spectra_table(path: PathLike) -> xr.Dataset:
    """``noise_power``, ``signal_power`` or both, on ``k``; values as written."""
    columns = [
        Column("k", ("wave_number",)),
        Column("noise_power", ("noise",), required=False),
        Column("signal_power", ("signal",), required=False),
    ]
    table = read_table(path, columns)
    if len(table.data_vars) < 2:
        raise InputError(path, "there is no column of power", "Head it noise_power or signal_power.")
    return _indexed(table, "k", "k")
