"""The flow's spectrum against wavenumber and depth, from any number of members."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask import delayed
from numpy.typing import ArrayLike

from daskrecon.analysis.spectrum_figures import BinSums, spectrum_dataset
from daskrecon.campaign.inputs import Given, Input, Inputs, read_inputs
from daskrecon.campaign.members import MapsInput, Member, Members, find_members
from daskrecon.campaign.prior import with_prior
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.provenance import input_digests, input_files
from daskrecon.campaign.reading import reading_inputs
from daskrecon.cluster.execution import keep, opaque, stream, task
from daskrecon.errors import InputError, notify
from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.edges.fill import Filler
from daskrecon.numerics.edges.trend import fluctuations
from daskrecon.numerics.flow_spectrum import BinWeights, bin_weights
from daskrecon.numerics.forward import compass
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.noise.model import Noise
from daskrecon.schema import limits
from daskrecon.schema.settings import Settings
from daskrecon.schema.units import SOLAR_RADIUS

_USUAL_DEPTHS, _MOST_DEPTHS = (1.0, 2.0, 4.0, 7.0, 12.0), 32  # Mm
_SURFACE = 1.5  # Mm; the power there tells how much may leak into deeper figures
_BIN_RATIO = 1.35
_FAINT = 1e-3  # of the kernels' best response, in power; the default bins end there
_VALUES_PER_TASK, _VALUES_PER_DEPTH = 2**20, 256  # The second is for one mode.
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
    """Measure the flow's power against wavenumber and depth, its stress and its helicity, without the noise.

    Its weights use no prior. All members are combined, on the active `distributed.Client` if there is one.

    Parameters
    ----------
    maps, kernels, noise, spectra, model, kernel_error
        As for `reconstruct`. The noise must be white or known, since it is subtracted.
    depths
        The target depths in Mm. By default they are those of 1, 2, 4, 7 and 12 that the kernels cover.
    bins
        The edges of the bins, in angular degree. By default each is 1.35 times the one before, and the
        stress is summed over those that are quiet. It is summed over all bins that you give.
    noise_error
        The share by which the power of the noise may be wrong. No number of members lessens it. By default it
        is 0.05 for a covariance that is given, and else 0.15. It is raised if the data belie their noise.
    progress
        Called with the stage, the number done and the total.

    Returns
    -------
    ``power(component, depth, k)``, the variance for each unit of k, with its errors, its upper limit and its
    kernel in depth; the same for the divergent and the swirling flow; and ``stress(component,
    other_component, depth)`` and ``helicity(depth)`` with their errors. ``docs/statistics.md`` explains them.
    """
    given, settings = (
        Given(kernels, noise, spectra, model=model),
        Settings(kernel_error=kernel_error, depths=depths),
    )
    if noise_error is not None and not 0 <= noise_error <= 1:
        raise InputError("`noise_error`", f"{noise_error!r} is out of range", "Give a share from 0 to 1.")
    with reading_inputs(input_files(maps, given)) as notices:
        members = find_members(maps, need_sigma=noise is None, pass_over_failed=True, progress=progress)
        if noise_error is None:
            noise_error = (
                _GIVEN_COVARIANCE if noise is not None or members.has_noise(members.good[0]) else _OTHER_NOISE
            )
        inputs, members = read_inputs(members, given, settings, progress, combined=True)
        _check_noise(inputs, members)
        targets, edges = _depths(inputs, depths), _edges(inputs, bins, members.source)
        inputs = with_prior(inputs, members, progress)
        noise_error = _widened(noise_error, inputs, members.source)
        surface = np.clip(_SURFACE, *inputs.forward.basis.depth[[0, -1]])
        sums = _measured(inputs, members, np.append(targets, surface), edges, progress)
        digests = input_digests(maps, members, given)
    spectrum = spectrum_dataset(sums, inputs, targets, edges, noise_error, whole_band=bins is not None)
    if inputs.models is not None:
        spectrum = spectrum.assign_coords(model=("model", inputs.models.labels, {"long_name": "model"}))
    chosen = {"kernel_error": inputs.kernel_error, "noise_error": noise_error, "depths": targets.tolist()}
    recorded = {"settings": chosen, "inputs": digests, "warnings": notices}
    return spectrum.assign_attrs({name: json.dumps(value) for name, value in recorded.items()})


def _check_noise(inputs: Inputs, members: Members) -> None:
    for member in (members.listed[index] for index in members.good):
        if (member.sigma == 0).any():
            raise InputError(
                member.name, "sigma is 0, so it cannot weigh the data", "Give each map's RMS noise."
            )
        if not member.noise and (inputs.noise.origin == "cautious" if inputs.noise else not member.white):
            remedy = "Give its covariance, or members of pure noise, with `noise`."
            raise InputError(
                member.name, "its noise is not white, and must be known to be subtracted", remedy
            )


def _widened(noise_error: float, inputs: Inputs, source: str) -> float:
    """The fit of a prior finds how much noise there is. What `sigma` leaves out would pass for flow."""
    assert inputs.prior is not None
    level = float(np.median(inputs.prior.noise_level.power))
    if abs(level - 1) <= noise_error:
        return noise_error
    notify(
        f"{source}: its noise is {np.sqrt(level):.2g} times what sigma says, so `noise_error` is raised to "
        f"{abs(level - 1):.2g}. Correct sigma to get smaller errors."
    )
    return abs(level - 1)


def _depths(inputs: Inputs, chosen: ArrayLike | None) -> Array:
    if chosen is not None:
        limits.check_size(inputs.depths.size, _MOST_DEPTHS, "depths", "`depths`")
        return inputs.depths
    top, bottom = inputs.forward.basis.depth[[0, -1]]
    return np.array([depth for depth in _USUAL_DEPTHS if top <= depth <= bottom] or [(top + bottom) / 2])


def _edges(inputs: Inputs, bins: Sequence[float] | None, source: str) -> Array:
    """In rad Mm⁻¹. A taper spreads the mean over the first two waves, so open data begin later."""
    window = inputs.window
    step = 2 * np.pi / min(window.ny * window.dy, window.nx * window.dx)
    lowest, highest = (0.9 if inputs.periodic else 1.45) * step, np.pi / max(window.dy, window.dx)
    if bins is None:
        edges = [lowest]
        while (following := max(edges[-1] * _BIN_RATIO, edges[-1] + step)) < highest:
            edges.append(following)
        response = squared(inputs.forward.transfer(compass(window, np.array(edges)))).reshape(len(edges), -1)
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


def _measured(inputs: Inputs, members: Members, depths: Array, edges: Array, progress: Progress) -> BinSums:
    """Members share their weights unless they differ in their channels or bring a covariance of their own."""
    alike = defaultdict[Any, list[Member]](list)
    for member in (members.listed[index] for index in members.good):
        alike[member.index if member.noise else np.isfinite(member.sigma).tobytes()].append(member)
    modes, size = (
        inputs.window.modes(edges[-1]),
        max(_VALUES_PER_TASK // max(len(inputs.channels) ** 2, _VALUES_PER_DEPTH * depths.size), 16),
    )
    modes = modes[~modes.nyquist_x & ~modes.nyquist_y]
    bin_of = np.searchsorted(edges, modes.k, side="right") - 1
    pieces = [
        (k_bin, some) for k_bin in range(edges.size - 1) for some in modes[bin_of == k_bin].pieces(size)
    ]
    shared, total = keep(opaque(inputs)), BinSums(np.array([k_bin for k_bin, _ in pieces]))
    for group in alike.values():
        typical = replace(group[0], sigma=np.median([member.sigma for member in group], axis=0))
        noise = task(Inputs.noise_of, shared, typical)
        parts = [task(_weights, shared, noise, some, depths) for _, some in pieces]
        filler = task(_filler, shared, noise) if any(member.gapped for member in group) else None
        weights = keep(delayed(tuple)([parts, filler]))
        sums, models = task(_fixed, shared, weights).compute()
        graphs = (
            task(_of_member, shared, weights, member, members.sources[member.index]) for member in group
        )
        for member, (figures, products, gaps) in zip(group, stream(graphs, ordered=True), strict=True):
            scale = ratio(np.nan_to_num(member.sigma, posinf=0), typical.sigma)
            total.add(figures, products, gaps, scale, sums, models)
            progress("members", total.members, len(members.good))
    return total


def _weights(inputs: Inputs, noise: Noise, modes: Modes, depths: Array) -> BinWeights:
    return bin_weights(inputs.forward, noise, modes, depths, inputs.periodic)


def _filler(inputs: Inputs, noise: Noise) -> Filler:
    assert inputs.prior is not None
    return Filler.of(inputs.forward, inputs.prior, noise, inputs.window, inputs.box)


def _in_bins(inputs: Inputs, parts: list[BinWeights], data: Array) -> tuple[Array, Array]:
    """`BinWeights.measure`, for each piece of a bin."""
    spectra = fluctuations(data, inputs.channels.groups, inputs.window, inputs.periodic)[0]
    figures, products = zip(*(part.measure(spectra) for part in parts), strict=True)
    return np.array(figures), np.array(products)


def _fixed(inputs: Inputs, weights: tuple[list[BinWeights], Any]) -> tuple[dict[str, Array], Array | None]:
    """What needs no data: the sums of each piece of a bin, and the figures of the models."""
    parts, models = weights[0], inputs.models
    sums = {name: np.array([part.sums[name] for part in parts]) for name in parts[0].sums}
    return sums, None if models is None else np.stack(
        [_in_bins(inputs, parts, m)[0] for m in models.data], axis=1
    )


def _of_member(
    inputs: Inputs, weights: tuple[list[BinWeights], Filler], member: Member, source: Any
) -> tuple[Array, Array, float]:
    """One member's figures in each piece of a bin, and the share of its pixels that are gaps."""
    data, (parts, filler) = member.read(source), weights
    if gaps := float(np.isnan(data[np.isfinite(member.sigma)]).mean()):
        data = filler.close_gaps(data, inputs.window, inputs.channels.groups)
    return *_in_bins(inputs, parts, data), gaps
