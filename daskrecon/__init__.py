"""Regular 3D flow cubes from Doppler cubes, travel times or tomographic maps.

The names in ``__all__`` are the public interface, and ``__init__.pyi`` lists them. The sub-packages are
private. Names load on first use, so that ``daskrecon --help`` does not wait for Dask.
"""

import ast
from importlib import import_module
from importlib.resources import files
from inspect import isfunction
from typing import Any

from daskrecon.quantities import taking_quantities

__version__ = "0.1.0"

_HOMES = {
    alias.name: line.module
    for line in ast.parse(files(__name__).joinpath("__init__.pyi").read_text("utf-8")).body
    if isinstance(line, ast.ImportFrom)
    for alias in line.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'daskrecon' has no attribute {name!r}")
    found = getattr(import_module(_HOMES[name]), name, None) or import_module(f"{_HOMES[name]}.{name}")
    if isfunction(found):
        found = taking_quantities(found)
        found.__module__ = __name__  # where pickle finds it
    return globals().setdefault(name, found)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
