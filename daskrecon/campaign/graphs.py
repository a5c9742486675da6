"""The graph of a reconstruction: for each group of members, `build` its estimator and `apply` it.

Those two functions work on plain arrays. This file decides which of their steps become Dask tasks:

- One large member needs every worker, so each block of wavevectors is a task.
- An estimator that is used again is gathered once, and each batch of members applies it in one task.
- Among many members, one with a gain of its own builds and applies it in one task, and so does every cell.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskrecon.campaign.inputs import Inputs, checked_data
from daskrecon.campaign.members import Member, Members
from daskrecon.campaign.prior import own_prior
from daskrecon.campaign.sharing import Group, groups
from daskrecon.cluster.execution import opaque, task, thread_count
from daskrecon.errors import InputError
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.cells.cell import Cell
from daskrecon.numerics.cube import Cube
from daskrecon.numerics.edges.box import has_gaps
from daskrecon.numerics.edges.fill import Filler
from daskrecon.numerics.edges.trend import fluctuations
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.survey import survey
from daskrecon.pipeline import apply
from daskrecon.pipeline.build import Estimator, Run, at_once, build
from daskrecon.pipeline.solved import Solved, solved_cell
from daskrecon.schema.models import Models
from daskrecon.schema.settings import Settings

_MANY_MEMBERS = 16  # They keep the workers busy without being split up.
_BATCH_PIXELS, _LARGEST_BATCH = 2**18, 8
Extra = tuple[str, int]  # a further cube of a member: its variable, and which draw or model it is
Key = tuple[int, Extra | None]  # a member, and one of its further cubes or None for its result
KeyedGraph = tuple[list[Key], Delayed]  # The graph gives a `Solved` or a `Cube` for each key.
Hold = Callable[[Delayed], Delayed]


@dataclass(frozen=True)
class Common:
    """What applying needs of the inputs. With them all, a worker would hold kernels and noise twice."""

    settings: Settings
    models: Models | None

    def models_at(self, member: Member) -> Array | None:
        return member.seen_of(self.models)


def graphs(
    inputs: Inputs,
    members: Members,
    todo: list[int],
    hold: Hold = lambda graph: graph,
    given: Estimator | None = None,
    unreadable: Container[int] = (),
) -> Iterator[KeyedGraph]:
    """The graphs of the members in `todo`, group after group. A `given` estimator serves them all.

    A campaign computes each graph as it comes, and its `hold` keeps in memory what several of them use.
    No estimator is made from the data of a member that has become `unreadable`.
    """
    shared, wanted, further = hold(opaque(inputs)), set(todo), extras(inputs)
    common = hold(opaque(Common(inputs.settings, inputs.models)))
    many = len(todo) > _MANY_MEMBERS and inputs.plane().is_kept and not further
    for group in [Group(members.listed[todo[0]], members.listed)] if given else groups(inputs, members):
        if not (own := [member for member in group.members if member.index in wanted]):
            continue
        first, source = own[0], members.sources[own[0].index]
        if group.typical.index in unreadable:
            group = replace(group, typical=replace(first, sigma=group.typical.sigma))
        if inputs.cell:
            yield (
                [(first.index, extra) for extra in (None, *further)],
                task(_whole_cell, shared, first, source),
            )
        elif many and len(group.members) == 1:
            yield [(first.index, None)], task(_whole_member, shared, group, source)
        else:
            reused = len(own) > 1 or bool(further)
            try:
                source = members.sources[group.typical.index]
                estimator = given or estimator_of(
                    inputs, shared, group, source, task, hold if reused else None
                )
                matrices = hold(_gathered(estimator)) if reused and estimator.plane.is_kept else None
            except InputError as fault:
                yield [(member.index, None) for member in own], task(_fail, fault)
                continue
            yield from _applied(inputs, common, members, own, estimator, matrices)
            del estimator, matrices  # before the next group's are made


def extras(inputs: Inputs) -> list[Extra]:
    draws = [("velocity_draws", draw) for draw in range(inputs.settings.draws)]
    return draws + [("model_velocity", n) for n in range(len(inputs.models.data) if inputs.models else 0)]


# Build


def estimator_of(
    inputs: Inputs, shared: Any, group: Group, source: Any, run: Run, hold: Hold | None = None
) -> Estimator:
    """`shared` is the `inputs` as `run` takes them, and `source` the data of the group's typical member."""
    member, settings = group.typical, inputs.settings
    if inputs.method.uses_prior and inputs.lacks_prior() and member.prior is None:
        prior = run(own_prior, shared, member, source)  # It decides which wavevectors there are.
        member = replace(member, prior=prior.compute() if isinstance(prior, Delayed) else prior)
    method: Any = run(method_of, shared, member, source)
    method = hold(method) if hold else method
    return build(
        method,
        inputs.plane(member),
        fills=not inputs.periodic or any(one.gapped for one in group.members),
        shared=group.noise_class > 0,
        gaps=run(_gaps, member, source) if member.gapped else None,
        realisations=int(settings.realisations),
        seed=int(settings.seed),
        run=run,
    )


