"""From many noisy map files to the average supergranule, its figures, and a test of models against it.

    python workflows/supergranule_ensembles.py study
    python workflows/supergranule_ensembles.py study --maps 'tiles/*.nc' --kernels kernels.nc --workers 8

Without --maps it simulates tiles of shallow cells, holds shallow and deep models against their average,
and shows how many cells it takes to tell them apart. docs/cells.md follows it step by step.
"""

import argparse
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import daskrecon

# Beside the public interface: the command's options, messages and checks, and the planted cells.
from daskrecon.cli import options
from daskrecon.cli.console import Console
from daskrecon.cli.main import console_for_commands
from daskrecon.io.datasets import opened
from daskrecon.io.save import check_output, drafting
from daskrecon.schema.kernels import standard_kernels
from daskrecon.synthetic.cells import Cell, planted_flow, scattered_centres

PIXEL, BOX, TILE = 2.0, 96, 80  # Mm; pixels of the periodic box, and of the open tile that is cut from it
CELLS_PER_BOX = 22
HALF_DAY = 0.5  # Each tile is observed twice for so long: once to find cells, and once to average them.
MODELS = {
    "shallow": Cell(radius=8, outflow_depth=1, outflow_width=1.5, return_depth=5),
    "slightly deeper": Cell(radius=8, outflow_depth=1, outflow_width=1.5, return_depth=5.5),
    "deep": Cell(radius=8, outflow_depth=1, outflow_width=1.5, return_depth=8),
}
PLANTED = MODELS["shallow"]
MODEL_WIDTH = 150.0  # Mm: the average's 90, and the kernels' reach on each side
FIGURES = ("peak_outflow", "peak_outflow_radius", "peak_upflow", "peak_upflow_depth", "reversal_depth")
OUTPUTS = ("average.nc", "cube.nc", "derived.nc", "average_cell.png", "report.html")


def tile_flow(like: Cell, number: int, seed: int, depths: np.ndarray) -> xr.Dataset:
    """A periodic box of cells of many sizes and speeds. Only their profile in depth depends on `like`."""
    rng = np.random.default_rng([seed, number])
    cells = [
        replace(like, speed=like.speed * rng.uniform(0.7, 1.3), radius=like.radius * rng.uniform(0.85, 1.15))
        for _ in range(CELLS_PER_BOX)
    ]
    centres = scattered_centres((BOX * PIXEL, BOX * PIXEL), CELLS_PER_BOX, 28.0, rng)
    return planted_flow(cells, centres, (BOX, BOX), depths, pixel=PIXEL)


