"""The forward model A(k): what the data see of a flow, one wavevector at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from daskrecon.numerics.arrays import FWHM_PER_SIGMA, Array, centred, ratio, squared
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.depth_basis import DepthBasis, leading, thickness_of
from daskrecon.numerics.grid import Grid, Modes

_BLIND_TO_MEAN = 1e-3  # of a kernel's absolute integral; a smaller integral is a zero, rounded
_READERS = 4  # Each holds a whole kernel.
_COMPASS = np.pi * (np.arange(4) + 0.5) / 4


@dataclass(frozen=True)
class Forward:
    """Kernels K, factored in depth.

    A channel is the correlation ``y(r) = Σ K(r' - r) v(r') dV`` (Švanda & Kozoň, Eqs. 1 to 3).
    For each wavevector that is their Eqs. 7 and 8,
    ``ỹ = A ṽ`` with ``A(k) = Σ_s K(s) exp(+i k·s) dV``: the conjugate of the kernel's transform.
    A has a row for each channel, and a column for each flow component and coefficient of `basis`.
    """

    basis: DepthBasis
    weights: Array  # (y, x, channel, flow component, rank): K dV
    y: Array  # offsets, Mm
    x: Array
    tolerance: float  # share of a kernel that may have been dropped
    assumed: bool = False  # The kernels are a guess, and not those of the data.

    @classmethod
    def of(
        cls,
        read: Callable[[int], Array],
        count: int,
        axes: tuple[Array, ...],
        tolerance: float,
        threads: int = 1,
        bounds: Array | None = None,
    ) -> "Forward":
        """From `count` kernels on the `axes` depth, y and x, which are read one by one.

        Each is (flow component, depth, y, x), in the data's unit per m s⁻¹ Mm³. Whatever is under
        `tolerance` of a kernel is dropped: profiles in depth, and fine scales.
        """
        depth, y, x = axes
        grid = Grid(y.size, x.size, np.ptp(y) / (y.size - 1), np.ptp(x) / (x.size - 1))
        thickness = thickness_of(depth, bounds)
        with ThreadPoolExecutor(min(threads, _READERS)) as pool:
            factored = list(
                pool.map(lambda c: _Factored.of(read(c), thickness, grid, tolerance), range(count))
            )
        # Each channel counts alike, however strong its kernel.
        spans = np.hstack([one.vectors * one.values / one.values[0] for one in factored])
        basis = DepthBasis(depth, leading(spans, tolerance)[1], bounds)
        ny, nx = np.max([one.weights.shape[2:] for one in factored], axis=0)
        weights = np.empty((ny, nx, len(factored), N_COMPONENTS, basis.rank), factored[0].weights.dtype)
        for channel in range(len(factored)):
            one = factored.pop(0)
            turn = (one.vectors.T @ basis.vectors).astype(weights.dtype)
            weights[:, :, channel] = (
                (turn.T @ _on_pixels(one.weights, (ny, nx)).reshape(N_COMPONENTS, len(turn), -1))
                .transpose(2, 0, 1)
                .reshape(ny, nx, N_COMPONENTS, -1)
            )
        y, x = (
            s[0] + np.arange(n) * step * s.size / n for s, n, step in ((y, ny, grid.dy), (x, nx, grid.dx))
        )
        return cls(basis, weights, y, x, tolerance)

    @property
    def channel_count(self) -> int:
        return self.weights.shape[2]

    @property
    def nbytes(self) -> int:
        return self.weights.nbytes

    def kernel(self, channel: int) -> Array:
        """One channel's K as (flow component, depth, y, x), in the data's unit per m s⁻¹ Mm³."""
        area = np.ptp(self.y) * np.ptp(self.x) / ((self.y.size - 1) * (self.x.size - 1))
        kernel = self.weights[:, :, channel] @ (self.basis.analysis / self.basis.thickness / area)
        return kernel.transpose(2, 3, 0, 1)

    def transfer(self, modes: Modes) -> Array:
        """A(k) as (mode, channel, component · rank).

        The sum runs over the kernels' own pixels, so they need not be those of the data.
        """
        ny, nx, count, _, rank = self.weights.shape
        real, transfer = self.weights.dtype, np.empty((len(modes), count * N_COMPONENTS * rank), complex)
        # First along y, where k_y and -k_y share a cosine and a sine sum; then along x for each mode.
        _, first, row_of = np.unique(np.abs(modes.waves_y), return_index=True, return_inverse=True)
        along_y = _phases(np.abs(modes.k_y[first]), modes.nyquist_y[first], self.y)
        along_x = _phases(modes.k_x, modes.nyquist_x, self.x)
        along_x = np.hstack([along_x, 1j * np.sign(modes.k_y)[:, None] * along_x])
        weights, step = self.weights.reshape(ny, -1), max(24, 2**21 // self.weights[0].size)
        for start in range(0, first.size, step):
            some = along_y[start : start + step]
            sums = np.stack([some.real, some.imag], axis=1).reshape(-1, ny).astype(real) @ weights
            for row, summed in enumerate(sums.reshape(len(some), 2 * nx, -1), start):
                here = row_of == row
                parts = np.vstack([along_x[here].real, along_x[here].imag]).astype(real) @ summed
                transfer.real[here], transfer.imag[here] = np.split(parts, 2)
        transfer = transfer.reshape(len(modes), count, N_COMPONENTS * rank)
        transfer[modes.k == 0] = self.moments[0]
        return transfer

    @cached_property
    def moments(self) -> Array:
        """(3, channel, component · rank): the kernels summed with the weights 1, y and x."""
        by_y, by_x = self.weights.sum(axis=1, dtype=float), self.weights.sum(axis=0, dtype=float)
        sums = [by_y.sum(axis=0), np.tensordot(self.y, by_y, 1), np.tensordot(self.x, by_x, 1)]
        moments = np.reshape(sums, (N_COMPONENTS, self.channel_count, -1))
        # Difference travel times do not feel a uniform upflow. What rounding leaves must not be inverted.
        size, bound = (np.linalg.norm(rows, axis=1) for rows in (moments[0], self.envelope))
        moments[0, size < _BLIND_TO_MEAN * bound] = 0
        return moments

    @cached_property
    def envelope(self) -> Array:
        """(channel, component · rank): a bound on |A(k)| at every wavevector."""
        rows = [np.abs(row).sum(axis=0, dtype=float) for row in self.weights]
        return np.sum(rows, axis=0).reshape(self.channel_count, -1)

    @cached_property
    def depth_weight(self) -> Array:
        """(channel, depth): the root of each kernel's square, summed over y, x and the flow components."""
        by_channel = (self.weights[:, :, c].reshape(-1, self.basis.rank) for c in range(self.channel_count))
        products = np.array([rows.T @ rows for rows in by_channel], float)
        profiles = self.basis.profiles(self.basis.depth)
        return np.sqrt(np.abs(((profiles @ products) * profiles).sum(axis=-1)))

    @cached_property
    def width(self) -> float:
        """FWHM in Mm of a Gaussian with the second moment of the broadest kernel's square."""
        energy = np.einsum("yxcfr,yxcfr->yxc", self.weights, self.weights).astype(float)
        spread = np.tensordot(np.add.outer(self.y**2, self.x**2), energy, 2)
        return float(FWHM_PER_SIGMA * np.sqrt(ratio(spread, energy.sum(axis=(0, 1))).max()))

    @cached_property
    def _scan(self) -> tuple[Array, Array]:
        """Wavenumbers across the kernels' own scale, and the RMS of A there, (k, channel, 3, depth)."""
        k = np.linspace(0, 8, 9) / max(self.width, self.y[1] - self.y[0])
        transfer = self.transfer(compass(Grid(1, 1, 1.0, 1.0), k)).reshape(
            k.size, 4, -1, N_COMPONENTS, self.basis.rank
        )
        return k, np.sqrt(squared(transfer @ self.basis.analysis).mean(axis=1))

    @property
    def strength(self) -> Array:
        """(channel,): the most that a wave of 1 m s⁻¹ gives in each. It is 1 for a positive unit kernel."""
        return self._scan[1].sum(axis=3).max(axis=(0, 2))

    @property
    def reference_k(self) -> Array:
        """(component,): 0 if the kernels see that component's mean, else the |k| that they see best."""
        k, response = self._scan
        seen = (response.sum(axis=3) / self.strength[:, None]).sum(axis=1)
        return np.where(seen[0] >= 0.1 * seen.max(axis=0), 0.0, k[seen.argmax(axis=0)])


