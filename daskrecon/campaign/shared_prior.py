"""Fit one prior to a sample of the members."""

import pickle
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np

from daskrecon.campaign.checks import CheckedInputs, Inputs, check_inputs
from daskrecon.campaign.loading import Member
from daskrecon.campaign.members import MapsInput, find_members, opaque, task_on
from daskrecon.cluster.execution import keep, local_threads, single_threaded_blas, stream
from daskrecon.errors import InputError, notify
from daskrecon.numerics.arrays import ratio, squared
from daskrecon.numerics.inversion import look
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.numerics.prior.covariance import Prior
from daskrecon.numerics.prior.fit import fit
from daskrecon.numerics.prior.rings import SAMPLE_SIZE, members_needed
from daskrecon.numerics.prior.survey import Survey
from daskrecon.numerics.problem import Problem
from daskrecon.schema.settings import Settings

_ODD = 10.0
_FIT_THREADS = 4


def check_and_fit(maps: MapsInput, inputs: Inputs, settings: Settings) -> CheckedInputs:
    """The checked inputs, with their shared prior if they need one. Lazy maps are read only for that."""
    with single_threaded_blas():
        checked = check_inputs(
            find_members(maps, need_sigma=inputs.noise is None), inputs, settings, stay_lazy=True
        )
        return checked.with_prior(shared_prior(checked)) if checked.needs_shared_prior else checked


def shared_prior(checked: CheckedInputs) -> Prior:
    """The prior of as many members as fill its sparsest ring, spread evenly through the list."""
    members, good = checked.members, checked.members.good
    problem = keep(opaque(replace(checked.problem, prior=None)))

    def surveys(indices: list[int], first: Prior | None) -> dict[int, Survey]:
        size = SAMPLE_SIZE // len(indices)
        graphs = (
            task_on([members.sources[i]], partial(_survey, first, checked.listed[i], size, turn), problem)
            for turn, i in enumerate(indices)
        )
        packed = zip(indices, stream(graphs, ordered=True), strict=True)
        return {index: _unpacked(checked.problem, one) for index, one in packed}

    def fitted(looks: dict[int, Survey]) -> Prior:
        packed = [_packed(checked.listed[i], looks[i]) for i in looks]
        (prior,) = stream([dask.delayed(partial(_fit, packed))(problem)])
        return prior

    count = min(len(good), members_needed(checked.problem.window))
    sample = [good[i] for i in np.linspace(0, len(good) - 1, count).astype(int)]
    looks = _typical(surveys(sample, None), members.names)
    prior = fitted(looks)
    if any(checked.listed[index].gapped for index in looks):
        # The rough fill of the first look leaves kinks, which pass for small-scale flow.
        prior = fitted(surveys(list(looks), prior))
    return refuse_false_zero(prior, members.names[min(looks)])


def _survey(
    first: Prior | None, member: Member, size: int, turn: int, problem: Problem, source: Any
) -> bytes:
    own = replace(member.within(problem), prior=first)
    return _packed(member, look(own, member.read(source), member.sigma, size, turn))


def _fit(packed: list[bytes], problem: Problem) -> Prior:
    return fit(problem, [_unpacked(problem, one) for one in packed], min(local_threads(), _FIT_THREADS))


def _packed(member: Member, survey: Survey) -> bytes:
    """A survey for travel: without a copy of the shared noise, with its many small arrays in one piece."""
    if isinstance(survey.noise, FullNoise) and not member.noise:
        survey = survey.with_noise(replace(survey.noise, tables=()))
    return pickle.dumps(survey)


def _unpacked(problem: Problem, packed: bytes) -> Survey:
    survey: Survey = pickle.loads(packed)
    if (
        isinstance(survey.noise, FullNoise)
        and isinstance(problem.noise, FullNoise)
        and not survey.noise.tables
    ):
        return survey.with_noise(replace(survey.noise, tables=problem.noise.tables))
    return survey


def refuse_false_zero(prior: Prior, name: str) -> Prior:
    """Refuse a sigma of 0 for data that hold noise: it is a missing value."""
    assert prior.fitted_sigma is not None
    if not prior.fitted_sigma[np.isfinite(prior.fitted_sigma)].any() and prior.noise_level.power[-1, 0] > 100:
        raise InputError(
            name, "sigma is 0, but the maps hold noise", "Give each map's RMS noise, which is positive."
        )
    return prior


def _typical(looks: dict[int, Survey], names: list[str]) -> dict[int, Survey]:
    """Leave out a member with a wrong unit, sigma or fill value, which would spoil the prior for all."""
    if len(looks) < 3:
        return looks
    finest = [next(ring for ring in look.rings[::-1] if ring.data.size) for look in looks.values()]
    noise = np.maximum([ratio(squared(ring.data), ring.noise.power(ring.modes)).mean() for ring in finest], 1)
    amplitude = np.array([look.sigma_floor for look in looks.values()])  # follows the loudest mode
    odd = (noise > _ODD * np.median(noise)) | (amplitude > _ODD * np.median(amplitude))
    for index in np.array(list(looks))[odd]:
        notify(
            f"{names[index]}: its maps are far noisier or stronger than the others', so the prior ignores "
            "them."
        )
    return {index: look for (index, look), out in zip(looks.items(), odd, strict=True) if not out}