def make_data(args: argparse.Namespace) -> None:
    """Write kernels and tiles, and point `args` at them. Their noise covariance is not kept."""
    folder = args.folder.absolute()
    kernels, noise = daskrecon.synthetic_instrument(size=(BOX // 2, BOX // 2), pixel=PIXEL, days=HALF_DAY)
    args.kernels = folder / "kernels.nc"
    daskrecon.save(kernels, args.kernels, overwrite=args.overwrite)
    args.maps, args.detect_on = (
        [folder / name / f"{number}.nc" for number in range(args.tiles)] for name in ("maps", "independent")
    )
    rng = np.random.default_rng(args.seed)
    for number, paths in enumerate(zip(args.maps, args.detect_on, strict=True)):
        flow = tile_flow(PLANTED, number, args.seed, kernels.depth.values)
        for path in paths:
            maps = daskrecon.synthetic_maps(flow, kernels, noise=noise, seed=int(rng.integers(2**31)))
            tile = maps.isel(x=slice(TILE), y=slice(TILE)).assign_attrs(periodic=0)
            path.parent.mkdir(exist_ok=True)
            daskrecon.save(tile, path, overwrite=args.overwrite)


def averaged_models(average: xr.Dataset, seed: int) -> xr.Dataset:
    """Each of MODELS, averaged around the centres that were found: with neighbours, and as badly centred.

    The cells of a model share one profile in depth, so the mean at one depth gives all the others.
    """
    level, depths = np.array([2.0]), np.linspace(-0.4, 12, 63)
    tiles = range(max(map(int, average.cell_source.values)) + 1)
    layers = xr.concat([tile_flow(PLANTED, n, seed, level)[["velocity"]] for n in tiles], "member")
    layers = layers.rename(depth="target_depth").drop_attrs(deep=False).assign_attrs(periodic=1)
    layers["sigma"] = xr.zeros_like(layers.velocity.isel(y=0, x=0, drop=True))
    mean = daskrecon.average(layers, catalogue=average, width=MODEL_WIDTH, covariance=False)
    pattern = mean.velocity.isel(member=0, target_depth=0, drop=True)
    parts = [0, 0, 1]  # x and y follow the first of a cell's two profiles, and z the second
    profiles = [np.divide(cell.profiles(depths), PLANTED.profiles(level))[parts] for cell in MODELS.values()]
    coords = {
        "model": list(MODELS),
        "component": pattern.component,
        "depth": ("depth", depths, {"units": "Mm"}),
    }
    flows = xr.DataArray(np.array(profiles), coords, list(coords)) * pattern
    return flows.assign_attrs(units="m s-1").to_dataset(name="velocity")


def interval(cell: xr.Dataset, name: str) -> str:
    low, median, high = cell[name].values
    return "not bounded" if np.isnan(median) else f"{median:.3g} ({low:.3g} to {high:.3g}) {cell[name].units}"


def describe(cell: xr.Dataset, console: Console) -> None:
    console.say(f"Member '{cell.member.item()}', {cell.cell_count.item():,} cells:")
    for name in FIGURES:
        console.say(f"  {name}: {interval(cell, name)}")
    for model in cell["model"].values if "model" in cell.dims else ():
        misfit, freedom = cell.model_chi_square.sel(model=model).item(), cell.model_degrees_of_freedom.item()
        console.say(f"  model {model}: chi-square {misfit:.0f} for {freedom:.0f} degrees of freedom")


def verdict(cell: xr.Dataset) -> str:
    """A row of the table: by how much each other model fits worse than the planted one."""
    excess = cell.model_chi_square.values[1:] - cell.model_chi_square.values[0]
    columns = [cell.cell_count.item(), *(f"{e:.0f}" for e in excess), interval(cell, "reversal_depth")]
    return f"| {' | '.join(map(str, columns))} |"


def count_cells(whole: xr.Dataset, args: argparse.Namespace, console: Console) -> None:
    """Repeat the test with a half, a quarter, ... of the tiles, for as long as they give a covariance."""
    console.say("Chi-square over that of the shallow model:")
    console.say(f"| cells | {' | '.join(list(MODELS)[1:])} | reversal_depth |\n" + "| --- " * 4 + "|")
    console.say(verdict(whole))
    for tiles in (args.tiles >> halvings for halvings in range(1, args.tiles.bit_length())):
        with warnings.catch_warnings(action="ignore", category=daskrecon.DataWarning):
            average = daskrecon.average(args.maps[:tiles], detect_on=args.detect_on[:tiles])
            if "noise_covariance" not in average:
                console.say(f"{average.sizes['cell']} cells are too few for a covariance.")
                return
            settings = {"model": averaged_models(average, args.seed), "kernel_error": args.kernel_error}
            cell = daskrecon.reconstruct(average, args.kernels, axisymmetric=True, **settings)
            console.say(verdict(cell[["model_chi_square", "reversal_depth"]].isel(member=0).compute()))


def draw_cell(derived: xr.Dataset, models: xr.Dataset | None, path: Path, overwrite: bool) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2), gridspec_kw={"wspace": 0.06})
    daskrecon.plots.average_cell(derived.sel(radius=slice(30)), member=0, ax=left)
    daskrecon.plots.profile(derived, "radial_flow", member=0, radius=PLANTED.radius, label="found", ax=right)
    left.set_title(f"Average of {derived.cell_count.values[0]:,} cells", loc="left")
    right.yaxis.set(label_position="right", ticks_position="right")
    right.set_title(f"At a radius of {PLANTED.radius:g} Mm", loc="left")
    if models is not None:
        radial = daskrecon.derive(models.rename(model="member"), quantities="radial_flow").radial_flow
        for name, style in (("shallow", "k--"), ("deep", "k:")):
            profile = radial.sel(member=name, radius=PLANTED.radius)
            right.plot(radial.depth, profile, style, linewidth=1, label=f"{name} model")
        right.legend(fontsize="small")
    with drafting(path, overwrite=overwrite) as draft:
        figure.savefig(draft, dpi=100)


