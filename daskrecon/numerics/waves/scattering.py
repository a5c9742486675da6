"""Stochastically excited waves, scattered by a known flow. The flow acts on a 3D grid, with no kernel."""

import numpy as np
import scipy.fft

from daskrecon.numerics.arrays import Array, ratio, real_times
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.waves.modes import K_RANGE, WaveModel

_K_LEAST, _K_MOST = 0.1, 1.7  # rad Mm⁻¹


class Scattering:
    """The Born series for the mode amplitudes a (mode, ridge): ``(ω - ωₙ + i γ / 2) a = source + V a``.

    V projects the advection term ``-i v·∇ξ`` on each mode.

    Parameters
    ----------
    flow
        v in m s⁻¹ as (component, depth, y, x), on the periodic `box`.
    layers
        The indices of the flow's depths among those of the eigenmodes.
    """

    def __init__(self, waves: WaveModel, box: Grid, flow: Array, layers: Array) -> None:
        everywhere = Modes.outer(box, *(np.rint(np.fft.fftfreq(n) * n).astype(int) for n in box.shape))
        inside = (everywhere.k > _K_LEAST) & (everywhere.k < min(_K_MOST, np.pi / max(box.dy, box.dx)))
        self.waves, self.box, self.places, self.modes = waves, box, np.flatnonzero(inside), everywhere[inside]
        self.flow, k, eigenmodes = (1e-6 * flow).astype("f4"), np.clip(self.modes.k, *K_RANGE), waves.modes
        self.centre, self.width, self.power = waves.ridges(k)
        self.seen = eigenmodes.seen(k)
        shapes = eigenmodes.shapes(k)[..., layers].astype("f4")  # (mode, ridge, 4, depth)
        self.synthesis = shapes.reshape(k.size, shapes.shape[1], -1).swapaxes(1, 2)
        mass = (eigenmodes.density[layers] * np.gradient(eigenmodes.depth[layers])).astype("f4")
        self.projection = (shapes[:, :, :2] * mass).reshape(k.size, shapes.shape[1], -1)

    def images(self, omega: Array, normals: Array, order: int) -> Array:
        """The complex Doppler signal (ω, y, x) to this `order` of the Born series, with the power spectrum P.

        `omega` is in rad s⁻¹. `normals` (mode, ridge + 1, ω) are complex Gaussians of unit variance;
        the last along the ridges drives the background.
        """
        response = 1 / (omega - self.centre[..., None] + 0.5j * self.width[..., None])
        source = ratio(np.sqrt(self.power * self.width / (2 * np.pi)), self.seen)[..., None] * normals[:, :-1]
        amplitudes = response * source
        for _ in range(order):
            amplitudes = response * (source + self._advected(amplitudes.astype("c8")))
        signal = np.einsum("kn,knw->wk", self.seen, amplitudes)
        signal += (np.sqrt(self.waves.background(self.modes.k, omega)) * normals[:, -1]).T
        return self._in_space(signal.astype("c8")) / np.sqrt(self.box.area)

    def _in_space(self, amplitudes: Array) -> Array:
        planes = np.zeros((*amplitudes.shape[:-1], self.box.ny * self.box.nx), np.complex64)
        planes[..., self.places] = amplitudes
        return scipy.fft.ifft2(
            planes.reshape(*planes.shape[:-1], *self.box.shape), norm="forward", overwrite_x=True
        )

    def _advected(self, amplitudes: Array) -> Array:
        """V a, as (mode, ridge, ω)."""
        along_x, along_y = (1j * k.astype("f4") for k in (self.modes.k_x, self.modes.k_y))
        summed = real_times(self.synthesis, amplitudes).reshape(len(self.modes), 4, self.flow.shape[1], -1)
        up, along, up_slope, along_slope = np.ascontiguousarray(summed.transpose(1, 3, 2, 0))
        pushed = []
        length = self.modes.k.astype("f4")
        for value, slope, turn in (
            (up, up_slope, np.float32(1)),
            (along, along_slope, along_x / length),
            (along, along_slope, along_y / length),
        ):
            gradient = (value * (turn * along_x), value * (turn * along_y), slope * turn)
            change = sum(
                speed * self._in_space(part) for speed, part in zip(self.flow, gradient, strict=True)
            )
            spectrum = scipy.fft.fft2(change, norm="forward").reshape(*value.shape[:2], -1)
            pushed.append(spectrum.take(self.places, axis=2) * np.conj(turn))
        both = np.concatenate([pushed[0], pushed[1] + pushed[2]], axis=1).T
        return -1j * real_times(self.projection, both)
