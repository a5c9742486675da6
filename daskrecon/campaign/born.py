"""The wave model, the Born kernels and the noise covariance of described travel times, as datasets."""

from dataclasses import replace

import numpy as np
import xarray as xr

from daskrecon.campaign.members import MapsInput, find_members
from daskrecon.cluster.execution import single_threaded_blas
from daskrecon.errors import InputError
from daskrecon.io.datasets import PathLike
from daskrecon.io.solar_model import MODEL_S, observed_waves, read_solar_model
from daskrecon.numerics.components import COMPONENTS
from daskrecon.numerics.waves.measurement import MODEL_OMEGA
from daskrecon.numerics.waves.modes import K_RANGE, MILLIHERTZ, RIDGES
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import window_of
from daskrecon.schema.kernels import FLOW_DIMS, SENSITIVITY_ATTRIBUTES
from daskrecon.schema.measurement import description_of
from daskrecon.schema.noise import covariance_variable
from daskrecon.schema.stamp import stamp
from daskrecon.waves.sensitivity import forward_of, noise_of


def born_kernels(times: MapsInput) -> tuple[xr.Dataset, xr.Dataset]:
    """The sensitivity kernels and the noise covariance that `reconstruct` makes for these travel times.

    Parameters
    ----------
    times
        Travel times that say how they were measured, as a dataset or a path.

    Returns
    -------
    ``kernel(channel, flow_component, depth, y, x)`` in s per m s⁻¹ and Mm³, smoothed as the times are; and
    ``noise_covariance(channel, other_channel, y, x)`` in s², scaled to the members' median `sigma`. Both can
    be given back as `kernels` and `noise`.

    Notes
    -----
    The kernels hold the single scattering of every ridge into every other; see ``docs/waves.md``.
    """
    members = find_members(times, need_sigma=False)
    header, window = members.header, window_of(members.header)
    description = description_of(header, members.source)
    with single_threaded_blas():
        forward, noise = forward_of(description), noise_of(description, (window.dy, window.dx))
    if "sigma" in header:
        stated = header["sigma"].median("member").values
        noise = replace(noise, sigma=np.where(np.isfinite(stated), stated, noise.sigma))
    coords = axes.coordinates(
        channel=header["channel"].values,
        flow_component=COMPONENTS,
        depth=forward.basis.depth,
        y=forward.y,
        x=forward.x,
    )
    kernel = np.array([forward.kernel(channel) for channel in range(forward.channel_count)], np.float32)
    return (
        xr.Dataset(
            {"kernel": (("channel", *FLOW_DIMS), kernel, SENSITIVITY_ATTRIBUTES)}, coords, stamp("kernels")
        ),
        xr.Dataset(
            {"noise_covariance": covariance_variable(noise, header, ("y", "x"))}, attrs=stamp("noise")
        ),
    )


def wave_model(
    times: MapsInput | None = None, *, solar_model: xr.Dataset | PathLike | None = None
) -> xr.Dataset:
    """The ridges on which the kernels of travel times rest.

    Parameters
    ----------
    times
        Travel times from `measure`, for the ridges that were fitted to their cubes. Without them, the
        ridges are those observed by HMI, and their power has no unit.
    solar_model
        Without `times`: a table of ``density``, ``sound_speed`` and ``gravity`` in place of Model S.

    Returns
    -------
    On ``k`` and ``ridge``, where 0 is the f mode: the solar model's ``eigenfrequency``, and the
    ``line_frequency``, the full ``line_width`` and the ``line_power`` of each Lorentzian. On ``frequency``
    and ``k``: their sum with the background, ``power``.
    """
    if times is None:
        waves = observed_waves(read_solar_model(MODEL_S if solar_model is None else solar_model))
    elif solar_model is not None:
        raise InputError("`solar_model`", "the times have their own", "Give it to `daskrecon.measure`.")
    else:
        members = find_members(times, need_sigma=False)
        waves = description_of(members.header, members.source).measurement.waves
    k, lines = np.round(np.arange(0.1, K_RANGE[1] - 0.6, 0.01), 6), ("k", "ridge")
    centre, width, power = waves.ridges(k)
    variables = {
        "eigenfrequency": (lines, waves.modes.omega(k) / MILLIHERTZ, {"units": "mHz"}),
        "line_frequency": (lines, centre / MILLIHERTZ, {"units": "mHz"}),
        "line_width": (lines, width / MILLIHERTZ, {"units": "mHz"}),
        "line_power": (lines, power, {"units": "m2 s-2 Mm2"}),
        "power": (
            ("frequency", "k"),
            waves.power(k, MODEL_OMEGA).T * MILLIHERTZ,
            {"units": "m2 s-2 Mm2 mHz-1"},
        ),
    }
    coords = axes.coordinates(k=k, ridge=np.arange(RIDGES))
    coords["frequency"] = xr.Variable("frequency", MODEL_OMEGA / MILLIHERTZ, {"units": "mHz"})
    return xr.Dataset(variables, coords, stamp("waves"))
