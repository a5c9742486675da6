"""Text tables as people and spreadsheets save them: their cells, their header and their columns' units."""

import codecs
import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import yaml

from daskrecon.errors import InputError, notify
from daskrecon.io.files import PathLike, first_bytes, reading
from daskrecon.schema.units import is_unit

MAX_TABLE_BYTES = 2**23

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SEPARATORS = ("\t", ";", "|", " ", ",")  # a tie goes to the earlier one, so that 1,5;2,5 is two numbers
_TYPOGRAPHY = str.maketrans(
    "−–\xa0\u202f\u2009“”－．０１２３４５６７８９", '--   ""-.0123456789', "\ufeff\u200b\x1a"
)
# A spreadsheet's error, such as #DIV/0! or #N/A, is a bad cell and no comment.
_ERROR = r"#(?:N/A|DIV/0!|[A-Z]{3,5}[!?])"
_COMMENT = re.compile(rf'\s*"?(?!{_ERROR})(#+|%+|\\|!+|//+|;+(?=\s+[A-Za-z]))')
_QUOTED = re.compile(r'(?<![^,;|\t\n])"(?:[^"]|"")*+"(?![^,;|\t\n])')
_WORD = re.compile(r'"[^"]*"|[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?|[\[(][^\])]*[\])]')
_NUMBER = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[ed]([-+]?\d+)|([-+]\d{3}))?", re.I | re.A)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBERED = re.compile(r"(?i)\s*(?:col(?:umn)?\.?\s*)?\(?(\d+)\s*[):=.-]?\s+(.+)")
_LABEL = re.compile(r"(?i)^\s*(columns?|fields|variables|units?)\s*[:=]\s*")


@dataclass(frozen=True)
class Line:
    number: int
    text: str
    comment: bool


def read_lines(path: PathLike) -> list[Line]:
    """The lines that hold anything, with comment marks taken off."""
    content = re.sub(r"\r*\n|\r", "\n", _read_text(path).translate(_TYPOGRAPHY))
    # A line break within a quoted cell becomes a space, and still counts as a line.
    content = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\r"), content)
    lines, following = [], 1
    for row in content.split("\n"):
        number, following, text = following, following + 1 + row.count("\r"), row.replace("\r", " ")
        if mark := _COMMENT.match(text):
            text = text[mark.end() :].replace('"', "", mark[0].count('"'))
        else:
            text = re.sub(rf'\s+(?!{_ERROR})[#!][^"]*$', "", text)
        if text.strip(' \t,;|"-=:+') and not text.startswith("```"):
            lines.append(Line(number, text, bool(mark)))
    return lines


def _read_text(path: PathLike) -> str:
    content = first_bytes(path, MAX_TABLE_BYTES + 1)
    if len(content) > MAX_TABLE_BYTES:
        raise InputError(
            path, f"it is over the limit of {MAX_TABLE_BYTES:,} bytes for a table", "Cut or thin it."
        )
    with reading(path):
        encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
        for name, high_bytes in (("utf-16-le", content[1::2]), ("utf-16-be", content[::2])):
            if not encoding and high_bytes.count(0) > 0.7 * len(high_bytes):
                encoding = name
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            # Digits are the same in every legacy code page, and a garbled unit is refused later.
            text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(path, "it is not a text table", "Save it as CSV or plain text.")
    return text


def split(text: str, separator: str) -> list[str]:
    """The cells of a line. Split at spaces, a bracketed unit stays with the name before it."""
    if separator == " ":
        return [word.strip('"') for word in _WORD.findall(text)]
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [text]
    return [cell.strip().strip("'") for cell in cells]


def trimmed(row: list[str]) -> list[str]:
    return row[: max((i + 1 for i, cell in enumerate(row) if cell), default=0)]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def find_separator(lines: Sequence[Line]) -> str:
    """The separator that yields the most numbers, and leaves no other one among the words."""
    sample = [line.text for line in lines if not line.comment and re.search(r"(?<![\w^-])-?\d", line.text)]

    def score(separator: str) -> int:
        found = [cell for text in sample[-200:] for cell in split(text, separator)]
        return sum(
            1 if is_number(cell) else -(separator == " " and bool({*",;|"} & {*cell})) for cell in found
        )

    return max(SEPARATORS, key=score)


def check_decimal_marks(cells: Sequence[tuple[int, str]], source: object) -> None:
    """Refuse (line, number) pairs among which a comma or a point might separate thousands."""
    commas = [(line, cell) for line, cell in cells if "," in cell]
    points = [(line, cell) for line, cell in cells if "." in cell]
    if commas and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        line, cell = commas[0]
        raise InputError(
            source,
            f"line {line}: the comma in {cell!r} may mark decimals or thousands",
            f"Write {cell.replace(',', '.')} or {cell.replace(',', '')}.",
        )
    if commas and points:
        raise InputError(
            source,
            f"line {commas[0][0]} has a comma in {commas[0][1]!r}, "
            f"and line {points[0][0]} a point in {points[0][1]!r}",
            "Use one decimal mark, and none for thousands.",
        )


def to_number(cell: str) -> float:
    """The value of a cell that `is_number`. Fortran writes 1.0D-05, and 1.0-105 when the D does not fit."""
    match = _NUMBER.fullmatch(cell)
    assert match is not None
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")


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
