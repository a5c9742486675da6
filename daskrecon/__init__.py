"""Regular 3D flow cubes from Doppler cubes, travel times or tomographic maps.

The names in ``__all__`` are the public interface; the sub-packages are private. Names load on first
use, so that ``daskrecon --help`` does not wait for Dask.
"""

from importlib import import_module
from typing import Any

from daskrecon.errors import ClusterError, DataWarning, InputError

__version__ = "0.1.0"

_HOMES = {
    "apply_estimator": "reconstruction",
    "average": "analysis.average",
    "averaging_kernels": "campaign.inspection",
    "born_kernels": "campaign.born",
    "build_estimator": "reconstruction",
    "cell_table": "report.cell_table",
    "convert": "conversion.convert",
    "derive": "analysis.derive",
    "estimate_spectra": "analysis.map_spectra",
    "export_fits": "conversion.export",
    "fit_prior": "reconstruction",
    "flow_spectrum": "analysis.flow_spectrum",
    "gain": "campaign.inspection",
    "gaussian_kernels": "synthetic.gaussian_kernels",
    "invert_to_maps": "campaign.invert",
    "measure": "campaign.measuring",
    "member_mean": "analysis.member_mean",
    "reconstruct": "reconstruction",
    "run_campaign": "campaign.run",
    "save": "io.save",
    "synthetic_doppler": "synthetic.doppler",
    "synthetic_flow": "synthetic.flows",
    "synthetic_instrument": "synthetic.instrument",
    "synthetic_maps": "synthetic.maps",
    "transfer_matrix": "campaign.inspection",
    "wave_model": "campaign.born",
    "write_report": "report.page",
}

__all__ = ["ClusterError", "DataWarning", "InputError", "plots"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("daskrecon.report.plots")
    if name in _HOMES:
        return getattr(import_module(f"daskrecon.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'daskrecon' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
