"""From many noisy map files to the average supergranule, the depths of its flows, and a report.

    python workflows/supergranule_ensembles.py study
    python workflows/supergranule_ensembles.py study --maps 'tiles/*.nc' --kernels kernels.nc --workers 8

Without --maps it plants a known cell in noisy tiles of its own, and compares what it finds with that.
docs/supergranules.md follows it step by step.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import daskrecon

# Beside the public interface: the command's options, messages and checks, and the planted cells.
from daskrecon.cli import options
from daskrecon.cli.console import Console
from daskrecon.io.datasets import opened
from daskrecon.io.save import check_output, drafting
from daskrecon.schema.kernels import standard_kernels
from daskrecon.synthetic.cells import Cell, planted_flow, scattered_centres

PIXEL, BOX, TILE = 1.4, 128, 112  # Mm; pixels of the periodic box, and of the open tile that is cut from it
CELLS_PER_BOX = 18
TRUE_CELL = Cell()
RING = slice(4.0, 10.0)  # Mm; the radii over which the radial flow is averaged into a profile
OUTPUTS = ("average.nc", "cube.nc", "derived.nc", "average_cell.png", "report.html")


def make_tile(folder: Path, number: int, snr: float, seed: int, overwrite: bool) -> None:
    """One patch of cells of many sizes and speeds, mapped twice with independent noise."""
    rng = np.random.default_rng([seed, number])
    cells = [
        replace(
            TRUE_CELL,
            speed=TRUE_CELL.speed * rng.uniform(0.7, 1.3),
            radius=TRUE_CELL.radius * rng.uniform(0.85, 1.15),
        )
        for _ in range(CELLS_PER_BOX)
    ]
    centres = scattered_centres((BOX * PIXEL, BOX * PIXEL), CELLS_PER_BOX, 28.0, rng)
    kernels = daskrecon.gaussian_kernels(pixel=PIXEL)
    flow = planted_flow(cells, centres, (BOX, BOX), kernels.depth.values, pixel=PIXEL)
    for name in ("maps", "independent"):
        maps = daskrecon.synthetic_maps(flow, kernels, snr=snr, seed=int(rng.integers(2**31)))
        tile = maps.isel(x=slice(TILE), y=slice(TILE)).assign_attrs(periodic=0)
        daskrecon.save(tile, folder / name / f"{number}.nc", overwrite=overwrite)


def make_data(args: argparse.Namespace) -> None:
    """Write kernels and tiles, and point `args` at them."""
    folder = args.folder.absolute()
    for name in ("maps", "independent"):
        (folder / name).mkdir(exist_ok=True)
    args.kernels = folder / "kernels.nc"
    daskrecon.save(daskrecon.gaussian_kernels(pixel=PIXEL), args.kernels, overwrite=args.overwrite)
    for number in range(args.tiles):
        make_tile(folder, number, args.snr, args.seed, args.overwrite)
    args.maps = [folder / "maps" / f"{number}.nc" for number in range(args.tiles)]
    args.detect_on = [folder / "independent" / f"{number}.nc" for number in range(args.tiles)]


def flow_depths(profile: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """The mean depths of the outflow and of the inflow beneath it, each weighted by its speed squared."""
    outward = np.maximum(profile, 0) ** 2
    inward = np.where(depth > depth[profile.argmax()], np.minimum(profile, 0) ** 2, 0)
    weights = np.stack([outward, inward]) * np.gradient(depth)
    total = weights.sum(axis=1)
    return weights @ depth / np.where(total > 0, total, np.nan)


def ring_profiles(velocity: xr.DataArray) -> np.ndarray:
    """The radial flow against depth, averaged over the radii of RING."""
    radial = daskrecon.derive(velocity, quantities="radial_flow").radial_flow
    return radial.sel(radius=RING).mean("radius").values


def measure_depths(cube: xr.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`flow_depths` of one member, their random errors, and their errors from the resolution in depth.

    The depths are not linear in the flow, so errors come from measuring many perturbed profiles. The
    draws give the random part. What the kernels cannot resolve is the same at all wavevectors of the cell,
    and grows with its flow: for that part the draws' errors in single columns, less their share of noise,
    are scaled up to the cell's profile. docs/derived.md has the reasoning.
    """
    depth, profile = cube.depth.values, ring_profiles(cube.velocity)
    drawn = ring_profiles(cube.velocity_draws.rename(draw="member"))
    columns = cube.sel(component=["x", "y"]).thin(x=8, y=8)
    misses = (
        (columns.velocity_draws - columns.velocity).transpose(..., "depth").values.reshape(-1, depth.size)
    )
    error, noise, rms = (float((columns[n] ** 2).mean()) for n in ("error", "noise", "rms"))
    blurred = profile + misses * np.sqrt(max(1 - noise / error, 0) * np.mean(profile**2) / rms)
    random, resolution = (np.std([flow_depths(p, depth) for p in many], axis=0) for many in (drawn, blurred))
    return flow_depths(profile, depth), random, resolution


