"""The noise that all members share: a covariance that is given, measured, or made from the wave model."""

from dataclasses import replace

import numpy as np
import xarray as xr

from daskrecon.campaign.members import MapsInput, Member, Members
from daskrecon.campaign.reading import sound_members
from daskrecon.cluster.execution import stream, task
from daskrecon.errors import InputError, notify
from daskrecon.io.datasets import opened
from daskrecon.io.files import expand
from daskrecon.numerics.arrays import Array, squared
from daskrecon.numerics.edges.trend import fluctuations
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.noise.estimate import FOLDS, estimate_noise
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.symmetry import vector_pairs
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import channels_of, label_dims, label_shape, match_labels, window_of
from daskrecon.schema.measurement import description_of, is_described
from daskrecon.schema.noise import check_pixel, check_scale, has_covariance, standard_noise
from daskrecon.waves.sensitivity import noise_of

_MOST_MEMBERS, _MOST_BYTES = 128, 2**28  # More would sharpen a cube by under a percent.
_CHANNELS_PER_MEMBER = 12
_MOST_GAPS = 0.2
_SHARED = 0.3  # share of the power that all members have in common
_LOUD = 2.0  # RMS over the members' own sigma
_REMEDY = "Give members that hold nothing but noise, such as differences of two observations over √2."


def shared_noise(
    members: Members, given: MapsInput | None, spectra: xr.Dataset | None, forward: Forward, box: Grid
) -> tuple[Noise | None, Members]:
    """The full noise that all members share, if any. One that is `given` comes before the data's own."""
    header, noise, source = members.header, None, "noise"
    if given is not None:
        if members.has_noise(members.good[0]):
            notify(
                "The data's own noise_covariance is not used, but their sigma sets the scale of the "
                "one given."
            )
        file, *others = [given] if isinstance(given, axes.InMemory) else expand(given)
        with opened(file) as raw:
            source = axes.source_of(raw, "noise")
            if has_covariance(raw) and others:
                fault = f"it is the first of {len(others) + 1} noise files, and a run takes one covariance"
                raise InputError(
                    source, fault, "Give one, or put each member's noise_covariance in its own file."
                )
            if has_covariance(raw):
                noise = standard_noise(raw, header, box)
            elif isinstance(raw, xr.Dataset) and axes.find(raw, "noise_power", "signal_power", "kernel"):
                remedy = "Give that or members of pure noise; power spectra go to `spectra`."
                raise InputError(source, "it holds no noise_covariance", remedy)
        pairs = None if noise or channels_of(header).are_maps else vector_pairs(forward)
        noise = noise or noise_from_members(sound_members(given), header, pairs)
    elif members.one_covariance:
        first = members.listed[members.good[0]]
        noise, source = first.noise(box) if first.noise else None, first.name
    elif is_described(header) and spectra is None and not members.has_noise(members.good[0]):
        noise, source = noise_of(description_of(header, members.source), (box.dy, box.dx)), members.source
    if noise is None:
        return _covariance_among(spectra, header, box), members
    members = with_sigma(members, noise.sigma, keep_own_noise=False)
    check_scale(noise, np.array([members.listed[index].sigma for index in members.good]), header, source)
    return noise, members


def with_sigma(members: Members, sigma: Array, *, keep_own_noise: bool) -> Members:
    """Members that have no sigma get this one, unless they are to keep a covariance of their own."""

    def completed(member: Member) -> Member:
        member = member if keep_own_noise else replace(member, noise=None)
        return replace(member, sigma=sigma) if np.isnan(member.sigma).all() and not member.noise else member

    return replace(members, listed=list(map(completed, members.listed)))


def _covariance_among(spectra: xr.Dataset | None, header: xr.Dataset, box: Grid) -> FullNoise | None:
    """Spectra are shapes that hold on any pixels, so their covariance is used only where it fits."""
    if spectra is None or not has_covariance(spectra):
        return None
    try:
        return standard_noise(spectra, header, box)
    except InputError as error:
        notify(
            f"{error.args[0]}: {error.args[1]}; using its noise_power, which describes the noise less well."
        )
        return None


def noise_from_members(quiet: Members, header: xr.Dataset, pairs: Array | None = None) -> FullNoise:
    """The noise of the channels of `header`. `pairs` form vectors, if the labels do not tell."""
    theirs, channels = quiet.header, channels_of(header)
    source = quiet.paths[0] if quiet.paths else theirs.encoding.get("source", "noise")
    if label_dims(theirs) != label_dims(header):
        raise InputError(
            source, "one of noise and data holds maps, and the other travel times", "Give both alike."
        )
    picks = [match_labels(header, d, theirs[d].values.tolist(), "noise", source) for d in label_dims(header)]
    picked = np.arange(np.prod(label_shape(theirs))).reshape(label_shape(theirs))[np.ix_(*picks)].ravel()
    grid, ours = window_of(theirs), window_of(header)
    check_pixel(grid.dy, ours.dy, "y", source)
    check_pixel(grid.dx, ours.dx, "x", source)

    fewest = max(FOLDS, -(-len(channels) // _CHANNELS_PER_MEMBER))
    most = max(2 * fewest, min(_MOST_MEMBERS, _MOST_BYTES // (8 * len(channels) * grid.ny * grid.columns)))
    order = np.argsort(np.arange(len(quiet)) % max(len(quiet) // most, 1), kind="stable")  # spread evenly
    graphs = (
        task(_spectra, quiet.load(i), picked, channels.groups, grid, bool(theirs.attrs["periodic"]))
        for i in order.tolist()
    )
    samples = []
    for sample in stream(graphs, ordered=True):
        samples += [] if sample is None else [sample]
        if len(samples) == most:
            break
    if len(samples) < fewest or min(grid.shape) < 8:
        raise InputError(
            source,
            f"it has too few whole members of noise for a covariance: {len(samples)}, of {grid.ny} x "
            f"{grid.nx} pixels",
            f"Give at least {fewest} that have every channel and few gaps; 16 or more are better.",
        )
    spectra = np.array(samples)
    power = squared(spectra).mean(axis=0).sum(axis=1)
    if not power.all():
        raise InputError(source, f"the noise of {channels.names[power.argmin()]} is constant", _REMEDY)
    shared = (len(spectra) * squared(spectra.mean(axis=0)).sum(axis=1) / power - 1) / (len(spectra) - 1)
    if np.median(shared) > _SHARED:
        fault = f"it holds signal: {np.median(shared):.0%} of its power is the same in all members"
        raise InputError(source, fault, _REMEDY)
    noise = estimate_noise(spectra, grid, channels.pairs if pairs is None else pairs)
    declared = (theirs if "sigma" in theirs else header).get("sigma")
    if declared is not None and "cell_count" not in header.coords:
        sigma = np.fmax.reduce(declared.values.reshape(declared.sizes["member"], -1))
        sigma = sigma[picked] if "sigma" in theirs else sigma
        if (excess := np.median(noise.sigma / np.maximum(sigma, 1e-30))) > _LOUD:
            raise InputError(source, f"it holds signal: its RMS is {excess:.2g} times sigma", _REMEDY)
    return noise


def _spectra(data: Array, picked: Array, groups: Array, grid: Grid, periodic: bool) -> Array | None:
    """(channel, mode), or None for a member that lacks too much."""
    data = data.reshape(-1, *grid.shape)[picked]
    if np.isnan(data).mean(axis=(1, 2)).max() > _MOST_GAPS:
        return None
    return fluctuations(data, groups, grid, periodic)[0].astype(np.complex64)
