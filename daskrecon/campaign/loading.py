"""What is known of each member, and the first reading of all of them, which finds the bad ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.campaign.members import FileMember, Members, read_member, task_on
from daskrecon.campaign.progress import Progress
from daskrecon.cluster.execution import stream
from daskrecon.errors import InputError, collect_notices, notify
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.cells.fit import Scatter
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.inversion import assuming, has_gaps
from daskrecon.numerics.noise.cautious import looks_white
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.prior.covariance import Prior
from daskrecon.numerics.problem import Problem
from daskrecon.schema.channel_labels import label_dims, label_shape
from daskrecon.schema.noise import check_scale, standard_noise

_PIXELS_PER_TASK = 2**20
_MOST_PER_TASK = 64
_PROBED_PIXELS = 24


@dataclass(frozen=True)
class Member:
    """All but a member's data, which travel apart because they may be lazy."""

    index: int
    name: str
    sigma: Array  # (channel,): infinite for a missing channel, and NaN where it is not known
    noise: Callable[[], FullNoise] | None = None  # reads its own covariance
    scatter: Callable[[], Scatter | None] | None = None  # reads what an average knows of its cells
    models: Array | None = None  # as `Problem.models`, if it lies elsewhere than the first member
    prior: Prior | None = None  # its own, once that is fitted
    was_read: bool = False  # Only then do the fields below hold.
    gapped: bool = False
    white: bool = True
    strength: float = 1.0  # the RMS of its data
    probe: Array | None = None  # (channel, pixel): a few of its values, by which a copy is known

    def read(self, source: Any) -> Array:
        """The data as (channel, y, x)."""
        values = read_member(source, self.name)
        return values.reshape(-1, *values.shape[-2:])

    def sigma_for(self, data: Array) -> Array:
        """`sigma`, and infinity for each channel that is all gaps."""
        missing = np.isnan(np.fmax.reduce(data.reshape(len(data), -1), axis=1))
        if np.isnan(self.sigma[~missing]).any():
            raise InputError(self.name, "sigma is NaN for a map that has data", "Give that map's RMS noise.")
        return np.where(missing, np.inf, self.sigma)

    def within(self, problem: Problem) -> Problem:
        """`problem` with this member's own noise and prior, and the models at its place."""
        problem = replace(problem, prior=self.prior) if self.prior else problem
        if self.models is not None:
            problem = replace(problem, models=self.models)
        if self.noise:
            with collect_notices(muted=True):
                return replace(problem, noise=self.noise())
        return assuming(problem, white=self.white) if problem.noise is None and self.was_read else problem


def describe_members(members: Members, box: Grid, noise: Noise | None, *, own_noise: bool) -> list[Member]:
    """From the headers alone. Where there is no sigma, it is the RMS of `noise`."""
    header, count = members.header, int(np.prod(label_shape(members.header)))
    sigma = (
        header["sigma"].values.reshape(-1, count)
        if "sigma" in header
        else np.full((len(members), count), np.nan)
    )
    if noise is not None:
        sigma = np.where(np.isnan(sigma).all(axis=1, keepdims=True), noise.sigma, sigma)
    labels = xr.Dataset(coords={dim: header[dim].variable for dim in label_dims(header)})
    return [
        Member(
            index,
            name,
            sigma[index],
            noise_reader(members, index, labels, box) if own_noise else None,
            members.scatter_reader(index, labels),
        )
        for index, name in enumerate(members.names)
    ]


def noise_reader(
    members: Members, index: int, labels: xr.Dataset, box: Grid
) -> Callable[[], FullNoise] | None:
    """What reads the covariance that the member comes with, if it does."""
    if not members.has_noise(index):
        return None
    if isinstance(source := members.sources[index], FileMember):
        return partial(source.read_noise, labels, box)
    assert members.covariance is not None
    return partial(standard_noise, members.covariance.isel(member=index, missing_dims="ignore"), labels, box)


def look_at(
    members: Members, listed: list[Member], window: Grid, *, judge_noise: bool, progress: Progress
) -> tuple[Members, list[Member]]:
    """Read every member once, so that bad ones are known before the work, and alike ones can share it."""
    good, step = members.good, int(np.clip(_PIXELS_PER_TASK // (window.ny * window.nx), 1, _MOST_PER_TASK))
    batches = [good[start : start + step] for start in range(0, len(good), step)]
    labels = xr.Dataset(coords={dim: members.header[dim].variable for dim in label_dims(members.header)})
    graphs = (
        task_on(
            [members.sources[i] for i in batch],
            partial(_look, [listed[i] for i in batch], labels, window if judge_noise else None),
        )
        for batch in batches
    )
    seen, faults, done = list(listed), {}, 0
    for batch, (found, notices) in zip(batches, stream(graphs, ordered=True), strict=True):
        for index, member in zip(batch, found, strict=True):
            if isinstance(member, InputError):
                faults[index] = member
                members.rejecting({index: member})
            else:
                seen[index] = member
        for notice in notices:
            notify(notice)
        progress("checking members", done := done + len(batch), len(good))
    return members.rejecting(faults), seen


def _look(
    batch: list[Member], labels: xr.Dataset, window: Grid | None, *sources: Any
) -> tuple[list[Member | InputError], list[str]]:
    found: list[Member | InputError] = []
    with collect_notices(muted=True) as notices:
        for member, source in zip(batch, sources, strict=True):
            try:
                data = member.read(source)
                if member.noise and np.isnan(member.sigma).all():
                    member = replace(member, sigma=member.noise().sigma)
                elif member.noise:
                    check_scale(member.noise(), member.sigma[None], labels, member.name)
                sigma = member.sigma_for(data)
                white = window is None or looks_white(data, sigma, (window.dy, window.dx))
                member = replace(
                    member, sigma=sigma, was_read=True, gapped=has_gaps(data, sigma), white=white
                )
                found.append(replace(member, strength=_strength(data), probe=_probe(data)))
            except InputError as error:
                found.append(error)
    return found, notices


def _strength(data: Array) -> float:
    """From a sample of the pixels, about each channel's mean."""
    sample = np.ma.masked_invalid(data[:, ::4, ::4])
    return float(np.sqrt(np.ma.filled(sample.var(axis=(1, 2)), 0).mean()))


def _probe(data: Array) -> Array:
    """The same pixels of every member, spread over the map by the golden ratio."""
    places = np.arange(1, _PROBED_PIXELS + 1) * (np.sqrt(5) - 1) / 2 % 1
    return data.reshape(len(data), -1)[:, (places * data[0].size).astype(int)].astype(np.float32)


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
