"""How often the error bars of spectra and stresses hold, and how large the selection bias is.

    python workflows/error_bars.py spectra
    python workflows/error_bars.py stresses
    python workflows/error_bars.py selection

Each trial observes another random flow through the made-up instrument, with another realisation of its noise.
"""

import argparse
import sys
import warnings

import numpy as np
import xarray as xr

import daskrecon
from daskrecon.synthetic.cells import Cell, planted_flow, scattered_centres

SIZE, PIXEL = 64, 2.4


def flow_of(kind: str, depths: np.ndarray, seed: int, size: int = SIZE) -> xr.Dataset:
    """The built-in flow as it is ("plain"), or made "shallow", "sheared" or "helical"."""
    flow = daskrecon.synthetic_flow((size, size), pixel=PIXEL, depths=depths, seed=seed)[["velocity"]]
    v, k = flow.velocity.values, 2 * np.pi * np.fft.fftfreq(size, PIXEL)
    k_y, k_x = k[:, None], k
    length = np.maximum(np.hypot(k_y, k_x), 1e-9)
    if kind == "shallow":  # nothing moves below 3.5 Mm
        v *= np.clip((3.5 - depths) / 1.5, 0, 1)[:, None, None].astype(v.dtype)
    elif kind == "sheared":  # Cells are drawn out along a diagonal, and upflows drift along x.
        v[:] = np.fft.ifft2(np.fft.fft2(v) * np.sqrt(1 + 0.9 * 2 * k_x * k_y / length**2)).real
        v[0] += 0.5 * v[2]
    elif kind == "helical":  # Upflows turn anticlockwise.
        swirl = -1j * np.fft.fft2(v[2]) / length
        v[:2] += np.fft.ifft2([-k_y * swirl, k_x * swirl]).real
    return flow.assign_attrs(periodic=1)


def held(misses: list[np.ndarray]) -> str:
    """Cells of a table: the count of figures, the shares within one and two errors, and the mean miss."""
    z = np.concatenate([np.ravel(one) for one in misses])
    z = z[np.isfinite(z)]
    return f"{z.size} | {np.mean(abs(z) < 1):.0%} | {np.mean(abs(z) < 2):.0%} | {z.mean():+.2f}"


def spectra(trials: int, kind: str) -> None:
    kernels, noise = daskrecon.synthetic_instrument(kind, size=(SIZE, SIZE), pixel=PIXEL)
    print("| flow | edges | figures | within 1 error | within 2 | mean miss | detected at 2 Mm | at 7 Mm |")
    print("| --- " * 8 + "|")
    for name, periodic in (("plain", 1), ("plain", 0), ("shallow", 1), ("none", 0)):
        misses, detected = [], []
        for seed in range(trials):
            flow = flow_of(name, kernels.depth.values, seed)
            flow["velocity"] = flow.velocity.copy(data=flow.velocity.values * (name != "none"))
            maps = daskrecon.synthetic_maps(flow, kernels, noise=noise, seed=100 + seed)
            window = {} if periodic else {"y": slice(8, -8), "x": slice(8, -8)}
            maps = maps.isel(window).assign_attrs(periodic=periodic)
            found = daskrecon.flow_spectrum(maps, kernels, noise=noise, model=flow, depths=[1, 2, 4, 7])
            misses.append(((found.power - found.model_power[0]) / found.power_error).values)
            detected.append(found.part_detected.sel(part="divergent", depth=[2, 7]).mean("k").values)
        shares = " | ".join(f"{share:.0%}" for share in np.mean(detected, axis=0))
        print(f"| {name} | {'periodic' if periodic else 'open'} | {held(misses)} | {shares} |", flush=True)


