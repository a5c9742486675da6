"""The report's picture of an average cell, and the figures that a paper quotes of it."""

from contextlib import suppress

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daskrecon.analysis.derive import derive
from daskrecon.errors import InputError, collect_notices
from daskrecon.numerics.axisymmetric.figures import FIGURES
from daskrecon.report import plots
from daskrecon.report.contents import clipped
from daskrecon.report.drawing import png, typeset


def picture(member: xr.Dataset) -> str | None:
    """A PNG of the flow in radius and depth as base64, or None if there is no cell to show."""
    if "radial_flow" in member and member["radial_flow"].ndim == 2:
        figure = _fitted(member)
    elif "cell_count" in member.coords and (means := _azimuthal_means(member)):
        derived = means["radial_flow"].assign({name: found[name] for name, found in means.items()})
        figure = Figure(figsize=(5.5 * len(means), 3.6), layout="constrained")
        for ax, name in zip(figure.subplots(1, len(means), squeeze=False)[0], means, strict=True):
            plots.average_cell(derived, variable=name, ax=ax).set_title("", loc="left")
    else:
        return None
    return png(figure)


def _azimuthal_means(member: xr.Dataset) -> dict[str, xr.Dataset]:
    means = {}
    with collect_notices(muted=True):  # They advise on quantities that the page does not show.
        for name in ("radial_flow", "vertical_flow"):
            with suppress(InputError):
                means[name] = derive(member, quantities=name).compute()
    return means if "radial_flow" in means else {}


def _fitted(member: xr.Dataset) -> Figure:
    """Each flow in radius and depth, above its run with depth and its error."""
    cell = member.drop_dims(["x", "y"]).drop_vars("member", errors="ignore").compute()
    speed = abs(cell["radial_flow"]).fillna(0).max("depth")
    fastest = float(speed.idxmax())
    radii = {"radial_flow": fastest, "vertical_flow": float(cell["radius"][0]), "tangential_flow": fastest}
    radii = {name: radius for name, radius in radii.items() if name in cell}
    figure = Figure(figsize=(13, 6.4), layout="constrained")
    for (above, below), (name, radius) in zip(
        figure.subplots(2, len(radii), squeeze=False).T, radii.items(), strict=True
    ):
        swirl = name == "tangential_flow"
        # On a scale of its own, a swirl that is only noise would look as strong as the outflow.
        limit = max(float(speed.max()), float(abs(cell[name]).max())) if swirl else 0
        plots.average_cell(cell, variable=name, streamlines=not swirl, limit=limit or None, ax=above)
        plots.profile(cell, name, radius=radius, ax=below)
    return figure


def figures(member: xr.Dataset) -> list[list[str]]:
    """Rows of a name and a value with its interval. There are none unless the cell was fitted as one."""
    rows = []
    for name in (name for name in FIGURES if name in member and member[name].shape == (3,)):
        low, median, high = member[name].values
        unit = typeset(clipped(member[name].attrs.get("units", ""), 20))
        # Enough decimals to tell the ends of the interval apart.
        digits = int(np.clip(1 - np.floor(np.log10(high - low)), 0, 6)) if high > low else 2
        value = f"{median:.{digits}f} {unit}", f"{low:.{digits}f} to {high:.{digits}f} {unit}"
        rows.append(
            [
                name.replace("_", " ").capitalize(),
                *(value if np.isfinite(median) else ("not bounded by the data", "")),
            ]
        )
    return rows
