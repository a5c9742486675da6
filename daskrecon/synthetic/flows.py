"""A built-in flow for tests and demonstrations."""

import numpy as np
import scipy.fft
import xarray as xr
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid

from daskrecon.errors import InputError
from daskrecon.io.solar_model import read_density
from daskrecon.numerics.components import COMPONENTS
from daskrecon.schema import axes, limits
from daskrecon.schema.density import standard_density
from daskrecon.schema.result import CUBE_DIMS
from daskrecon.schema.stamp import stamp
from daskrecon.synthetic.gaussian_kernels import PAPER_DEPTHS

_TOP = -1.0  # Mm; no mass crosses it
_DENSITY_ORIGIN = 1.5  # Mm above depth 0, where the polytrope's density would vanish
_OVERTONES = 6
_HORIZONTAL_RMS = 300.0  # m s-1, at a depth of 1 Mm


def synthetic_flow(
    size: tuple[int, int] = (64, 64), *, pixel: float = 1.4, depths: ArrayLike | None = None, seed: int = 0
) -> xr.Dataset:
    """A periodic Gaussian random flow that conserves mass. It is no model of the Sun.

    Parameters
    ----------
    size, pixel, depths, seed
        (ny, nx) pixels of `pixel` Mm, the depths in Mm, and the seed.

    Returns
    -------
    `velocity(component, depth, y, x)` in m s⁻¹ and `density(depth)`.

    Notes
    -----
    It has most power at 30 Mm, small cells are shallower than large ones, and the horizontal RMS is
    300 m s⁻¹ at a depth of 1 Mm.

    With ρ a polytrope and d the depth, each mode has a random vertical mass flux ``ρ w = Ψ(d)`` and
    the flow ``-i Ψ' / (ρ k)`` along k, so that ``i k·(ρ v) - ∂(ρ w)/∂d = 0``. A swirl across k is added.
    """
    depths = np.unique(np.asarray(PAPER_DEPTHS if depths is None else depths, float))
    if min(size) < 4 or not pixel > 0 or seed < 0 or not (depths.size and depths[0] > _TOP):
        raise InputError(
            "synthetic flow",
            "its grid or seed is out of range",
            "Give 4 pixels or more, depths below -1 Mm and a seed of 0 or more.",
        )
    limits.check_size(max(size), limits.MAX_PIXELS, "pixels along a side", "synthetic flow")
    k_y, k_x = (
        2 * np.pi * np.fft.fftfreq(size[0], pixel)[:, None],
        2 * np.pi * np.fft.rfftfreq(size[1], pixel),
    )
    k = np.hypot(k_y, k_x)
    k[0, 0] = 1.0
    amplitude = k / 0.2 / (1 + (k / 0.2) ** 2) ** 1.25 * (np.maximum(np.abs(k_y), k_x) < 0.99 * np.pi / pixel)
    amplitude[0, 0] = 0
    overtone = np.arange(_OVERTONES)[:, None, None]
    white = np.random.default_rng(seed).standard_normal((2, _OVERTONES, *size))
    flux, swirl = scipy.fft.rfft2(white) * amplitude / (1 + overtone) ** 1.7
    reach = 2.0 + 1.5 / k

    def layer(depth: float) -> np.ndarray:
        below, height = depth - _TOP, depth + _DENSITY_ORIGIN
        phase, fading = (overtone + 0.5) * 1.3 * np.log1p(below / 2), np.exp(-below / reach)
        rate = (overtone + 0.5) * 1.3 / (2 + below)
        w = fading * (flux * np.sin(phase) / (overtone + 0.5)).sum(axis=0)
        slope = fading * (flux * np.cos(phase) * rate / (overtone + 0.5)).sum(axis=0) - w / reach
        along = -1j * (slope + 1.5 * w / height)
        across = 0.2j * fading * (swirl * np.cos(phase)).sum(axis=0)
        modes = [(along * k_x - across * k_y) / k, (along * k_y + across * k_x) / k, w * k]
        return scipy.fft.irfft2(np.array(modes), s=size)

    scale = _HORIZONTAL_RMS / np.sqrt(np.mean(layer(1.0)[:2] ** 2))
    velocity = np.stack([(scale * layer(depth)).astype(np.float32) for depth in depths], axis=1)
    density = ((depths + _DENSITY_ORIGIN) / _DENSITY_ORIGIN) ** 1.5
    return xr.Dataset(
        {
            "velocity": (CUBE_DIMS, velocity, axes.VELOCITY),
            "density": ("depth", density, {"units": "1", "long_name": "density, over that at depth 0"}),
        },
        axes.coordinates(
            component=COMPONENTS,
            depth=depths,
            y=pixel * np.arange(size[0]),
            x=pixel * np.arange(size[1]),
        ),
        {**stamp("flow"), "periodic": 1, "title": "Random mass-conserving flow", "seed": seed},
    )


def in_model_s(flow: xr.Dataset) -> xr.Dataset:
    """A periodic `flow` with the upflow that conserves its mass in Model S, under a closed top.

    That is ``ρ w = ∫ ρ div v dd``, from the first depth down, with the horizontal divergence.
    """
    depths, (v_x, v_y, _) = flow["depth"].values, flow["velocity"].values
    k_y, k_x = (2 * np.pi * np.fft.fftfreq(flow.sizes[d], axes.spacing(flow[d].values)) for d in "yx")
    divergence = scipy.fft.ifft2(1j * (k_x * scipy.fft.fft2(v_x) + k_y[:, None] * scipy.fft.fft2(v_y))).real
    density = standard_density(read_density("model-s"), depths)
    flux = cumulative_trapezoid(density[:, None, None] * divergence, depths, axis=0, initial=0)
    velocity = np.array([v_x, v_y, flux / density[:, None, None]], v_x.dtype)
    attributes = {"units": "1", "long_name": "density, over that at depth 0"}
    return flow.assign(
        velocity=flow["velocity"].copy(data=velocity),
        density=("depth", density / np.interp(0, depths, density), attributes),
    )
