"""The kernels and the noise of described travel times, and their calibration on the measured cubes."""

import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import scipy

from daskrecon import __version__
from daskrecon.cluster.execution import stream
from daskrecon.errors import notify
from daskrecon.io.cache import cached
from daskrecon.numerics import arrays
from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.numerics.waves import born_kernels, noise
from daskrecon.numerics.waves.born_kernels import uniform_response
from daskrecon.numerics.waves.measurement import Measurement
from daskrecon.numerics.waves.noise import model_variances, noise_rms
from daskrecon.numerics.waves.power_spectrum import TileSpectrum
from daskrecon.numerics.waves.ridge_fit import fitted
from daskrecon.schema.measurement import Description, to_text

_DOUBTFUL = 0.15


def as_tasks(calls: Iterable[Callable[[], Any]], name: str) -> list[Any]:
    graphs = (dask.delayed(call)(dask_key_name=f"{name}-{uuid.uuid4().hex}") for call in calls)
    return list(stream(graphs, ordered=True))


def _key(name: str, measurement: Measurement) -> list[bytes]:
    """All that tables depend on: the measurement, whose text rounds the waves, and the code."""
    waves = (value.tobytes() for value in vars(measurement.waves).values() if isinstance(value, np.ndarray))
    return [name.encode(), to_text(Description(measurement, 0.0)).encode(), *waves, *_code()]


@cache
def _code() -> list[bytes]:
    """The releases, and the source too, which may be edited within one."""
    files = [*sorted(Path(born_kernels.__file__).parent.glob("*.py")), Path(arrays.__file__), Path(__file__)]
    releases = f"{__version__} {np.__version__} {scipy.__version__}"
    return [releases.encode(), *(file.read_bytes() for file in files if file.is_file())]


def kernel_tables(measurement: Measurement, k: Array) -> tuple[Array, Array]:
    """The tables of all annuli on the flow's wavenumbers `k`, and their depths."""

    def compute() -> list[Array]:
        depth, names = born_kernels.kernel_depths(measurement), measurement.filters
        calls = (partial(born_kernels.kernel_tables, measurement, name, depth, k) for name in names)
        return [np.concatenate(as_tasks(calls, "kernels")), depth]

    tables, depth = cached([*_key("kernels", measurement), k.tobytes()], compute)
    return tables, depth


def _noise_tables(measurement: Measurement) -> Iterable[tuple[Array, Array]]:
    """Each independent set of annuli, and its tables."""

    def compute() -> list[Array]:
        sets = noise.independent_sets(measurement)
        calls = (partial(noise.noise_tables, measurement, noise.pairs_in(one)) for one in sets)
        return [*sets, *as_tasks(calls, "noise")]

    found = cached(_key("noise", measurement), compute)
    return zip(found[: len(found) // 2], found[len(found) // 2 :], strict=True)


def response_of(measurement: Measurement) -> Array:
    """(channel,): the integral of each kernel for the flow along its own direction, in s per m s⁻¹."""
    return uniform_response(measurement, *kernel_tables(measurement, np.zeros(1))).sum(axis=1)


def forward_of(description: Description) -> Forward:
    measurement = description.measurement
    forward = born_kernels.factored(measurement, *kernel_tables(measurement, measurement.flow_k))
    return replace(forward, weights=forward.weights.take(description.channels, axis=2))


def noise_of(description: Description, pixel: tuple[float, float]) -> FullNoise:
    """For maps on this `pixel` (dy, dx) in Mm."""
    measurement, grid = description.measurement, noise.noise_grid(description.measurement, pixel)
    calls = (partial(noise.noise_of_set, measurement, *one, grid) for one in _noise_tables(measurement))
    return noise.joined(as_tasks(calls, "noise"), description.channels)


@dataclass(frozen=True)
class Calibration:
    measurement: Measurement  # with the fitted waves
    response: Array  # (channel,): the integral of each kernel for the flow along its own direction
    variances: Array

    def sigma(self, fine_power: Array) -> Array:
        return noise_rms(self.measurement, self.variances, fine_power)

    def ratios(self, planted: Array) -> Array:
        """NaN for out-in times, which do not feel a uniform flow."""
        return ratio(planted, self.response, np.nan)

    def described(self, ratios: Array) -> Description:
        """The kernels are taken to be wrong by the RMS miss of the `ratios` (member, channel).

        Each channel counts by its signal over its noise: the ratio of one that hardly feels the flow
        says little.
        """
        tested = np.flatnonzero(np.isfinite(ratios).all(axis=0))
        strength = (self.response**2 / self.variances[0])[tested]
        misses = np.mean((ratios[:, tested] - 1) ** 2, axis=0) * strength / strength.mean()
        if (share := min(float(np.sqrt(misses.mean())), 1.0)) > _DOUBTFUL:
            worst = ", ".join(self.measurement.labels[c] for c in tested[np.argsort(-misses)[:3]])
            notify(
                f"The kernels miss a planted flow by {share:.0%}, most of all in {worst}. "
                "See planted_ratio, and consider other `filters` or `annuli`."
            )
        return Description(self.measurement, round(share, 3))


def calibrated(measurement: Measurement, spectrum: TileSpectrum, pixel: tuple[float, float]) -> Calibration:
    """For maps of times on this `pixel` (dy, dx) in Mm."""
    measurement = replace(measurement, waves=fitted(measurement.waves, spectrum))
    return Calibration(measurement, response_of(measurement), model_variances(measurement, pixel))
