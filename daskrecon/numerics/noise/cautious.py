"""When only the RMS of the noise is known: whether it is white, and what to assume if it is not."""

import numpy as np

from daskrecon.numerics.arrays import Array, adjoint, ratio, squared
from daskrecon.numerics.edges.trend import fluctuations
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.noise.full import FullNoise, band_of, unit_table
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.separable import SeparableNoise

_PATCH = 64  # pixels a side, which is enough to tell
# Power at the finest scales, over that of white noise of RMS sigma.
_ENOUGH, _TOO_LITTLE = 0.6, 0.05
_FLAT = 1.5
_CORRELATION = 0.5
_TABLE_PIXELS = 128


def looks_white(data: Array, sigma: Array, pixel: tuple[float, float]) -> bool:
    """Whether `data` (channel, y, x) have at their finest scales the power that white noise must leave.

    An inversion's noise leaves none there. If there is a little, on a flat floor, the noise is white
    and `sigma` is too large. A few pixels cannot tell, and count as white.
    """
    known = ~np.isnan(data)
    y, x = (_fullest(known.sum(axis=(0, axis))) for axis in (2, 1))
    used = np.isfinite(sigma) & (sigma > 0) & (known[:, y, x].mean(axis=(1, 2)) > 0.5)
    patch = data[:, y, x][used]
    if not used.any() or min(patch.shape[1:]) < 8:
        return True
    grid = Grid(patch.shape[1], patch.shape[2], *pixel)
    spectra, modes = fluctuations(patch, np.arange(len(patch)), grid, periodic=False)[0], grid.modes()
    power = squared(spectra[:, modes.index]) * patch[0].size / sigma[used, None] ** 2
    cycles = np.hypot(modes.waves_y / grid.ny, modes.waves_x / grid.nx)
    outer, inner = (
        np.median(power[:, k_bin].mean(axis=1)) for k_bin in (cycles > 0.5, (cycles > 0.37) & (cycles <= 0.5))
    )
    return bool(outer > _ENOUGH or (outer > _TOO_LITTLE and inner < _FLAT * outer))


def _fullest(counts: Array) -> slice:
    """The stretch of rows, or of columns, with the fewest gaps."""
    size = min(_PATCH, counts.size)
    start = int(np.convolve(counts, np.ones(size), "valid").argmax())
    return slice(start, start + size)


def assumed_noise(forward: Forward, window: Grid, *, white: bool) -> Noise:
    """The noise of data that come with nothing but their sigma: white, or else the cautious guess."""
    return SeparableNoise(sigma=np.ones(forward.channel_count)) if white else cautious_noise(forward, window)


def cautious_noise(forward: Forward, window: Grid) -> FullNoise:
    """A guess at an inversion's noise, which lies at the scales that its kernels pass.

    Each channel's power follows the norm of its row of A(k). Two channels are correlated by half of the
    cosine between their rows, so that no difference between them is taken to be free of noise.
    """
    grid = Grid(min(window.ny, _TABLE_PIXELS), min(window.nx, _TABLE_PIXELS), window.dy, window.dx)
    count = forward.channel_count
    products = np.concatenate([_products(forward, modes) for modes in grid.modes().pieces(512)])
    k_max = band_of(grid, np.einsum("kcc->kc", products).real ** 1.5)
    waves_y, waves_x = grid.plane(k_max)
    matrices = products.reshape(grid.ny, -1, count, count)[waves_y + grid.ny // 2, : waves_x.size]
    table, _ = unit_table(np.arange(count), grid, matrices)
    return FullNoise(sigma=np.ones(count), tables=(table,), origin="cautious")


def _products(forward: Forward, modes: Modes) -> Array:
    """(mode, channel, channel): the guess, before it is scaled to the channels' variances."""
    # At k = 0 a kernel may vanish where its noise does not, so take the nearest wave in its place.
    transfer = forward.transfer(Modes(modes.grid, modes.waves_y, modes.waves_x + (modes.k == 0)))
    norms = np.linalg.norm(transfer, axis=2)
    rows = transfer * ratio(1.0, np.sqrt(norms))[..., None]
    products = _CORRELATION * rows @ adjoint(rows)
    products[modes.k == 0] = products[modes.k == 0].real
    return (products + (1 - _CORRELATION) * norms[..., None] * np.eye(norms.shape[1])).astype(np.complex64)
