"""Are there ridges in a cube, where the solar model has them, and the same to the east as to the west?"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.cube import Waves
from daskrecon.numerics.waves.modes import K_RANGE, MILLIHERTZ
from daskrecon.numerics.waves.spectrum import WaveModel
from daskrecon.numerics.waves.tile_spectrum import TileSpectrum, bin_centres

_STRETCHES = np.geomspace(1 / 3, 3, 111)
_DRIFTS = np.arange(-3000, 3001, 100.0)  # m s⁻¹
_SECTOR = np.radians(20)  # to either side of a direction


@dataclass(frozen=True)
class Sighting:
    match: float  # the correlation between the cube's pattern of ridges and the model's, at its best
    stretch: float  # the model's k over the cube's, at which it is best
    drift: float  # m s⁻¹ along x


def find_ridges(model: WaveModel, waves: Waves, spectrum: TileSpectrum) -> Sighting:
    """Rotation hardly shifts waves that run north and south. They tell the stretch, and others the drift."""
    k, binning = bin_centres(spectrum.k), spectrum.binning()
    omega, cosine = waves.omega, waves.modes.k_x / np.maximum(waves.modes.k, 1e-9)
    used = (k[:, None] > 0.25) & (k[:, None] < 1.2) & (np.abs(omega / MILLIHERTZ - 3.3) < 1.1)

    def contrast(sector: Array) -> Array:
        power = binning @ waves.ring_sums(spectrum.k, sector)[0]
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
    return Sighting(max(matches), stretch, float(drift))
