"""Build an estimator: the matrices at each wavevector, and what follows from them.

    kernels -> A(k) -> G(k)                `block_of`, Eqs. 8 and 10 of Švanda & Kozoň
    F = G A, and G n by Monte Carlo        `_summary`, Eqs. 16 and 20 to 22

Wavevectors are independent, so the work is split into blocks of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskrecon.numerics import resolution
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.edges.fill import Filler, covariance_for_filling
from daskrecon.numerics.edges.inverse_covariance import InverseCovariance
from daskrecon.numerics.edges.strip_solver import Solvers, Strip, lag_sums, strip_solvers, strips_of
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.noise.monte_carlo import REALISATIONS_PER_BATCH, noise_sample, noise_variance
from daskrecon.numerics.resolution import Record, Sums

# ``run(function, *arguments)`` is how each step is taken. `at_once` calls the function. A caller that hands
# in a maker of tasks gets the same steps as a graph, in which the values stand for those to come.
Run = Callable[..., Any]

KEPT_BYTES = 400 * 2**20  # Larger matrices are made, used and dropped block by block.
_BLOCK_VALUES = 2**20  # entries of one block's gain
_MODES_PER_PART, _MOST_PARTS = 3000, 8  # of the filler; each part brings tables of some tens of MB


def at_once(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


@dataclass(frozen=True)
class Plane:
    """The wavevectors with k_x ≥ 0 of a `box`, up to `k_max`, and the sizes of the matrices at each."""

    box: Grid
    k_max: float
    channels: int
    coefficients: int  # of a flow as the kernels see it: the components times their profiles in depth
    profiles: int  # the same for the cube
    dtype: type
    chosen_chunks: dict[str, int] | None = None

    @cached_property
    def waves(self) -> Modes:
        """The numbers of waves along k_y and along k_x, which span a rectangle."""
        return Modes(self.box, *self.box.plane(self.k_max))

    @property
    def shape(self) -> tuple[int, int]:
        return self.waves.waves_y.size, self.waves.waves_x.size

    @property
    def nbytes(self) -> int:
        """Of the transfer matrix and the gain together."""
        values = int(np.prod(self.shape)) * self.channels * (self.profiles + self.coefficients)
        return values * np.dtype(self.dtype).itemsize

    @property
    def is_kept(self) -> bool:
        return self.nbytes <= KEPT_BYTES

    @property
    def chunks(self) -> dict[str, int]:
        """Even blocks of a few tens of MB. Whole rows are best, as the kernels are summed along y first."""
        rows, columns = self.shape
        modes = max(_BLOCK_VALUES // (self.channels * max(self.profiles, self.channels)), 64)
        width = -(-columns // -(-columns // modes))
        height = -(-rows // -(-rows // max(modes // width, 1)))
        return {"k_y": height, "k_x": width, **(self.chosen_chunks or {})}

    @cached_property
    def rectangles(self) -> dict[tuple[int, int], Modes]:
        """All wavevectors of each block, row by row, under its place among the blocks."""
        rows, columns = (
            np.split(waves, range(step, waves.size, step))
            for waves, step in (
                (self.waves.waves_y, self.chunks["k_y"]),
                (self.waves.waves_x, self.chunks["k_x"]),
            )
        )
        return {
            (j, i): Modes.outer(self.box, y, x) for j, y in enumerate(rows) for i, x in enumerate(columns)
        }

    @cached_property
    def blocks(self) -> dict[tuple[int, int], Modes]:
        """Those of each block that lie within `k_max`, if it has any."""
        inside = {place: modes[modes.k <= self.k_max] for place, modes in self.rectangles.items()}
        return {place: modes for place, modes in inside.items() if len(modes)}

    def places(self, modes: Modes) -> Array:
        """Where the `modes` lie in the flattened rectangle."""
        return (modes.waves_y - self.waves.waves_y[0]) * self.shape[1] + modes.waves_x


@dataclass(frozen=True)
class Block:
    """The matrices at some wavevectors."""

    modes: Modes
    transfer: Array  # A as (mode, channel, coefficient)
    gain: Array  # G as (mode, profile, channel)
    noise: Array | None = None  # one realisation (mode, channel), by which members get errors of their own

    @property
    def nbytes(self) -> int:
        return self.transfer.nbytes + self.gain.nbytes


@dataclass(frozen=True)
class Estimator:
    """All that turns data into a cube. `schema/estimator.py` holds its form as a dataset."""

    method: Method
    plane: Plane
    blocks: list[Block] | None  # one for each of `Plane.blocks`; None if they are too large to keep
    filler: Filler | None  # for edges and gaps
    summary: Record  # the averaging kernels, the noise and the error
    seed: int
    shared: bool  # whether it serves members whose sigma is not the method's

    @property
    def nbytes(self) -> int:
        parts = [*(self.blocks or ()), self.method, self.filler]
        return sum(getattr(part, "nbytes", 0) for part in parts)


def build(
    method: Method,
    plane: Plane,
    *,
    fills: bool,
    shared: bool,
    realisations: int,
    seed: int,
    gaps: Array | None = None,
    given: list[tuple[Array, Array]] | None = None,
    run: Run = at_once,
) -> Estimator:
    """The estimator of a `method`.

    Parameters
    ----------
    fills
        Whether the data have open edges or gaps.
    shared
        Whether it is also to serve members whose sigma is not the method's.
    realisations, seed
        Of the Monte-Carlo noise.
    gaps
        (channel, y, x): those of the usual member, for which the filler is prepared.
    given
        A and G for each of the plane's blocks, in place of the method's own.
    """
    filler, later = None, method
    if fills:
        count = int(np.clip(sum(map(len, plane.blocks.values())) // _MODES_PER_PART, 1, _MOST_PARTS))
        filler = _filler_in_steps(method, count, gaps, run)
        # The sums wait for the filler, or it would be left to the end with all other threads idle.
        later = run(_after, method, filler)
    each: list[Any] = given or [None] * len(plane.blocks)
    blocks = [
        run(block_of, method if plane.is_kept else later, modes, seed if shared else None, matrices)
        for modes, matrices in zip(plane.blocks.values(), each, strict=True)
    ]
    counts = np.diff([*range(0, realisations, REALISATIONS_PER_BATCH), realisations]).tolist()
    sums = [run(_kernel_sums, later, block) for block in blocks]
    sums += [run(_noise_sums, later, block, seed, *batch) for block in blocks for batch in enumerate(counts)]
    summary = run(_summary, later, realisations, *sums)
    return Estimator(method, plane, blocks if plane.is_kept or given else None, filler, summary, seed, shared)


def block_of(
    method: Method, modes: Modes, seed: int | None, given: tuple[Array, Array] | None = None
) -> Block:
    """A and G, which are solved in double precision; and with a `seed`, a realisation of the noise."""
    transfer = method.forward.transfer(modes) if given is None else given[0]
    gain = method.checked_gain(transfer, modes) if given is None else given[1]
    noise: Array | None = (
        None if seed is None else noise_sample(method.true_noise, modes, seed).astype(method.dtype)
    )
    return Block(
        modes, transfer.astype(method.dtype, copy=False), gain.astype(method.dtype, copy=False), noise
    )


def filler_of(method: Method) -> Filler:
    return Filler(method.window.shape, _filler_part(method, slice(None)))


def _filler_in_steps(method: Method, count: int, gaps: Array | None, run: Run) -> Filler:
    """From `count` shares of the wavevectors, which can be worked on side by side."""
    shares = [run(_filler_part, method, slice(n, None, count)) for n in range(count)]
    inverse = run(InverseCovariance.joined, *shares)
    strips, empty = run(_strips, method, inverse, gaps), run(InverseCovariance.emptied, inverse)
    sums = [run(lag_sums, share, strips) for share in shares]
    return run(_filler, method, inverse, *(run(strip_solvers, empty, axis, *sums) for axis in (0, 1)))


def _filler_part(method: Method, which: slice) -> InverseCovariance:
    assert method.prior is not None
    covariance = covariance_for_filling(
        method.forward, method.prior, method.declared, method.periodic, method.allowance
    )
    return InverseCovariance(covariance, method.box, which)


def _strips(method: Method, inverse: InverseCovariance, gaps: Array | None) -> tuple[Strip, ...]:
    present = method.declared.present[:, None, None]
    return strips_of(present & (np.zeros(method.window.shape, bool) if gaps is None else gaps), inverse)


def _filler(method: Method, inverse: InverseCovariance, *solvers: Solvers) -> Filler:
    return Filler(method.window.shape, inverse, *solvers)


def _after(value: Any, other: Any) -> Any:
    return value


def _kernel_sums(method: Method, block: Block) -> Sums:
    modes, averaging = block.modes, block.gain @ block.transfer
    sums = resolution.kernel_sums(modes, averaging, method.forward, method.cube_profiles)
    seen = resolution.coefficients(method.to_coefficients, block.gain)
    sums["fitted_noise"] = resolution.fitted_noise(modes, block.transfer, seen, method.true_noise)
    if method.given_mean_gain is None:
        error = method.error_variance(averaging, modes)
    else:
        error = method.error_variance_of(block.gain, modes)
    return sums if error is None else sums | {"error_variance": error}


def _noise_sums(method: Method, block: Block, seed: int, batch: int, count: int) -> Sums:
    arguments = method.true_noise, block.modes, block.gain, method.cube_profiles
    return {"noise_variance": noise_variance(*arguments, seed, batch, count)}


def _summary(method: Method, realisations: int, *parts: Sums) -> Record:
    """The averaging kernels, the noise and the error, none of which depends on the data."""
    sums, forward = resolution.add_up(*parts), method.forward
    prior = method.prior if method.uses_prior else None
    record = resolution.summarise(sums, forward, method.true_noise, method.box, method.depths, prior)
    record["noise"] = np.sqrt(sums["noise_variance"] / realisations)
    values = {**method.parameters, **vars(method)}
    record |= {option.name: np.array(values[option.name]) for option in method.reports}
    if "error_variance" in sums:
        record["kernel_leverage"] = method.kernel_leverage()
        record["k_max"] = np.array(min(method.k_max, 1.001 * method.box.k_corner))
    return record
