"""The f and p modes of a solar model in the Cowling approximation, and their model power spectrum."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.sparse.linalg import eigsh

from daskrecon.numerics.arrays import Array, resampling

MILLIHERTZ = 2e-3 * np.pi  # in rad s⁻¹
RIDGES = 10  # f and p1 to p9
K_RANGE = (0.04, 2.4)  # rad Mm⁻¹
_CELLS = 400
_LINE_HEIGHT = 0.1  # Mm, at which HMI sees the velocity (Fleck, Couvidat & Straus 2011, Sol. Phys. 271, 27)
# Kernels are given on the first of these, in Mm, which are about even in acoustic depth.
_DEPTHS = -0.45 + 0.008 * np.arange(94) ** 2
_LAST_LINES = (6.0, 6.6)  # mHz; far above the acoustic cut-off, the modes depend on the upper boundary


@dataclass(frozen=True)
class SolarModel:
    """A stratification on ascending `depth` in Mm. Tuples make it a key for the cache of its modes."""

    depth: tuple[float, ...]
    density: tuple[float, ...]  # in any unit
    sound_speed: tuple[float, ...]  # Mm s⁻¹
    gravity: tuple[float, ...]  # Mm s⁻²
    radius: float = 696.0

    def at(self, depth: Array) -> Array:
        """The density, the sound speed and gravity, as (3, depth)."""
        logarithms = np.log([self.density, self.sound_speed, self.gravity])
        inside = np.clip(depth, self.depth[0], self.depth[-1])
        return np.exp(PchipInterpolator(self.depth, logarithms, axis=1)(inside))

    def skip_distance(self, speed: float) -> float:
        """The single-skip distance in Mm of a ray with this horizontal phase `speed` in Mm s⁻¹."""
        turning = np.interp(speed, np.maximum.accumulate(self.sound_speed), self.depth)
        root = (np.arange(200) + 0.5) / 200  # of the height above the turning point, to lift its singularity
        sound = np.interp(turning * (1 - root**2), self.depth, self.sound_speed)
        return float(4 * turning * np.mean(root * sound / np.sqrt(speed**2 - sound**2)))


@dataclass(frozen=True)
class Eigenmodes:
    """Displacements ``ξ = (ẑ U + i k̂ H) exp(i k·x)`` with ``∫ ρ (U² + H²) d(depth) = 1``, as splines in k."""

    depth: Array
    density: Array
    omega: CubicSpline  # (k, ridge)
    seen: CubicSpline  # (k, ridge): U at the height of the spectral line
    shapes: CubicSpline  # (k, ridge, 4, depth): U, H, and their slopes upward


@lru_cache(maxsize=2)
def eigenmodes(model: SolarModel) -> Eigenmodes:
    """The lowest `RIDGES` modes of `model`, interpolated over `K_RANGE`."""
    depth = _DEPTHS[model.depth[-1] >= _DEPTHS]
    k = np.geomspace(*K_RANGE, 48)
    omega, seen, shapes = [], [], []
    for one in k:
        frequencies, up, along = solve(model, one)
        omega.append(frequencies)
        seen.append(up(max(-_LINE_HEIGHT, model.depth[0])))
        inside = np.clip(depth, up.x[0], up.x[-1])
        values = np.array([up(inside), along(inside), -up(inside, 1), -along(inside, 1)])
        shapes.append(values.transpose(2, 0, 1) * (depth < up.x[-1]))
    splines = (CubicSpline(k, table) for table in (omega, seen, shapes))
    return Eigenmodes(depth, model.at(depth)[0], *splines)


def solve(model: SolarModel, k: float, count: int = RIDGES) -> tuple[Array, CubicSpline, CubicSpline]:
    """ω of the lowest `count` ridges at one `k`, and their U and H as splines (depth, ridge).

    Modes make ``∫ ρ r² (c² D² + 2 g κ U H - 4 g U² / r) dr`` stationary at a fixed ``∫ ρ r² (U² + H²) dr``,
    and ω² is the ratio of the two. ``D = dU/dr + 2 U / r - κ H`` is the divergence, and ``κ = k R / r``.
    The top is free and the bottom rigid. The splines include the factor r / R.
    """
    top = model.depth[0]
    bottom = min(model.depth[-1], (20 + 3 * count) / k)  # well below the deepest turning point
    nodes = top + (bottom - top) * np.linspace(0, 1, _CELLS + 1) ** 2.5
    cells, thickness = (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes)
    density, speed, gravity = model.at(cells)
    shrink, curvature = 1 - cells / model.radius, 1 / (model.radius - cells)
    mass = density * shrink**2 * thickness

    # The unknowns are U on the nodes but the last, and then H in the cells.
    diagonal, shape = sparse.diags_array, (_CELLS, 2 * _CELLS)
    above, below, along = (sparse.eye_array(*shape, k=offset).tocsr() for offset in (0, 1, _CELLS))
    below = diagonal(1.0 * (np.arange(_CELLS) < _CELLS - 1)) @ below
    up, spread = (above + below) / 2, diagonal(k / shrink) @ along
    divergence = diagonal(1 / thickness) @ (above - below) + diagonal(2 * curvature) @ up - spread
    buoyancy = up.T @ diagonal(mass * gravity) @ (spread - diagonal(2 * curvature) @ up)
    energy = divergence.T @ diagonal(mass * speed**2) @ divergence + buoyancy + buoyancy.T
    scale = diagonal((up.T @ mass + along.T @ mass) ** -0.5)

    # Gravity waves lie below the f mode's ω² = g k, so take the eigenvalues next above a little less.
    squares, vectors = eigsh(
        (scale @ energy @ scale).tocsc(),
        count,
        sigma=0.8 * gravity[0] * k,
        which="LA",
        v0=np.ones(shape[1]),
        tol=1e-8,
    )
    order = np.argsort(squares)
    vectors = scale @ vectors[:, order]
    vectors *= np.sign(vectors[0])
    u = np.vstack([vectors[:_CELLS], np.zeros(count)]) * (1 - nodes / model.radius)[:, None]
    return (
        np.sqrt(squares[order]),
        CubicSpline(nodes, u),
        CubicSpline(cells, vectors[_CELLS:] * shrink[:, None]),
    )


@dataclass(frozen=True)
class WaveModel:
    """The model power spectrum of Doppler images: a Lorentzian for each ridge, on a convective background.

    ``P(k, ω) = Σ power · (γ / 2π) / ((ω - ωₙ)² + γ² / 4) + background``, in m² s⁻² Mm² s. Its parameters are
    tabulated on `k` in rad Mm⁻¹. The powers include the instrument's modulation transfer function.
    """

    sun: SolarModel
    k: Array
    shift: Array  # (k, ridge): ln of the frequency over the solar model's
    log_width: Array  # (k, ridge): ln of the full width γ in rad s⁻¹
    log_power: Array  # (k, ridge)
    background_omega: Array
    log_background: Array  # (k, background_omega)

    @property
    def modes(self) -> Eigenmodes:
        return eigenmodes(self.sun)

    def ridges(self, k: Array) -> tuple[Array, Array, Array]:
        """The frequency ωₙ and full width γ in rad s⁻¹, and the power in m² s⁻² Mm², each as (k, ridge)."""
        spread = along_k(self.k, k)
        theory = self.modes.omega(np.clip(k, *K_RANGE))
        power = np.exp(spread @ self.log_power) * np.interp(theory / MILLIHERTZ, _LAST_LINES, [1, 0])
        return theory * np.exp(spread @ self.shift), np.exp(spread @ self.log_width), power

    def lines(self, k: Array, omega: Array) -> tuple[Array, Array]:
        """Each ridge's power, and its response ``Re 1 / (ω - ωₙ + i γ / 2)``, as (k, ω, ridge)."""
        centre, width, power = (table[:, None] for table in self.ridges(k))
        detuning = omega[:, None] - centre
        lorentzian = 1 / (detuning**2 + width**2 / 4)
        return power * width / (2 * np.pi) * lorentzian, detuning * lorentzian

    def background(self, k: Array, omega: Array) -> Array:
        """The convective background (k, ω), in the unit of P."""
        return np.exp(along_k(self.k, k) @ self.log_background @ resampling(self.background_omega, omega).T)

    def power(self, k: Array, omega: Array) -> Array:
        """P (k, ω), in m² s⁻² Mm² s."""
        return self.lines(k, omega)[0].sum(axis=2) + self.background(k, omega)


def along_k(nodes: Array, k: Array) -> Array:
    """The matrix that interpolates tables from their `nodes`. Ridges are nearly straight in √k."""
    return resampling(np.sqrt(nodes), np.sqrt(k))
