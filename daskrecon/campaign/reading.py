"""The reader with which every command starts. It reads each member once, and finds those that are unsound.

A member may be bad, have failed in an earlier step, be far stronger than the others, repeat another, or belie
its `sigma` or its attribute `periodic`. A reconstruction gives each member a result of its own, so it only
names such members. A command that combines members must also keep them out of its result.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.campaign.members import MapsInput, Member, Members, close_files, find_members, labels_of
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.cluster.execution import single_threaded_blas, stream, task
from daskrecon.errors import InputError, collect_notices, notify
from daskrecon.io.files import check_versions, versions_of
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.edges.box import SEAM, has_gaps, seam_contrast
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.noise.cautious import looks_white
from daskrecon.schema.channel_labels import label_dims, label_shape, window_of
from daskrecon.schema.noise import check_scale

_PIXELS_PER_TASK, _MOST_PER_TASK = 2**20, 64
_PROBED_PIXELS = 24
# A member's RMS over the usual one: from the first it is odd, and from the second in another unit.
_ODD, _OTHER_UNIT = 10.0, 30.0
_UNDER_SIGMA = 0.5  # RMS over sigma, below which no noise of that sigma can be in the data


@contextmanager
def reading_inputs(files: list[Any]) -> Iterator[list[str]]:
    """A command reads its `files` in this block, and they must not change meanwhile. Yields the notices."""
    versions = versions_of(files)
    try:
        with single_threaded_blas(), collect_notices() as notices:
            yield notices
        check_versions(versions)
    finally:
        close_files()


def read_members(
    members: Members, *, box: Grid | None = None, judge_noise: bool, combined: bool, progress: Progress
) -> Members:
    """The `members` with what their pixels show, and with the unsound ones known.

    Parameters
    ----------
    box
        On which their own covariances are to be used, if not on their own grid.
    judge_noise
        Whether to test if their noise is white.
    combined
        Whether they are to be combined into one result. Odd and repeated members are then set aside.
    """
    window, good = window_of(members.header), members.good
    step = int(np.clip(_PIXELS_PER_TASK // (window.ny * window.nx), 1, _MOST_PER_TASK))
    batches = [good[start : start + step] for start in range(0, len(good), step)]
    labels = labels_of(members.header)
    periodic = combined and bool(members.header.attrs["periodic"])
    look = partial(_look, labels, window, box or window, judge_noise, periodic)
    graphs = (
        task(look, [members.listed[i] for i in batch], *(members.sources[i] for i in batch))
        for batch in batches
    )
    listed, done = list(members.listed), 0
    for batch, (found, notices) in zip(batches, stream(graphs, ordered=True), strict=True):
        for index, member in zip(batch, found, strict=True):
            if isinstance(member, InputError):
                members = members.rejecting({index: member})
            else:
                listed[index] = member
        for notice in notices:
            notify(notice)
        progress("checking members", done := done + len(batch), len(good))
    members = replace(members, listed=listed)
    return _for_combining(members) if combined else _with_odd_named(members)


def read_to_combine(members: Members, progress: Progress) -> Members:
    """`read_members` for a mean over the members, which needs neither their `sigma` nor their covariance.

    A covariance only supplies a missing `sigma`. The header gets the `sigma` that is known.
    """
    header, listed = members.header, list(members.listed)
    for member in listed:
        if not (member.noise and np.isnan(member.sigma).all()):
            sigma = np.nan_to_num(member.sigma, nan=np.inf if "sigma" in header else 0.0)
            listed[member.index] = replace(member, sigma=sigma, noise=None)
    members = read_members(
        replace(members, listed=listed), judge_noise=False, combined=True, progress=progress
    )
    sigma = np.array([member.sigma for member in members.listed]).reshape(-1, *label_shape(header))
    known = (("member", *label_dims(header)), np.where(np.isfinite(sigma), sigma, np.nan))
    return replace(members, header=members.header.assign(sigma=known))


def sound_members(maps: MapsInput, progress: Progress = no_progress) -> Members:
    """Samples of a signal or of a noise, without the members that failed, are odd or repeat another."""
    found = find_members(maps, need_sigma=False, pass_over_failed=True)
    read = read_to_combine(found, progress)
    return replace(found, header=found.header.assign_attrs(read.header.attrs)).taking(read.good)


def _look(
    labels: xr.Dataset,
    window: Grid,
    box: Grid,
    judge_noise: bool,
    judge_seam: bool,
    batch: list[Member],
    *sources: Any,
) -> tuple[list[Member | InputError], list[str]]:
    found: list[Member | InputError] = []
    with collect_notices(muted=True) as notices:
        for member, source in zip(batch, sources, strict=True):
            try:
                data = member.read(source)
                if member.noise and np.isnan(member.sigma).all():
                    member = replace(member, sigma=member.noise(box).sigma)
                elif member.noise:
                    check_scale(member.noise(box), member.sigma[None], labels, member.name)
                sigma = member.sigma_for(data)
                seen = {
                    "gapped": has_gaps(data, sigma),
                    "white": not judge_noise or looks_white(data, sigma, (window.dy, window.dx)),
                    "seam": seam_contrast(data[np.isfinite(sigma)]) if judge_seam else 0.0,
                    "rms": _rms(data),
                    "probe": probe_of(data),
                }
                found.append(replace(member, sigma=sigma, was_read=True, **seen))  # type: ignore[arg-type]
            except InputError as error:
                found.append(error)
    return found, notices


def read_faults(members: Members, indices: list[int]) -> dict[int, InputError]:
    """The fault of each of these members that can no longer be read."""
    graphs = (task(_read_fault, members.listed[index], members.sources[index]) for index in indices)
    found = zip(indices, stream(graphs, ordered=True), strict=True)
    return {index: fault for index, fault in found if fault}


def _read_fault(member: Member, source: Any) -> InputError | None:
    try:
        member.read(source)
    except InputError as fault:
        return fault
    return None


def _rms(data: Array) -> Array:
    """(channel,): from a sample of the pixels, about each channel's mean; 0 for a channel without any."""
    sample = np.ma.masked_invalid(data[:, ::4, ::4])
    return np.sqrt(np.ma.filled(sample.var(axis=(1, 2), dtype=float), 0))