def method_of(inputs: Inputs, member: Member, source: Any) -> Method:
    """The method, set up for `member`. Whatever the `inputs` leave open is learnt from its data."""
    data, noise = checked_data(inputs, member, source)
    prior, method = member.prior or inputs.prior, inputs.method
    forward, channels, window = inputs.forward, inputs.channels, inputs.window
    parameters = inputs.settings.with_defaults()
    gapped, allowance, fitted = has_gaps(data, noise.sigma), Spectrum.white(), {}
    if prior is None and inputs.lacks_prior(gapped):
        prior = own_prior(inputs, member, source)
    if inputs.kernel_error:
        options: dict[str, Any] = {"periodic": inputs.periodic, "kernel_error": inputs.kernel_error}
        allowance = survey(data, noise, forward, channels, window, **options).allowance
    if method.uses_data(parameters):
        if gapped and prior:
            data = Filler.of(forward, prior, noise, window, inputs.box).close_gaps(
                data, window, channels.groups
            )
        spectra = fluctuations(data, channels.groups, window, inputs.periodic)[0]
        fitted = method.fit(
            spectra, window, inputs.box, forward, noise.for_weighing(inputs.periodic), inputs.signal
        )
    return method(
        forward=forward,
        declared=noise,
        prior=prior,
        channels=channels,
        window=window,
        box=inputs.box,
        depths=inputs.depths,
        parameters=parameters,
        allowance=allowance,
        fitted=fitted,
    )


def cell_of(inputs: Inputs, member: Member, source: Any) -> Cell:
    assert inputs.cell is not None
    return Cell.fitted(
        inputs.cell,
        *checked_data(inputs, member, source),
        member.scatter() if member.scatter else None,
        kernel_error=inputs.kernel_error,
        depths=inputs.depths,
        seed=int(inputs.settings.seed),
    )


def _gathered(estimator: Estimator) -> Delayed:
    """An estimator whose parts are tasks, as the value of one task. The method travels apart, once."""
    assert estimator.blocks is not None
    rest = replace(estimator, method=None, blocks=None, filler=None, summary={})  # type: ignore[arg-type]
    return task(_joined, rest, estimator.filler, estimator.summary, *estimator.blocks)


def _joined(rest: Estimator, filler: Filler | None, summary: Any, *blocks: Any) -> Estimator:
    return replace(rest, filler=filler, summary=summary, blocks=list(blocks))


# Apply


def _applied(
    inputs: Inputs,
    common: Delayed,
    members: Members,
    own: list[Member],
    estimator: Estimator,
    matrices: Delayed | None,
) -> Iterator[KeyedGraph]:
    """Jobs for batches of members, which are small enough for memory and many enough for all threads."""
    pixels = inputs.box.ny * inputs.box.nx
    size = min(_BATCH_PIXELS // pixels + 1, _LARGEST_BATCH, len(own) // (2 * thread_count())) or 1
    size = 1 if any(member.models is not None for member in own) else size

    def job(batch: list[Member], extra: Extra | None) -> KeyedGraph:
        sources = [members.sources[member.index] for member in batch]
        if matrices is None:
            graph = _apply(estimator, common, batch, extra, task, *sources)
        else:
            graph = task(_apply_gathered, estimator.method, matrices, common, batch, extra, *sources)
        return [(member.index, extra) for member in batch], graph

    for batch in (own[start : start + size] for start in range(0, len(own), size)):
        yield job(batch, None)
        yield from (job([member], extra) for member in batch for extra in extras(inputs))


def _apply_gathered(
    method: Method, rest: Estimator, common: Common, batch: list[Member], extra: Extra | None, *sources: Any
) -> Any:
    return _apply(replace(rest, method=method), common, batch, extra, at_once, *sources)


def _apply(
    estimator: Estimator, common: Any, batch: list[Member], extra: Extra | None, run: Run, *sources: Any
) -> Any:
    """A list with the `Solved` of each member of the `batch`, or with one further cube of its only member."""
    data, first = run(_stacked, batch, *sources), batch[0]
    if extra is None:
        sigma, models = np.array([member.sigma for member in batch]), run(Common.models_at, common, first)
        return apply.apply(estimator, data, sigma, models, common.settings, run)
    if extra[0] == "velocity_draws":
        return run(_listed, apply.draw(estimator, data[0], first.sigma, first.index, extra[1], run))
    return run(_listed, apply.cube_of(estimator, run(_model_with_gaps, common, first, extra[1], data), run))


def _whole_member(inputs: Inputs, group: Group, source: Any) -> list[Solved]:
    estimator = estimator_of(inputs, inputs, group, source, at_once)
    return _apply(estimator, Common(inputs.settings, inputs.models), group.members, None, at_once, source)


def _whole_cell(inputs: Inputs, member: Member, source: Any) -> list[Solved | Cube]:
    cell, models = cell_of(inputs, member, source), member.seen_of(inputs.models)
    draws = [cell.draw(member.index, number) for number in range(inputs.settings.draws)]
    return [
        solved_cell(cell, models, inputs.settings),
        *draws,
        *map(cell.show, () if models is None else models),
    ]


def _gaps(member: Member, source: Any) -> Array:
    return np.isnan(member.read(source))


def _stacked(batch: list[Member], *sources: Any) -> Array:
    return np.stack([member.read(source) for member, source in zip(batch, sources, strict=True)])


def _model_with_gaps(common: Common, member: Member, model: int, data: Array) -> Array:
    models = common.models_at(member)
    assert models is not None
    return 0 * data[0] + models[model]


def _listed(cube: Cube) -> list[Cube]:
    return [cube]


def _fail(fault: InputError) -> None:
    raise fault
