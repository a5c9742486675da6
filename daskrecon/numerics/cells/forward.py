"""The forward model of a cell, ``d = P A F x``, which all cells of a run share.

F turns the amplitudes x of the radial modes into a flow, A is the transfer matrix, and P takes means over
circles. Only P depends on a member, through its gaps.
"""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from daskrecon.numerics.arrays import Array, matvec, squared
from daskrecon.numerics.cells.circles import Circles, Reduction, circle_distances, scalars_and_vectors
from daskrecon.numerics.cells.prior import CellShapes
from daskrecon.numerics.cells.radial_modes import Harmonic, RadialModes
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.edges.box import padded
from daskrecon.numerics.forward import Forward, compass
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.prior.covariance import phases, rotation, to_parts
from daskrecon.numerics.prior.shapes import Shapes
from daskrecon.numerics.resolution import full_kernel

_FADED = 3e-3  # of its peak response; at wavenumbers where all kernels are under it, no flow is sought
_MOST_MODES = 44
_REACH_PIXELS, _REACH_MODES = 64, 32  # A large map is used as far out as the larger of these goes.


@dataclass(frozen=True)
class CellForward:
    """The circles on which the data are averaged, and the modes in which the flow is sought."""

    forward: Forward
    channels: Channels
    circles: Circles
    modes: RadialModes
    depth_shapes: Shapes
    window: Grid  # the data's own
    box: Grid  # on whose wavevectors the kernels and the noise are summed
    periodic: bool
    _latest: dict[int, tuple[bytes, Reduction, Array]] = field(default_factory=dict, compare=False)

    @classmethod
    def of(
        cls,
        forward: Forward,
        channels: Channels,
        shapes: Shapes,
        y: Array,
        x: Array,
        *,
        periodic: bool,
        orders: int,
    ) -> "CellForward":
        """For pixels at the even offsets `y` and `x` from the centre, in Mm, and azimuthal `orders`."""
        window = Grid(y.size, x.size, np.ptp(y) / (y.size - 1), np.ptp(x) / (x.size - 1))
        pixel = max(window.dy, window.dx)
        k_top = _band_of(forward, np.pi / pixel)
        half_side = min(y.size * window.dy, x.size * window.dx) / 2
        reach = min(half_side, max(_REACH_PIXELS * pixel, _REACH_MODES * np.pi / k_top))
        ny, nx = (int(2 * (reach + pixel) / step) + 1 for step in (window.dy, window.dx))
        used = Grid(min(ny, y.size), min(nx, x.size), window.dy, window.dx)
        box = window if periodic and reach == half_side else padded(used, forward.width)
        radius = min(box.ny * box.dy, box.nx * box.dx) / 2
        modes = RadialModes.within(radius, min(k_top, _MOST_MODES * np.pi / radius))
        distances = circle_distances(pixel, reach)
        circles = Circles(y, x, distances, *scalars_and_vectors(channels, forward), Harmonic.up_to(orders))
        return cls(forward, channels, circles, modes, shapes, window, box, periodic)

    def __getstate__(self) -> dict[str, Any]:
        """The tables stay behind; each worker makes its own once."""
        return {one.name: getattr(self, one.name) for one in fields(self)} | {"_latest": {}}

    @property
    def radii(self) -> Array:
        """At which the flow is given, in Mm: half a pixel apart, out to the nearest edge."""
        y, x = self.circles.y, self.circles.x
        return np.arange(0, min(-y[0], -x[0], y[-1], x[-1]) + 1e-6, min(self.box.dy, self.box.dx) / 2)

    @property
    def k_max(self) -> float:
        """The highest wavenumber of the flow, in rad Mm⁻¹."""
        return float(self.modes.k[-1] + self.modes.k[0])

    @cached_property
    def shapes(self) -> CellShapes:
        return CellShapes.of(self.modes, self.depth_shapes, self.forward.basis, self.channels.are_maps)

    @cached_property
    def profiles(self) -> Array:
        """(3, radius, mode): the radial, anticlockwise and upward flow of the round modes at the `radii`."""
        return self.modes.profiles(self.radii)

    @cached_property
    def fields(self) -> list[Array]:
        """For each component, the modes' flow on the pixels.

        x and y have (part · harmonic · mode, y, x) for the parts along and across k, and z has the third.
        """
        y, x = np.meshgrid(self.circles.y, self.circles.x, indexing="ij")
        v_x, v_y, v_z = np.stack([self.modes.fields(one, y, x) for one in self.circles.harmonics], axis=1)
        both = (np.stack([v_x, -v_y]), np.stack([v_y, v_x]), v_z)
        return [flows.reshape(-1, *y.shape).astype(np.float32) for flows in both]

    @cached_property
    def cube_fields(self) -> Array:
        """The `fields` as one array, which all cubes share."""
        v_x, v_y, v_z = self.fields
        return np.array([v_x, v_y, np.concatenate([v_z, np.zeros_like(v_z)])])

    @cached_property
    def places(self) -> Array:
        """The wavevectors of the box at which the modes have any flow."""
        every = self.box.modes()
        return np.flatnonzero((every.k > 0) & (every.k < self.modes.k_max))

    @property
    def wavevectors(self) -> Modes:
        return self.box.modes()[self.places]

    @cached_property
    def transfer(self) -> Array:
        """A as (wavevector, channel, part · rank), in the precision of the kernels."""
        precision = np.result_type(self.forward.weights.dtype, np.complex64)
        pieces = self.wavevectors.pieces(512)
        return np.concatenate([to_parts(self.forward.transfer(k).astype(precision), k, 0.0) for k in pieces])

    def _flows(self, harmonic: int) -> Array:
        """F as (wavevector, mode)."""
        k = self.wavevectors
        return self.modes.spectra(k.k) * self.circles.harmonics[harmonic].on(k)[:, None]

    def reduced(self, known: Array, harmonic: int) -> tuple[Reduction, Array]:
        """P for the `known` pixels (channel, y, x), and ``P A F`` as (row, mode, part · rank)."""
        key, found = np.packbits(known).tobytes(), self._latest.get(harmonic)
        if found is None or found[0] != key:
            reduction = Reduction.of(self.circles, self.box, known, harmonic)
            kernels = reduction.kernels(self.transfer, self.places, self._flows(harmonic))
            found = self._latest[harmonic] = key, reduction, kernels
        return found[1:]

    def spectra(self, flow: Array, harmonic: int) -> Array:
        """``A F x`` as (wavevector, channel), for a `flow` (mode, part · node)."""
        amplitudes = self._flows(harmonic) @ (flow @ self.shapes.projection.T)
        return matvec(self.transfer, amplitudes.astype(self.transfer.dtype))

    def on_pixels(self, spectra: Array) -> Array:
        """(channel, y, x), from (wavevector, channel)."""
        every = np.zeros((spectra.shape[1], self.box.ny * self.box.columns), complex)
        every[:, self.places] = spectra.T
        return self.circles.restore(every, self.box)

    def kernel_of(self, response: Array) -> Array:
        """The kernel (flow component, flow depth, y, x) of a `response` (wavevector, part · rank)."""
        k, parts = self.wavevectors, response.reshape(len(response), N_COMPONENTS, -1)
        back = np.linalg.inv(rotation(k, 0.0) * phases(k)[..., None]).swapaxes(1, 2)
        every = np.zeros((self.box.ny * self.box.columns, response.shape[1]), complex)
        every[self.places] = (back @ parts).reshape(response.shape)
        return full_kernel(every.reshape(self.box.ny, self.box.columns, -1), self.box, self.forward.basis)


def _band_of(forward: Forward, nyquist: float) -> float:
    """The wavenumber in rad Mm⁻¹ beyond which all kernels have faded, or else the `nyquist` one."""
    k = np.geomspace(nyquist / 32, nyquist, 31)
    power = squared(forward.transfer(compass(Grid(1, 1, 1.0, 1.0), k))).sum(axis=2)
    power = power.reshape(k.size, -1, forward.channel_count).mean(axis=1)
    return float(k[(power >= _FADED**2 * power.max(axis=0)).any(axis=1)].max())
