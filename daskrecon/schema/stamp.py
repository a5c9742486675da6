"""The kind and format version that every file we write carries."""

import xarray as xr

from daskrecon import __version__
from daskrecon.errors import InputError

FORMAT_VERSION = 1


def stamp(kind: str) -> dict[str, str | int]:
    """Global attributes of a file of this `kind`: maps, kernels, spectra, prior, result and so on."""
    return {
        "Conventions": "CF-1.11",
        "daskrecon_kind": kind,
        "daskrecon_version": __version__,
        "format_version": FORMAT_VERSION,
    }


def check_stamp(data: xr.Dataset, kind: str, source: object) -> None:
    """Refuse one of our files that is of another kind, or newer than this release. Others' files pass."""
    found = data.attrs.get("daskrecon_kind")
    if found is None:
        return
    if str(found) != kind:
        raise InputError(
            source, f"it is a {found} file, where {kind} is needed", "Check that the files are not swapped."
        )
    version = str(data.attrs.get("format_version", FORMAT_VERSION))
    if not version.isdecimal() or int(version) > FORMAT_VERSION:
        raise InputError(
            source,
            f"it has format version {version}, and this release reads up to {FORMAT_VERSION}",
            "Upgrade daskrecon.",
        )
