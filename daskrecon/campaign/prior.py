"""Fit the prior: one for a sample of all members, or a member's own."""

import pickle
from dataclasses import replace
from typing import Any

import numpy as np

from daskrecon.campaign.inputs import Inputs, checked_data
from daskrecon.campaign.members import Member, Members
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.cluster.execution import keep, local_threads, opaque, stream, task
from daskrecon.errors import InputError, notify
from daskrecon.numerics.arrays import ratio, squared
from daskrecon.numerics.edges.box import has_gaps
from daskrecon.numerics.edges.fill import Filler
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.numerics.prior.bins import SAMPLE_SIZE, members_needed
from daskrecon.numerics.prior.covariance import Prior
from daskrecon.numerics.prior.fit import fit
from daskrecon.numerics.prior.survey import Survey, survey

_NOISY = 10.0  # power at the finest scales, over that of the usual member
_FIT_THREADS = 4


def with_prior(inputs: Inputs, members: Members, progress: Progress = no_progress) -> Inputs:
    """The `inputs` with the prior that the members share, if they need one."""
    if not inputs.lacks_prior() or (inputs.settings.fit == "each" and len(members) > 1):
        return inputs
    progress("fitting the prior", 0, 1)
    return replace(inputs, prior=shared_prior(inputs, members))


def shared_prior(inputs: Inputs, members: Members) -> Prior:
    """The prior of as many members as fill its sparsest bin of wavenumber, spread evenly through the list."""
    usable = [members.listed[index] for index in members.good if not members.listed[index].odd]
    shared = keep(opaque(replace(inputs, prior=None)))

    def surveys(sample: list[Member], first: Prior | None) -> dict[int, Survey]:
        size = SAMPLE_SIZE // len(sample)
        graphs = (
            task(_pickled_survey, shared, member, members.sources[member.index], first, size, turn)
            for turn, member in enumerate(sample)
        )
        return {
            m.index: _unpickled(inputs, one)
            for m, one in zip(sample, stream(graphs, ordered=True), strict=True)
        }

    def fitted(found: dict[int, Survey]) -> Prior:
        pickled = [_pickled(members.listed[index], one) for index, one in found.items()]
        (prior,) = stream([task(_fit_pickled, shared, pickled)])
        return prior

    count = min(len(usable), members_needed(inputs.window))
    found = _without_noisy(
        surveys([usable[n] for n in np.linspace(0, len(usable) - 1, count).astype(int)], None), members.names
    )
    prior, sample = fitted(found), [members.listed[index] for index in found]
    if any(member.gapped for member in sample):
        prior = fitted(surveys(sample, prior))
    return _refusing_false_zero(prior, sample[0].name)


def own_prior(inputs: Inputs, member: Member, source: Any) -> Prior:
    """The prior of one member alone."""
    first = _survey(inputs, member, source, None)
    prior = _fit(inputs, [first])
    if has_gaps(member.read(source), first.sigma):
        prior = _fit(inputs, [_survey(inputs, member, source, prior)])
    return _refusing_false_zero(prior, member.name)


def _survey(
    inputs: Inputs, member: Member, source: Any, first: Prior | None, size: int = SAMPLE_SIZE, turn: int = 0
) -> Survey:
    """Gaps that are closed roughly have kinks, which pass for fine flow. A `first` prior avoids them."""
    (data, noise), window, fill = checked_data(inputs, member, source), inputs.window, None
    if first and has_gaps(data, noise.sigma):
        filler = Filler.of(inputs.forward, first, noise, window, inputs.box)

        def fill(gapped: np.ndarray) -> np.ndarray:
            return filler(gapped)[0][:, : window.ny, : window.nx]

    options = {"periodic": inputs.periodic, "kernel_error": inputs.kernel_error, "size": size, "turn": turn}
    return survey(data, noise, inputs.forward, inputs.channels, window, fill=fill, **options)  # type: ignore[arg-type]


def _fit(inputs: Inputs, surveys: list[Survey], threads: int = 1) -> Prior:
    return fit(
        surveys, inputs.shapes, inputs.forward, inputs.channels.component, inputs.kernel_error, threads
    )


def _pickled_survey(inputs: Inputs, member: Member, *arguments: Any) -> bytes:
    return _pickled(member, _survey(inputs, member, *arguments))


def _fit_pickled(inputs: Inputs, pickled: list[bytes]) -> Prior:
    return _fit(inputs, [_unpickled(inputs, one) for one in pickled], min(local_threads(), _FIT_THREADS))


def _pickled(member: Member, found: Survey) -> bytes:
    """The survey without the tables of the shared noise. Dask would send its many small arrays one by one."""
    if isinstance(found.noise, FullNoise) and not member.noise:
        found = found.with_noise(replace(found.noise, tables=()))
    return pickle.dumps(found)


def _unpickled(inputs: Inputs, pickled: bytes) -> Survey:
    found: Survey = pickle.loads(pickled)
    if isinstance(found.noise, FullNoise) and isinstance(inputs.noise, FullNoise) and not found.noise.tables:
        return found.with_noise(replace(found.noise, tables=inputs.noise.tables))
    return found


def _refusing_false_zero(prior: Prior, name: str) -> Prior:
    """Refuse a sigma of 0 for data that hold noise: it is a missing value."""
    assert prior.fitted_sigma is not None
    if not prior.fitted_sigma[np.isfinite(prior.fitted_sigma)].any() and prior.noise_level.power[-1, 0] > 100:
        raise InputError(
            name, "sigma is 0, but the maps hold noise", "Give each map's RMS noise, which is positive."
        )
    return prior


def _without_noisy(surveys: dict[int, Survey], names: list[str]) -> dict[int, Survey]:
    """Leave out a member whose sigma is far too small, which would spoil the prior for all."""
    if len(surveys) < 3:
        return surveys
    finest = [next(k_bin for k_bin in one.bins[::-1] if k_bin.data.size) for one in surveys.values()]
    noise = np.maximum(
        [ratio(squared(k_bin.data), k_bin.noise.power(k_bin.modes)).mean() for k_bin in finest], 1
    )
    noisy = np.array(list(surveys))[noise > _NOISY * np.median(noise)]
    for index in noisy:
        notify(f"{names[index]}: it is far noisier than its sigma says, so a shared prior ignores it.")
    return {index: one for index, one in surveys.items() if index not in noisy}
