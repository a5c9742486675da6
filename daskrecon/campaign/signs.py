"""Groups differ in the sign of a travel time, and a channel with the other one would spoil the cube."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskrecon.campaign.loading import Member
from daskrecon.campaign.members import Members, opaque, task_on
from daskrecon.campaign.progress import Progress
from daskrecon.cluster.execution import keep, stream
from daskrecon.errors import InputError
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.inversion import with_noise
from daskrecon.numerics.prior.rings import SAMPLE_SIZE
from daskrecon.numerics.prior.survey import survey
from daskrecon.numerics.problem import Problem
from daskrecon.numerics.symmetry import opposite_signs

_LISTED = 6


def check_signs(problem: Problem, member: Member, data: Array) -> None:
    if problem.channels.are_maps:
        return
    sigma = member.sigma_for(data)
    problem = replace(with_noise(member.within(problem), data, sigma), kernel_error=0.0)
    if (wrong := opposite_signs(problem, survey(problem, data, sigma, SAMPLE_SIZE))).any():
        listed = np.array(problem.channels.names)[wrong]
        more = f" and {listed.size - _LISTED} more" if listed.size > _LISTED else ""
        raise InputError(
            member.name,
            f"the sign of {', '.join(listed[:_LISTED])}{more} is the opposite of their kernels', unlike the "
            "other channels",
            "A travel time must be the sum of its kernel times the flow: change the sign of those, "
            "or of the others.",
        )


def check_all_signs(members: Members, listed: list[Member], problem: Problem, progress: Progress) -> Members:
    """The `members`, less those with a wrong sign."""
    if problem.channels.are_maps:
        return members
    good, shared = members.good, keep(opaque(problem))
    graphs = (task_on([members.sources[index]], partial(_fault, listed[index]), shared) for index in good)
    for done, (index, fault) in enumerate(zip(good, stream(graphs, ordered=True), strict=True), 1):
        members = members.rejecting({index: fault} if fault else {})
        progress("checking signs", done, len(good))
    return members


def _fault(member: Member, problem: Problem, source: Any) -> InputError | None:
    try:
        check_signs(problem, member, member.read(source))
    except InputError as fault:
        return fault
    return None
