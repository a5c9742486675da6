"""Sizes past which a file is refused from its header, before anything is allocated."""

import psutil
import xarray as xr

from daskrecon.errors import InputError

MAX_PIXELS = 8192  # along each side
MAX_TARGET_DEPTHS = 128
MAX_CHANNELS = 1024
MAX_DEPTHS = 2048
MAX_MEMBERS = 1_000_000
MAX_KERNEL_VALUES = 2**32
MAX_POINTS = 10_000_000  # along any axis
MAX_SMALL_BYTES = 2**30  # of spectra or a density, which are read whole
LEAST_PEAK = 1e-10  # m s-1 or s; the prior's fit loses a signal that is a hundred times weaker
LEAST_SIGMA = 1e-14  # With less, chi-square overflows single precision.

AXES = {
    "x": (MAX_PIXELS, "pixels along x"),
    "y": (MAX_PIXELS, "pixels along y"),
    "target_depth": (MAX_TARGET_DEPTHS, "target depths"),
    "channel": (MAX_CHANNELS, "channels"),
    "depth": (MAX_DEPTHS, "depths"),
    "member": (MAX_MEMBERS, "members"),
}
# These are read a channel at a time, and may be zero almost everywhere.
_OPERATORS = ("kernel", "kernels", "noise_covariance")
_MOST_COMPRESSION = 2000  # twice what deflate can reach
_HARMLESS_BYTES = 2**27


def check_size(size: int, limit: int, what: str, source: object) -> None:
    if size > limit:
        raise InputError(
            source, f"it has {size:,} {what}, over the limit of {limit:,}", "Cut or thin it, or split it."
        )


def check_shapes(data: xr.Dataset, source: object) -> None:
    for name, variable in data.variables.items():
        for dim, size in variable.sizes.items():
            anywhere = MAX_POINTS, f"points along {dim}"
            check_size(
                size, *(AXES.get(str(dim).lower(), anywhere) if variable.ndim > 2 else anywhere), source
            )
        if str(name).lower() in _OPERATORS:
            check_size(variable.size, MAX_KERNEL_VALUES, f"{name} values", source)


def least_storage(name: object, variable: xr.Variable) -> int:
    """The bytes below which a file cannot hold `variable`; 0 if reading it would soon show that."""
    exempt = variable.nbytes < _HARMLESS_BYTES or str(name).lower() in _OPERATORS
    return 0 if exempt else variable.nbytes // _MOST_COMPRESSION


def check_memory(size: int, source: object) -> None:
    """Refuse to read `size` bytes if the free memory would not hold them and one copy."""
    if size < _HARMLESS_BYTES:
        return
    free, process = psutil.virtual_memory().available, psutil.Process()
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free = min(free, cap - process.memory_info().vms)  # ulimit -v, as some batch systems set it
    if 2 * size > free:
        raise InputError(
            source,
            f"reading it needs {2 * size / 1e9:,.1f} GB of memory, "
            f"over the limit of {free / 1e9:.1f} GB that is free",
            "Cut or split it, read fewer files at a time, or allow more memory.",
        )
