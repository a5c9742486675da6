"""The graphs of a reconstruction: for each group of members, build its estimator and apply it.

The steps are always those of `pipeline/estimator.py`. The gain is built in chunks of wavevectors. If it is
used more than once and fits in memory, each batch of members applies it in one task. Among many members,
one with a gain of its own also builds it in that task, so that nothing moves between workers.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask import delayed
from dask.delayed import Delayed

from daskrecon.campaign.checks import CheckedInputs
from daskrecon.campaign.loading import Member
from daskrecon.campaign.members import opaque, task_on
from daskrecon.campaign.shared_prior import refuse_false_zero
from daskrecon.campaign.sharing import Group, groups
from daskrecon.campaign.signs import check_signs
from daskrecon.cluster.execution import thread_count
from daskrecon.errors import InputError
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.cells.cell import Cell
from daskrecon.numerics.inversion import Inversion, set_up, with_noise
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.problem import Problem
from daskrecon.pipeline.cell_estimator import CellEstimator
from daskrecon.pipeline.estimator import Estimator
from daskrecon.pipeline.sizes import fits_in_memory
from daskrecon.pipeline.wavevectors import labelled

_MANY_MEMBERS = 16  # They keep the workers busy without being split up.
_BATCH_PIXELS, _LARGEST_BATCH = 2**18, 8
AnyEstimator = Estimator | CellEstimator
Extra = tuple[str, int]  # a further cube of a member: its variable, and which draw or model it is
Key = tuple[int, Extra | None]  # a member, and one of its further cubes or None for its result
Job = tuple[list[Key], Delayed]  # The graph gives a `Solved` or a `Cube` for each key.
Hold = Callable[[Delayed], Delayed]


def graphs(
    checked: CheckedInputs, todo: list[int], hold: Hold = lambda graph: graph, given: Estimator | None = None
) -> Iterator[Job]:
    """The graphs of the members in `todo`, group after group. A `given` estimator serves them all.

    A campaign computes each graph as it comes, and its `hold` keeps in memory what several of them use.
    """
    problem, wanted, listed = hold(opaque(checked.problem)), set(todo), checked.listed
    many = len(todo) > _MANY_MEMBERS and not (extras(checked) or checked.problem.cell)
    many = many and fits_in_memory(checked.problem, checked.method)
    for group in [Group(listed[todo[0]], listed)] if given else groups(checked):
        if not (members := [member for member in group.members if member.index in wanted]):
            continue
        if len(group.members) == 1 and many:
            task = partial(_build_and_apply, group, checked.method, checked.settings.chunks)
            yield (
                [(members[0].index, None)],
                task_on([checked.members.sources[members[0].index]], task, problem),
            )
            continue
        try:
            estimator: Any = given or estimator_of(checked, problem, group)
            reused = len(members) > 1 or extras(checked)
            if reused and estimator.fits_in_memory:
                estimator = hold(estimator.in_memory())
        except InputError as fault:
            yield [(member.index, None) for member in members], delayed(_fail)(opaque(fault))
            continue
        yield from _applied(checked, estimator, members)


def estimator_of(checked: CheckedInputs, problem: Delayed, group: Group) -> AnyEstimator:
    """The lazy estimator of a `group`. `problem` is that of the inputs, as a node of the graph."""
    member, source = group.typical, opaque(checked.members.sources[group.typical.index])
    if checked.problem.cell:
        own = opaque(member)
        return CellEstimator(delayed(cell_of)(problem, own, source), delayed(_with_models)(problem, own))
    if checked.problem.prior is None and checked.method.uses_prior and member.prior is None:
        member = replace(member, prior=own_prior(checked, problem, member).compute())
    inversion = delayed(inversion_of)(problem, checked.method, opaque(member), source)
    sizes = replace(checked.problem, prior=member.prior or checked.problem.prior)
    return _build(sizes, checked.method, inversion, group, checked.settings.chunks)


def inversion_of(problem: Problem, method: type[Method], member: Member, source: Any) -> Inversion:
    """The method, set up for `member` and all that are like it."""
    data = member.read(source)
    if not member.was_read:
        check_signs(problem, member, data)
    inversion = set_up(member.within(problem), method, data, member.sigma_for(data))
    if problem.prior is None and inversion.problem.prior is not None:
        refuse_false_zero(inversion.problem.prior, member.name)
    return inversion


def cell_of(problem: Problem, member: Member, source: Any) -> Cell:
    """The cell in the data of `member`."""
    data = member.read(source)
    if not member.was_read:
        check_signs(problem, member, data)
    sigma = member.sigma_for(data)
    noise = with_noise(member.within(problem), data, sigma).noise
    assert noise is not None
    assert problem.cell is not None
    return Cell.fitted(
        problem.cell,
        data,
        replace(noise, sigma=sigma),
        member.scatter() if member.scatter else None,
        kernel_error=problem.kernel_error,
        depths=problem.depths,
        seed=problem.seed,
    )


def _with_models(problem: Problem, member: Member) -> Problem:
    return problem if member.models is None else replace(problem, models=member.models)


def own_prior(checked: CheckedInputs, problem: Delayed, member: Member) -> Delayed:
    """The prior of a member that fits its own. It decides which wavevectors there are, so it comes first."""
    source = opaque(checked.members.sources[member.index])
    return delayed(inversion_of)(problem, checked.method, opaque(member), source).problem.prior


def extras(checked: CheckedInputs) -> list[Extra]:
    models = 0 if checked.problem.models is None else len(checked.problem.models)
    draws = [("velocity_draws", draw) for draw in range(checked.settings.draws)]
    return draws + [("model_velocity", model) for model in range(models)]


def _build(
    problem: Problem, method: type[Method], inversion: Delayed, group: Group, chunks: Any
) -> Estimator:
    gapped = any(member.gapped for member in group.members)
    return Estimator.build(
        problem, method, inversion, chunks, gapped=gapped, other_sigmas=group.noise_class > 0
    )


def _applied(
    checked: CheckedInputs, estimator: AnyEstimator | Delayed, members: list[Member]
) -> Iterator[Job]:
    """Jobs that apply the estimator to batches, which are small enough for memory and for all threads."""
    box, shape = checked.problem.box, checked.problem.window.shape
    size = (
        min(_BATCH_PIXELS // (box.ny * box.nx) + 1, _LARGEST_BATCH, len(members) // (2 * thread_count())) or 1
    )

    def job(batch: list[Member], extra: Extra | None) -> Job:
        work, sources = (
            partial(_apply, batch, shape, extra),
            [checked.members.sources[m.index] for m in batch],
        )
        in_one_task = isinstance(estimator, Delayed)
        graph = task_on(sources, work, estimator) if in_one_task else delayed(list)(work(estimator, *sources))  # type: ignore[arg-type]
        return [(member.index, extra) for member in batch], graph

    for start in range(0, len(members), size):
        yield job(members[start : start + size], None)
        yield from (
            job([member], extra) for member in members[start : start + size] for extra in extras(checked)
        )


def _apply(
    batch: list[Member], shape: tuple[int, int], extra: Extra | None, estimator: AnyEstimator, *sources: Any
) -> Any:
    sigma, read = np.array([member.sigma for member in batch]), partial(_stacked, batch)
    sizes = dict(zip(("member", "channel", "y", "x"), (*sigma.shape, *shape), strict=True))
    data = labelled(task_on(list(sources), read) if estimator.lazy else read(*sources), sizes, float)
    data = data.assign_coords(sigma=xr.Variable(("member", "channel"), sigma))
    if extra is None:
        return estimator.apply(data, [member.index for member in batch])
    return [
        (estimator.draw if extra[0] == "velocity_draws" else estimator.show)(data, batch[0].index, extra[1])
    ]


def _build_and_apply(group: Group, method: type[Method], chunks: Any, problem: Problem, source: Any) -> Any:
    inversion = inversion_of(problem, method, group.typical, source)
    estimator = _build(inversion.problem, method, opaque(inversion), group, chunks)
    in_memory = estimator.in_memory().compute(scheduler="synchronous")
    return _apply(group.members, problem.window.shape, None, in_memory, source)


def _stacked(batch: list[Member], *sources: Any) -> Array:
    return np.stack([member.read(source) for member, source in zip(batch, sources, strict=True)])


def _fail(fault: InputError) -> None:
    raise fault
