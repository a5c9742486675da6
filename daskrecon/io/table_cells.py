"""Text as people and spreadsheets save it, split into cells and numbers."""

import codecs
import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from daskrecon.errors import InputError
from daskrecon.io.files import PathLike, first_bytes, reading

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
