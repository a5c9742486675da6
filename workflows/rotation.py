"""Rotation and meridional flow against latitude and depth, from simulated tiles.

    python workflows/rotation.py rotation.png

Each tile holds other convection, and is observed for a day through the made-up instrument. The table holds
the mean flow from 0 to 8 Mm against the truth, for single tiles and for those of each latitude combined.
"""

import argparse
import warnings

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import daskrecon

SIZE, PIXEL = 48, 2.8
DEPTHS = np.arange(0, 8.1, 0.5)


def true_flow(latitude: float, depth: np.ndarray) -> np.ndarray:
    """(x or y, depth) in m/s: a rotation that grows with depth, and a poleward flow that fades."""
    angle = np.radians(latitude)
    return np.array([(3 * depth - 5) * np.cos(angle), 18 * np.sin(2 * angle) * np.exp(-depth / 8)])


def tiles(latitudes: np.ndarray) -> xr.Dataset:
    kernels, noise = daskrecon.synthetic_instrument("times", size=(SIZE, SIZE), pixel=PIXEL)
    members = []
    for seed, latitude in enumerate(latitudes):
        flow = daskrecon.synthetic_flow((SIZE, SIZE), pixel=PIXEL, depths=kernels.depth.values, seed=seed)
        flow.velocity[:] -= flow.velocity.mean(["y", "x"])
        flow.velocity[:2] += true_flow(latitude, flow.depth.values)[..., None, None]
        members.append(daskrecon.synthetic_maps(flow, kernels, noise=noise, seed=1000 + seed))
    times = xr.concat(members, "member").assign_coords(latitude=("member", latitudes, {"units": "degree"}))
    return daskrecon.reconstruct(times, kernels, noise=noise, depths=DEPTHS, realisations=2).compute()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("picture", help="the PNG file to write")
    parser.add_argument("--tiles", type=int, default=16, metavar="N", help="at each latitude (default: 16)")
    args = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore", category=daskrecon.DataWarning):
        single = tiles(np.repeat(np.arange(-45.0, 46, 15), args.tiles))
        bands = daskrecon.member_mean(single, group_by="latitude")
    print("| tiles | RMS miss, m/s | within one error | within two |\n" + "| --- " * 4 + "|")
    for count, result in ((1, single), (args.tiles, bands)):
        found = result.sel(component=["x", "y"]).transpose("member", "component", "depth", ...)
        miss = found.mean_flow.values - [true_flow(latitude, DEPTHS) for latitude in found.latitude.values]
        held = (np.mean(abs(miss) < n * found.mean_flow_error.values) for n in (1, 2))
        print(f"| {count} | {np.sqrt(np.mean(miss**2)):.1f} | " + "{:.0%} | {:.0%} |".format(*held))
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    daskrecon.plots.mean_flow(bands.sel(member=[0, 45]), "zonal_flow", against="depth", ax=left)
    daskrecon.plots.mean_flow(bands, "meridional_flow", ax=right)
    for latitude in (0, 45):
        left.plot(DEPTHS, true_flow(latitude, DEPTHS)[0], ":", color="black")
    left.set_title("at the latitudes 0° and 45°; the truth is dotted", loc="left", fontsize="medium")
    figure.savefig(args.picture, dpi=80)


if __name__ == "__main__":
    main()
