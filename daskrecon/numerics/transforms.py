"""Transform one member's data to wavevectors and its cube back (Švanda & Kozoň, Eqs. 5 and 6)."""

from dataclasses import dataclass

import numpy as np

from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.cube import Cube
from daskrecon.numerics.edges.box import near_edges, seam_contrast
from daskrecon.numerics.edges.fill import Convergence
from daskrecon.numerics.edges.trend import add_planes, fit_planes
from daskrecon.numerics.grid import finest
from daskrecon.numerics.inversion import Inversion, coefficients, has_gaps
from daskrecon.numerics.resolution import Record, stands_out

_LEAST_FREEDOM = 1e-3


@dataclass(frozen=True)
class Prepared:
    """The trends and gaps that were removed before the transform, to be restored after it."""

    given: Array  # (channel, y, x)
    data: Array  # the same without the planes; NaN is a gap, and a missing channel is 0
    trend: Array  # (term, component · profile): the flow behind the planes; the terms are 1, y and x
    dropped: Array  # (term, channel): what was taken out and is no such flow
    filled: bool
    record: Record

    @property
    def nbytes(self) -> int:
        return self.data.nbytes


def transform(inversion: Inversion, data: Array, k_max: float) -> tuple[Array, Prepared]:
    """y(k) as (k_y, k_x, channel) up to `k_max`. Edges and gaps are filled first, without the trend."""
    problem, present = inversion.problem, inversion.noise.present
    box, window, given = problem.box, problem.window, data
    data = data if present.all() else np.where(present[:, None, None], data, 0)
    seam = seam_contrast(data) if problem.periodic else 0.0
    power = np.array([np.vdot(plane, plane) / plane.size for plane in data], float)
    power[np.isnan(power)] = np.nanmean(data[np.isnan(power)] ** 2, axis=(1, 2))
    real = np.finfo(inversion.method.dtype).dtype
    whole, convergence = data, Convergence()
    planes, dropped, trend = *np.zeros((2, 3, len(data))), np.zeros((3, len(inversion.mean_gain)))
    if filled := not problem.periodic or has_gaps(data, inversion.sigma):
        planes[:, present] = fit_planes(
            data[present], window, problem.channels.groups[present], slopes=not problem.periodic
        )
        trend, dropped = _trend(inversion, planes)
        if inversion.method.uses_prior:
            # The rest of a slope is large-scale flow or noise, which the prior can weigh. An offset may be
            # a bias, such as those of vertical maps are.
            planes[1:], dropped[1:] = planes[1:] - dropped[1:] * present, 0
        data = data.astype(np.result_type(data, real))
        add_planes(data, -planes, window)
        whole, convergence = inversion.filler()(data)
    spectra, fine = box.transform(whole.astype(real, copy=False)), finest(box)
    record = {
        "data_power": power,
        "fine_power": squared(spectra[:, fine.index]) @ fine.multiplicity * (box.area / window.area),
        "seam": np.array(seam),
        "concentration": _concentration(data[ratio(power, inversion.noise.rms**2).argmax(), ::2, ::2]),
        "converged": np.array(convergence.converged),
        "iterations": np.array(convergence.iterations),
    }
    return box.crop(spectra, k_max), Prepared(given, data, trend, dropped, filled, record)


def _concentration(plane: Array) -> Array:
    """How much stronger a map is where its flow lies: 1 if it is Gaussian, and more for one cell."""
    squares = (plane - np.nanmean(plane)).astype(float) ** 2
    return np.sqrt(np.maximum(ratio(np.nanmean(squares**2), 3 * np.nanmean(squares) ** 2), 1))


def transform_back(inversion: Inversion, flow: Array, prepared: Prepared) -> Cube:
    """The cube, from its amplitudes (k_y, k_x, 3 · profile) and the trend that was taken out."""
    window = inversion.problem.window
    fields = inversion.problem.box.synthesise(flow, window.shape)
    if prepared.filled:
        add_planes(fields, prepared.trend, window)
    return Cube(inversion.profiles, fields.reshape(N_COMPONENTS, -1, *window.shape))


def _trend(inversion: Inversion, planes: Array) -> tuple[Array, Array]:
    """The linear flow (3, component · profile) behind the data's planes, and what it leaves of them.

    A kernel that is off centre or odd turns a slope into an offset, through its first moments.
    """
    moments = inversion.problem.forward.moments

    def seen(flow: Array) -> Array:
        return coefficients(inversion, flow.T + 0j).real.T

    flow = planes @ inversion.mean_gain.T
    leak = np.einsum("dcs,ds->c", moments[1:], seen(flow[1:]))  # direction, channel, coefficient
    if inversion.method.deconvolves:
        flow[0] -= inversion.mean_gain @ leak
    left = planes - seen(flow) @ moments[0].T
    left[0] -= leak
    return flow, left


def residual_of(inversion: Inversion, fitted: Array, prepared: Prepared) -> Array:
    """``y - A x`` as (channel, y, x), from the amplitudes (k_y, k_x, channel) of A x. Gaps are NaN."""
    window = inversion.problem.window
    residual = inversion.problem.box.synthesise(fitted, window.shape)
    np.subtract(prepared.data, residual, out=residual, casting="same_kind")
    if prepared.filled:
        add_planes(residual, prepared.dropped, window)
    residual[~inversion.noise.present] = np.nan
    return residual


def assess(inversion: Inversion, summary: Record, prepared: Prepared, cube: Cube, residual: Array) -> Record:
    """The result's small variables: the `summary` of the gain, and how well the cube explains its data."""
    problem, noise = inversion.problem, inversion.noise
    gaps, near = np.zeros((2, 1, *problem.window.shape), bool)
    if prepared.filled:
        gaps = np.isnan(prepared.data)
        near = near_edges(gaps, problem.window, problem.periodic, problem.forward.width)[None]
        residual = np.where(gaps, np.float32(0), residual)
    pixels = residual[0].size - gaps.sum(axis=(1, 2))
    misfit = np.where(noise.present, np.einsum("cyx,cyx->cy", residual, residual).sum(1, float) / pixels, 0)
    expected = noise.rms**2 * np.maximum(summary["freedom"], _LEAST_FREEDOM)
    rms = cube.rms()
    return {
        **summary,
        **prepared.record,
        "rms": rms,
        "reliable": summary["reliable"] & stands_out(rms, summary["noise"], summary.get("error", 0)),
        "sigma": np.where(noise.present, inversion.sigma, np.nan),
        "chi_square": np.where(noise.present, ratio(misfit, expected), np.nan),
        "misfit": misfit,
        "gap": gaps.any(axis=0),
        "near_edge": near[0],
    }
