"""Apply an estimator. The equations are those of Švanda & Kozoň.

    data -> y(k)               `transform`, Eq. 5, once edges and gaps are filled
    x(k) = G(k) y(k)           `multiply`, Eq. 14
    x(k) -> cube               `transform_back`, Eq. 6

`apply` takes these steps for a batch of members. Draws and models take the same ones.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrecon.numerics import resolution
from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.cube import Cube
from daskrecon.numerics.doubts import judge
from daskrecon.numerics.edges.box import has_gaps, near_edges, seam_contrast
from daskrecon.numerics.edges.fill import Convergence, Filler
from daskrecon.numerics.edges.trend import add_planes, fit_planes, linear_flow
from daskrecon.numerics.grid import Modes, finest
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.models import misfits
from daskrecon.numerics.noise.monte_carlo import random_noise
from daskrecon.numerics.resolution import Record
from daskrecon.pipeline.build import Block, Estimator, Plane, Run, at_once, block_of, filler_of
from daskrecon.pipeline.solved import Solved, judged, mean_flow_record
from daskrecon.schema.settings import Settings

_LEAST_FREEDOM = 1e-3


@dataclass(frozen=True)
class Prepared:
    """One member's data, and the trends and gaps that were removed before their transform."""

    given: Array  # (channel, y, x)
    data: Array  # the same without the planes; NaN is a gap, and a missing channel is 0
    trend: Array  # (term, component · profile): the flow behind the planes; the terms are 1, y and x
    dropped: Array  # (term, channel): what was taken out and is no such flow
    filled: bool
    record: Record

    @property
    def nbytes(self) -> int:
        return self.data.nbytes


def apply(
    estimator: Estimator,
    data: Array,
    sigma: Array,
    models: Array | None,
    settings: Settings,
    run: Run = at_once,
) -> list[Solved]:
    """The result of each member of `data` (member, channel, y, x), whose noise has the RMS `sigma`.

    `models` (model, channel, y, x) are noise-free data to hold against them.
    """
    method = estimator.method
    prepared, products = _solve(estimator, data, run)
    summaries = run(_repeated, estimator.summary, len(sigma))
    if estimator.shared:
        scales = run(_noise_scales, method, sigma)
        sums = [
            run(_own_noise_sums, method, block, scales, modes, estimator.seed)
            for modes, block in _blocks(estimator)
        ]
        summaries = run(_for_own_noise, method, estimator.summary, scales, *sums)
    own_sigma = sigma if estimator.shared else None
    return run(_results, method, estimator.plane, own_sigma, summaries, models, settings, prepared, *products)


def draw(
    estimator: Estimator, data: Array, sigma: Array, member: int, number: int, run: Run = at_once
) -> Cube:
    """A cube that one member's `data` (channel, y, x) cannot tell from the estimate.

    With R for the reconstruction, x a flow from the prior and n noise, ``x + R(y - A x - n)`` is a sample of
    the posterior. A method that offers no `random_flow` has no x, which leaves one more realisation of noise.
    """
    own_sigma = sigma if estimator.shared else None
    simulated = run(_simulate, estimator.method, data, own_sigma, estimator.seed, member, number)
    return run(_with_flow, estimator.method, cube_of(estimator, simulated[0], run), simulated[1])


def cube_of(estimator: Estimator, data: Array, run: Run = at_once) -> Cube:
    """The cube alone, of `data` (channel, y, x)."""
    prepared, products = _solve(estimator, data[None], run, with_fit=False)
    return run(_first_cube, estimator.method, estimator.plane, prepared, *products)


def _solve(
    estimator: Estimator, data: Array, run: Run, with_fit: bool = True
) -> tuple[list[Prepared], list[tuple[Array, Array | None]]]:
    both = run(_transform_all, estimator.method, estimator.filler, estimator.plane, data)
    return both[1], [
        run(multiply, estimator.method, block, modes, both[0][n], with_fit)
        for n, (modes, block) in enumerate(_blocks(estimator))
    ]


def _blocks(estimator: Estimator) -> list[tuple[Modes, Block | None]]:
    modes = estimator.plane.blocks.values()
    blocks: list[Any] = estimator.blocks or [None] * len(modes)
    return list(zip(modes, blocks, strict=True))


# The three steps


