"""The methods, each of which supplies the gain G(k) and may offer errors and draws.

To add one, put a subclass of `base.Method` with a `name` into a new file here. It then has its flags, its
noise, kernels, edges, chunks and output.
"""

import pkgutil
from importlib import import_module

from daskrecon.numerics.methods.base import METHODS

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

__all__ = ["METHODS"]
