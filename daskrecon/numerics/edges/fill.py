"""Fill the margins and gaps of maps with their most probable values.

With Q the selection of the unknown pixels of a padded periodic box, and y the maps with zeros there,

    (Q S⁻¹ Qᵀ) u = -Q S⁻¹ y

gives the mean of the unknowns under the prior. The optimal gain on the filled box then equals the
optimal estimate from the observed pixels alone, and every other method finds no seam to amplify.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.edges.gap_solver import GapSolver, near_couplings
from daskrecon.numerics.edges.inverse_covariance import InverseCovariance
from daskrecon.numerics.edges.margin_transform import MarginTransform
from daskrecon.numerics.edges.strip_solver import Solvers, Strip, lag_sums, strip_solvers, strips_of
from daskrecon.numerics.edges.trend import add_planes, fit_planes
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.covariance import DataCovariance, Prior

MAX_ITERATIONS = 1000
# The squared error of the solve, over the variance that the unknowns have anyway: its mean, and its sum.
# The error gathers where strips cross, so the mean alone would let it grow there with the size of the box.
_TOLERANCE, _TOTAL_TOLERANCE = 1e-4, 3.0


@dataclass(frozen=True)
class Convergence:
    iterations: int = 0
    converged: bool = True


def covariance_for_filling(
    forward: Forward, prior: Prior, declared: Noise, periodic: bool, allowance: Spectrum | None = None
) -> DataCovariance:
    """S, with the noise that `optimal` weighs its data by. Every method fills with it."""
    noise = prior.corrected(declared).for_weighing(periodic)
    return DataCovariance(forward, prior, noise.raised(allowance or Spectrum.white()))


class Filler:
    """All that filling needs besides the maps, for a `window` in the corner of the box.

    The strips' solvers depend on which rows and columns the maps lack. Those of the usual member may be
    `prepared`, and any others are made when they are first needed.
    """

    def __init__(self, window: tuple[int, int], inverse: InverseCovariance, *prepared: Solvers) -> None:
        self.window, self.inverse = window, inverse
        self.prepared = {strip: solver for some in prepared for strip, solver in some.items()}
        self._latest: Solvers = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave behind what was made on the way, which another thread may be changing."""
        return type(self), (self.window, self.inverse, self.prepared)

    @property
    def nbytes(self) -> int:
        return self.inverse.nbytes + sum(solver.nbytes for solver in self.prepared.values())

    @classmethod
    def of(
        cls,
        forward: Forward,
        prior: Prior,
        noise: Noise,
        window: Grid,
        box: Grid,
        allowance: Spectrum | None = None,
    ) -> "Filler":
        covariance = covariance_for_filling(forward, prior, noise, window == box, allowance)
        return cls(window.shape, InverseCovariance(covariance, box))

    def close_gaps(self, maps: Array, window: Grid, groups: Array) -> Array:
        """`maps` with the likeliest values in their gaps. `groups` are as for `fit_planes`."""
        maps = np.where(self.inverse.noise.present[:, None, None], maps, 0.0)
        planes = fit_planes(maps, window, groups, slopes=window != self.inverse.grid)
        add_planes(maps, -planes, window)
        maps = self(maps)[0][:, : window.ny, : window.nx]
        add_planes(maps, planes, window)
        return maps

    def solvers(self, strips: tuple[Strip, ...]) -> Solvers:
        """The solvers of these `strips`: the prepared ones, or new ones, of which the last set is cached."""
        if self.prepared.keys() == set(strips):
            return self.prepared
        with self._lock:
            if self._latest.keys() != set(strips):
                self._latest, sums = {}, lag_sums(self.inverse, strips)
                self._latest = strip_solvers(self.inverse, 0, sums) | strip_solvers(self.inverse, 1, sums)
            return self._latest

    @cached_property
    def couplings(self) -> Array:
        return near_couplings(self.inverse)

    def __call__(self, maps: Array) -> tuple[Array, Convergence]:
        """The whole box for `maps` (map, y, x), in which NaN is a gap."""
        inverse, (ny, nx) = self.inverse, self.window
        noise = inverse.noise
        gaps = np.isnan(maps)
        box = np.ones((len(maps), *inverse.grid.shape), inverse.dtype)
        box[:, :ny, :nx] = gaps
        places = np.flatnonzero(box)
        precondition = self._preconditioner(gaps, places, box.shape)
        np.multiply(maps, ratio(1.0, noise.rms)[:, None, None], out=box[:, :ny, :nx], casting="same_kind")
        box.reshape(-1)[places] = 0
        target = -inverse(box, inverse.grid).reshape(-1)[places]
        box[:] = 0
        fourier = inverse.grid if gaps.any() else MarginTransform(inverse.grid, self.window, inverse.dtype)

        def operator(values: Array) -> Array:
            box.reshape(-1)[places] = values
            return inverse(box, fourier).reshape(-1)[places]

        values, convergence = conjugate_gradients(operator, precondition, target)
        # The observed pixels keep their own precision, which the pseudoinverse may need.
        filled = box.astype(np.result_type(maps, box), copy=False)
        filled.reshape(-1)[places] = values
        filled *= noise.rms[:, None, None]
        np.copyto(filled[:, :ny, :nx], maps, where=~gaps)
        return filled, convergence

    def _preconditioner(self, gaps: Array, places: Array, shape: tuple[int, ...]) -> Callable[[Array], Array]:
        position = np.zeros(shape, np.int32 if np.prod(shape) < 2**31 else np.int64)
        position.reshape(-1)[places] = np.arange(places.size)
        ny, nx = self.window
        strips, left = [], gaps.copy()
        for strip, solver in self.solvers(strips_of(gaps, self.inverse)).items():
            strips.append((solver, strip.cut(position).astype(np.intp, order="C")))
            lines = strip.lines(shape[1:])
            lines = lines[lines < self.window[strip.axis]]
            np.moveaxis(left, 1 + strip.axis, 1)[np.array(strip.channels)[:, None], lines] = False
        holes = (
            GapSolver(self.couplings, left, position[:, :ny, :nx], self.inverse.dtype) if left.any() else None
        )

        def precondition(residual: Array) -> Array:
            solution = np.zeros_like(residual)
            for solver, where in strips:
                solution[where] += solver(residual[where])
            if holes:
                holes.add_to(solution, residual)
            return solution

        return precondition


