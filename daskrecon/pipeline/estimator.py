"""Make the gain at each wavevector, and apply it. The equations are those of Švanda & Kozoň.

    kernels -> A(k) -> G(k)                `matrices_of`, Eqs. 8 and 10
    F = G A, and G n by Monte Carlo        `summary_of`, Eqs. 16 and 20 to 22
    data -> y(k) -> x(k) = G y -> cube     `Estimator.apply`, Eqs. 5, 14 and 6

Arrays on (k_y, k_x) are chunked over them, so Dask maps the independent solves and the batches of noise
realisations across a cluster. An estimator that is in memory takes the same steps at once.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask import delayed
from dask.delayed import Delayed

from daskrecon.numerics import draws, transforms
from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.cube import Cube
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.inversion import Inversion, coefficients
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.noise.monte_carlo import REALISATIONS_PER_BATCH, noise_sample
from daskrecon.numerics.problem import Problem
from daskrecon.numerics.resolution import Record, add_up, for_own_noise, kernel_sums, noise_sums, summarise
from daskrecon.pipeline.sizes import chunks_of, fits_in_memory, sizes_of
from daskrecon.pipeline.solved import Solved, finish
from daskrecon.pipeline.wavevectors import (
    MATRIX_DIMS,
    K,
    at_each_k,
    call,
    chunked_like,
    labelled,
    product,
    sum_over_k,
    wavevectors,
)

_MODES_PER_PART, _MOST_PARTS = 3000, 8  # of the filler; each part brings tables of some tens of MB


def transfer_of(k: xr.Dataset, forward: Delayed, sizes: dict[str, int]) -> xr.DataArray:
    """A(k) on (k_y, k_x, channel, coefficient), in double precision."""
    own = {dim: sizes[dim] for dim in MATRIX_DIMS["transfer"]}
    return at_each_k(_transfer, k, forward, sizes=own, dtype=complex).rename("transfer")


def matrices_of(problem: Problem, method: type[Method], inversion: Delayed, k: xr.Dataset) -> xr.Dataset:
    """The transfer matrix A(k) and the gain G(k) on the wavevectors `k`."""
    sizes = sizes_of(problem, method)
    transfer = transfer_of(k, inversion.problem.forward, sizes)
    own = {dim: sizes[dim] for dim in MATRIX_DIMS["gain"]}
    gain = at_each_k(_gain, k, inversion, transfer, sizes=own, dtype=method.dtype)
    return xr.Dataset({"transfer": transfer.astype(method.dtype), "gain": gain})


def summary_of(problem: Problem, inversion: Delayed, k: xr.Dataset, matrices: xr.Dataset) -> Delayed:
    """The new kernels, the noise and the error that follow from the gain."""
    transfer, gain = matrices["transfer"], matrices["gain"]
    counts = np.diff([*range(0, problem.realisations, REALISATIONS_PER_BATCH), problem.realisations])
    monte_carlo = [
        sum_over_k(partial(noise_sums, batch=batch, count=int(count)), k, inversion, gain)
        for batch, count in enumerate(counts)
    ]
    sums = delayed(add_up)(sum_over_k(kernel_sums, k, inversion, transfer, gain), *monte_carlo)
    return delayed(summarise)(inversion, sums)


@dataclass(frozen=True)
class Estimator:
    """The matrices at each wavevector, and the plain values that go with them.

    It is lazy as `build` makes it, and then answers with `Delayed` values. The `data` that it takes are on
    (member, channel, y, x), with each member's `sigma` as a coordinate.
    """

    matrices: xr.Dataset  # `transfer` and `gain`; and a `noise_sample`, if members' sigma differ from its own
    inversion: Any  # the `Inversion`
    filling: Any  # the same with its solver for edges and gaps; the gain can start without that
    summary: Any  # the `Record` of `summary_of`
    k_max: float
    fits_in_memory: bool = True
    remake: Any = None  # makes the matrices anew from an inversion, if they are too large to keep

    @classmethod
    def build(
        cls,
        problem: Problem,
        method: type[Method],
        inversion: Delayed,
        chunks: dict[str, int] | None,
        *,
        gapped: bool,
        other_sigmas: bool,
        given: xr.Dataset | None = None,
    ) -> Self:
        """Build the lazy A(k), G(k) and their summary.

        `gapped` says that some member lacks pixels, and `other_sigmas` that the gain also serves members
        whose sigma is not the inversion's. Matrices that are `given` take the place of the method's own.
        """
        k_max, chunks = method.highest_k(problem), chunks_of(problem, method, chunks)
        k = wavevectors(problem.box, k_max, chunks)
        make, fits = partial(matrices_of, problem, method, k=k), fits_in_memory(problem, method)
        filling = _with_filler(problem, k_max, inversion) if gapped or not problem.periodic else inversion
        # The summary waits for the filler, or Dask would leave that to the end with all other threads idle.
        # A large gain waits too, or its chunks would pile up meanwhile.
        later = _after(inversion, filling)
        if given is None:
            matrices = make(inversion if fits else later)
        else:
            matrices = given.chunk(dict.fromkeys(given.dims, -1) | chunks)
        summary = summary_of(problem, later, k, matrices)
        if other_sigmas:
            size = {"channel": len(problem.channels)}
            matrices["noise_sample"] = at_each_k(_sample, k, inversion, sizes=size, dtype=method.dtype)
        return cls(matrices, inversion, filling, summary, k_max, fits, None if fits or given else make)

    @property
    def lazy(self) -> bool:
        return isinstance(self.inversion, Delayed)

    @property
    def other_sigmas(self) -> bool:
        """Whether it serves members whose sigma is not its own."""
        return "noise_sample" in self.matrices

    @property
    def nbytes(self) -> int:
        return self.matrices.nbytes + (0 if self.lazy else self.filling.nbytes)

    def in_memory(self) -> Delayed:
        """The whole estimator as the value of one task, for many members to use."""
        return delayed(Estimator)(self.matrices, self.filling, self.filling, self.summary, self.k_max)

    def apply(self, data: xr.DataArray, indices: list[int]) -> Any:
        """Apply the gain at each wavevector, x(k) = G(k) y(k), and transform back.

        Each member gets a `Solved`.
        """
        spectra, prepared = self._transform(data)
        estimator = self._with_gain_made_after(spectra)
        flow, fitted = estimator._solve(spectra)
        sigma = data["sigma"].values if self.other_sigmas else None
        summaries = (
            estimator._for_own_noise(sigma)
            if sigma is not None
            else call(_repeated, self.summary, len(indices))
        )
        return call(_finish, self.inversion, sigma, summaries, prepared, flow, fitted)

    def draw(self, data: xr.DataArray, index: int, draw: int) -> Any:
        """The `Cube` of one random draw for the `data` of one member; see `numerics/draws.py`."""
        inversion = (
            self.inversion.for_member(data["sigma"].values[0]) if self.other_sigmas else self.inversion
        )
        simulation = call(draws.simulate, inversion, index, draw)
        cube = self._cube(labelled(call(np.subtract, data, simulation.data), dict(data.sizes), float))
        return call(draws.complete, self.inversion, simulation, cube)

    def show(self, data: xr.DataArray, index: int, model: int) -> Any:
        """The `Cube` of a model's noise-free data, with the gaps that the `data` of one member have."""
        values = call(_with_gaps_of, data, self.inversion.problem.models[model])
        return self._cube(labelled(values, dict(data.sizes), float))

    def _transform(self, data: xr.DataArray) -> tuple[xr.DataArray, Any]:
        """y(k) on (k_y, k_x, channel, member), and for each member what was removed from its data."""
        both = call(_transform, self.filling, data.transpose("member", "channel", "y", "x"), self.k_max)
        sizes = {dim: self.matrices.sizes[dim] for dim in (*K, "channel")} | {"member": data.sizes["member"]}
        return chunked_like(
            labelled(both[0], sizes, self.matrices["gain"].dtype), self.matrices["gain"]
        ), both[1]

    def _with_gain_made_after(self, spectra: xr.DataArray) -> Self:
        """A gain too large to keep waits for the `spectra`.

        Each chunk of it is then dropped once it is used.
        """
        if self.remake is None:
            return self
        ready = [chunk.size for chunk in spectra.data.to_delayed(optimize_graph=False).ravel()]
        inversion = _after(self.inversion, ready)
        return replace(self, inversion=inversion, matrices=self.matrices.assign(self.remake(inversion)))

    def _solve(self, spectra: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        """The flow ``x = G y``, and the data ``A x`` that it would give."""
        flow = product(self.matrices["gain"], spectra, over="channel")
        if self.lazy:
            chunks = (*flow.data.chunks[:2], self.matrices.sizes["coefficient"], flow.sizes["member"])
            values = da.map_blocks(
                coefficients, self.inversion, flow.data, chunks=chunks, meta=np.empty((0,) * 4, flow.dtype)
            )
        else:
            values = coefficients(self.inversion, flow.values)
        seen_flow = xr.DataArray(values, dims=(*K, "coefficient", "member"))
        return flow, product(self.matrices["transfer"], seen_flow, over="coefficient")

    def _cube(self, data: xr.DataArray) -> Any:
        spectra, prepared = self._transform(data)
        flow = product(self._with_gain_made_after(spectra).matrices["gain"], spectra, over="channel")
        return call(_first_cube, self.inversion, flow, prepared)

    def _for_own_noise(self, sigma: Array) -> Any:
        """Each member's summary, for its own `sigma` (member, channel)."""
        sample = self.matrices["noise_sample"]
        sizes = {"member": 1 + len(sigma), "channel": sample.sizes["channel"]}
        scales = labelled(call(_scales, self.inversion, sigma), sizes, np.float32)
        noise = (sample * scales).transpose(*K, "channel", "member")
        return call(for_own_noise, self.summary, self.inversion, scales, noise, *self._solve(noise))


def _with_filler(problem: Problem, k_max: float, inversion: Delayed) -> Delayed:
    """`inversion`, ready to fill edges and gaps. The matrices for that are made in parallel parts."""
    count = int(np.clip(len(problem.box.modes(k_max)) // _MODES_PER_PART, 1, _MOST_PARTS))
    return inversion.with_filler(*(inversion.filler_part(slice(i, None, count)) for i in range(count)))


@delayed
def _after(value: Any, others: Any) -> Any:
    return value


def _transfer(modes: Modes, forward: Forward) -> Array:
    return forward.transfer(modes)


def _gain(modes: Modes, inversion: Inversion, transfer: Array) -> Array:
    return inversion.gain(transfer, modes)


def _sample(modes: Modes, inversion: Inversion) -> Array:
    return noise_sample(inversion.noise, modes, inversion.problem.seed)


def _scales(inversion: Inversion, sigma: Array) -> Array:
    own = [inversion.noise.rms, *(inversion.for_member(one).noise.rms for one in sigma)]
    return ratio(np.array(own), own[0], 1.0).astype(np.float32)


def _repeated(summary: Record, count: int) -> list[Record]:
    return [summary] * count


def _with_gaps_of(data: Array, values: Array) -> Array:
    return 0 * data + values


def _transform(
    inversion: Inversion, data: Array, k_max: float
) -> tuple[Array, tuple[transforms.Prepared, ...]]:
    spectra, prepared = zip(*(transforms.transform(inversion, one, k_max) for one in data), strict=True)
    return np.stack(spectra, axis=-1), prepared


def _first_cube(inversion: Inversion, flow: Array, prepared: tuple[transforms.Prepared, ...]) -> Cube:
    return transforms.transform_back(inversion, flow[..., 0], prepared[0])


def _finish(
    inversion: Inversion,
    sigma: Array | None,
    summaries: list[Record],
    prepared: tuple[transforms.Prepared, ...],
    flow: Array,
    fitted: Array,
) -> list[Solved]:
    own = [inversion] * len(summaries) if sigma is None else [inversion.for_member(one) for one in sigma]
    return [finish(own[m], summaries[m], prepared[m], flow[..., m], fitted[..., m]) for m in range(len(own))]
