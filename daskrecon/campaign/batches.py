"""Send members through the pipeline in batches.

Members with the same noise and channels form a group, which shares one operator; so do those of a `Family`,
whose noise differs by one factor. The steps are always
those of `pipeline/steps.py`; only the chunks differ. A few members are spread over the wavevectors. Many
keep the workers busy as they are, so then a whole batch is one task, and nothing moves between workers.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask import delayed
from dask.delayed import Delayed

from daskrecon.campaign.learning import checked
from daskrecon.campaign.loading import Member
from daskrecon.campaign.members import opaque, task_on
from daskrecon.campaign.plan import Plan
from daskrecon.campaign.signs import check_signs
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.family import Family, families
from daskrecon.numerics.inversion import Inversion, set_up
from daskrecon.numerics.methods.optimal import Optimal
from daskrecon.numerics.prior.covariance import Prior
from daskrecon.numerics.problem import Problem
from daskrecon.pipeline.solvers import CellSolver, Solver, cell_of, fits_in_memory
from daskrecon.pipeline.steps import DATA_DIMS

AnySolver = Solver | CellSolver
Extra = tuple[str, int]  # a further cube of a member: its variable, and which draw or model it is
_BATCH_PIXELS, _LARGEST_BATCH = 2**18, 8


def groups(plan: Plan, indices: list[int]) -> list[list[Member]]:
    """The members at `indices`, in groups that can share an operator."""
    problem, found, family_of = plan.problem, defaultdict[Any, list[Member]](list), _families(plan)
    for member in (replace(plan.listed[index], family=family_of.get(index)) for index in indices):
        shared = (
            (member.family or member).sigma.tobytes(),
            member.family is None,
            problem.noise is None and member.white,
        )
        found[shared if _can_share(problem, member) else member.index].append(member)
    return list(found.values())


def _can_share(problem: Problem, member: Member) -> bool:
    own = not member.seen or member.noise or (problem.prior is None and problem.needs_prior(member.gapped))
    return not (own or member.models is not None or problem.follows_data) and fits_in_memory(problem)


def _families(plan: Plan) -> dict[int, Family]:
    """They are formed of all members, so that a resumed run gives the values of an unbroken one."""
    problem = plan.problem
    if problem.method is not Optimal or problem.prior is None or problem.noise is None:
        return {}
    listed = (plan.listed[index] for index in plan.members.good)
    able = [
        one for one in listed if _can_share(problem, one) and (one.sigma > problem.prior.sigma_floor).all()
    ]
    found = families([member.sigma for member in able])
    return {able[place].index: family for family, places in found for place in places}


def batches(problem: Problem, members: list[Member], threads: int = 1) -> Iterator[list[Member]]:
    """Runs of `members` that fit a worker's memory with ease, and are enough to occupy all `threads`."""
    size = min(
        _BATCH_PIXELS // (problem.box.ny * problem.box.nx) + 1, _LARGEST_BATCH, len(members) // (2 * threads)
    )
    return (members[start : start + max(size, 1)] for start in range(0, len(members), max(size, 1)))


def inversion_of(problem: Problem, member: Member, source: Any) -> Inversion:
    """The method, set up for `member` and all that are like it."""
    data = member.read(source)
    if not member.seen:
        check_signs(problem, member, data)
    inversion = set_up(member.within(problem), data, member.sigma_for(data), member.family)
    if problem.prior is None and inversion.problem.prior is not None:
        checked(inversion.problem.prior, member.name)
    return inversion


def own_prior(plan: Plan, problem: Delayed, member: Member) -> Delayed:
    """The prior of a member that fits its own. It decides which wavevectors there are, so it comes first."""
    return delayed(inversion_of)(
        problem, opaque(member), opaque(plan.members.sources[member.index])
    ).problem.prior


def lazy_solver(plan: Plan, problem: Delayed, member: Member, prior: Prior | None = None) -> AnySolver:
    """The solver of `member` and its group. `problem` is the plan's, as a node of the graph."""
    if prior is not None:
        plan, problem = plan.with_prior(prior), delayed(replace)(problem, prior=opaque(prior))
    source = opaque(plan.members.sources[member.index])
    inversion = delayed(inversion_of)(problem, opaque(member), source)
    return _solver(plan.problem, inversion, member, source, plan.settings.chunks)


def own_solver(problem: Problem, member: Member, source: Any, chunks: dict[str, int] | None) -> AnySolver:
    """The solver of one member, computed here and now."""
    inversion = inversion_of(problem, member, source)
    solver = _solver(inversion.problem, opaque(inversion), member, opaque(source), chunks)
    return solver.in_memory().compute(scheduler="synchronous")


def _solver(
    problem: Problem, inversion: Delayed, member: Member, source: Delayed, chunks: dict[str, int] | None
) -> AnySolver:
    if problem.centre is None:
        return Solver.of(problem, inversion, chunks, member.family, member.gapped)
    return CellSolver(problem, delayed(cell_of)(inversion, opaque(member).read(source), member.name))


def solve(batch: list[Member], residuals: bool, solver: AnySolver, *sources: Any) -> Any:
    """The members' `Solved`, in a sequence that is `Delayed` if the solver is lazy."""
    return solver.solve(
        _data(solver, batch, sources), [member.index for member in batch], residuals=residuals
    )


def extras(plan: Plan) -> list[Extra]:
    models = 0 if plan.problem.models is None else len(plan.problem.models)
    return [("velocity_draws", d) for d in range(plan.settings.draws)] + [
        ("model_velocity", m) for m in range(models)
    ]


def extra_cube(member: Member, extra: Extra, solver: AnySolver, source: Any) -> list[Any]:
    """That `Cube` in a list of one, like the answer of `solve`."""
    step = solver.draw if extra[0] == "velocity_draws" else solver.show
    return [step(_data(solver, [member], (source,)), member.index, extra[1])]


def _data(solver: AnySolver, batch: list[Member], sources: tuple[Any, ...]) -> xr.DataArray:
    sigma = {"sigma": (DATA_DIMS[:2], np.array([member.sigma for member in batch]))}
    if not solver.lazy:
        return xr.DataArray(_stacked(batch, *sources), sigma, DATA_DIMS)
    shape = (len(batch), len(solver.problem.channels), *solver.problem.window.shape)
    values = task_on(list(sources), partial(_stacked, batch))
    return xr.DataArray(da.from_delayed(values, shape, float), sigma, DATA_DIMS)


def _stacked(batch: list[Member], *sources: Any) -> Array:
    return np.stack([member.read(source) for member, source in zip(batch, sources, strict=True)])
