#!/usr/bin/env python3
"""Measure time and peak memory of campaigns on two workers of 2 GB each. It needs about 4 GB of disk."""

import argparse
import tempfile
import warnings
from pathlib import Path

from measuring import print_row, reconstruct, remove, worker_peak, workers, write_case, write_members

import daskrecon


def run(folder: Path, label: str, output: str) -> None:
    with workers(2) as client:
        cost = reconstruct(folder, "--scheduler", client.scheduler.address, output=output)
        print_row([label, Path(output).suffix, cost.seconds, cost.gigabytes, worker_peak(client)])
    remove(folder / output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, nargs="*", default=[100, 1000], help="of 64 x 64")
    parser.add_argument("--large", type=int, nargs="*", default=[1024], help="sizes of single members")
    args = parser.parse_args()
    warnings.simplefilter("ignore", daskrecon.DataWarning)
    print_row(["run", "output", "seconds", "client, GB", "worker, GB"], header=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        maps, _ = write_case(folder, 64)
        for count in args.members:
            write_members(folder, maps, count, own_sigma=True)
            run(folder, f"{count} of 64 × 64", "out.zarr")
        for size in args.large:
            for periodic, output in ((True, "out.nc"), (False, "out.zarr")):
                write_case(folder, size, periodic=periodic)
                run(folder, f"one of {size} × {size}, {'periodic' if periodic else 'open'}", output)


if __name__ == "__main__":
    main()
