"""Find the ridges in a cube, and fit the wave model to a table of observed modes or to a cube's spectrum.

The frequency shift, and the logarithms of width and power, are each a smooth function of k, plus one of
frequency, plus a constant for each ridge. Ridges that are too weak to be seen then follow the others.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy import ndimage, optimize

from daskrecon.numerics.arrays import Array, resampling
from daskrecon.numerics.waves.modes import (
    K_RANGE,
    MILLIHERTZ,
    RIDGES,
    SolarModel,
    WaveModel,
    along_k,
    eigenmodes,
)
from daskrecon.numerics.waves.power_spectrum import BIN, TileSpectrum, Waves, bin_centres

_NODES = np.linspace(K_RANGE[0] ** 0.5, K_RANGE[1] ** 0.5, 28) ** 2
_K_KNOTS = np.linspace(0, K_RANGE[1], 13)
_OMEGA_KNOTS = MILLIHERTZ * np.arange(1.0, 6.6, 0.5)
# The prior RMS of the second differences of the shift, the width, the power and the background.
_BENDS = np.array([0.002, 0.1, 0.3, 0.3])
_MISFIT = 0.15  # the relative error of the power in a bin, since real lines are not symmetric
# The background at 3 mHz over the highest peak. It gives a pixel of 2.9 Mm the power that a week of one
# such pixel of HMI has beside the lines, from 1.2 to 2 mHz. That shows k only up to BACKGROUND_KNOWN.
_BACKGROUND, BACKGROUND_KNOWN = 5e-4, 1.1
_STRETCHES = np.geomspace(1 / 3, 3, 111)
_DRIFTS = np.arange(-3000, 3001, 100.0)  # m s⁻¹
_SECTOR = np.radians(20)  # to either side of a direction


@dataclass(frozen=True)
class ObservedModes:
    """Fitted lines of the Sun, one entry for each mode, with `k` in rad Mm⁻¹ and `omega` in rad s⁻¹."""

    k: Array
    ridge: Array
    omega: Array
    width: Array  # full, rad s⁻¹; NaN where it is not known
    peak: Array  # in any unit


def _design(k: Array, omega: Array, ridge: Array) -> Array:
    """The design matrix (..., coefficient): splines in k and in ω, and an indicator of the ridge."""
    k, omega, ridge = np.broadcast_arrays(k, omega, ridge)
    parts = (
        resampling(_K_KNOTS, k.ravel()),
        resampling(_OMEGA_KNOTS, omega.ravel()),
        np.eye(RIDGES)[ridge.ravel()],
    )
    return np.hstack(parts).reshape(*k.shape, -1)


def _roughness() -> Array:
    """The penalty: second differences along k and ω, the ridges' constants, and a weak Tikhonov term."""
    bends = (np.diff(np.eye(knots.size), 2, axis=0) for knots in (_K_KNOTS, _OMEGA_KNOTS))
    rows = scipy.linalg.block_diag(*bends, np.eye(RIDGES))
    return np.vstack([rows, 0.01 * np.eye(rows.shape[1])])


def _on_ridges(sun: SolarModel) -> Array:
    return _design(_NODES[:, None], eigenmodes(sun).omega(_NODES), np.arange(RIDGES))


def from_observed(sun: SolarModel, observed: ObservedModes) -> WaveModel:
    """The wave model that fits the `observed` modes, by penalised least squares.

    The background is the same at all k, and falls as ω⁻².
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
    level = np.log(_BACKGROUND * observed.peak.max() * (3 * MILLIHERTZ / _OMEGA_KNOTS) ** 2)
    log_power = log_peak + log_width + np.log(np.pi / 2)
    return WaveModel(sun, _NODES, shift, log_width, log_power, _OMEGA_KNOTS, np.tile(level, (_NODES.size, 1)))


def fitted(start: WaveModel, spectrum: TileSpectrum) -> WaveModel:
    """The wave model whose power, with the tile's leakage, best fits `spectrum` in the logarithm."""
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
    return model(
        optimize.least_squares(residuals, unchanged, jacobian, ftol=3e-3, x_scale=10.0, max_nfev=40).x
    )


@dataclass(frozen=True)
class RidgeMatch:
    """How well the ridges in a cube's spectrum match the wave model's."""

    match: float  # the correlation between the cube's pattern of ridges and the model's, at its best
    stretch: float  # the model's k over the cube's, at which it is best
    drift: float  # m s⁻¹ along x


def find_ridges(model: WaveModel, waves: Waves, spectrum: TileSpectrum) -> RidgeMatch:
    """Match the cube's ridges to the model's, by a grid search over a stretch of k and a Doppler shift.

    Rotation hardly shifts waves that travel north or south, so they give the stretch. Those that travel west
    and east then give the drift.
    """
    k, binning = bin_centres(spectrum.k), spectrum.binning()
    omega, cosine = waves.omega, waves.modes.k_x / np.maximum(waves.modes.k, 1e-9)
    used = (k[:, None] > 0.25) & (k[:, None] < 1.2) & (np.abs(omega / MILLIHERTZ - 3.3) < 1.1)

    def contrast(sector: Array) -> Array:
        power = binning @ waves.bin_sums(spectrum.k, sector)[0]
        smooth = ndimage.gaussian_filter1d(power, 0.25 * MILLIHERTZ / (omega[1] - omega[0]), axis=1)
        return np.where(smooth > 0, power / np.maximum(smooth, 1e-300) - 1, 0)[used]

    table_k = np.linspace(*K_RANGE, 200)
    ridges = model.ridges(table_k)[0]

    def match(seen: Array, stretch: float, drift: float) -> float:
        centres = np.array([np.interp(k * stretch, table_k, ridge) for ridge in ridges.T]).T
        centres = np.hstack([2 * centres[:, :1] - centres[:, 1:2], centres]) + 1e-6 * drift * k[:, None]
        order = np.array([np.interp(omega, row, np.arange(-1, len(row) - 1)) for row in centres])[used]
        pattern = np.cos(2 * np.pi * order) * (order > -0.5) * (order < 5.5)
        return float(seen @ pattern / max(np.linalg.norm(seen) * np.linalg.norm(pattern), 1e-30))

    across = contrast(np.abs(cosine) < np.sin(_SECTOR))
    matches = [match(across, stretch, 0) for stretch in _STRETCHES]
    west, east = (contrast(sign * cosine > np.cos(_SECTOR)) for sign in (1, -1))
    stretch = float(_STRETCHES[np.argmax(matches)])
    drift = max(_DRIFTS, key=lambda speed: match(west, stretch, speed) + match(east, stretch, -speed))
    return RidgeMatch(max(matches), stretch, float(drift))
