"""Find the header of a text table, and the units of its columns wherever they are stated."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import yaml

from daskrecon.errors import InputError, notify
from daskrecon.io.files import reading
from daskrecon.io.table_cells import SEPARATORS, Line, split, trimmed
from daskrecon.schema.units import is_unit

_NUMBERED = re.compile(r"(?i)\s*(?:col(?:umn)?\.?\s*)?\(?(\d+)\s*[):=.-]?\s+(.+)")
_LABEL = re.compile(r"(?i)^\s*(columns?|fields|variables|units?)\s*[:=]\s*")


@dataclass(frozen=True)
class Column:
    """A column that a table may have, under its name or one of its `aliases`."""

    name: str
    aliases: tuple[str, ...] = ()
    required: bool = True
    text: bool = False
    gaps: bool = False  # whether NaN is allowed
    words: bool = False  # whether it may hold words in place of numbers


@dataclass(frozen=True)
class Heading:
    position: int
    alias: str
    units: str = ""


@dataclass(frozen=True)
class Header:
    last_line: int  # The rows follow it.
    width: int
    headings: dict[str, Heading]


def wanted(columns: Sequence[Column]) -> str:
    needed = ", ".join(c.name for c in columns if c.required)
    optional = ", ".join(c.name for c in columns if not c.required)
    return f"the columns {needed}" + (f" and any of {optional}" if optional else "")


def _units_in(cell: str, alias: str) -> str | None:
    """The unit in ``Depth [Mm]``, ``depth (km)``, ``depth_km`` or ``depth in km``; None for another name."""
    name = alias.replace("_", r"[\s_-]*")
    match = re.fullmatch(rf"{name}(?:[\s_]*[\[(](.*)[\])]|[\s_/,]+(?:in\s+)?(.+))?", cell, re.I)
    if not match or (match[2] and (match[2].lower() == "min" or not is_unit(match[2]))):
        return None
    return (match[1] or match[2] or "").strip().removeprefix("in ")


def read_headings(names: list[str], columns: Sequence[Column]) -> dict[str, list[Heading]]:
    """The cells that name each column. The first alias that any cell has wins, so depth beats z."""
    found: dict[str, list[Heading]] = {}
    for column in columns:
        taken = {heading.position for headings in found.values() for heading in headings}
        for alias in (column.name, *column.aliases):
            units = {i: _units_in(name, alias) for i, name in enumerate(names) if i not in taken}
            if headings := [Heading(i, alias, unit) for i, unit in units.items() if unit is not None]:
                # Beside a plain x, the c of x_c is not the speed of light.
                plain = [h for h in headings if not h.units or names[h.position].endswith((")", "]"))]
                found[column.name] = plain or headings
                break
    return found


def _readings(line: Line, separator: str) -> list[list[str]]:
    """The ways to split a line above the numbers. `np.savetxt` puts any text above any separator."""
    text = _LABEL.sub("", line.text)
    readings = [trimmed(split(text, separator))]
    if "\t\t" in text.strip():
        readings = [[cell for cell in readings[0] if cell]]  # tabs that only align
    others = [
        trimmed(split(text.strip(" ").removeprefix("|"), other)) for other in SEPARATORS if other != " "
    ]
    return [*readings, *others, re.split(r"\s{2,}", text.strip()), split(text, " ")]


def find_header(
    above: Sequence[Line],
    separator: str,
    width: int,
    columns: Sequence[Column],
    bare: Sequence[Sequence[str]],
    source: object,
) -> Header:
    """The header of a table whose first row of numbers has `width` cells, from the lines `above` that row."""
    order = next((order for order in bare if len(order) == width), ())
    header = _named(above, separator, width, columns, source)
    header = header or _bare(above, separator, width, columns, order, source)
    units: dict[int, str] = {}
    for line in (line for line in above if line.number > header.last_line or line.comment):
        cells = _unit_row(line, separator, header.width)
        if cells and not _names_columns(cells, columns):
            units = {i: cell.strip("[]()-") and cell.strip("[]()") for i, cell in enumerate(cells)} | units
        elif not (separator == " " and line.text.lstrip().startswith("|")):  # IPAC's rows of types and nulls
            continue
        header = replace(header, last_line=max(line.number, header.last_line))
    declared = _declared(above, source)
    headings = {
        name: replace(
            h, units=h.units or declared.get(h.position) or units.get(h.position) or _remarked(above, h.alias)
        )
        for name, h in header.headings.items()
    }
    return replace(header, headings=headings)


def _unit_row(line: Line, separator: str, width: int) -> list[str] | None:
    """The cells of a line that holds nothing but units. Between spaces, none of them may be left out."""
    for cells in _readings(line, separator):
        filled = [
            cell.strip("()") for cell in cells if cell.strip("[]()") not in ("", "-", "--", "1", "none")
        ]
        placed = len(cells) == width or (len(cells) < width and re.search(r"[,;|\t]", line.text))
        if placed and filled and all(is_unit(cell) and not re.search(r"[,;|\t]", cell) for cell in filled):
            return cells
    return None


def _names_columns(names: list[str], columns: Sequence[Column]) -> bool:
    found = read_headings(names, columns)
    return all(column.name in found for column in columns if column.required)


def _named(
    above: Sequence[Line], separator: str, width: int, columns: Sequence[Column], source: object
) -> Header | None:
    """The last line above the numbers that names the required columns, or a line for each column."""
    listed = {
        int(m[1]): m[2].strip() for line in above if line.comment and (m := _NUMBERED.fullmatch(line.text))
    }
    candidates = [
        (line.number, names)
        for line in reversed(above)
        for index, names in enumerate(_readings(line, separator))
        # A sentence that mentions the columns has other words than the table has cells.
        if len(names) == width or (index == 0 and not (line.comment and separator == " "))
    ]
    if listed and sorted(listed) == list(range(min(listed), min(listed) + width)):
        candidates.append((above[-1].number, [listed[n] for n in sorted(listed)]))
    for number, names in candidates:
        if _names_columns(names, columns):
            found = read_headings(names, columns)
            if twice := [name for name, headings in found.items() if len(headings) > 1]:
                raise InputError(source, f"line {number} has two columns for {twice[0]}", "Keep one.")
            return Header(number, len(names), {name: headings[0] for name, headings in found.items()})
    return None


def _bare(
    above: Sequence[Line],
    separator: str,
    width: int,
    columns: Sequence[Column],
    order: Sequence[str],
    source: object,
) -> Header:
    """The header of a table that has none, and whose columns may then be in `order`."""
    remedy = f"Put a header above the numbers, with {wanted(columns)}."
    for line in above[-2:]:
        for index, names in enumerate(_readings(line, separator)):
            # Under headings such as "pressure, rho", the columns are not what their order suggests.
            heads = (index == 0 and not line.comment) or read_headings(names, columns)
            if len(names) == width and heads and not _unit_row(line, separator, width):
                raise InputError(source, f"line {line.number} names the columns {names[:8]}", remedy)
    if not order:
        raise InputError(source, f"it has {width} column{'s' * (width != 1)} and no header", remedy)
    notify(f"{source}: there is no header; assuming the columns {', '.join(order)}.")
    titles = [line for line in above if not _unit_row(line, separator, width)]
    return Header(
        titles[-1].number if titles else 0, width, {name: Heading(i, name) for i, name in enumerate(order)}
    )


def _declared(above: Sequence[Line], source: object) -> dict[int, str]:
    """The units in the YAML of astropy's ECSV format, by the position of their column."""
    if not above or not above[0].text.strip().startswith("%ECSV"):
        return {}
    with reading(str(source)):
        columns = yaml.load("\n".join(line.text for line in above[1:] if line.comment), yaml.BaseLoader)[
            "datatype"
        ]
        return {position: column.get("unit", "") for position, column in enumerate(columns)}


def _remarked(above: Sequence[Line], alias: str) -> str:
    """The unit in a remark such as ``depth is in km`` or ``sigma: km/s``."""
    name = alias.replace("_", r"[\s_-]*")
    form = (
        rf"\b{name}s?(?:[\s_]units?)?\s*(?:[\[(]([^\])]+)|(?:[:=]|(?:is |are )?(?:given )?in )\s*([^\s,;]+))"
    )
    found = ("".join(match).rstrip(".") for line in above for match in re.findall(form, line.text, re.I))
    return next((text for text in found if is_unit(text)), "")