def study(args: argparse.Namespace, console: Console) -> None:
    planted, models = args.maps is None, None
    args.folder.mkdir(parents=True, exist_ok=True)
    paths = [args.folder / name for name in OUTPUTS]
    for path in paths:
        check_output(path, overwrite=args.overwrite, inputs=[*(args.maps or ()), args.kernels, args.model])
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
        if planted and args.group_by is None:  # The mean of all cells is no model of some of them.
            models, args.model = averaged_models(average, args.seed), args.folder / "models.nc"
            daskrecon.save(models, args.model, overwrite=args.overwrite)
        daskrecon.run_campaign(
            average_path,
            args.kernels,
            cube_path,
            spectra=args.spectra,
            axisymmetric=True,
            kernel_error=args.kernel_error,
            model=args.model,
            draws=args.draws,
            seed=args.seed,
            overwrite=args.overwrite,
            progress=console.progress,
        ).close()
        daskrecon.save(daskrecon.derive(cube_path), derived_path, overwrite=args.overwrite)
        with xr.open_dataset(cube_path) as cube, xr.open_dataset(derived_path) as derived:
            for index in range(cube.sizes["member"]):
                describe(cube.isel(member=index), console)
            draw_cell(derived, models, picture_path, args.overwrite)
            daskrecon.write_report(cube, report_path, overwrite=args.overwrite)
            if models is not None:
                count_cells(cube.isel(member=0), args, console)
    console.say(f"Wrote {', '.join(OUTPUTS)} in {args.folder}.")


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where everything is written")
    parser.add_argument("--overwrite", action="store_true", help="replace the files of an earlier run")
    parser.add_argument("--group-by", metavar="WHAT", help="as for 'daskrecon average'")
    parser.add_argument(
        "--kernel-error", type=float, default=0.05, metavar="SHARE", help="of the kernels (default: 0.05)"
    )
    parser.add_argument("--draws", type=int, default=32, metavar="N", help="for error bars (default: 32)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the draws and the made-up tiles")
    parser.add_argument("--tiles", type=int, default=16, metavar="N", help="to simulate (default: 16)")
    own = parser.add_argument_group("your data")
    own.add_argument("--maps", nargs="+", help="files of maps or travel times, or quoted patterns")
    own.add_argument("--kernels", metavar="FILE", help="their kernels")
    own.add_argument("--spectra", metavar="FILE", help="of their noise, if cells are too few to measure it")
    own.add_argument("--detect-on", nargs="+", metavar="MAPS", help="the same tiles with independent noise")
    own.add_argument("--model", metavar="FILE", help="average cells to hold against them")
    options.add_cluster(parser)
    args = parser.parse_args(argv)
    if bool(args.maps) != bool(args.kernels) or (
        not args.maps and (args.detect_on or args.spectra or args.model)
    ):
        parser.error("your data need both --maps and --kernels")
    if args.draws < 2 or args.tiles < 1 or args.seed < 0:
        parser.error("--draws must be at least 2, --tiles at least 1 and --seed at least 0")
    with console_for_commands() as console:
        try:
            study(args, console)
        except (daskrecon.InputError, daskrecon.ClusterError, OSError) as error:
            console.fail(str(error), error)
            return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
