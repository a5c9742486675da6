"""Follow simulated supergranules from day to day, and recover their drift and their decay.

    python workflows/supergranule_lags.py lags

Cells drift to the west and fade. Each tile is tracked at a rate of its own, which `average` has to undo.
The script leaves the average, the cells, their table and their plot in the folder.
"""

import argparse
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

import daskrecon
from daskrecon.cli.main import main as command
from daskrecon.synthetic.cells import Cell, planted_flow, scattered_centres

PIXEL, SIZE, CELLS = 2.8, 56, 12
DRIFT, LIFETIME = 40.0, 1.5  # m/s against the Carrington frame, and days in which a cell fades by e
DAYS = (0, 0.5, 1)
MM_PER_DAY, DEGREE = 86400 / 1e6, np.radians(696)  # of 1 m/s; and in Mm


def tiles(place: int, kernels: xr.Dataset, noise: xr.Dataset, seed: int) -> list[xr.Dataset]:
    """Two series of one place on the equator, with independent noise."""
    rng = np.random.default_rng([seed, place])
    cells = [Cell(speed=rng.uniform(250, 450), radius=rng.uniform(7, 9)) for _ in range(CELLS)]
    centres, tracking = scattered_centres((SIZE * PIXEL,) * 2, CELLS, 32.0, rng), rng.uniform(-100, 100)
    series: list[list[xr.Dataset]] = [[], []]
    for day in DAYS:
        faded = [replace(cell, speed=cell.speed * np.exp(-day / LIFETIME)) for cell in cells]
        moved = centres + np.array([0, (DRIFT - tracking) * MM_PER_DAY * day])
        flow = planted_flow(faded, moved, (SIZE, SIZE), kernels.depth.values, pixel=PIXEL)
        time = np.datetime64("2024-01-01", "ns") + np.timedelta64(round(24 * (day + 10 * place)), "h")
        where = {
            "time": time,
            "latitude": 0.0,
            "longitude": 20 * place + tracking * MM_PER_DAY * day / DEGREE,
        }
        for maps in series:
            observed = daskrecon.synthetic_maps(flow, kernels, noise=noise, seed=int(rng.integers(2**31)))
            maps.append(observed.assign_coords(where))
    return [xr.concat(maps, "member", coords="different", compat="equals") for maps in series]


def study(folder: Path, places: int, seed: int) -> xr.Dataset:
    """The table of the cell at each lag."""
    kernels, noise = daskrecon.synthetic_instrument(size=(SIZE, SIZE), pixel=PIXEL, days=0.5)
    series = zip(*(tiles(place, kernels, noise, seed) for place in range(places)), strict=True)
    maps, independent = (xr.concat(one, "member", coords="different", compat="equals") for one in series)
    # Cells are listed on the first day alone, so that all lags show the same ones.
    found = daskrecon.average(maps, detect_on=independent, covariance=False)
    first = found.isel(cell=found.cell_source.astype(int) % len(DAYS) == 0)
    average = daskrecon.average(maps, catalogue=first, lags=DAYS)
    daskrecon.save(average, folder / "average.nc", overwrite=True)
    daskrecon.run_campaign(average, kernels, folder / "cells.nc", azimuthal_orders=2, overwrite=True).close()
    table, plot = (str(folder / f"figures.{suffix}") for suffix in ("csv", "png"))
    command(["table", str(folder / "cells.nc"), "-o", table, "--plot", plot, "--overwrite"])
    return daskrecon.cell_table(folder / "cells.nc")


def slope(table: xr.Dataset, name: str, scale: np.ufunc = np.positive) -> tuple[float, float]:
    """Of a straight line through a figure against the lag, and its error."""
    low, median, high = (scale(table[name + end].values) for end in ("_low", "", "_high"))
    line, covariance = np.polyfit(table.lag.values, median, 1, w=2 / (high - low), cov="unscaled")
    return line[0], np.sqrt(covariance[0, 0])


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where everything is written; earlier files are replaced")
    parser.add_argument("--places", type=int, default=10, metavar="N", help="to simulate (default: 10)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the cells and their noise")
    args = parser.parse_args(argv)
    args.folder.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(action="ignore", category=daskrecon.DataWarning):
        table = study(args.folder, args.places, args.seed)
    drift, decay = (
        np.divide(slope(table, "peak_divergence_x"), MM_PER_DAY),
        slope(table, "peak_divergence", np.log),
    )
    print(f"drift: {drift[0]:.1f} ± {drift[1]:.1f} m/s, planted {DRIFT:.1f}")
    print(f"decay: {-decay[0]:.3f} ± {decay[1]:.3f} a day, planted {1 / LIFETIME:.3f}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
