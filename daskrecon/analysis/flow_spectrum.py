"""The flow's spectrum against wavenumber and depth, from any number of members."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask import delayed
from numpy.typing import ArrayLike

from daskrecon.analysis.spectrum_figures import RingSums, spectrum_dataset
from daskrecon.campaign.checks import CheckedInputs, Input, Inputs, check_inputs
from daskrecon.campaign.loading import Member
from daskrecon.campaign.members import MapsInput, close_files, find_members, opaque, task_on
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.provenance import input_digests
from daskrecon.campaign.shared_prior import shared_prior
from daskrecon.cluster.execution import keep, single_threaded_blas, stream
from daskrecon.errors import InputError, collect_notices
from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.edges.fill import Filler
from daskrecon.numerics.edges.trend import fluctuations
from daskrecon.numerics.flow_spectrum import RingWeights, ring_weights
from daskrecon.numerics.forward import compass
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.inversion import filler_of, without_gaps
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.problem import Problem
from daskrecon.schema import limits
from daskrecon.schema.measurement import description_of, is_described
from daskrecon.schema.settings import Settings
from daskrecon.schema.units import SOLAR_RADIUS

_USUAL_DEPTHS, _MOST_DEPTHS = (1.0, 2.0, 4.0, 7.0, 12.0), 32  # Mm
_SURFACE = 1.5  # Mm; the power there tells how much may leak into deeper figures
_BIN_RATIO = 1.35
_FAINT = 1e-3  # of the kernels' best response, in power; the default bins end there
_VALUES_PER_TASK = 2**20
# Shares of the noise's power. Measured travel times have had 10 to 15% more noise than their wave model.
_GIVEN_COVARIANCE, _OTHER_NOISE = 0.05, 0.15


def flow_spectrum(
    maps: MapsInput,
    kernels: Input | None = None,
    *,
    noise: MapsInput | None = None,
    spectra: Input | None = None,
    model: Input | None = None,
    depths: ArrayLike | None = None,
    bins: Sequence[float] | None = None,
    kernel_error: float | None = None,
    noise_error: float | None = None,
    progress: Progress = no_progress,
) -> xr.Dataset:
    """Measure the power of the flow against wavenumber and depth, with the noise removed.

    It uses no prior. All members are combined, on the active `distributed.Client` if there is one.

    Parameters
    ----------
    maps, kernels, noise, spectra, model, kernel_error
        As for `reconstruct`. The noise must be white or known, since it is subtracted.
    depths
        The target depths in Mm. By default they are those of 1, 2, 4, 7 and 12 that the kernels cover.
    bins
        The edges of the bins, in angular degree. By default each is 1.35 times the one before.
    noise_error
        The share by which the power of the noise may be wrong. No number of members lessens it. By default it
        is 0.05 for a covariance that is given, and else 0.15.
    progress
        Called with the stage, the number done and the total.

    Returns
    -------
    ``power(component, depth, k)``, the variance for each unit of k, with its errors, its upper limit and its
    kernel in depth; and the same for the divergent and the swirling flow. ``docs/statistics.md`` explains
    them.
    """
    inputs = Inputs(kernels, noise, spectra, model=model)
    Settings(kernel_error=kernel_error)
    if noise_error is not None and not 0 <= noise_error <= 1:
        raise InputError("`noise_error`", f"{noise_error!r} is out of range", "Give a share from 0 to 1.")
    try:
        with single_threaded_blas(), collect_notices() as notices:
            members = find_members(maps, need_sigma=noise is None, progress=progress)
            checked = check_inputs(members, inputs, Settings(method="sola", depths=depths), progress)
            problem = checked.problem
            _check_noise(checked)
            targets, edges = _depths(problem, depths), _edges(problem, bins, members.source)
            if any(member.gapped for member in checked.listed):
                checked = checked.with_prior(shared_prior(checked))
            surface = np.clip(_SURFACE, *problem.forward.basis.depth[[0, -1]])
            sums = _measured(checked, np.append(targets, surface), edges, progress)
            digests = input_digests(maps, members, inputs)
    finally:
        close_files()
    described = is_described(members.header)
    if kernel_error is None:
        own = kernels is None and described
        kernel_error = description_of(members.header, members.source).kernel_error if own else 0.0
    if noise_error is None:
        given = noise is not None or members.has_noise(0)
        noise_error = _GIVEN_COVARIANCE if given else _OTHER_NOISE
    settings = {"kernel_error": kernel_error, "noise_error": noise_error, "depths": targets.tolist()}
    spectrum = spectrum_dataset(sums, problem, targets, edges, kernel_error, noise_error)
    if model is not None:
        spectrum = spectrum.assign_coords(model=("model", checked.model_labels, {"long_name": "model"}))
    recorded = {"settings": settings, "inputs": digests, "warnings": notices}
    return spectrum.assign_attrs({name: json.dumps(value) for name, value in recorded.items()})


def _check_noise(checked: CheckedInputs) -> None:
    noise = checked.problem.noise
    for member in checked.listed:
        if not member.noise and (noise.origin == "cautious" if noise else not member.white):
            remedy = "Give its covariance, or members of pure noise, with `noise`."
            raise InputError(
                member.name, "its noise is not white, and must be known to be subtracted", remedy
            )


def _depths(problem: Problem, chosen: ArrayLike | None) -> Array:
    if chosen is not None:
        limits.check_size(problem.depths.size, _MOST_DEPTHS, "depths", "`depths`")
        return problem.depths
    top, bottom = problem.forward.basis.depth[[0, -1]]
    return np.array([depth for depth in _USUAL_DEPTHS if top <= depth <= bottom] or [(top + bottom) / 2])


def _edges(problem: Problem, bins: Sequence[float] | None, source: str) -> Array:
    """In rad Mm⁻¹. A taper spreads the mean over the first two waves, so open data begin later."""
    window = problem.window
    step = 2 * np.pi / min(window.ny * window.dy, window.nx * window.dx)
    lowest, highest = (0.9 if problem.periodic else 1.45) * step, np.pi / max(window.dy, window.dx)
    if bins is None:
        edges = [lowest]
        while (following := max(edges[-1] * _BIN_RATIO, edges[-1] + step)) < highest:
            edges.append(following)
        response = squared(problem.forward.transfer(compass(window, np.array(edges)))).reshape(len(edges), -1)
        seen = np.flatnonzero(response.sum(axis=1) >= _FAINT * response.sum(axis=1).max())
        found = np.array(edges[: seen[-1] + 2])
    else:
        found = np.asarray(bins, float) / SOLAR_RADIUS
        if found.ndim != 1 or found.size < 2 or not (np.diff(found) > 0).all():
            raise InputError("`bins`", f"the edges are {bins}", "Give two or more rising angular degrees.")
    if (
        found.size < 2
        or found[0] < lowest * 0.999
        or found[-1] > highest
        or np.diff(found).min() < step * 0.999
    ):
        ends = f"{np.ceil(lowest * SOLAR_RADIUS):.0f} to {np.floor(highest * SOLAR_RADIUS):.0f}"
        fault = (
            f"it resolves the angular degrees {ends}, in bins at least "
            f"{np.ceil(step * SOLAR_RADIUS):.0f} wide"
        )
        raise InputError(source, fault, "Give such `bins`, or larger maps.")
    return found


def _measured(checked: CheckedInputs, depths: Array, edges: Array, progress: Progress) -> RingSums:
    """Members share their weights unless they differ in their channels or bring a covariance of their own."""
    alike, window = defaultdict[Any, list[Member]](list), checked.problem.window
    for member in checked.listed:
        alike[member.index if member.noise else np.isfinite(member.sigma).tobytes()].append(member)
    modes, size = window.modes(edges[-1]), max(_VALUES_PER_TASK // len(checked.problem.channels) ** 2, 16)
    modes = modes[~modes.nyquist_x & ~modes.nyquist_y]
    ring_of = np.searchsorted(edges, modes.k, side="right") - 1
    pieces = [(ring, some) for ring in range(edges.size - 1) for some in modes[ring_of == ring].pieces(size)]
    shared, total = keep(opaque(checked.problem)), RingSums(np.array([ring for ring, _ in pieces]))
    for members in alike.values():
        typical = replace(members[0], sigma=np.median([member.sigma for member in members], axis=0))
        problem = delayed(Member.within)(opaque(typical), shared)
        parts = [delayed(partial(_weights, typical.sigma, some, depths))(problem) for _, some in pieces]
        gapped = any(member.gapped for member in members)
        filler = delayed(filler_of)(problem, typical.sigma, opaque(Spectrum.white())) if gapped else None
        weights = keep(delayed(tuple)([parts, filler]))
        sums, models = delayed(_fixed)(shared, weights).compute()
        graphs = (
            task_on([checked.members.sources[m.index]], partial(_power, m), shared, weights) for m in members
        )
        for member, (power, gaps) in zip(members, stream(graphs, ordered=True), strict=True):
            scale = ratio(np.nan_to_num(member.sigma, posinf=0), typical.sigma)
            total.add(power, gaps, scale, sums, models)
            progress("members", total.members, len(checked.listed))
    return total


def _weights(sigma: Array, modes: Modes, depths: Array, problem: Problem) -> RingWeights:
    assert problem.noise is not None
    return ring_weights(problem, replace(problem.noise, sigma=sigma), modes, depths)


def _ring_power(problem: Problem, parts: list[RingWeights], data: Array) -> Array:
    spectra = fluctuations(data, problem.channels.groups, problem.window, problem.periodic)[0]
    return np.array([part.power(spectra) for part in parts])


def _fixed(problem: Problem, weights: tuple[list[RingWeights], Any]) -> tuple[dict[str, Array], Array | None]:
    """What needs no data: the sums of each piece of a ring, and the power of the models."""
    parts, models = weights[0], problem.models
    sums = {name: np.array([part.sums[name] for part in parts]) for name in parts[0].sums}
    return sums, None if models is None else np.stack(
        [_ring_power(problem, parts, m) for m in models], axis=1
    )


def _power(
    member: Member, problem: Problem, weights: tuple[list[RingWeights], Filler], source: Any
) -> tuple[Array, float]:
    """One member's power in each piece of a ring, and the share of its pixels that are gaps."""
    data = member.read(source)
    gaps = float(np.isnan(data[np.isfinite(member.sigma)]).mean())
    return _ring_power(
        problem, weights[0], without_gaps(problem, weights[1], data, member.sigma) if gaps else data
    ), gaps
