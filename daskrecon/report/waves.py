"""Pictures of how travel times were measured: the spectrum, the time-distance diagram, the planted flow."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from daskrecon.errors import InputError
from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.waves.measurement import MODEL_OMEGA, Measurement, cross_spectra
from daskrecon.numerics.waves.modes import MILLIHERTZ
from daskrecon.report import drawing
from daskrecon.report.selection import Data, dataset, member_index
from daskrecon.schema import axes
from daskrecon.schema.measurement import description_of


def _of_member(times: Data, member: object) -> tuple[Measurement, xr.Dataset]:
    with dataset(times, "travel_time") as data:
        measurement = description_of(data, axes.source_of(data, "times")).measurement
        one = data.isel(member=member_index(data, member)) if "member" in data.dims else data
        return measurement, one[[name for name in ("power", "planted_ratio") if name in one]].load()


def _spectrum(measurement: Measurement, own: xr.Dataset) -> tuple[Array, Array, str]:
    """ω, the power (k, ω) on the measurement's k, and whose it is."""
    if "power" not in own:
        return MODEL_OMEGA, measurement.waves.power(measurement.k, MODEL_OMEGA) * MILLIHERTZ, "the wave model"
    power = [
        np.interp(measurement.k, own["k"].values, row)
        for row in own["power"].transpose("frequency", "k").values
    ]
    return own["frequency"].values * MILLIHERTZ, np.transpose(power), "the cube"


def wave_spectrum(times: Data, *, member: object = None, ax: Axes | None = None) -> Axes:
    """The power of a cube's waves, with the fitted ridges dotted and each filter outlined at half its height.

    Times that came without a cube show the wave model's power.
    """
    measurement, own = _of_member(times, member)
    (omega, power, whose), k, ax = _spectrum(measurement, own), measurement.k, drawing.new_axes(ax)
    frequency, top = omega / MILLIHERTZ, np.nanmax(power)
    mesh = ax.pcolormesh(k, frequency, power.T, norm=LogNorm(top / 300, top), cmap="gray_r", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="power (m² s⁻² Mm² mHz⁻¹)")
    shown = k[k >= 0.15]
    ax.plot(shown, measurement.waves.ridges(shown)[0] / MILLIHERTZ, ":", color="gold", linewidth=1.2)
    for number, name in enumerate(measurement.filters):
        passed = measurement.passed(name, omega).T
        ax.contour(k, frequency, passed, [passed.max() / 2], colors=f"C{number % 10}", linewidths=1)
        ax.plot([], [], color=f"C{number % 10}", label=drawing.plain(name))
    ax.legend(loc="lower right", fontsize="small", ncols=3)
    ax.set(xlabel="wavenumber (rad Mm⁻¹)", ylabel="frequency (mHz)", ylim=frequency[[0, -1]])
    drawing.set_title(ax, [f"power of {whose}", "ridges and filters"])
    return ax


def time_distance(
    times: Data, *, filter: str | None = None, member: object = None, ax: Axes | None = None
) -> Axes:
    """The mean cross-covariance after one `filter`, by default the first, with each annulus's time window.

    It is scaled to its peak at each distance.
    """
    measurement, own = _of_member(times, member)
    name = next(iter(measurement.filters)) if filter is None else filter
    if name not in measurement.filters:
        raise InputError("filter", f"there is no {name!r}", f"Choose from {', '.join(measurement.filters)}.")
    (omega, power, whose), ax = _spectrum(measurement, own), drawing.new_axes(ax)
    annuli = [annulus for annulus in measurement.annuli if annulus.filter == name]
    radii, windows = (
        np.concatenate(parts) for parts in zip(*((one.radii, one.windows) for one in annuli), strict=True)
    )
    distance, lag = np.linspace(0, 1.4 * radii.max(), 120), np.linspace(0, 1.3 * windows.max(), 240)
    spectra = cross_spectra(measurement.k, measurement.passed(name, omega) ** 2 * power, distance)
    covariance = spectra @ np.cos(np.outer(omega, lag))
    covariance = ratio(covariance, np.abs(covariance).max(axis=1, keepdims=True))
    ax.pcolormesh(distance, lag / 60, covariance.T, cmap="gray", vmin=-1, vmax=1, rasterized=True)
    ax.vlines(radii, windows[:, 0] / 60, windows[:, 1] / 60, colors="C1", linewidth=2)
    ax.set(xlabel="distance (Mm)", ylabel="time lag (min)", ylim=(0, lag[-1] / 60))
    drawing.set_title(ax, [f"cross-covariance of {whose}", f"filter {name}"])
    return ax


def planted_flow(times: Data, *, member: object = None, ax: Axes | None = None) -> Axes:
    """How each time answered a uniform flow that was planted in its cube, over its kernel's integral.

    Right kernels give 1.
    """
    measurement, own = _of_member(times, member)
    ax = drawing.new_axes(ax)
    if "planted_ratio" not in own:
        drawing.remark(ax, "no flow was planted:\nthese times are not straight from a cube")
        return ax
    ratios = dict(zip(map(str, own["channel"].values), own["planted_ratio"].values, strict=True))
    for number, name in enumerate(measurement.filters):
        annuli = [annulus for annulus in measurement.annuli if annulus.filter == name]
        for geometry, style in (("we", "o-"), ("ns", "s:")):
            values = [ratios.get(annulus.label(geometry), np.nan) for annulus in annuli]
            legend = drawing.plain(name) if geometry == "we" else None
            ax.plot(
                [np.mean(one.radii) for one in annuli], values, style, color=f"C{number % 10}", label=legend
            )
    ax.axhline(1, color="0.5", linewidth=0.8, zorder=0)
    ax.set(xlabel="radius (Mm)", ylabel="measured over predicted")
    drawing.legend_above(ax)
    drawing.set_title(ax, ["planted flow", "we (solid)", "ns (dotted)"])
    return ax