def transform(method: Method, filler: Filler | None, data: Array) -> tuple[Array, Prepared]:
    """y(k) as (channel, mode) on the box. Edges and gaps are filled first, without the trend."""
    present, box, window, given = method.declared.present, method.box, method.window, data
    data = data if present.all() else np.where(present[:, None, None], data, 0)
    seam = seam_contrast(data) if method.periodic else 0.0
    power = np.array([np.vdot(plane, plane) / plane.size for plane in data], float)
    power[np.isnan(power)] = np.nanmean(data[np.isnan(power)] ** 2, axis=(1, 2))
    real = np.finfo(method.dtype).dtype
    whole, convergence = data, Convergence()
    planes, dropped, trend = *np.zeros((2, 3, len(data))), np.zeros((3, len(method.mean_gain)))
    if filled := not method.periodic or has_gaps(data, method.declared.sigma):
        groups = method.channels.groups[present]
        planes[:, present] = fit_planes(data[present], window, groups, slopes=not method.periodic)
        trend, dropped = linear_flow(
            planes, method.mean_gain, method.to_coefficients, method.forward.moments, method.deconvolves
        )
        if method.uses_prior:
            # The rest of a slope is large-scale flow or noise, which the prior can weigh. An offset may be
            # a bias, such as those of vertical maps are.
            planes[1:], dropped[1:] = planes[1:] - dropped[1:] * present, 0
        data = data.astype(np.result_type(data, real))
        add_planes(data, -planes, window)
        whole, convergence = (filler or filler_of(method))(data)  # Lazy data may have unforeseen gaps.
    spectra, fine = box.transform(whole.astype(real, copy=False)), finest(box)
    record = {
        "data_power": power,
        "fine_power": squared(spectra[:, fine.index]) @ fine.multiplicity * (box.area / window.area),
        "seam": np.array(seam),
        "concentration": _concentration(data[ratio(power, method.true_noise.rms**2).argmax(), ::2, ::2]),
        "converged": np.array(convergence.converged),
        "iterations": np.array(convergence.iterations),
    }
    return spectra, Prepared(given, data, trend, dropped, filled, record)


def multiply(
    method: Method, block: Block | None, modes: Modes, spectra: Array, with_fit: bool
) -> tuple[Array, Array | None]:
    """The flow ``x = G y`` and the data ``A x`` that it would give, for y as (mode, channel, member)."""
    block = block or block_of(method, modes, None)
    flow = block.gain @ spectra
    return flow, block.transfer @ resolution.coefficients(method.to_coefficients, flow) if with_fit else None


def transform_back(method: Method, flow: Array, prepared: Prepared) -> Cube:
    """The cube, from its amplitudes (k_y, k_x, component · profile) and the trend that was taken out."""
    fields = method.box.synthesise(flow, method.window.shape)
    if prepared.filled:
        add_planes(fields, prepared.trend, method.window)
    return Cube(method.cube_profiles, fields.reshape(N_COMPONENTS, -1, *method.window.shape))


def _transform_all(
    method: Method, filler: Filler | None, plane: Plane, data: Array
) -> tuple[list[Array], list[Prepared]]:
    """For each block, y as (mode, channel, member); and each member's `Prepared`."""
    blocks, prepared = list(plane.blocks.values()), []
    spectra: list[Array] = [
        np.empty((len(modes), plane.channels, len(data)), plane.dtype) for modes in blocks
    ]
    for member, one in enumerate(data):
        whole, own = transform(method, filler, one)
        prepared.append(own)
        for modes, values in zip(blocks, spectra, strict=True):
            values[..., member] = whole[:, modes.index].T
    return spectra, prepared


def _on_plane(plane: Plane, parts: list[Array], member: int) -> Array:
    """One member's amplitudes (k_y, k_x, any), from each block's (mode, any, member)."""
    whole = np.zeros((int(np.prod(plane.shape)), parts[0].shape[1]), parts[0].dtype)
    for modes, part in zip(plane.blocks.values(), parts, strict=True):
        whole[plane.places(modes)] = part[..., member]
    return whole.reshape(*plane.shape, -1)


def _first_cube(
    method: Method, plane: Plane, prepared: list[Prepared], *products: tuple[Array, None]
) -> Cube:
    return transform_back(method, _on_plane(plane, [flow for flow, _ in products], 0), prepared[0])


def _concentration(plane: Array) -> Array:
    """How much stronger a map is where its flow lies: 1 if it is Gaussian, and more for one cell."""
    squares = (plane - np.nanmean(plane)).astype(float) ** 2
    return np.sqrt(np.maximum(ratio(np.nanmean(squares**2), 3 * np.nanmean(squares) ** 2), 1))


# Each member's result


