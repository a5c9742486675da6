"""How a flow fades into its error bar as the data get noisier, fewer or smaller.

    python workflows/weak_flows.py

Each row observes the built-in flow through the made-up instrument, and judges the horizontal flow at 1 Mm.
The noise has 10% more power than is stated. The "known prior" was fitted to strong data of the same flow.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

import daskrecon

SIZE, PIXEL = 64, 2.4
CHANNELS = {"one annulus": slice(3, 6), "one ridge": slice(0, 9), "three ridges": slice(None)}


def ladder(channels: slice, size: int, shares: list[float], seed: int) -> Iterator[tuple[float, ...]]:
    """For each share of the flow: the correlation, that under the known prior, and error over the miss."""
    kernels, noise = daskrecon.synthetic_instrument("times", size=(SIZE, SIZE), pixel=PIXEL)
    flow = daskrecon.synthetic_flow((SIZE, SIZE), pixel=PIXEL, depths=kernels.depth.values, seed=seed)
    flow = flow[["velocity"]].assign_attrs(periodic=1)
    times = daskrecon.synthetic_maps(flow, kernels, noise=noise, seed=100 + seed)
    known = daskrecon.fit_prior(times, kernels, noise=noise)
    still = flow.copy(data={"velocity": 0 * flow.velocity.values})
    quiet = daskrecon.synthetic_maps(still, kernels, noise=noise, seed=100 + seed).travel_time.values
    window = {"y": slice(size), "x": slice(size)}
    truth = flow.velocity.sel(component=["x", "y"]).isel(window).interp(depth=1.0)
    kernels, noise = kernels.isel(channel=channels), noise.isel(channel=channels, other_channel=channels)
    for share in shares:
        data = times.copy(deep=True).assign_attrs(periodic=0)
        data.travel_time.values = share * (times.travel_time.values - quiet) + np.sqrt(1.1) * quiet
        scaled = known.assign(weight=share**2 * known.weight, mean_power=share**2 * known.mean_power)
        found, best = (
            daskrecon.reconstruct(
                data.isel(channel=channels, **window), kernels, noise=noise, depths=[1], **given
            )
            .compute()
            .sel(component=["x", "y"], depth=1)
            for given in ({}, {"prior": scaled})
        )
        miss = np.sqrt(((found.velocity - share * truth) ** 2).mean())
        correlations = (float(xr.corr(one.velocity, truth)) for one in (found, best))
        yield *correlations, float(np.sqrt((found.error**2).mean()) / miss)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sizes", type=int, nargs="+", default=[44, 24], help="of the maps, in pixels")
    parser.add_argument("--shares", type=float, nargs="+", default=[1, 0.3, 0.1, 0.05, 0.025])
    args = parser.parse_args(argv)
    print("Correlation with the truth (under the known prior); error over the true miss")
    print("| data | pixels | " + " | ".join(f"{share:.1%} of the flow" for share in args.shares) + " |")
    print("| --- " * (2 + len(args.shares)) + "|")
    with warnings.catch_warnings(action="ignore", category=daskrecon.DataWarning):
        for name, channels in CHANNELS.items():
            for size in args.sizes:
                rungs = ladder(channels, size, args.shares, args.seed)
                cells = " | ".join("{:.2f} ({:.2f}); {:.2f}".format(*rung) for rung in rungs)
                print(f"| {name} | {size} | {cells} |", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