def probe_places(pixels: int) -> Array:
    """The same few pixels of every member, spread over the map by the golden ratio."""
    return (np.arange(1, _PROBED_PIXELS + 1) * (np.sqrt(5) - 1) / 2 % 1 * pixels).astype(int)


def probe_of(data: Array) -> Array:
    return data.reshape(len(data), -1)[:, probe_places(data[0].size)].astype(np.float32)


def same_noise(one: Member, other: Member, channels: Array) -> bool:
    """Whether some of these `channels` of `one` are also in `other`.

    Maps with independent noise differ by at least that noise, so a tenth of it marks a copy.
    """
    assert one.probe is not None
    assert other.probe is not None
    differences = one.probe[channels, None] - other.probe
    compared = np.isfinite(differences).sum(axis=2)
    limit = 0.01 * compared * np.where(np.isfinite(other.sigma), other.sigma, 0) ** 2
    return bool(((np.nansum(differences**2, axis=2) < limit) & (compared >= 4)).any())


# What the members show side by side. A result's members are judged by the same rules.


def odd_members(names: Sequence[str], strengths: Array, *, combined: bool) -> Array:
    """Name the members whose RMS is far above the usual one, and return their places.

    If they are to be `combined`, one that is in another unit is refused, since it may be the only right one.
    """
    logs = np.log(np.where(strengths > 0, strengths, np.nan))
    if np.isfinite(logs).sum() < 2:
        return np.zeros(0, int)
    excess = logs - np.nanmedian(logs)
    if combined and np.nanmax(logs) - np.nanmin(logs) > np.log(_OTHER_UNIT):
        odd = int(np.nanargmax(np.abs(excess)))
        other = int(np.nanargmax(np.abs(logs - logs[odd])))
        fault = f"its RMS is {strengths[odd] / strengths[other]:.2g} times that of {names[other]}"
        raise InputError(names[odd], fault, "Check its unit and its fill value, or leave it out.")
    places = np.flatnonzero(excess > np.log(_ODD))
    outcome = "it is left out" if combined else "a shared prior ignores it"
    _name(
        [
            f"{names[n]}: its RMS is {np.exp(excess[n]):.0f} times the usual one, so {outcome}."
            for n in places.tolist()
        ]
    )
    return places


def repeated_members(
    names: Sequence[str], probes: Sequence[Array], times: Array | None, *, combined: bool
) -> Array:
    """Name the members that repeat an earlier one. Return the places of those that also share its time."""
    first: dict[bytes, int] = {}
    pairs = [
        (n, first.setdefault(one.tobytes(), n)) for n, one in enumerate(probes) if np.nan_to_num(one).any()
    ]
    pairs = [(n, earlier) for n, earlier in pairs if n != earlier]
    copies = [n for n, earlier in pairs if times is None or times[n] == times[earlier]]
    endings = {n: ", and counts once." for n in copies if combined}
    _name([f"{names[n]}: it holds the same values as {names[m]}{endings.get(n, '.')}" for n, m in pairs])
    return np.array(copies, int)


def _name(messages: list[str]) -> None:
    if messages:
        notify(messages[0] + f" The same is true of {len(messages) - 1:,} more." * (len(messages) > 1))


def _unsound(members: Members, *, combined: bool) -> tuple[list[int], list[int]]:
    """The odd and the repeated members."""
    listed, times = [members.listed[index] for index in members.good], members.times
    noisy = [member for member in listed if np.isfinite(member.sigma).any() and member.sigma.any()]
    odd = odd_members([m.name for m in listed], np.array([m.strength for m in listed]), combined=combined)
    # Data without noise may well be alike.
    repeated = repeated_members(
        [m.name for m in noisy],
        [np.asarray(m.probe) for m in noisy],
        None if times is None else times[[m.index for m in noisy]],
        combined=combined,
    )
    return [listed[n].index for n in odd], [noisy[n].index for n in repeated]


def _with_odd_named(members: Members) -> Members:
    odd = set(_unsound(members, combined=False)[0])
    return replace(members, listed=[replace(m, odd=True) if m.index in odd else m for m in members.listed])


def _for_combining(members: Members) -> Members:
    """Set odd and repeated members aside, and warn of a seam or of a sigma that is too large.

    A reconstruction says the last two in each member's own result, which these commands do not have.
    """
    odd, repeated = _unsound(members, combined=True)
    members = replace(members, set_aside=members.set_aside | {*odd, *repeated})
    listed = [members.listed[index] for index in members.good]
    known = [(m, np.isfinite(m.sigma) & (m.sigma > 0)) for m in listed]
    shares = {m.name: np.median(m.rms[own] / m.sigma[own]) for m, own in known if own.any()}
    _name(
        [
            f"{name}: its RMS is only {share:.2g} times its sigma, so sigma is too large."
            for name, share in shares.items()
            if share < _UNDER_SIGMA
        ]
    )
    if np.median([member.seam for member in listed]) > SEAM:
        notify(f"{members.source}: it is marked periodic, but has a seam, and is taken as open.")
        members = replace(members, header=members.header.assign_attrs(periodic=0))
    return members
