"""Pick the arrays to convert, and read from their names which component each one is."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from daskrecon.errors import InputError
from daskrecon.io.stored_arrays import Contents, Stored

_SPEED = "(?:velocity|vel|v|u)_?([xyz])"
_KERNEL = "(?:kernel|kern|ak|k)_?([xyz])_?([xyz])?"
FLOW = "(?:v|u|k)_?([xyz])"
_WHOLE = {
    "maps": ("velocity",),
    "kernels": ("kernel", "kernels"),
    "times": ("travel_time",),
    "sensitivity": ("kernel", "kernels"),
}
# What gives a component in a name. A travel time has none.
_SPLIT = {"maps": _SPEED, "kernels": f"{_SPEED}|{_KERNEL}", "times": "(?!)", "sensitivity": FLOW}
_AUXILIARY = re.compile("x|y|z|depth|height|mask|noise_covariance|lon(gitude)?|lat(itude)?|sigma.*")


@dataclass
class Part:
    """An array to convert. `letters` are the components in its name, and `key` is the rest of that name."""

    file: Contents
    array: Stored
    letters: list[str] = field(default_factory=list)
    key: str = ""

    def __str__(self) -> str:
        return self.file.source if len(self.file.arrays) == 1 else f"{self.file.source} ({self.array.name})"


def kind_of(files: Sequence[Contents]) -> str:
    arrays = [array for file in files for array in file.arrays]
    leaves = {array.leaf for array in arrays}
    if leaves & set(_WHOLE["kernels"]):
        on_channels = any("channel" in (array.leaf, *array.dims.values()) for array in arrays)
        return "sensitivity" if on_channels else "kernels"
    return "times" if "travel_time" in leaves and "velocity" not in leaves else "maps"


def select(files: Sequence[Contents], kind: str, variables: Sequence[str]) -> list[Part]:
    """The arrays named in `variables`, or else those that can only be the maps or the kernels."""
    parts = [
        _labelled(file, array, kind)
        for file in files
        for array in (_named(file, variables) if variables else _evident(file, kind))
    ]
    for part in parts:
        if not part.array.real:
            raise InputError(part, "it does not hold real numbers", "Store it as floating point.")
    return parts


def _choices(file: Contents) -> str:
    return ", ".join(f"{a.name} {a.shape}" for a in file.arrays[:12]) or "nothing"


def _named(file: Contents, variables: Sequence[str]) -> list[Stored]:
    arrays = []
    for name in variables:
        found = [a for a in file.arrays if a.name == name]
        found = found or [a for a in file.arrays if name.lower() in (a.name.lower(), a.leaf)]
        if len(found) != 1:
            raise InputError(
                file.source,
                f"{len(found) or 'no'} arrays are called {name!r}; it holds {_choices(file)}",
                "Give `variable` one of those names.",
            )
        arrays += found
    return arrays


def _evident(file: Contents, kind: str) -> list[Stored]:
    pattern, least = _SPLIT[kind], 2 if kind in ("maps", "times") else 3
    large = [a for a in file.arrays if a.real and len(a.long_axes) >= least]
    whole = [a for a in large if a.leaf in _WHOLE[kind]]
    split = [a for a in large if re.fullmatch(pattern, a.leaf)]
    others = [a for a in large if not _AUXILIARY.fullmatch(a.leaf)]
    if len(whole) == 1:
        return whole
    if split and not whole and max(Counter(a.leaf for a in split).values()) == 1:
        return split
    if len(others) == 1:
        return others
    if others:
        raise InputError(
            file.source, f"several arrays could be the {kind}: {_choices(file)}", "Choose with `variable`."
        )
    pickled = file.format.startswith("NumPy") and any(a.dtype.hasobject for a in file.arrays)
    raise InputError(
        file.source,
        f"no array of real numbers has the {least} or more axes of {kind}; it holds {_choices(file)}",
        "Pickled objects are never loaded: save plain arrays." if pickled else "Check the path and `kind`.",
    )


def _labelled(file: Contents, array: Stored, kind: str) -> Part:
    inside = "a-z0-9" if kind == "sensitivity" else "a-z"
    pattern = re.compile(f"(?<![{inside}])(?:{_SPLIT[kind]})(?![{inside}])", re.I)
    path = Path(file.source)
    letters, rests = [], []
    for text in (path.name, array.name):
        matches = list(pattern.finditer(text))
        letters.append(
            [letter.lower() for letter in matches[0].groups() if letter] if len(matches) == 1 else []
        )
        rests.append(pattern.sub("*", text))
    in_file, in_array = letters
    if in_file and in_array and (kind != "kernels" or len(in_file + in_array) > 2):
        if in_file[0] != in_array[0]:
            raise InputError(
                file.source, f"its name says {in_file[0]}, and it holds {array.name}", "Rename the file."
            )
        in_file = []
    return Part(
        file,
        array,
        in_file + in_array,
        f"{path.parent / rests[0]}\n{rests[1] if in_array or len(file.arrays) > 1 else ''}",
    )
