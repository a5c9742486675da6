"""From the members' sums in each bin to a spectrum, a stress and a helicity, with errors and limits."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.campaign.inputs import Inputs
from daskrecon.numerics.arrays import Array, adjoint, ratio
from daskrecon.numerics.components import COMPONENTS, N_COMPONENTS
from daskrecon.numerics.flow_spectrum import FIGURES
from daskrecon.numerics.prior.survey import TAPER_REDUNDANCY
from daskrecon.schema import axes
from daskrecon.schema.stamp import stamp
from daskrecon.schema.units import SOLAR_RADIUS

PARTS = ("divergent", "swirling")
_ROW = {name: row for row, name in enumerate(FIGURES)}
_SPECTRA = slice(_ROW["xy"])  # the rows of x, y, z and the `PARTS`
_PART_ROWS = [_ROW[name] for name in (*PARTS, "zz")]
_QUIET = 3.0  # noise of a mode, over that in the quietest bin, up to which a bin enters the stress
# The correlation that a Hann taper leaves between the powers of modes -2 to 2 waves apart.
_TIES = np.array([1 / 6, 2 / 3, 1, 2 / 3, 1 / 6]) ** 2
_LOCALISED = 0.5  # the least squared cosine between a kernel and its target
_DETECTED, _LIMIT = 3.0, 2.0  # standard deviations
_MEANINGS = {
    "power": "variance of the flow for each unit of k, without noise",
    "power_error": "standard deviation of the power, from the noise and the stated errors",
    "sample_error": "by how much the power would differ in other patches or on other days",
    "noise_power": "power of the noise that was subtracted",
    "leaked_power": "power that shallower layers and the other parts may add",
    "upper_limit": "power plus twice both errors; NaN if the kernel misses this depth",
    "model_power": "power that the model would give without noise",
    "localised": "the kernel is near its target",
    "detected": "the kernel is localised, and the power exceeds what leaks in by three times its error",
    "stress": "covariance of the components as the kernels average them",
    "helicity": "mean kinetic helicity of the flow as the kernels average it",
    "stress_band": "the bins of this component that enter the stress and the helicity",
    "stress_localised": "the kernel is near its target in all of those bins",
}
_OF_SUMS = {
    "{}": "{}, without noise",
    "{}_error": "standard deviation of the {}, from the noise and the stated errors",
    "{}_sample_error": "change from patch to patch or day to day in the {}",
    "model_{}": "the model's {}",
}


class BinSums:
    """Totals over the members, each as (bin, ...). `bins` tells the bin of each piece of the weights."""

    def __init__(self, bins: Array) -> None:
        self.gather = (np.arange(bins.max() + 1)[:, None] == bins).astype(float)
        self.members, self.totals = 0, defaultdict[str, Any](float)

    def add(
        self,
        figures: Array,
        products: Array,
        gaps: float,
        scale: Array,
        sums: dict[str, Array],
        models: Array | None,
    ) -> None:
        """One member, whose sigma is `scale` times that of the `sums`.

        A fill restores anything from all to none of the power in `gaps`. Half of it is taken as lost.
        """
        noise, kept = sums["noise"] @ scale @ scale, 1 - gaps / 2
        # The errors need only a rough noise, so they take one factor for each part.
        level = ratio(noise, sums["noise"].sum(axis=(-2, -1)))[:, _PART_ROWS]
        by_figure, by_value = _by_figure(level, np.mean), np.sqrt(level[:, [0, 1, 2, 0, 1]]).swapaxes(1, 2)
        covariance = sums["noise_covariance"] * by_value[..., None] * by_value[..., None, :]
        own = {name: sums[name] for name in ("kernel", "match", "unseen", "leak", "count", "flow_by_flow")}
        own |= {
            "figures": figures / kept - noise,
            "noise": noise,
            "gaps": figures * gaps / 2,
            "flow_covariance": products / kept - covariance,
            "noise_covariance": covariance,
            "noise_by_noise": sums["noise_by_noise"] * by_figure**2,
            "noise_by_flow": sums["noise_by_flow"] * by_figure[..., None, None],
        }
        for name, values in (own | ({} if models is None else {"model": models})).items():
            self.totals[name] += np.tensordot(self.gather, values, 1)
        self.members += 1


def _by_figure(parts: Array, combine: Any) -> Array:
    """(bin, figure, ...) from (bin, part, ...)."""
    return np.stack([combine(parts[:, own], axis=1) for own in FIGURES.values()], axis=1)


@dataclass(frozen=True)
class _Errors:
    """Each is (bin, figure, depth). Variances add from bin to bin, and so do the three stated errors."""

    noise_variance: Array
    sample_variance: Array
    stated: Array  # with a first axis for the noise's power, the kernels and the gaps

    @classmethod
    def of(cls, mean: dict[str, Array], scatter: Array, noise_error: float, kernel_error: float) -> "_Errors":
        """`scatter` (bin, 1, 1) is 1 over the independent samples that a mode stands for."""
        size = np.sqrt(np.einsum("bdii->bdi", mean["noise_covariance"]).real)
        size = size[..., None] * size[..., None, :]
        values, vectors = np.linalg.eigh(mean["flow_covariance"] * ratio(1.0, size))
        flow = vectors * np.maximum(values, 0)[..., None, :] @ adjoint(vectors) * size
        flow /= mean["count"][:, None, None, None]
        mixed = np.einsum("bfdij,bdji->bfd", mean["noise_by_flow"], flow).real
        sample = np.einsum("bfijlm,bdjl,bdmi->bfd", mean["flow_by_flow"], flow, flow, optimize=True).real
        stated = [noise_error * mean["noise"], 2 * kernel_error * mean["figures"], mean["gaps"]]
        return cls(scatter * (mean["noise_by_noise"] + 2 * mixed), scatter * np.abs(sample), np.array(stated))

    def summed(self, bins: Array) -> "_Errors":
        """Over the `bins`, which are flagged as (bin, figure, depth)."""
        return _Errors(*((values * bins).sum(axis=-3) for values in vars(self).values()))

    @property
    def total(self) -> Array:
        return np.sqrt(self.noise_variance + (self.stated**2).sum(axis=0))


def spectrum_dataset(
    sums: BinSums, inputs: Inputs, depths: Array, edges: Array, noise_error: float, *, whole_band: bool
) -> xr.Dataset:
    """The last depth of the `sums` is one near the surface, which is not among the `depths`.

    The stress is summed over the quiet bins, or over the `whole_band`.
    """
    mean = {name: total / sums.members for name, total in sums.totals.items()}
    # A taper ties a mode to its neighbours, but fewer of those lie within a narrow bin.
    window = inputs.window
    waves = np.diff(edges)[:, None, None] * min(window.ny * window.dy, window.nx * window.dx) / (2 * np.pi)
    within = (
        1
        if inputs.periodic
        else np.maximum(1 - np.abs(np.arange(-2, 3)) / waves[..., None], 0) @ _TIES / _TIES.sum()
    )
    scatter = 2 * (1 if inputs.periodic else TAPER_REDUNDANCY) / sums.members  # k and -k are one sample.
    stated = noise_error, inputs.kernel_error
    variables = _spectra(
        mean, _Errors.of(mean, scatter * within * np.ones_like(waves), *stated), edges, inputs
    )
    variables |= _stresses(mean, _Errors.of(mean, scatter * np.ones_like(waves), *stated), whole_band, inputs)
    variables["k_bounds"] = (("k", "bound"), np.stack([edges[:-1], edges[1:]], axis=1))

    k = (edges[:-1] + edges[1:]) / 2
    coords = axes.coordinates(component=COMPONENTS, depth=depths, k=k, flow_depth=inputs.forward.basis.depth)
    coords["k"].attrs["bounds"] = "k_bounds"
    coords["other_component"] = xr.Variable("other_component", list(COMPONENTS), axes.ATTRIBUTES["component"])
    coords["part"] = xr.Variable("part", list(PARTS), {"long_name": "part of the horizontal flow"})
    coords["degree"] = xr.Variable("k", k * SOLAR_RADIUS, {"units": "1", "long_name": "angular degree"})
    attributes = {**stamp("flow spectrum"), "title": "Spectrum of the flow", "member_count": sums.members}
    return xr.Dataset(variables, coords, attributes | {"assumed_kernels": int(inputs.forward.assumed)})


def _localised(mean: dict[str, Array]) -> Array:
    """(bin, figure, depth)."""
    return _by_figure(mean["match"] / mean["count"][:, None, None] >= _LOCALISED, np.all)


def _stresses(mean: dict[str, Array], errors: _Errors, whole_band: bool, inputs: Inputs) -> dict[str, Any]:
    """Each component is kept in a band of bins, so the stress is the covariance of three filtered fields."""
    band, localised = ~_by_figure(mean["unseen"] > 0, np.any)[:, :3], _localised(mean)[:, :3]
    if not whole_band:
        band &= localised | ~localised.any(axis=0)
        noise = np.where(band, _by_figure(mean["noise"][:, _PART_ROWS], np.mean)[:, :3], np.inf)
        noise /= mean["count"][:, None, None]
        band &= noise <= _QUIET * noise.min(axis=0)
    # x and y have one band, so a figure's is that of its parts.
    bins = _by_figure(band[:, [0, 0, 2]], np.all)
    errors, known = errors.summed(bins), np.where(bins.any(axis=0), 1, np.nan)
    figures = {"{}": (mean["figures"] * bins).sum(axis=0), "{}_error": errors.total}
    figures["{}_sample_error"] = np.sqrt(errors.sample_variance)
    if "model" in mean:
        figures["model_{}"] = (mean["model"] * bins[:, None]).sum(axis=0)
    rows = [[_ROW["".join(sorted(a + b))] for b in COMPONENTS] for a in COMPONENTS]
    variables: dict[str, Any] = {}
    for pattern, values in figures.items():
        lead, values = ("model",) * (values.ndim - 2), (values * known)[..., :-1]
        for name, dims, row, units in (
            ("stress", ("component", "other_component"), rows, "m2 s-2"),
            ("helicity", (), _ROW["helicity"], "m s-2"),
        ):
            attrs = {"units": units, "long_name": _OF_SUMS[pattern].format(_MEANINGS[name])}
            variables[pattern.format(name)] = (*lead, *dims, "depth"), values[..., row, :], attrs
    sound: Array = (localised | ~band).all(axis=0) & band.any(axis=0) & np.array(not inputs.forward.assumed)
    flags = {
        "stress_band": (("component", "depth", "k"), np.moveaxis(band[..., :-1], 0, 2)),
        "stress_localised": (("component", "depth"), sound[:, :-1]),
    }
    return variables | {name: (*flag, {"long_name": _MEANINGS[name]}) for name, flag in flags.items()}


def _spectra(mean: dict[str, Array], errors: _Errors, edges: Array, inputs: Inputs) -> dict[str, Any]:
    def by_row(parts: Array, combine: Any) -> Array:
        return _by_figure(parts, combine)[:, _SPECTRA]

    power, noise, error, sample = (
        values[:, _SPECTRA]
        for values in (mean["figures"], mean["noise"], errors.total, errors.sample_variance**0.5)
    )
    count, signal = mean["count"][:, None, None], np.maximum(power, 0)
    surface = np.maximum(power - _LIMIT * error, 0)[:, _PART_ROWS, -1]
    leaked = by_row(np.einsum("bpdq,bq->bpd", mean["leak"], surface) / count, np.mean)
    localised = _localised(mean)[:, _SPECTRA] & (not inputs.forward.assumed)
    figures = {
        "power": power,
        "power_error": error,
        "sample_error": sample,
        "noise_power": noise,
        "leaked_power": leaked,
        "upper_limit": np.where(localised, signal + _LIMIT * np.hypot(error, sample), np.nan),
    }
    per_k = np.where(by_row(mean["unseen"] > 0, np.any), np.nan, 1 / np.diff(edges)[:, None, None])
    arrays: dict[str, tuple[tuple[str, ...], Array]] = {
        name: ((), values * per_k) for name, values in figures.items()
    }
    if "model" in mean:
        arrays["model_power"] = ("model",), mean["model"][:, :, _SPECTRA] * per_k[:, None]
    arrays |= {
        "localised": ((), localised),
        "detected": ((), localised & (power - leaked > _DETECTED * error)),
    }

    variables: dict[str, Any] = {}
    for name, (lead, values) in arrays.items():
        attrs = {"long_name": _MEANINGS[name], **({} if values.dtype == bool else {"units": "m2 s-2 Mm"})}
        components, parts = np.split(np.moveaxis(values[..., :-1], 0, -1), [N_COMPONENTS], axis=-3)
        variables[name] = ((*lead, "component", "depth", "k"), components, attrs)
        variables[f"part_{name}"] = ((*lead, "part", "depth", "k"), parts, attrs)
    kernels = np.moveaxis(by_row(mean["kernel"] / count[..., None], np.mean)[:, :, :-1], 0, 2)
    described = {"units": "Mm-1", "long_name": "kernel in depth of the flow whose power is given"}
    variables["kernel"] = (("component", "depth", "k", "flow_depth"), kernels[:N_COMPONENTS], described)
    variables["part_kernel"] = (("part", "depth", "k", "flow_depth"), kernels[N_COMPONENTS:], described)
    return variables
