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

SIZE, PIXEL, FINE = 64, 2.4, 0.3  # The last is in rad/Mm.


def flow_of(kind: str, depths: np.ndarray, seed: int, size: int = SIZE) -> xr.Dataset:
    """The built-in flow as it is ("plain"), or made "shallow", "sheared", "opposed" or "helical"."""
    flow = daskrecon.synthetic_flow((size, size), pixel=PIXEL, depths=depths, seed=seed)[["velocity"]]
    v, k = flow.velocity.values, 2 * np.pi * np.fft.fftfreq(size, PIXEL)
    k_y, k_x = k[:, None], k
    length = np.maximum(np.hypot(k_y, k_x), 1e-9)
    if kind == "shallow":  # nothing moves below 3.5 Mm
        v *= np.clip((3.5 - depths) / 1.5, 0, 1)[:, None, None].astype(v.dtype)
    elif kind in ("sheared", "opposed"):  # Cells are drawn out along a diagonal, and upflows drift along x.
        sense = np.where((kind == "opposed") & (length > FINE), -1, 1)  # Small scales go the other way.
        spectra = np.fft.fft2(v) * np.sqrt(1 + sense * 0.9 * 2 * k_x * k_y / length**2)
        spectra[0] += 0.5 * sense * spectra[2]
        v[:] = np.fft.ifft2(spectra).real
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


FIGURES = {"xx": ("x", "x"), "zz": ("z", "z"), "xy": ("x", "y"), "xz": ("x", "z"), "helicity": ()}
Figures = dict[tuple[str, str], np.ndarray]


def quadratic_figures(flow: xr.Dataset, kernels: xr.Dataset, noise: xr.Dataset, seed: int) -> Figures:
    """For each command and figure: the value, its error and the truth, at depths of 1 to 5 Mm.

    The truth of `power` is the flow through its kernels, and that of `derive` the flow up to k_max.
    """
    maps = daskrecon.synthetic_maps(flow, kernels, noise=noise, seed=100 + seed)
    depths, inside = np.arange(0, 7.1, 0.5), [1, 2, 3, 4, 5]
    measured = daskrecon.flow_spectrum(maps, kernels, noise=noise, model=flow, depths=inside).squeeze("model")
    cube = daskrecon.reconstruct(maps, kernels, noise=noise, depths=depths, draws=12, seed=seed).compute()
    truth = flow.interp(depth=depths, method="cubic")
    k = 2 * np.pi * np.fft.fftfreq(flow.x.size, PIXEL)
    smooth = np.fft.ifft2(np.fft.fft2(truth.velocity) * (np.hypot(k[:, None], k) <= cube.attrs["k_max"])).real
    truth["velocity"] = truth.velocity.copy(data=smooth)
    names = {"stress": "reynolds_stress", "helicity": "mean_kinetic_helicity"}
    found, true = (
        daskrecon.derive(data, quantities=list(names.values())).sel(depth=inside).compute()
        for data in (cube, truth)
    )
    figures = {}
    for title, pair in FIGURES.items():
        name, which = (
            "stress" if pair else "helicity",
            dict(zip(("component", "other_component"), pair, strict=False)),
        )
        columns = {
            "power": [measured[name], measured[f"{name}_error"], measured[f"model_{name}"]],
            "derive": [found[names[name]], found[f"{names[name]}_error"], true[names[name]]],
        }
        figures |= {
            (command, title): np.array([one.sel(which) for one in own]) for command, own in columns.items()
        }
    return figures


def stresses(trials: int, kind: str) -> None:
    kernels, noise = daskrecon.synthetic_instrument(kind, size=(48, 48), pixel=PIXEL)
    print("Within one and two errors; and the median of the truth over the error")
    print(f"| flow | command | {' | '.join(FIGURES)} |\n" + "| --- " * (2 + len(FIGURES)) + "|")
    for name in ("sheared", "opposed", "helical"):
        each = [
            quadratic_figures(flow_of(name, kernels.depth.values, n, 48), kernels, noise, n)
            for n in range(trials)
        ]
        for command in ("power", "derive"):
            cells = []
            for title in FIGURES:
                found, error, true = np.hstack([figures[command, title] for figures in each])
                misses = (abs(found - true) / error)[np.isfinite(error)]
                shares = f"{np.mean(misses < 1):.0%}, {np.mean(misses < 2):.0%}"
                cells.append(f"{shares}; {np.nanmedian(abs(true) / error):.1f}")
            print(f"| {name} | `{command}` | {' | '.join(cells)} |", flush=True)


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
