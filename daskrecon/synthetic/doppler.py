"""A Doppler cube of random waves that have passed through a known flow."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.fft
import xarray as xr

from daskrecon.cluster.execution import local_threads, single_threaded_blas
from daskrecon.errors import InputError
from daskrecon.io.datasets import PathLike, opened
from daskrecon.io.solar_model import observed_waves, read_solar_model
from daskrecon.numerics.arrays import Array, resampling
from daskrecon.numerics.waves.modes import RIDGES, WaveModel
from daskrecon.numerics.waves.power_spectrum import band_cycles
from daskrecon.numerics.waves.scattering import Scattering
from daskrecon.schema import axes, limits
from daskrecon.schema.channel_labels import window_of
from daskrecon.schema.maps import standard_flow
from daskrecon.schema.stamp import stamp

_CADENCE = 45.0  # s, as HMI's
_RMS = 300.0  # m s⁻¹
_ORDER = 2  # To first order alone, the flow would add power to the waves and take none away.


def synthetic_doppler(flow: xr.Dataset | PathLike, *, hours: float = 8.0, seed: int = 0) -> xr.Dataset:
    """Doppler images, one every 45 s, of the Sun's observed ridges seen through a steady, periodic `flow`.

    Parameters
    ----------
    flow
        A cube with an RMS of up to about 300 m s⁻¹. Below its last depth the flow is 0.
    hours, seed
        The duration, and the seed of the waves.

    Returns
    -------
    ``doppler(time, y, x)`` in m s⁻¹, which `measure` reads.

    Notes
    -----
    The waves are scattered to second order in the flow. The images are as at the disc's centre.
    """
    if not (1 <= hours <= 240 and seed >= 0):
        fault = f"it is to last {hours:g} hours, with the seed {seed}"
        raise InputError("synthetic cube", fault, "Give 1 to 240 hours, and a seed of 0 or more.")
    with opened(flow) as raw:
        flow = standard_flow(raw).load()
    frames = round(hours * 3600 / _CADENCE)
    limits.check_memory(12 * frames * flow.sizes["y"] * flow.sizes["x"], "synthetic cube")
    cube = doppler_of(flow, observed_waves(read_solar_model()), frames, seed)
    coords = {d: flow[d].variable for d in "yx"}
    coords["time"] = xr.Variable("time", _CADENCE * np.arange(frames), {"units": "s", "long_name": "time"})
    described = axes.VELOCITY | {"long_name": "Doppler velocity"}
    return xr.Dataset({"doppler": (("time", "y", "x"), cube, described)}, coords, stamp("doppler"))


def doppler_of(flow: xr.Dataset, waves: WaveModel, frames: int, seed: int, order: int = _ORDER) -> Array:
    """(time, y, x). The same `seed` excites the same waves, whatever the flow."""
    depth, box = flow["depth"].values, window_of(flow)
    layers = np.arange(0, max(np.searchsorted(waves.modes.depth, depth[-1]), 3), 2)
    velocity = resampling(depth, waves.modes.depth[layers]) @ flow["velocity"].values.reshape(
        3, depth.size, -1
    )
    scattering = Scattering(waves, box, velocity.reshape(3, -1, *box.shape), layers)
    cycles = band_cycles(frames * _CADENCE)
    spectra = np.zeros((frames // 2 + 1, *box.shape), np.complex64)

    def fill(some: Array) -> None:
        shape = (len(scattering.modes), RIDGES + 1, some.size, 2)
        normals = np.random.default_rng([seed, some[0]]).standard_normal(shape).view(complex)[..., 0]
        spectra[some] = scattering.images(2 * np.pi * some / (frames * _CADENCE), normals, order).conj()

    with single_threaded_blas(), ThreadPoolExecutor(local_threads()) as pool:
        list(pool.map(fill, np.array_split(cycles, -(-cycles.size // 4))))
    cube = scipy.fft.irfft(spectra, frames, axis=0)
    return cube * (_RMS / cube.std())