def conjugate_gradients(
    operator: Callable[[Array], Array], precondition: Callable[[Array], Array], target: Array
) -> tuple[Array, Convergence]:
    """Preconditioned conjugate gradients that stop on the error in the operator's own norm.

    SciPy's stop on the plain residual, which is blind to the smooth errors that matter here. The
    last few steps' gains in that norm estimate what remains (Hestenes & Stiefel 1952).
    """
    solution, residual = np.zeros_like(target), target.copy()
    direction = precondition(residual)
    size = _dot(residual, direction)
    allowed = min(_TOLERANCE * min(target.size, size), _TOTAL_TOLERANCE)
    gains: list[float] = []
    while size > 0 and len(gains) < MAX_ITERATIONS:
        image = operator(direction)
        if not (curvature := _dot(direction, image)) > 0:
            return solution, Convergence(len(gains), False)
        solution += size / curvature * direction
        residual -= size / curvature * image
        gains.append(size**2 / curvature)
        if len(gains) > 1 and sum(gains[-2 - len(gains) // 8 :]) <= allowed:
            return solution, Convergence(len(gains), True)
        update = precondition(residual)
        size, previous = _dot(residual, update), size
        direction = update + size / previous * direction
    return solution, Convergence(len(gains), size <= 0)


def _dot(a: Array, b: Array) -> float:
    return float(np.einsum("i,i", a, b, dtype=float))
