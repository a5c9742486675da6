"""Sort members into groups that share one estimator, or one filler of gaps."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from daskrecon.campaign.inputs import Inputs
from daskrecon.campaign.members import Member, Members
from daskrecon.numerics.forward import compass
from daskrecon.numerics.noise.classes import CLOSE, RADIUS, noise_classes, noise_metric

_FEW_GAINS = 8  # Up to this many are made exactly, unless they are costly and all but equal.
_COSTLY_BYTES = 2**26  # of A and G, which then take seconds to make


@dataclass(frozen=True)
class Group:
    """Members that share the estimator which is made for `typical`."""

    typical: Member
    members: list[Member]
    noise_class: int = 0  # counted from 1; it is 0 if the estimator is exactly that of each member


def groups(inputs: Inputs, members: Members) -> list[Group]:
    """Members with the same noise share a gain, and the others are sorted into classes of similar noise.

    All members take part, so a resumed run equals an unbroken one.
    """
    alike, plane = defaultdict[Any, list[Member]](list), inputs.plane()
    for member in (members.listed[index] for index in members.good):
        same = plane.is_kept and _can_share(inputs, member) and not inputs.kernel_error
        alike[
            (member.sigma.tobytes(), inputs.noise is None and member.white) if same else member.index
        ].append(member)
    exact = [Group(own[0], own) for own in alike.values()]
    able = [plane.is_kept and _can_join_class(inputs, group.typical) for group in exact]
    few = sum(able) <= _FEW_GAINS
    if sum(able) < 2 or (few and plane.nbytes < _COSTLY_BYTES):
        return exact
    apart, joining = (
        [g for g, can in zip(exact, able, strict=True) if can == side] for side in (False, True)
    )
    classes = _classes(inputs, joining, CLOSE if few else RADIUS, by_strength=bool(inputs.kernel_error))
    return sorted(apart + classes, key=lambda group: group.members[0].index)


def filling_groups(inputs: Inputs, sample: list[Member]) -> list[Group]:
    """Those of a `sample` whose gaps one filler may close, with the first prior in `inputs`."""
    apart, joining = list[Group](), list[Group]()
    for member in sample:
        able = inputs.noise and member.was_read and not member.noise and (member.sigma > 0).all()
        (joining if able and not inputs.settings.exact_gains else apart).append(Group(member, [member]))
    return apart + (_classes(inputs, joining, RADIUS, by_strength=False) if len(joining) > 1 else joining)


def _can_share(inputs: Inputs, member: Member) -> bool:
    own_inputs = not member.was_read or member.noise or member.models is not None
    follows_data = inputs.cell or inputs.method.uses_data(inputs.settings.with_defaults())
    return not (own_inputs or follows_data or inputs.lacks_prior(member.gapped))


def _can_join_class(inputs: Inputs, member: Member) -> bool:
    """Whether it may use a gain made for a similar sigma. Only `optimal` loses so little by that."""
    if inputs.settings.exact_gains or not (inputs.method.uses_prior and inputs.prior and inputs.noise):
        return False
    return _can_share(inputs, member) and bool((member.sigma > inputs.prior.sigma_floor).all())


def _classes(inputs: Inputs, exact: list[Group], radius: float, *, by_strength: bool) -> list[Group]:
    """Merge groups of similar sigma. For kernels that may be wrong, they must agree `by_strength` too."""
    with_channels = defaultdict[bytes, list[Group]](list)
    assert inputs.noise is not None
    assert inputs.prior is not None
    noise = replace(inputs.noise, sigma=np.ones(len(inputs.channels))).for_weighing(inputs.periodic)
    metric = scipy.linalg.block_diag(noise_metric(noise, compass(inputs.box, inputs.prior.k)), by_strength)
    for group in exact:
        with_channels[np.isfinite(group.typical.sigma).tobytes()].append(group)
    found, count = [], 0
    for some in with_channels.values():
        present = np.isfinite(some[0].typical.sigma)
        points = np.log(
            [[*np.where(present, g.typical.sigma, 1), max(g.typical.strength, 1e-30)] for g in some]
        )
        for centre, places in noise_classes(points, metric, radius):
            if places.size == 1:
                found.append(some[places[0]])
                continue
            typical = some[places[np.abs(points[places, -1] - centre[-1]).argmin()]].typical
            members = sorted((m for place in places for m in some[place].members), key=lambda m: m.index)
            sigma = np.where(present, np.exp(centre[:-1]), np.inf)
            found.append(Group(replace(typical, sigma=sigma), members, count := count + 1))
    return found
