"""The default method on flows and instruments that are unlike each other: is it ever worse than zeros?

The prior's constants were chosen on the first five flows, and none on the last three.

    python workflows/unlike_flows.py [--kept-aside] [--size N]
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid

import daskrecon

DEPTH, PIXEL = np.arange(-2, 61) / 5, 1.8
RHO = (DEPTH + 1.5) ** 1.5
# Wavenumber of most power in rad/Mm, the spectrum's fall beyond it, depth of the strongest flow, its extent
# in depth and its correlation length there in Mm, and the share of swirl.
CHOSEN_ON = {
    "cells": (0.2, 2.5, 0.0, 4.0, 2.5, 0.2),
    "columns": (0.3, 2.0, 2.0, 20.0, 15.0, 0.6),
    "deep layer": (0.15, 4.0, 5.5, 1.5, 1.5, 0.3),
    "granular": (0.7, 1.5, 0.0, 2.0, 0.6, 0.5),
    "giant": (0.07, 3.0, 4.0, 8.0, 5.0, 0.4),
}
KEPT_ASIDE = {
    "broad": (0.1, 3.5, 1.0, 6.0, 3.0, 0.7),
    "vortices": (0.25, 3.0, 2.0, 3.0, 3.0, 0.9),
    "thin sheet": (0.18, 2.0, 1.5, 0.8, 2.0, 0.1),
}


def random_flow(kind: tuple[float, ...], size: int, seed: int) -> xr.Dataset:
    """A Gaussian flow that conserves mass under a closed top, of 250 m/s RMS at its strongest depth."""
    peak, fall, centre, extent, length, swirl = kind
    k_y, k_x = 2 * np.pi * np.fft.fftfreq(size, PIXEL)[:, None], 2 * np.pi * np.fft.rfftfreq(size, PIXEL)
    k = np.maximum(np.hypot(k_y, k_x), 1e-9)
    amplitude = k / (1 + (k / peak) ** 2) ** ((1 + fall) / 2) * (k < 0.95 * np.pi / PIXEL)
    sources = np.linspace(-2 * length, 12 + 2 * length, 40)
    mixing = np.exp(
        -(((DEPTH[:, None] - sources) / length) ** 2) - 0.5 * ((DEPTH[:, None] - centre) / extent) ** 2
    )
    white = np.fft.rfft2(np.random.default_rng(seed).standard_normal((2, sources.size, size, size)))
    along, across = np.einsum("zs,psyx,p->pzyx", mixing, white * amplitude, np.sqrt([1 - swirl, swirl]))
    upward = (
        -k * cumulative_trapezoid(RHO[:, None, None] * along, DEPTH, axis=0, initial=0) / RHO[:, None, None]
    )
    modes = [1j * (along * k_x - across * k_y) / k, 1j * (along * k_y + across * k_x) / k, upward]
    velocity = np.fft.irfft2(modes, s=(size, size))
    velocity *= 250 / velocity[:2].std(axis=(0, 2, 3)).max()
    flow = daskrecon.synthetic_flow((size, size), pixel=PIXEL, depths=DEPTH)
    return flow.assign(velocity=flow.velocity.copy(data=velocity))


def observations(flows: dict[str, xr.Dataset], size: int) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """The name of an instrument and of a flow, and the arguments of their reconstruction."""
    gaussian = daskrecon.gaussian_kernels().assign_attrs(assumed_kernels=0)
    maps, map_noise = daskrecon.synthetic_instrument("maps", size=(size, size), pixel=PIXEL)
    times, noise = daskrecon.synthetic_instrument("times", size=(size, size), pixel=PIXEL)
    gains = xr.DataArray(np.random.default_rng(0).normal(1, 0.1, times.sizes["channel"]), dims="channel")
    rough = times.assign(kernel=times.kernel.copy(data=times.kernel * gains))
    rough["depth"] = times.depth.copy(data=times.depth + 0.1 * (times.depth - times.depth[0]))
    for seed, (name, flow) in enumerate(flows.items()):
        density = flow[["density"]]
        seen = daskrecon.synthetic_maps(flow, gaussian, snr=3, seed=seed)
        yield "Gaussian kernels", name, {"maps": seen, "kernels": gaussian}
        seen = daskrecon.synthetic_maps(flow, maps, noise=map_noise, seed=seed)
        yield "inverted maps", name, {"maps": seen, "kernels": maps, "noise": map_noise}
        yield "the same, with only sigma", name, {"maps": seen, "kernels": maps}
        seen = daskrecon.synthetic_maps(flow, times, noise=noise, seed=seed)
        yield "travel times", name, {"maps": seen, "kernels": times, "noise": noise}
        seen = seen.assign(sigma=seen.sigma.copy(data=seen.sigma / np.sqrt(1.15)))
        wrong = {"maps": seen, "kernels": rough, "noise": noise}
        yield "rough kernels, more noise", name, wrong
        yield "the same, with a density", name, wrong | {"density": density}


def judged(result: xr.Dataset, flow: xr.Dataset) -> np.ndarray:
    """Errors and coverages in x, y and z; the count of reliable depths, and of those worse than zeros."""
    true, size = flow.velocity.sel(depth=result.depth, method="nearest").values, flow.sizes["x"]
    k = 2 * np.pi * np.hypot(np.fft.fftfreq(size, PIXEL)[:, None], np.fft.rfftfreq(size, PIXEL))
    resolved = np.fft.irfft2(np.fft.rfft2(true) * (k <= result.attrs["k_max"]), s=(size, size))
    miss, power = (np.mean(values**2, axis=(2, 3)) for values in (result.velocity.values - true, true))
    inside = np.abs(result.velocity.values - resolved) < result.error.values[..., None, None]
    reliable = result.reliable.values
    counts = reliable.sum(), (reliable & (miss > power)).sum()
    return np.array([*np.sqrt(miss.sum(axis=1) / power.sum(axis=1)), *inside.mean(axis=(1, 2, 3)), *counts])


def main(words: Sequence[str] | None = None) -> dict[tuple[str, str], np.ndarray]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--kept-aside", action="store_true", help="the flows on which nothing was chosen")
    parser.add_argument("--size", type=int, default=64, help="pixels along a side (default: 64)")
    args = parser.parse_args(words)
    kinds = KEPT_ASIDE if args.kept_aside else CHOSEN_ON
    flows = {name: random_flow(kind, args.size, seed) for seed, (name, kind) in enumerate(kinds.items())}
    found = {}
    print(f"{'':38} error x, y, z  | coverage       | reliable depths, and worse than zeros")
    with warnings.catch_warnings(action="ignore", category=daskrecon.DataWarning):
        for instrument, name, given in observations(flows, args.size):
            result = daskrecon.reconstruct(**given, depths=np.arange(0, 10.1, 0.4), realisations=4).compute()
            row = found[instrument, name] = judged(result, flows[name])
            figures = " | ".join(" ".join(f"{value:.2f}" for value in part) for part in (row[:3], row[3:6]))
            print(f"{name:11} {instrument:26} {figures} | {row[6]:.0f} {row[7]:.0f}", flush=True)
    print("mean", np.mean(list(found.values()), axis=0).round(3))
    return found


if __name__ == "__main__":
    main()
