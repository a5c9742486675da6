#!/usr/bin/env python3
"""Repeat the tests of Švanda & Kozoň, with `optimal` and `interpolate` beside their methods.

Their simulation is not available. Give a periodic cube of your own, or the built-in flow is used.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from measuring import print_row

import daskrecon
from daskrecon import plots

# Table 1 of the paper, and the correlations that its text gives for the two cross-talk tests.
TABLE_1 = {
    np.inf: "0.87, 0.81, 0.91",
    1000: "0.80, 0.74, 0.76",
    100: "0.80, 0.73, 0.74",
    20: "0.65, 0.65, 0.52",
    10: "0.42, 0.51, 0.35",
}
CROSS_TALK = {"equal": ("nine equal kernels", "0.4, 0.4, 0.2"), "only": ("zero diagonal", "0.5, 0.5, 0.5")}


class Study:
    def __init__(self, flow: xr.Dataset, cross_talk: str = "none") -> None:
        self.flow, self.kernels = flow, daskrecon.gaussian_kernels(cross_talk=cross_talk)
        self.clean = self.maps(np.inf)
        # The paper knows its spectra in advance, so the Wiener filter gets the noise-free maps' own.
        self.spectra = daskrecon.estimate_spectra(signal=self.clean)

    def maps(self, snr: float) -> xr.Dataset:
        return daskrecon.synthetic_maps(self.flow, self.kernels, snr=snr)

    def solve(self, snr: float, method: str, **options: Any) -> xr.Dataset:
        """Without noise the paper uses the plain pseudoinverse, which is the limit of its filter."""
        method = "lstsq" if method == "wiener" and np.isinf(snr) else method
        return daskrecon.reconstruct(
            self.maps(snr), self.kernels, method=method, spectra=self.spectra, **options
        ).compute()

    def truth(self, result: xr.Dataset) -> xr.Dataset:
        """The flow on the result's depths."""
        depths = result.depth.clip(self.flow.depth.min(), self.flow.depth.max()).values
        velocity = self.flow.velocity.interp(depth=depths).transpose(*result.velocity.dims)
        return result.velocity.copy(data=velocity.values).to_dataset()

    def correlations(self, result: xr.Dataset) -> str:
        """Of x, y and z, each over the whole cube."""
        found = xr.corr(result.velocity.astype(float), self.truth(result).velocity, ["depth", "y", "x"])
        return ", ".join(f"{value:.2f}" for value in found.values)

    def coverage(self, result: xr.Dataset) -> str:
        """The share of voxels within one `error` of the true flow up to `k_max`."""
        k_y, k_x = (
            2 * np.pi * np.fft.fftfreq(result.sizes[d], float(result[d][1] - result[d][0])) for d in "yx"
        )
        spectrum = np.fft.fft2(self.truth(result).velocity) * (
            np.hypot(k_y[:, None], k_x) <= result.attrs["k_max"]
        )
        within = abs(result.velocity - np.fft.ifft2(spectrum).real) < result.error
        return ", ".join(f"{share:.0%}" for share in within.mean(["depth", "y", "x"]).values)


def tables(study: Study) -> dict[float, xr.Dataset]:
    """Print the three tables, and return the Wiener results for the plots."""
    print_row(["SNR", "paper", "`wiener`", "`interpolate`", "`optimal`", "within one `error`"], header=True)
    wiener = {snr: study.solve(snr, "wiener") for snr in TABLE_1}
    for snr, printed in TABLE_1.items():
        results = [wiener[snr], study.solve(snr, "interpolate"), study.solve(snr, "optimal")]
        print_row(
            [
                "no noise" if np.isinf(snr) else snr,
                printed,
                *map(study.correlations, results),
                study.coverage(results[-1]),
            ]
        )

    print()
    print_row(["method at SNR 100", "correlation", "RMS over the true RMS"], header=True)
    methods: list[tuple[str, dict[str, float]]] = [("lstsq", {}), ("cutoff", {})]
    methods += [("regularised", {"epsilon": epsilon}) for epsilon in (1e4, 1e8, 1e12)]
    for method, options in [*methods, ("wiener", {}), ("interpolate", {}), ("optimal", {})]:
        result = study.solve(100, method, **options)
        label = f"`{method}`" + "".join(f", ε = {value:g}" for value in options.values())
        print_row(
            [
                label,
                study.correlations(result),
                float(result.velocity.std() / study.truth(result).velocity.std()),
            ]
        )

    print()
    print_row(["cross-talk at SNR 20", "paper", "`wiener`", "`optimal`"], header=True)
    for kind, (label, printed) in CROSS_TALK.items():
        mixed = Study(study.flow, kind)
        print_row([label, printed, *(mixed.correlations(mixed.solve(20, m)) for m in ("wiener", "optimal"))])
    return wiener


