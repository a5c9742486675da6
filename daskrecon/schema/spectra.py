"""Power spectra of signal and noise, and the correlation of the noise between maps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.noise.separable import LEAST_POWER, SeparableNoise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.schema import axes
from daskrecon.schema.stamp import check_stamp
from daskrecon.schema.units import WAVENUMBER, unit_factor


@dataclass(frozen=True)
class Spectra:
    """Shapes only. Maps are listed depth by depth; the noise of different components is independent."""

    noise: Spectrum | None
    signal: Spectrum | None
    correlation: NDArray[np.float64] | None

    def noise_model(self, box: Grid, count: int) -> SeparableNoise | None:
        """The noise of `count` channels on `box`; None if the file says nothing of it."""
        if self.noise is None and self.correlation is None:
            return None
        return SeparableNoise(
            sigma=np.ones(count),
            spectrum=self.noise.normalised(box, LEAST_POWER) if self.noise else Spectrum.white(),
            correlation=self.correlation,
            origin="spectra" if self.noise else "white",
        )


def standard_spectra(data: xr.Dataset | None, maps: xr.Dataset) -> Spectra:
    """The spectra that `data` holds for `maps`; None for those that it lacks."""
    if data is None:
        return Spectra(None, None, None)
    raw = axes.as_dataset(data, str(getattr(data, "name", "")), "spectra")
    source = axes.source_of(raw, "spectra")
    check_stamp(raw, "spectra", source)
    if "channel" in maps.dims and "target_depth" in raw.dims:
        raise InputError(
            source, "these are spectra of maps, and the data are travel times", "Give theirs with `noise`."
        )
    noise, signal, correlation = (
        axes.find(raw, n) for n in ("noise_power", "signal_power", "noise_correlation")
    )
    if not (noise or signal or correlation):
        raise InputError(
            source,
            "there is no noise_power, signal_power or noise_correlation",
            "Write them with `daskrecon.estimate_spectra`.",
        )
    return Spectra(
        _spectrum(raw, noise, maps, source) if noise else None,
        _spectrum(raw, signal, maps, source) if signal else None,
        _correlation(raw, correlation, maps, source) if correlation else None,
    )


def _spectrum(raw: xr.Dataset, name: str, maps: xr.Dataset, source: str) -> Spectrum:
    variable = raw.variables[name]
    own = ("k", "k_y", "k_x", "target_depth", "component")
    variable = variable.squeeze([d for d, size in variable.sizes.items() if size == 1 and d not in own])
    waves = ("k",) if "k" in variable.dims else ("k_y", "k_x")
    if not set(waves) <= set(variable.dims) <= {*waves, "target_depth", "component"}:
        raise InputError(
            source,
            f"{name} has the dimensions {variable.dims}",
            "Give it on k, or on k_y and k_x, and if you like on target_depth and component.",
        )
    picks: dict[str, Any] = {}
    if "target_depth" in variable.dims:
        picks["target_depth"] = axes.match_depths(
            maps.target_depth, axes.depths(raw, "target_depth", source), name, source
        )
    if "component" in variable.dims:
        labels = axes.components(raw, "component", source)
        picks["component"] = axes.match_components(maps.component.values.tolist(), labels, name, source)
    sizes = {d: maps.sizes[d] for d in ("target_depth", "component")} if picks else {}
    ks = []
    for wave in waves:
        k = axes.coordinate_values(raw, wave, source)
        k = k * unit_factor(raw.variables[wave].attrs.get("units"), WAVENUMBER, wave, source)
        if np.unique(k).size < max(k.size, 2) or (wave == "k" and k.min() < 0):
            raise InputError(
                source, f"{wave} is repeated, negative or a single value", "List each wavenumber once."
            )
        picks[wave] = np.argsort(k)
        ks.append(np.sort(k))
    arranged = (
        variable.to_base_variable().isel(picks).set_dims({**{w: variable.sizes[w] for w in waves}, **sizes})
    )
    power = axes.small_values(arranged, name, source).reshape(*(k.size for k in ks), -1)
    if not (
        np.isfinite(power).all() and power.min() >= 0 and power.reshape(-1, power.shape[-1]).any(axis=0).all()
    ):
        raise InputError(
            source, f"{name} is negative, NaN or all zero", "Give the power itself, not its logarithm."
        )
    _check_range(ks, name, maps, source)
    return Spectrum(*_whole_plane(ks, power)) if len(ks) == 2 else Spectrum(tuple(ks), power)


def _check_range(ks: list[NDArray[Any]], name: str, maps: xr.Dataset, source: str) -> None:
    nyquist = np.pi / max(axes.spacing(maps[d].values) for d in "yx")
    reach = min(np.abs(k).max() for k in ks)
    if reach < 0.8 * nyquist:
        notify(
            f"{source}: {name} ends at k = {reach:.3g} rad Mm-1 and the maps at {nyquist:.3g}; "
            "holding its last value."
        )
    if min(np.count_nonzero(np.abs(k) <= nyquist) for k in ks) < 2 < ks[0].size:
        raise InputError(
            source,
            f"{name} has hardly any entry below the maps' highest wavenumber, {nyquist:.3g} rad Mm-1",
            "Check the unit of k; for an angular degree l, k = l / 696 Mm.",
        )


def _whole_plane(
    ks: list[NDArray[Any]], power: NDArray[Any]
) -> tuple[tuple[NDArray[Any], ...], NDArray[Any]]:
    """Complete a half plane by P(-k) = P(k), and a quadrant by mirroring."""
    for axis in (0, 1):
        k, other = ks[axis], ks[1 - axis]
        if k.min() >= 0:
            opposite = (
                np.abs(np.add.outer(other, other)).argmin(axis=1)
                if other.min() < 0
                else np.arange(other.size)
            )
            mirrored = np.flip(power.compress(k > 0, axis), axis).take(opposite, 1 - axis)
            ks[axis], power = np.concatenate([-k[k > 0][::-1], k]), np.concatenate([mirrored, power], axis)
    return tuple(ks), power


def _correlation(raw: xr.Dataset, name: str, maps: xr.Dataset, source: str) -> NDArray[Any]:
    dims = ("target_depth", "other_target_depth")
    variable = raw.variables[name]
    if set(variable.dims) != set(dims):
        raise InputError(
            source, f"{name} has the dimensions {variable.dims}", f"Give it on {' and '.join(dims)}."
        )
    picks = [
        axes.match_depths(
            maps.target_depth, axes.depths(raw, d if d in raw.variables else dims[0], source), name, source
        )
        for d in dims
    ]
    matrix = axes.small_values(variable.transpose(*dims), name, source)[np.ix_(*picks)]
    if not (
        np.allclose(matrix, matrix.T, atol=1e-3)
        and np.allclose(np.diag(matrix), 1, atol=1e-3)
        and np.linalg.eigvalsh(matrix).min() > 1e-8
    ):
        raise InputError(
            source,
            f"{name} is not a correlation matrix",
            "It must be symmetric and positive definite, with a diagonal of 1.",
        )
    return np.kron((matrix + matrix.T) / 2, np.eye(maps.sizes["component"]))
