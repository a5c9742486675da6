"""Fit the prior: one for a sample of all members, or a member's own."""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from daskrecon.campaign.inputs import Inputs, checked_data
from daskrecon.campaign.members import Member, Members
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.sharing import Group, filling_groups
from daskrecon.cluster.execution import keep, local_threads, opaque, stream, task
from daskrecon.errors import InputError, notify
from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.edges.box import has_gaps
from daskrecon.numerics.edges.fill import Filler
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.numerics.prior.bins import SAMPLE_SIZE, members_needed
from daskrecon.numerics.prior.covariance import Prior
from daskrecon.numerics.prior.fit import fit
from daskrecon.numerics.prior.survey import Survey, survey
from daskrecon.pipeline.build import Run, at_once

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
    count = min(len(usable), members_needed(inputs.window))
    sample = [usable[n] for n in np.linspace(0, len(usable) - 1, count).astype(int)]
    return _prior_of(inputs, sample, members.sources, task)


def own_prior(inputs: Inputs, member: Member, source: Any) -> Prior:
    """The prior of one member alone."""
    if not member.was_read:
        data = member.read(source)
        member = replace(member, gapped=has_gaps(data, member.sigma_for(data)))
    return _prior_of(inputs, [member], {member.index: source}, at_once)


def _prior_of(inputs: Inputs, sample: list[Member], sources: Any, run: Run) -> Prior:
    """The prior of the `sample`. With gaps it is fitted twice, and the first fit fills them for the second.

    Gaps that are only interpolated have kinks, which would pass for a fine flow.
    """
    lazy, names = run is task, {member.index: member.name for member in sample}
    shared = keep(opaque(inputs)) if lazy else inputs

    def values(steps: Iterable[Any]) -> list[Any]:
        return list(stream(steps, ordered=True) if lazy else steps)

    def surveys(groups: list[Group], first: Prior | None) -> dict[int, Survey]:
        turns = sorted(member.index for group in groups for member in group.members)

        def steps() -> Iterator[Any]:
            for group in groups:
                filler = None
                if first and any(member.gapped for member in group.members):
                    filler = run(_filler, shared, group.typical, sources[group.typical.index], first)
                    filler = keep(filler) if lazy and len(group.members) > 1 else filler
                for member in group.members:
                    place = SAMPLE_SIZE // len(turns), turns.index(member.index)
                    yield run(_pickled_survey, shared, member, sources[member.index], filler, *place)

        found = dict(zip((m.index for group in groups for m in group.members), values(steps()), strict=True))
        return {index: _unpickled(inputs, found[index]) for index in turns}

    def fitted(found: dict[int, Survey]) -> Prior:
        pickled = [_pickled(member, found[member.index]) for member in sample if member.index in found]
        return values([run(_fit_pickled, shared, pickled, lazy)])[0]

    found = surveys([Group(member, [member]) for member in sample], None)
    if any(member.gapped for member in sample):
        first = fitted(_without_noisy(found, None))
        found = surveys(filling_groups(replace(inputs, prior=first), sample), first)
    found = _without_noisy(found, names)
    prior = fitted(found)
    return _refusing_false_zero(prior, names[min(found)])


def _filler(inputs: Inputs, member: Member, source: Any, prior: Prior) -> Filler:
    noise = inputs.noise_of(member, None if member.was_read else member.read(source))
    return Filler.of(inputs.forward, prior, noise, inputs.window, inputs.box)


def _pickled_survey(
    inputs: Inputs, member: Member, source: Any, filler: Filler | None, size: int, turn: int
) -> bytes:
    (data, noise), window = checked_data(inputs, member, source), inputs.window

    def fill(gapped: Array) -> Array:
        assert filler is not None
        return filler(gapped)[0][:, : window.ny, : window.nx]

    options: dict[str, Any] = {"periodic": inputs.periodic, "kernel_error": inputs.kernel_error}
    options |= {"size": size, "turn": turn, "fill": fill if filler else None}
    return _pickled(member, survey(data, noise, inputs.forward, inputs.channels, window, **options))


def _fit_pickled(inputs: Inputs, pickled: list[bytes], on_threads: bool) -> Prior:
    surveys = [_unpickled(inputs, one) for one in pickled]
    threads = min(local_threads(), _FIT_THREADS) if on_threads else 1
    return fit(
        surveys, inputs.shapes, inputs.forward, inputs.channels.component, inputs.kernel_error, threads
    )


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


def _without_noisy(surveys: dict[int, Survey], names: dict[int, str] | None) -> dict[int, Survey]:
    """Leave out a member whose sigma is far too small, which would spoil the prior for all.

    It is named if there are `names`. While gaps are closed only roughly, their kinks look the same.
    """
    if len(surveys) < 3:
        return surveys
    finest = [next(k_bin for k_bin in one.bins[::-1] if k_bin.data.size) for one in surveys.values()]
    noise = np.maximum(
        [ratio(squared(k_bin.data), k_bin.noise.power(k_bin.modes)).mean() for k_bin in finest], 1
    )
    noisy = np.array(list(surveys))[noise > _NOISY * np.median(noise)]
    for name in [names[index] for index in noisy] if names else ():
        notify(f"{name}: it is far noisier than its sigma says, so a shared prior ignores it.")
    return {index: one for index, one in surveys.items() if index not in noisy}