def figure(study: Study, wiener: dict[float, xr.Dataset]) -> Figure:
    drawn = Figure(figsize=(15, 9), layout="constrained")
    (kernels, cut, spectra), (profiles, best, noise) = drawn.subplots(2, 3)
    plots.kernels(wiener[np.inf], study.kernels, depths=[1.0, 3.0, 6.2, 9.2], ax=kernels)

    old = study.kernels.kernel.sel(target_depth=1.9, component="x", flow_component="x", y=0).sum("depth")
    cut.plot(old.x, old / old.max(), color="0.6", linewidth=3, label="input")
    for snr, method in ((np.inf, "lstsq"), (100, "wiener"), (100, "optimal")):
        full = daskrecon.averaging_kernels(
            study.maps(snr), study.kernels, depths=[1.9], method=method, spectra=study.spectra
        )
        new = full.kernel.sel(component="x", flow_component="x", depth=1.9, y=0).sel(
            flow_depth=1.9, method="nearest"
        )
        cut.plot(new.x, new / new.max(), label=method + (", no noise" if np.isinf(snr) else f", SNR {snr}"))
    cut.set(
        xlim=(-12, 12),
        xlabel="offset x (Mm)",
        ylabel="kernel over its peak",
        title="Kernels at 1.9 Mm, along y = 0",
    )
    cut.legend()

    noisy = study.maps(10)
    only_noise = noisy.assign(
        velocity=noisy.velocity.copy(data=noisy.velocity.values - study.clean.velocity.values)
    )
    plots.spectra(daskrecon.estimate_spectra(signal=study.clean, noise=only_noise), ax=spectra)
    spectra.set_ylim(bottom=float(noisy.sigma[0, 0]) ** 2 / 100)

    truth = study.truth(wiener[100])
    at = {"component": "x", **{d: float(truth[d][truth.sizes[d] // 2]) for d in "yx"}}
    for axes, method, levels in ((profiles, "wiener", (np.inf, 1000, 100)), (best, "optimal", (100, 10))):
        axes.plot(truth.depth, truth.velocity.sel(at), color="black", label="true flow")
        for snr in levels:
            label = f"{method}, SNR {snr}" if np.isfinite(snr) else "lstsq, no noise"
            plots.profile(
                wiener[snr] if method == "wiener" else study.solve(snr, method), label=label, ax=axes, **at
            )
    plots.noise(wiener[100], ax=noise).set_title("wiener, SNR 100", loc="right")
    return drawn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cube", nargs="?", type=Path, help="NetCDF: velocity(component, depth, y, x), depth in Mm"
    )
    parser.add_argument(
        "--picture", type=Path, default=Path("output/paper.png"), help="default: output/paper.png"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore", daskrecon.DataWarning)  # Half of these runs are meant to fail.
    study = Study(xr.load_dataset(args.cube) if args.cube else daskrecon.synthetic_flow())
    print(
        f"Flow: {study.flow.attrs.get('title', args.cube)}. It is not the paper's, so the figures differ.\n"
    )
    drawn = figure(study, tables(study))
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    drawn.savefig(args.picture, dpi=75)
    print(f"\nWrote {args.picture}")


if __name__ == "__main__":
    main()
