"""From simulated Doppler cubes to the average supergranule, held against the flow that the waves ran through.

    python workflows/supergranule_chain.py chain
    python workflows/supergranule_chain.py chain --ensembles 100

It takes the manual's steps with their default options: both halves of each cube are measured, their cells are
averaged, and the average is reconstructed. Cubes that the folder already holds are kept. With --ensembles it
then times a campaign of so many averages, on two workers of 2 GB.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import daskrecon
from daskrecon.synthetic.cells import Cell, planted_flow, scattered_centres
from daskrecon.synthetic.flows import in_model_s

PIXEL, SIZE, CELLS = 2.0, 88, 20  # Mm; the pixels along a side of a cube, and the cells in it
PROFILE = {"outflow_depth": 1.2, "outflow_width": 1.6, "return_depth": 6, "scale_height": 1.3}  # Mm
FILTERS = "ridge"
SCORED = {"depth": np.arange(0, 8.1, 0.5), "radius": np.arange(1.0, 19)}  # Mm


def tile_flow(seed: int) -> xr.Dataset:
    """Cells of many sizes and speeds, with the upflow that conserves their mass in Model S."""
    rng, depth = np.random.default_rng(seed), np.arange(-2, 61) / 5
    cells = [Cell(rng.uniform(250, 400), rng.uniform(6.5, 9), **PROFILE) for _ in range(CELLS)]
    centres = scattered_centres((SIZE * PIXEL,) * 2, CELLS, 29.0, rng)
    return in_model_s(planted_flow(cells, centres, (SIZE, SIZE), depth, pixel=PIXEL))


def true_cell(flows: dict[str, xr.Dataset], average: xr.Dataset) -> xr.Dataset:
    """The mean of the true flows over circles about the centres that were found."""
    angle = xr.DataArray(np.linspace(0, 2 * np.pi, 24, endpoint=False), dims="angle")
    radius, found = xr.DataArray(SCORED["radius"], {"radius": SCORED["radius"]}), []
    for source, x, y in zip(
        average.cell_source.values, average.cell_x.values, average.cell_y.values, strict=True
    ):
        flow = next(one for name, one in flows.items() if name in source).velocity.interp(
            depth=SCORED["depth"]
        )
        found.append(
            flow.interp(x=x + radius * np.cos(angle), y=y + radius * np.sin(angle)).drop_vars(["x", "y"])
        )
    v_x, v_y, v_z = (xr.concat(found, "cell").mean("cell").sel(component=c, drop=True) for c in "xyz")
    radial = v_x * np.cos(angle) + v_y * np.sin(angle)
    return xr.Dataset({"radial_flow": radial, "vertical_flow": v_z}).mean("angle")


def chain(folder: Path, seeds: range) -> dict[str, float]:
    """Write the average and its cell, and return how near that is to the truth."""
    flows = {f"cube{seed:03}": tile_flow(seed) for seed in seeds}
    cubes = [folder / f"{name}.nc" for name in flows]
    for seed, flow, path in zip(seeds, flows.values(), cubes, strict=True):
        if not path.exists():
            daskrecon.save(daskrecon.synthetic_doppler(flow, seed=seed), path)
    halves = [folder / f"{half}.nc" for half in ("first", "second")]
    for path in halves:
        daskrecon.measure(cubes, path, half=path.stem, filters=FILTERS, overwrite=True).close()
    average = daskrecon.average(halves)
    daskrecon.save(average, folder / "average.nc", overwrite=True)
    options = {"axisymmetric": True, "density": "model-s", "depths": SCORED["depth"], "overwrite": True}
    with daskrecon.run_campaign(folder / "average.nc", None, folder / "cell.nc", **options) as result:
        cell = result.drop_dims(["y", "x"]).isel(member=0).load()
    true, at = true_cell(flows, average), {"radius": SCORED["radius"]}
    scores = {"cells": float(average.cell_count[0])}
    for name, flow in true.items():
        miss = cell[name].interp(at) - flow
        scores[f"relative error of {name}"] = float(np.sqrt((miss**2).sum() / (flow**2).sum()))
        in_errors = abs(miss) / cell[f"{name}_error"].interp(at)
        scores[f"{name} within one error"] = float((in_errors < 1).mean())
        scores[f"{name} within two errors"] = float((in_errors < 2).mean())
    ends = ("peak outflow, low", "peak outflow", "peak outflow, high")
    return (
        scores
        | dict(zip(ends, cell.peak_outflow.values.tolist(), strict=True))
        | {"true peak outflow": float(true.radial_flow.max())}
    )


def time_campaign(folder: Path, count: int) -> None:
    """Each ensemble is the average with another strength and another noise level."""
    from measuring import measure, print_row, worker_peak, workers

    rng, average = np.random.default_rng(0), xr.load_dataset(folder / "average.nc").drop_dims("cell")
    many = average.isel(member=[0] * count).assign_coords(member=np.arange(count))
    many.travel_time.values *= rng.uniform(0.7, 1.3, (count, 1, 1, 1))
    many.sigma.values *= rng.uniform(0.9, 1.4, (count, 1))
    daskrecon.save(many, folder / "ensembles.nc", overwrite=True)
    print_row(["ensembles", "seconds", "client, GB", "worker, GB"], header=True)
    for name, number in (("average", 1), ("ensembles", count)):
        options = ["--axisymmetric", "--density", "model-s", "--depths", "0:8:0.2", "--overwrite"]
        with workers(2) as client:
            words = [
                folder / f"{name}.nc",
                "-o",
                folder / "cells.nc",
                "--scheduler",
                client.scheduler.address,
            ]
            cost = measure("-m", "daskrecon", "reconstruct", *words, *options, expect=folder / "cells.nc")
            print_row([number, cost.seconds, cost.gigabytes, worker_peak(client)])


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where everything is written")
    parser.add_argument("--cubes", type=int, default=3, metavar="N", help="of eight hours (default: 3)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the first cube")
    parser.add_argument("--ensembles", type=int, default=0, metavar="N", help="to time as a campaign")
    args = parser.parse_args(argv)
    if args.cubes < 2 or args.seed < 0 or args.ensembles < 0:
        parser.error("--cubes must be at least 2, and --seed and --ensembles at least 0")
    args.folder.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(action="ignore", category=daskrecon.DataWarning):
        scores = chain(args.folder, range(args.seed, args.seed + args.cubes))
    print(*(f"{name}: {value:.3g}" for name, value in scores.items()), sep="\n")
    if args.ensembles:
        time_campaign(args.folder, args.ensembles)
    return scores


if __name__ == "__main__":
    main(sys.argv[1:])
