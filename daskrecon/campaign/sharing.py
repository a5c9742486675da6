"""Decide which members share an estimator.

Members with the same noise have the same gain. A large campaign is also sorted into a few classes of
similar noise, each with one gain; every member still gets the noise, error and χ² of its own sigma.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from daskrecon.campaign.checks import CheckedInputs
from daskrecon.campaign.loading import Member
from daskrecon.numerics.forward import compass
from daskrecon.numerics.noise.classes import noise_classes, noise_metric
from daskrecon.pipeline.sizes import fits_in_memory

_FEW_GAINS = 8  # Up to this many are all made exactly.


@dataclass(frozen=True)
class Group:
    """Members that share the estimator which is made for `typical`."""

    typical: Member
    members: list[Member]
    noise_class: int = 0  # counted from 1; it is 0 if the estimator is exactly that of each member


def groups(checked: CheckedInputs) -> list[Group]:
    """Group the members that share a gain. All take part, so a resumed run equals an unbroken one."""
    alike, listed = defaultdict[Any, list[Member]](list), [checked.listed[i] for i in checked.members.good]
    problem = checked.problem
    for member in listed:
        same = _can_share(checked, member) and not problem.kernel_error
        key = (member.sigma.tobytes(), problem.noise is None and member.white) if same else member.index
        alike[key].append(member)
    exact = [Group(members[0], members) for members in alike.values()]
    able = [group for group in exact if _can_join_class(checked, group.typical)]
    if len(able) <= _FEW_GAINS:
        return exact
    found = [group for group in exact if not _can_join_class(checked, group.typical)] + _classes(
        checked, able
    )
    return sorted(found, key=lambda group: group.members[0].index)


def _can_share(checked: CheckedInputs, member: Member) -> bool:
    problem, method = checked.problem, checked.method
    own_prior = problem.prior is None and method.needs_prior(problem, member.gapped)
    own_inputs = not member.was_read or member.noise or member.models is not None
    follows_data = method.uses_data(problem) or problem.cell is not None
    return not (own_prior or own_inputs or follows_data) and fits_in_memory(problem, method)


def _can_join_class(checked: CheckedInputs, member: Member) -> bool:
    """Whether it may use a gain made for a similar sigma. Only `optimal` loses so little by that."""
    problem = checked.problem
    if (
        checked.settings.exact_gains
        or not checked.method.uses_prior
        or not problem.prior
        or not problem.noise
    ):
        return False
    return _can_share(checked, member) and bool((member.sigma > problem.prior.sigma_floor).all())


def _classes(checked: CheckedInputs, exact: list[Group]) -> list[Group]:
    """Merge groups of similar sigma. With `kernel_error`, their data must also be similarly strong."""
    problem, with_channels = checked.problem, defaultdict[bytes, list[Group]](list)
    assert problem.noise is not None
    assert problem.prior is not None
    noise = replace(problem.noise, sigma=np.ones(len(problem.channels))).for_weighing(problem.periodic)
    metric = scipy.linalg.block_diag(
        noise_metric(noise, compass(problem.box, problem.prior.k)), bool(problem.kernel_error)
    )
    for group in exact:
        with_channels[np.isfinite(group.typical.sigma).tobytes()].append(group)
    found, count = [], 0
    for some in with_channels.values():
        present = np.isfinite(some[0].typical.sigma)
        points = np.log(
            [[*np.where(present, g.typical.sigma, 1), max(g.typical.strength, 1e-30)] for g in some]
        )
        for centre, places in noise_classes(points, metric):
            if places.size == 1:
                found.append(some[places[0]])
                continue
            typical = some[places[np.abs(points[places, -1] - centre[-1]).argmin()]].typical
            members = sorted((m for place in places for m in some[place].members), key=lambda m: m.index)
            sigma = np.where(present, np.exp(centre[:-1]), np.inf)
            found.append(Group(replace(typical, sigma=sigma), members, count := count + 1))
    return found
