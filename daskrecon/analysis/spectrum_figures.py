"""From the members' power in each bin to the figures of a spectrum, with their errors and limits."""

from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.campaign.inputs import Inputs
from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.components import COMPONENTS, N_COMPONENTS
from daskrecon.numerics.flow_spectrum import ROW_PARTS
from daskrecon.numerics.prior.survey import TAPER_REDUNDANCY
from daskrecon.schema import axes
from daskrecon.schema.stamp import stamp
from daskrecon.schema.units import SOLAR_RADIUS

PARTS = ("divergent", "swirling")
_PART_ROWS = [3, 4, 2]  # the rows of the flow along k, across k and upward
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
}


class BinSums:
    """Totals over the members, each as (bin, ...). `bins` tells the bin of each piece of the weights."""

    def __init__(self, bins: Array) -> None:
        self.gather = (np.arange(bins.max() + 1)[:, None] == bins).astype(float)
        self.members, self.totals = 0, defaultdict[str, Any](float)

    def add(
        self, power: Array, gaps: float, scale: Array, sums: dict[str, Array], models: Array | None
    ) -> None:
        """One member, whose sigma is `scale` times that of the `sums`.

        A fill restores anything from all to none of the power in `gaps`. Half of it is taken as lost.
        """
        noise = sums["noise"] @ scale @ scale
        own = {name: sums[name] for name in ("kernel", "match", "unseen", "leak", "count")}
        own |= {"power": power / (1 - gaps / 2) - noise, "noise": noise, "gaps": power * gaps / 2}
        own["noise_squared"] = sums["noise_squared"] * ratio(noise, sums["noise"].sum(axis=(-2, -1))) ** 2
        for name, values in (own | ({} if models is None else {"model": models})).items():
            self.totals[name] += np.tensordot(self.gather, values, 1)
        self.members += 1


def spectrum_dataset(
    sums: BinSums, inputs: Inputs, depths: Array, edges: Array, noise_error: float
) -> xr.Dataset:
    """The last depth of the `sums` is one near the surface, which is not among the `depths`.

    For a mode with the signal s and the noise n, |u|² has the variance n² + 2 s n, and s² more between flows.
    """
    mean = {name: total / sums.members for name, total in sums.totals.items()}
    count, power, noise = mean["count"][:, None, None], mean["power"], mean["noise"]
    # A taper ties a mode to its neighbours, but fewer of those lie within a narrow bin.
    window = inputs.window
    waves = np.diff(edges)[:, None, None] * min(window.ny * window.dy, window.nx * window.dx) / (2 * np.pi)
    redundancy = 1 if inputs.periodic else TAPER_REDUNDANCY * waves / (waves + 0.55)
    signal, scatter = np.maximum(power, 0), 2 * redundancy / sums.members
    stated = (noise_error * noise) ** 2 + (2 * inputs.kernel_error * signal) ** 2 + mean["gaps"] ** 2
    error = np.sqrt(scatter * (mean["noise_squared"] + 2 * signal * noise / count) + stated)
    sample = signal * np.sqrt(scatter / count)

    def by_row(parts: Array, combine: Any) -> Array:
        return np.stack([combine(parts[:, own], axis=1) for own in ROW_PARTS], axis=1)

    surface = np.maximum(power - _LIMIT * error, 0)[:, _PART_ROWS, -1]
    leaked = by_row(np.einsum("bpdq,bq->bpd", mean["leak"], surface) / count, np.mean)
    localised = by_row(mean["match"] / count >= _LOCALISED, np.all) & (not inputs.forward.assumed)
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
        arrays["model_power"] = ("model",), mean["model"] * per_k[:, None]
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
    variables["k_bounds"] = (("k", "bound"), np.stack([edges[:-1], edges[1:]], axis=1))

    k = (edges[:-1] + edges[1:]) / 2
    coords = axes.coordinates(component=COMPONENTS, depth=depths, k=k, flow_depth=inputs.forward.basis.depth)
    coords["k"].attrs["bounds"] = "k_bounds"
    coords["part"] = xr.Variable("part", list(PARTS), {"long_name": "part of the horizontal flow"})
    coords["degree"] = xr.Variable("k", k * SOLAR_RADIUS, {"units": "1", "long_name": "angular degree"})
    attributes = {**stamp("flow spectrum"), "title": "Spectrum of the flow", "member_count": sums.members}
    return xr.Dataset(variables, coords, attributes | {"assumed_kernels": int(inputs.forward.assumed)})
