#!/usr/bin/env python3
"""From a folder of HMI's travel-time tiles to the average supergranule in bands of latitude.

    python workflows/hmi_supergranules.py 'tiles/*.GB.fits' study --edges -36 -12 12 36 --workers 8

Started again, it keeps the tiles that it has converted. docs/hmi.md shows how to export the tiles.
"""

import argparse
import glob
import hashlib
from collections.abc import Sequence
from pathlib import Path

import xarray as xr
from distributed import Client

import daskrecon

TILES_IN_A_FILE = 75  # a day's
FARTHEST = 45.0  # degrees from the disc's centre; the kernels of these times leave out foreshortening


def converted(tiles: list[str], folder: Path) -> Path | None:
    """Bad tiles and those near the limb are warned of and left out, so that the later steps meet none."""
    path = folder / f"times-{hashlib.sha256(repr(tiles).encode()).hexdigest()[:12]}.nc"
    if not path.exists():
        times = daskrecon.convert(tiles, keep_going=True)
        if "failure" in times:
            times = times.isel(member=times.failure == "").drop_vars("failure")
        if "angle_from_disc_centre" in times.coords:
            near = ~(times.angle_from_disc_centre > FARTHEST)
            if not near.any():
                return None
            times = times.isel(member=near) if near.ndim else times
        daskrecon.save(times, path)
    return path


def main(words: Sequence[str] | None = None) -> xr.Dataset:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tiles", help="a quoted pattern")
    parser.add_argument("folder", type=Path, help="gets the times, the average, the cells and their report")
    parser.add_argument(
        "--edges", type=float, nargs="+", default=[-39, -13, 13, 39], help="of latitude, in degrees"
    )
    parser.add_argument("--workers", type=int, default=2, help="processes on this machine (default: 2)")
    parser.add_argument("--scheduler", help="the address of a running cluster, in place of --workers")
    args = parser.parse_args(words)
    tiles = sorted(glob.glob(args.tiles))  # noqa: PTH207
    if not tiles:
        parser.error(f"no file matches {args.tiles}")
    args.folder.mkdir(parents=True, exist_ok=True)
    average, cells = args.folder / "average.nc", args.folder / "cells.nc"

    local = {
        "n_workers": args.workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(args.scheduler) if args.scheduler else Client(**local) as client:
        batches = [tiles[start : start + TILES_IN_A_FILE] for start in range(0, len(tiles), TILES_IN_A_FILE)]
        times = client.gather(client.map(converted, batches, folder=args.folder.absolute()))
        if not (times := [path for path in times if path]):
            parser.error(f"no tile lies within {FARTHEST:g} degrees of the disc's centre")
        daskrecon.save(
            daskrecon.average(times, group_by="latitude", bins=args.edges), average, overwrite=True
        )
        depths = [n / 2 for n in range(21)]
        with daskrecon.run_campaign(
            average, None, cells, density="model-s", axisymmetric=True, depths=depths, overwrite=True
        ) as result:
            figures = result[["peak_outflow"]].load()
    daskrecon.write_report(cells, args.folder / "report.html", overwrite=True)
    for band, (low, middle, high) in zip(figures.member.values, figures.peak_outflow.values, strict=True):
        print(f"latitude {band}: peak outflow {middle:.0f} m/s, from {low:.0f} to {high:.0f} at 68%")
    return figures


if __name__ == "__main__":
    main()