def _results(
    method: Method,
    plane: Plane,
    sigma: Array | None,
    summaries: list[Record],
    models: Array | None,
    settings: Settings,
    prepared: list[Prepared],
    *products: tuple[Array, Array],
) -> list[Solved]:
    results, (flows, fits) = [], map(list, zip(*products, strict=True))
    for member, (summary, own) in enumerate(zip(summaries, prepared, strict=True)):
        used = method if sigma is None else method.for_sigma(sigma[member])
        cube = transform_back(used, _on_plane(plane, flows, member), own)
        residual = _residual(used, _on_plane(plane, fits, member), own)
        record = summary | own.record | _fit(used, summary, own, cube, residual)
        record |= mean_flow_record(used, cube, residual, record)
        if models is not None:
            record |= misfits(used, own.given, models)
        doubts = judge(used, record, settings.kernel_error or 0)
        results.append(
            judged(cube, record, {"residual": residual}, doubts, used.channels, used.forward, settings)
        )
    return results


def _residual(method: Method, fitted: Array, prepared: Prepared) -> Array:
    """``y - A x`` as (channel, y, x), from the amplitudes (k_y, k_x, channel) of A x. Gaps are NaN."""
    residual = method.box.synthesise(fitted, method.window.shape)
    np.subtract(prepared.data, residual, out=residual, casting="same_kind")
    if prepared.filled:
        add_planes(residual, prepared.dropped, method.window)
    residual[~method.declared.present] = np.nan
    return residual


def _fit(method: Method, summary: Record, prepared: Prepared, cube: Cube, residual: Array) -> Record:
    """How well the cube explains its data, and where it stands out from its error."""
    noise, rms = method.true_noise, cube.rms()
    gaps, near = np.zeros((2, 1, *method.window.shape), bool)
    if prepared.filled:
        gaps = np.isnan(prepared.data)
        near = near_edges(gaps, method.window, method.periodic, method.forward.width)[None]
        residual = np.where(gaps, np.float32(0), residual)
    pixels = residual[0].size - gaps.sum(axis=(1, 2))
    misfit = np.where(noise.present, np.einsum("cyx,cyx->cy", residual, residual).sum(1, float) / pixels, 0)
    expected = noise.rms**2 * np.maximum(summary["freedom"], _LEAST_FREEDOM)
    return {
        "rms": rms,
        "reliable": summary["reliable"]
        & resolution.stands_out(rms, summary["noise"], summary.get("error", 0)),
        "sigma": np.where(noise.present, method.declared.sigma, np.nan),
        "chi_square": np.where(noise.present, ratio(misfit, expected), np.nan),
        "misfit": misfit,
        "gap": gaps.any(axis=0),
        "near_edge": near[0],
    }


# Members that share a gain


def _repeated(summary: Record, count: int) -> list[Record]:
    return [summary] * count


def _noise_scales(method: Method, sigma: Array) -> Array:
    """(1 + member, channel): the method's own noise and each member's, over the former."""
    own = [method.true_noise.rms, *(method.for_sigma(one).true_noise.rms for one in sigma)]
    return ratio(np.array(own), own[0], 1.0).astype(np.float32)


def _own_noise_sums(
    method: Method, block: Block | None, scales: Array, modes: Modes, seed: int
) -> resolution.Sums:
    block = block or block_of(method, modes, seed)
    assert block.noise is not None
    noise = block.noise[..., None] * scales.T
    flow, fitted = multiply(method, block, modes, noise, True)
    assert fitted is not None
    return resolution.own_noise_sums(noise, flow, fitted)


def _for_own_noise(method: Method, summary: Record, scales: Array, *sums: resolution.Sums) -> list[Record]:
    return resolution.for_own_noise(summary, resolution.add_up(*sums), scales, method.cube_profiles)


# Draws


def _simulate(
    method: Method, data: Array, sigma: Array | None, seed: int, member: int, number: int
) -> tuple[Array, Array | None]:
    """``y - A x - n`` and x, which depend only on the seed and the two numbers."""
    method = method if sigma is None else method.for_sigma(sigma)
    flow, spectra = method.random_flow(seed, member, number) or (None, 0)
    noise = method.true_noise if flow is None else method.noise  # The posterior is that of the weights.
    simulated = method.box.restore(spectra + random_noise(noise, method.box, seed, (1, member, number)))
    return data - simulated[:, : method.window.ny, : method.window.nx], flow


def _with_flow(method: Method, cube: Cube, flow: Array | None) -> Cube:
    if flow is None:
        return cube
    fields = method.box.synthesise(flow, method.window.shape).reshape(N_COMPONENTS, -1, *method.window.shape)
    for component, depths, slab in cube.slabs():
        fields[component, depths] += slab
    return replace(cube, profiles=np.stack([np.eye(method.depths.size)] * N_COMPONENTS), fields=fields)
