"""Fit the wave model to the cubes, and hold its kernels and noise against what was measured in them."""

from dataclasses import dataclass, replace

import numpy as np

from daskrecon.errors import notify
from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.waves.born_kernels import uniform_response
from daskrecon.numerics.waves.measurement import Measurement
from daskrecon.numerics.waves.noise_level import model_variances, noise_rms
from daskrecon.numerics.waves.ridge_fit import fitted
from daskrecon.numerics.waves.tile_spectrum import TileSpectrum
from daskrecon.schema.measurement import Description
from daskrecon.waves.sensitivity import kernel_tables

_DOUBTFUL = 0.15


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
                f"The kernels miss a planted flow by {share:.0%}, most of all in {worst}. See planted_ratio, "
                "and consider other `filters` or `annuli`."
            )
        return Description(self.measurement, round(share, 3))


def calibrated(measurement: Measurement, spectrum: TileSpectrum, pixel: tuple[float, float]) -> Calibration:
    """For maps of times on this `pixel` (dy, dx) in Mm."""
    measurement = replace(measurement, waves=fitted(measurement.waves, spectrum)[0])
    response = uniform_response(measurement, *kernel_tables(measurement, np.zeros(1))).sum(axis=1)
    return Calibration(measurement, response, model_variances(measurement, pixel))
