"""Estimate the power spectra of signal and noise from sets of maps: the paper's Appendix B."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskrecon.analysis.labels import pairs_of
from daskrecon.campaign.inputs import Given
from daskrecon.campaign.members import MapsInput, Members
from daskrecon.campaign.noise import noise_from_members
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.provenance import input_files
from daskrecon.campaign.reading import reading_inputs, sound_members
from daskrecon.cluster.execution import stream, task
from daskrecon.errors import InputError, notify
from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.edges.trend import fluctuations
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.prior.bins import bin_means
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import channels_of, window_of
from daskrecon.schema.noise import NAME, covariance_variable
from daskrecon.schema.stamp import stamp

_MEMBERS_PER_TASK = 8


def estimate_spectra(
    *, signal: MapsInput | None = None, noise: MapsInput | None = None, progress: Progress = no_progress
) -> xr.Dataset:
    """Average the power spectra of signal-dominated and of noise-dominated maps.

    Parameters
    ----------
    signal, noise
        Any number of maps, as `reconstruct` takes them. Either may be left out.
    progress
        Called with the stage, the number done and the total.

    Returns
    -------
    `signal_power`, `noise_power`, `noise_correlation` and, from four or more sets of noise, the full
    `noise_covariance`. Travel times give only that covariance.

    Notes
    -----
    The powers are spectral densities P in m² s⁻² Mm²: a map's variance is ``∫ P d²k / (2π)²``. Open maps
    lose their trend and are tapered.
    """
    given = {name: maps for name, maps in (("signal", signal), ("noise", noise)) if maps is not None}
    if not given:
        raise InputError(
            "`daskrecon.estimate_spectra`", "no maps were given", "Give `signal`, `noise` or both."
        )
    with reading_inputs([file for maps in given.values() for file in input_files(maps, Given())]):
        sets = {name: sound_members(maps, progress) for name, maps in given.items()}
        return _of_maps(sets, progress) if all(map(_are_maps, sets.values())) else _of_travel_times(sets)


def _are_maps(members: Members) -> bool:
    return "channel" not in members.header.dims


def _of_maps(sets: dict[str, Members], progress: Progress) -> xr.Dataset:
    first, last = (members.header for members in (next(iter(sets.values())), list(sets.values())[-1]))
    labels = {d: first[d].values for d in ("target_depth", "component")}
    if last.sizes["target_depth"] != labels["target_depth"].size or list(last.component.values) != list(
        labels["component"]
    ):
        raise InputError(
            last.encoding.get("source", "noise"),
            "signal and noise have other maps",
            "Give both for the same target depths and components.",
        )
    axes.match_depths(
        labels["target_depth"], last.target_depth.values, "noise map", last.encoding.get("source", "noise")
    )

    spectra = xr.Dataset(coords=axes.coordinates(**labels), attrs=stamp("spectra"))
    for name, members in sets.items():
        k, power, products = _average(members, name, progress)
        if "k" not in spectra.coords:
            spectra = spectra.assign_coords(axes.coordinates(k=k))
        on_k = np.array([np.interp(spectra.k.values, k, row) for row in power]).reshape(
            *map(len, labels.values()), -1
        )
        attributes = {
            "units": "m2 s-2 Mm2",
            "long_name": f"spectral density of the {name}",
            "members": len(members),
        }
        spectra[f"{name}_power"] = ((*labels, "k"), on_k, attributes)
        if name == "noise":
            spectra = spectra.assign_coords(axes.coordinates(other_target_depth=labels["target_depth"]))
            attributes = {"units": "1", "long_name": "correlation of the noise between maps"}
            spectra["noise_correlation"] = (
                ("target_depth", "other_target_depth"),
                _correlation(products),
                attributes,
            )
            try:
                spectra[NAME] = covariance_variable(
                    noise_from_members(members, members.header), first, ("y", "x")
                )
            except InputError as error:
                notify(f"No {NAME} is written. {error}")
    return spectra


def _of_travel_times(sets: dict[str, Members]) -> xr.Dataset:
    if "signal" in sets:
        raise InputError(
            sets["signal"].names[0],
            "a signal spectrum is measured only from maps, and only beside their own noise",
            "For travel times, give `noise` alone: the flow's spectrum is learnt from the data.",
        )
    quiet = sets["noise"]
    noise = noise_from_members(quiet, quiet.header, pairs_of(channels_of(quiet.header)))
    return xr.Dataset({NAME: covariance_variable(noise, quiet.header, ("y", "x"))}, attrs=stamp("spectra"))


def _average(members: Members, name: str, progress: Progress) -> tuple[Array, Array, Array]:
    """Bin wavenumbers, the mean density (map, bin), and the `_Totals.products`."""
    grid, periodic = window_of(members.header), bool(members.header.attrs["periodic"])

    def graphs() -> Iterator[Delayed]:
        for start in range(0, len(members), _MEMBERS_PER_TASK):
            batch = range(start, min(start + _MEMBERS_PER_TASK, len(members)))
            yield task(_added, *(task(_totals, members.load(i), grid, periodic) for i in batch))

    total = _Totals()
    for done, sums in enumerate(stream(graphs(), ordered=True), 1):
        total += sums
        progress(f"{name} maps", min(done * _MEMBERS_PER_TASK, len(members)), len(members))
    if not total.power.any(axis=1).all():
        raise InputError(
            members.names[0],
            f"one of the {name} maps is constant or missing in every member",
            "Leave it out.",
        )
    if total.gaps > 0.05 * total.count.sum():
        notify(f"The {name} maps have many gaps, which are smoothed over: the power at high k is too low.")
    modes = grid.modes()
    return bin_means(modes, modes.k[None])[0], total.power / total.count[:, None], total.products


@dataclass(frozen=True)
class _Totals:
    power: Any = 0.0
    products: Any = 0.0  # (2, component, depth, depth): Σ a b, and Σ a² over the members that have b too
    count: Any = 0
    gaps: float = 0.0

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


def _added(*parts: _Totals) -> _Totals:
    return sum(parts, _Totals())


def _totals(maps: Array, grid: Grid, periodic: bool) -> _Totals:
    listed = maps.reshape(-1, *grid.shape)
    gaps = np.isnan(listed).mean(axis=(1, 2))
    modes = grid.modes()
    spectra = fluctuations(listed, np.arange(len(listed)) % maps.shape[1], grid, periodic)[0][:, modes.index]
    weighted = (spectra * np.sqrt(modes.multiplicity)).reshape(*maps.shape[:2], -1).swapaxes(0, 1)
    covariance = (weighted @ weighted.conj().swapaxes(1, 2)).real
    both = np.einsum("cdd->cd", covariance)[:, :, None] * (gaps < 1).reshape(maps.shape[:2]).T[:, None]
    return _Totals(
        bin_means(modes, squared(spectra) * grid.area),
        np.array([covariance, both]),
        (gaps < 1) * 1,
        gaps[gaps < 1].sum(),
    )


def _correlation(products: Array) -> Array:
    """The components' mean, as the spectra hold one matrix for all of them.

    Each pair of depths is measured in the members that have both, which need not give a positive matrix.
    """
    scale = np.sqrt(products[1] * products[1].swapaxes(1, 2))
    values, vectors = np.linalg.eigh(ratio(ratio(products[0], scale).sum(axis=0), (scale > 0).sum(axis=0)))
    positive = (vectors * np.maximum(values, max(-values[0], 1e-7))) @ vectors.T
    return positive / np.sqrt(np.outer(np.diag(positive), np.diag(positive)))