def compass(grid: Grid, k: Array) -> Modes:
    """Four directions at each wavenumber `k`, enough for the mean of A over a bin."""
    return Modes.around(grid, k, _COMPASS)


@dataclass(frozen=True)
class _Factored:
    """One kernel on profiles and pixels of its own, so that the whole set is never in memory."""

    values: Array
    vectors: Array  # (depth, profile)
    weights: Array  # (flow component, profile, y, x)

    @classmethod
    def of(cls, kernel: Array, thickness: Array, grid: Grid, tolerance: float) -> "_Factored":
        scaled = kernel.swapaxes(0, 1) * (np.sqrt(thickness) * grid.pixel_area)[:, None, None, None]
        values, vectors = leading(scaled.reshape(thickness.size, -1), tolerance)
        weights = np.tensordot(vectors.T, scaled, 1).swapaxes(0, 1)
        if tolerance < 1e-7:
            return cls(values, vectors, weights)
        weights = weights.astype(np.float32)
        power = squared(scipy.fft.rfft2(weights)).sum(axis=(0, 1))
        rows, columns = np.nonzero(power > tolerance**2 * power.max())
        waves = np.minimum(rows, grid.ny - rows).max(), columns.max()
        ny, nx = (2 * w + 3 if 2 * w + 3 < 0.8 * n else n for w, n in zip(waves, grid.shape, strict=True))
        return cls(values, vectors, _on_pixels(weights, (ny, nx)))


def _on_pixels(weights: Array, shape: tuple[int, int]) -> Array:
    """Band-limited `weights` (..., y, x) on other pixels across the same box, with the same A(k)."""
    old = weights.shape[-2:]
    if old == tuple(shape):
        return weights
    rows, columns = centred(min(old[0], shape[0])), min(old[1], shape[1]) // 2 + 1
    spectra = np.zeros((*weights.shape[:-2], shape[0], columns), np.complex64)
    spectra[..., rows, :] = scipy.fft.rfft2(weights)[..., rows, :columns]
    return scipy.fft.irfft2(spectra, s=shape)


def _phases(k: Array, nyquist: Array, offsets: Array) -> Array:
    """exp(i k s). The Nyquist wave is its own mirror image; a coarser kernel has nothing past its own."""
    phases = np.exp(1j * np.outer(k, offsets))
    phases[nyquist] = phases[nyquist].real
    phases[np.abs(k) * np.ptp(offsets) / (offsets.size - 1) > np.pi * (1 + 1e-4)] = 0
    return phases
