"""Fit the wave model: to a table of observed modes, and from there to the spectrum of a cube.

The frequency shift, and the logarithms of width and power, are each a smooth function of k, plus one of
frequency, plus a constant for each ridge. Ridges that are too weak to be seen then follow the others.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy import ndimage, optimize

from daskrecon.numerics.arrays import Array, resampling
from daskrecon.numerics.waves.modes import K_RANGE, MILLIHERTZ, RIDGES, SolarModel, eigenmodes
from daskrecon.numerics.waves.spectrum import WaveModel, along_k
from daskrecon.numerics.waves.tile_spectrum import BIN, TileSpectrum, bin_centres

_NODES = np.linspace(K_RANGE[0] ** 0.5, K_RANGE[1] ** 0.5, 28) ** 2
_K_KNOTS = np.linspace(0, K_RANGE[1], 13)
_OMEGA_KNOTS = MILLIHERTZ * np.arange(1.0, 6.6, 0.5)
# How far the shift, the width, the power and the background may bend from one knot to the next.
_BENDS = np.array([0.002, 0.1, 0.3, 0.3])
_MISFIT = 0.15  # of the power in a bin, that is expected of symmetric lines


@dataclass(frozen=True)
class ObservedModes:
    k: Array
    ridge: Array
    omega: Array
    width: Array  # full, rad s⁻¹; NaN where it is not known
    peak: Array  # in any unit


def _design(k: Array, omega: Array, ridge: Array) -> Array:
    """(..., coefficient): the functions of k, of ω, and of the ridge."""
    k, omega, ridge = np.broadcast_arrays(k, omega, ridge)
    parts = (
        resampling(_K_KNOTS, k.ravel()),
        resampling(_OMEGA_KNOTS, omega.ravel()),
        np.eye(RIDGES)[ridge.ravel()],
    )
    return np.hstack(parts).reshape(*k.shape, -1)


def _roughness() -> Array:
    """Rows that are 0 for straight functions and equal ridges. Their last, weak ones settle what is left."""
    bends = (np.diff(np.eye(knots.size), 2, axis=0) for knots in (_K_KNOTS, _OMEGA_KNOTS))
    rows = scipy.linalg.block_diag(*bends, np.eye(RIDGES))
    return np.vstack([rows, 0.01 * np.eye(rows.shape[1])])


def _on_ridges(sun: SolarModel) -> Array:
    return _design(_NODES[:, None], eigenmodes(sun).omega(_NODES), np.arange(RIDGES))


def from_observed(sun: SolarModel, observed: ObservedModes, background: float = 0.01) -> WaveModel:
    """The model of these modes.

    Its `background` at 3 mHz is that share of the highest peak, and falls as ω⁻².
    """
    theory = eigenmodes(sun).omega(observed.k)[np.arange(observed.k.size), observed.ridge]
    design, tables = _design(observed.k, theory, observed.ridge), []
    for values, bend in zip(
        np.log([observed.omega / theory, observed.width, observed.peak]), _BENDS, strict=False
    ):
        known = np.isfinite(values)
        mean, rows = values[known].mean(), np.vstack([design[known] / (0.5 * bend), _roughness() / bend])
        wanted = np.append((values[known] - mean) / (0.5 * bend), np.zeros(len(_roughness())))
        tables.append(mean + _on_ridges(sun) @ np.linalg.lstsq(rows, wanted, rcond=None)[0])
    shift, log_width, log_peak = tables
    level = np.log(background * observed.peak.max() * (3 * MILLIHERTZ / _OMEGA_KNOTS) ** 2)
    log_power = log_peak + log_width + np.log(np.pi / 2)
    return WaveModel(sun, _NODES, shift, log_width, log_power, _OMEGA_KNOTS, np.tile(level, (_NODES.size, 1)))


def fitted(start: WaveModel, spectrum: TileSpectrum) -> tuple[WaveModel, float]:
    """The model whose power, blurred by the tile, is nearest to `spectrum`; and the RMS of their ln ratio."""
    k, omega = spectrum.k, spectrum.omega
    centres, binning = bin_centres(k), spectrum.binning()
    observed, blur = binning @ spectrum.sums, binning @ spectrum.blur()
    # Waves above the last ridge are not in the model, and the longest are not resolved.
    used = (omega < start.ridges(centres)[0][:, -2:-1]) & (centres[:, None] > 0.15) & (observed > 0)
    used &= centres[:, None] < k[-1] - 0.05
    count = np.interp(centres, k, ndimage.uniform_filter1d(spectrum.counts, 9)) * BIN / k[1]
    weights = np.broadcast_to((_MISFIT**2 + 2 / np.maximum(count, 1))[:, None] ** -0.5, used.shape)[used]

    level = np.median(np.log(observed[used] / (blur @ start.power(k, omega))[used]))
    start = replace(start, log_power=start.log_power + level, log_background=start.log_background + level)
    ridges, floor = _on_ridges(start.sun), _design(_NODES[:, None], _OMEGA_KNOTS, np.array(0))
    on_k = np.tensordot(along_k(_NODES, k), ridges, 1)
    floor_on_k = _design(k[:, None], omega, np.array(0)).astype("f4")
    penalty = scipy.linalg.block_diag(*[_roughness()] * 4)

    def model(x: Array) -> WaveModel:
        shift, width, power, background = x.reshape(4, -1) * _BENDS[:, None]
        return replace(
            start,
            shift=start.shift + ridges @ shift,
            log_width=start.log_width + ridges @ width,
            log_power=start.log_power + ridges @ power,
            log_background=start.log_background + floor @ background,
        )

    def expected(waves: WaveModel) -> Array:
        return np.maximum((blur @ waves.power(k, omega))[used], 1e-3 * observed[used])

    def residuals(x: Array) -> Array:
        return np.append(weights * np.log(expected(model(x)) / observed[used]), penalty @ x)

    def jacobian(x: Array) -> Array:
        waves = model(x)
        (lines, response), (centre, _, _) = waves.lines(k, omega), waves.ridges(k)
        wing = response * (omega[:, None] - centre[:, None])  # 0 at the line's centre and 1 far from it
        slopes = [(lines * s) @ on_k for s in (2 * response * centre[:, None], 2 * wing - 1, 1)]
        slopes.append(waves.background(k, omega)[..., None] * floor_on_k)
        blurred = np.hstack([np.tensordot(blur, s, 1)[used] * b for s, b in zip(slopes, _BENDS, strict=True)])
        return np.vstack([blurred * (weights / expected(waves))[:, None], penalty])

    unchanged = np.zeros(penalty.shape[1])
    best = model(
        optimize.least_squares(residuals, unchanged, jacobian, ftol=3e-3, x_scale=10.0, max_nfev=40).x
    )
    return best, float(np.sqrt(np.mean(np.log(expected(best) / observed[used]) ** 2)))