def quadratic_figures(
    flow: xr.Dataset, kernels: xr.Dataset, noise: xr.Dataset, seed: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """The stress and the mean helicity from noisy data, and those of the true flow up to the cube's k_max."""
    maps, depths = (
        daskrecon.synthetic_maps(flow, kernels, noise=noise, seed=100 + seed),
        np.arange(0, 7.1, 0.5),
    )
    cube = daskrecon.reconstruct(maps, kernels, noise=noise, depths=depths, draws=12, seed=seed).compute()
    truth = flow.interp(depth=depths, method="cubic")
    k = 2 * np.pi * np.fft.fftfreq(flow.x.size, PIXEL)
    smooth = np.fft.ifft2(np.fft.fft2(truth.velocity) * (np.hypot(k[:, None], k) <= cube.attrs["k_max"])).real
    truth["velocity"] = truth.velocity.copy(data=smooth)
    names, inside = ["reynolds_stress", "mean_kinetic_helicity"], {"depth": slice(1, 5)}
    return tuple(daskrecon.derive(data, quantities=names).sel(inside).compute() for data in (cube, truth))


def stresses(trials: int, kind: str) -> None:
    kernels, noise = daskrecon.synthetic_instrument(kind, size=(48, 48), pixel=PIXEL)
    print("| flow | figure | count | within 1 error | within 2 | mean miss | mean over the true mean |")
    print("| --- " * 7 + "|")
    for name in ("plain", "sheared", "helical"):
        pairs = [
            quadratic_figures(flow_of(name, kernels.depth.values, n, 48), kernels, noise, n)
            for n in range(trials)
        ]
        for title in ("xx", "zz", "xy", "xz", "helicity"):
            variable = "mean_kinetic_helicity" if title == "helicity" else "reynolds_stress"
            which = {} if title == "helicity" else {"component": title[0], "other_component": title[1]}
            found, error, true = (
                np.array([pair[side][variable + end].sel(which) for pair in pairs])
                for side, end in ((0, ""), (0, "_error"), (1, ""))
            )
            clear = abs(true.mean()) > 2 * true.mean(axis=1).std()
            share = f"{found.mean() / true.mean():.2f}" if clear else "-"
            print(f"| {name} | {title} | {held([(found - true) / error])} | {share} |", flush=True)


def selection(trials: int, kind: str) -> None:
    print("| days | noise_share | peak outflow in the searched map, over that in an independent one |")
    print("| --- " * 3 + "|")
    for days in (3, 0.3, 0.03, 0.003):
        kernels, noise = daskrecon.synthetic_instrument(kind, size=(SIZE, SIZE), pixel=PIXEL)
        noise["noise_covariance"] = noise.noise_covariance.copy(data=noise.noise_covariance.values / days)
        rng, pairs = np.random.default_rng(0), []
        for _ in range(trials):
            cells = [Cell(speed=rng.uniform(100, 400), radius=rng.uniform(6, 10)) for _ in range(14)]
            centres = scattered_centres((SIZE * PIXEL,) * 2, len(cells), 28.0, rng)
            flow = planted_flow(cells, centres, (SIZE, SIZE), kernels.depth.values, pixel=PIXEL)
            pairs.append(
                [
                    daskrecon.synthetic_maps(flow, kernels, noise=noise, seed=s)
                    for s in rng.integers(2**31, size=2)
                ]
            )
        searched, other = (xr.concat(maps, "member") for maps in zip(*pairs, strict=True))
        biased = daskrecon.average(searched, covariance=False, detection_depth=1.9)
        fair = daskrecon.average(other, catalogue=biased, covariance=False)
        peaks = [
            one.velocity.sel(target_depth=1.9, component="x", y=0).max().item() for one in (biased, fair)
        ]
        print(f"| {days:g} | {biased.noise_share.item():.3f} | {peaks[0] / peaks[1]:.3f} |", flush=True)


def main(argv: list[str] | None = None) -> int:
    studies = {study.__name__: study for study in (spectra, stresses, selection)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--trials", type=int, default=30, metavar="N", help="of each case (default: 30)")
    parser.add_argument("--kind", choices=["maps", "times"], default="maps", help="of the data")
    args = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore", category=daskrecon.DataWarning):
        studies[args.study](args.trials, args.kind)
    return 0


if __name__ == "__main__":
    sys.exit(main())