def draw_cell(derived: xr.Dataset, truth: np.ndarray | None, path: Path, overwrite: bool) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2), gridspec_kw={"wspace": 0.06})
    daskrecon.plots.average_cell(derived.sel(radius=slice(30)), member=0, ax=left)
    daskrecon.plots.profile(
        derived, "radial_flow", member=0, radius=TRUE_CELL.radius, label="found", ax=right
    )
    left.set_title(f"Average of {derived.cell_count.values[0]:,} cells", loc="left")
    right.yaxis.set(label_position="right", ticks_position="right")
    right.set_title(f"At a radius of {TRUE_CELL.radius:g} Mm", loc="left")
    if truth is not None:
        right.plot(derived.depth, truth, "k--", linewidth=1, label="planted")
        right.legend(fontsize="small")
    with drafting(path, overwrite=overwrite) as draft:
        figure.savefig(draft, dpi=100)


def study(args: argparse.Namespace, console: Console) -> None:
    planted = args.maps is None
    args.folder.mkdir(parents=True, exist_ok=True)
    paths = [args.folder / name for name in OUTPUTS]
    for path in paths:
        check_output(path, overwrite=args.overwrite, inputs=[*(args.maps or ()), args.kernels])
    average_path, cube_path, derived_path, picture_path, report_path = paths
    if planted:
        make_data(args)
    with opened(args.kernels) as kernels:
        standard_kernels(kernels)  # A mistake here should not wait for thousands of files.

    with options.cluster(args, console):
        average = daskrecon.average(
            args.maps, detect_on=args.detect_on, group_by=args.group_by, progress=console.progress
        )
        daskrecon.save(average, average_path, overwrite=args.overwrite)
        console.say(f"Averaged {average.sizes['cell']:,} cells.")
        daskrecon.run_campaign(
            average_path,
            args.kernels,
            cube_path,
            spectra=args.spectra,
            draws=args.draws,
            seed=args.seed,
            overwrite=args.overwrite,
            progress=console.progress,
        ).close()
    daskrecon.save(daskrecon.derive(cube_path), derived_path, overwrite=args.overwrite)

    with xr.open_dataset(cube_path) as cube, xr.open_dataset(derived_path) as derived:
        truth = TRUE_CELL.profiles(cube.depth.values)[0] if planted else None
        for index, member in enumerate(cube.member.values):
            console.say(f"Member '{member}', {cube.cell_count.values[index]:,} cells:")
            depths, random, resolution = measure_depths(cube.isel(member=index, drop=True))
            for n, name in enumerate(["outflow", "return flow"]):
                known = (
                    "" if truth is None else f"; planted at {flow_depths(truth, cube.depth.values)[n]:.3f} Mm"
                )
                console.say(
                    f"  {name} at {depths[n]:.3f} ± {np.hypot(random[n], resolution[n]):.3f} Mm "
                    f"(random {random[n]:.3f}, resolution {resolution[n]:.3f}){known}"
                )
        draw_cell(derived, truth, picture_path, args.overwrite)
        daskrecon.write_report(cube, report_path, overwrite=args.overwrite)
    console.say(f"Wrote {', '.join(OUTPUTS)} in {args.folder}.")


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where everything is written")
    parser.add_argument("--overwrite", action="store_true", help="replace the files of an earlier run")
    parser.add_argument("--group-by", metavar="WHAT", help="as for 'daskrecon average'")
    parser.add_argument("--draws", type=int, default=32, metavar="N", help="for error bars (default: 32)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the draws and the made-up tiles")
    own = parser.add_argument_group("your data")
    own.add_argument("--maps", nargs="+", help="maps files, or quoted patterns")
    own.add_argument("--kernels", metavar="FILE", help="their averaging kernels")
    own.add_argument("--spectra", metavar="FILE", help="the spectrum of their noise")
    own.add_argument("--detect-on", nargs="+", metavar="MAPS", help="the same tiles with independent noise")
    made = parser.add_argument_group("made-up data")
    made.add_argument("--tiles", type=int, default=16, metavar="N", help="how many (default: 16)")
    made.add_argument("--snr", type=float, default=2.0, help="signal over noise of each map (default: 2)")
    options.add_cluster(parser)
    args = parser.parse_args(argv)
    if bool(args.maps) != bool(args.kernels) or (not args.maps and (args.detect_on or args.spectra)):
        parser.error("your data need both --maps and --kernels")
    if args.draws < 2 or args.tiles < 1 or args.seed < 0:
        parser.error("--draws must be at least 2, --tiles at least 1 and --seed at least 0")
    with Console() as console:
        try:
            study(args, console)
        except (daskrecon.InputError, daskrecon.ClusterError, OSError) as error:
            console.fail(str(error), error)
            return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
