"""A sample of one member's Fourier amplitudes, to which the prior is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daskrecon.numerics.arrays import Array, squared
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.edges.trend import fluctuations
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.mean_flow import MeanData, mean_data, noise_of_mean
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.bins import SAMPLE_SIZE, BinSample, sample_bins

_DYNAMIC_RANGE = 1e-5  # of amplitudes within one mode's solve
# Limits g in `_allowance`. Maps share the errors of their travel times, which partly cancel between them.
MOST_LEVERAGE = 10.0
TAPER_REDUNDANCY = (35 / 18) ** 2  # <w⁴> / <w²>² of the Hann window, for each axis


@dataclass(frozen=True)
class Survey:
    """One member's Fourier amplitudes, sampled by wavenumber bin."""

    bins: list[BinSample]
    sigma: Array  # as declared
    mean: MeanData  # on the kernels' depths
    sigma_floor: float
    allowance: Spectrum  # factor on the noise, for kernels that may be wrong
    window: Grid
    periodic: bool

    @property
    def redundancy(self) -> float:
        """Modes for each independent one: above 1 for open data, which are tapered."""
        return 1.0 if self.periodic else TAPER_REDUNDANCY

    @property
    def noise(self) -> Noise:
        return self.bins[0].noise

    def with_noise(self, noise: Noise) -> "Survey":
        return replace(self, bins=[replace(k_bin, noise=noise) for k_bin in self.bins])

    @property
    def filled(self) -> list[int]:
        """The bins that hold any modes."""
        return [j for j, sample in enumerate(self.bins) if len(sample.modes)]


def survey(
    data: Array,
    noise: Noise,
    forward: Forward,
    channels: Channels,
    window: Grid,
    *,
    periodic: bool,
    kernel_error: float = 0.0,
    size: int = SAMPLE_SIZE,
    fill: Callable[[Array], Array] | None = None,
    turn: int = 0,
) -> Survey:
    """Sample about `size` modes in each bin of wavenumber from `data` (channel, y, x).

    `noise` is as declared. `fill` closes the gaps in place of a rough interpolation, and `turn` is as for
    `sample_bins`.
    """
    sigma, (spectra, planes) = noise.sigma, fluctuations(data, channels.groups, window, periodic, fill)
    loudest = np.sqrt(squared(spectra).max() * window.ny * window.nx)
    floor = float(max(_DYNAMIC_RANGE * loudest, 1e-7 * np.abs(planes[0]).max(), 1e-12))
    noise = replace(noise, sigma=np.maximum(sigma, floor)).for_weighing(periodic)
    spread = np.sqrt(2 * squared(spectra).sum(axis=1))  # They are half of the plane.
    mean = mean_data(planes[0], spread, noise_of_mean(noise, window, periodic), forward)
    bins = sample_bins(spectra, window, noise, size, turn)
    # The n kernels of travel times err independently, so one combination of them gets ε/√n. Maps keep
    # the whole ε, because an inversion correlates the errors.
    apart = 1 if channels.are_maps else len(channels)
    allowance = _allowance(bins, kernel_error / np.sqrt(apart))
    if kernel_error:
        allowance = allowance.with_origin(max(_allowance_of_mean(mean, kernel_error), allowance.power[0, 0]))
    found = Survey(bins, sigma, mean.with_kernel_error(kernel_error), floor, allowance, window, periodic)
    return found.with_noise(noise.raised(allowance))


def _allowance_of_mean(mean: MeanData, share: float) -> float:
    """The factor on the mean's noise that adds as much to χ² as kernels that are wrong by `share` do."""
    if not (felt := np.isfinite(mean.values) & mean.kernel.any(axis=(1, 2))).any():
        return 1.0
    return 1 + share**2 * float(
        np.mean(mean.values[felt] ** 2 * np.diag(np.linalg.inv(mean[felt].covariance)))
    )


def _allowance(bins: list[BinSample], share: float) -> Spectrum:
    """``1 + g ε² Q(|k|)``, where Q is a mode's whitened signal power, ``yᴴN⁻¹y`` less the count of channels.

    Kernels that are wrong by the `share` ε may put that much of the signal into any combination of channels.
    g is the noise's `leverage`.
    """
    if not share:
        return Spectrum.white()
    k, signal = [], []
    for k_bin in (k_bin for k_bin in bins if len(k_bin.modes)):
        root = k_bin.noise.root(k_bin.modes)
        power = squared(root.whiten(k_bin.data[..., None])).sum(axis=(1, 2))
        leverage = min(root.leverage().mean(), MOST_LEVERAGE)
        k.append(np.average(k_bin.modes.k, weights=k_bin.weights))
        signal.append(leverage * max(np.average(power, weights=k_bin.weights) - k_bin.noise.present.sum(), 0))
    return Spectrum((np.array(k),), 1 + share**2 * np.array(signal)[:, None])
