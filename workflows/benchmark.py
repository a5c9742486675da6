#!/usr/bin/env python3
"""Time the whole `daskrecon reconstruct` command beside other solvers. It needs about 3 GB of disk.

loop:  a pseudoinverse for each wavevector, on one core.
floor: the inverse FFTs and the write of one cube, on one core.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from baselines import relative_error
from measuring import Cost, measure, print_row, reconstruct, remove, workers, write_case, write_members

import daskrecon


def cross_talk_kernels() -> xr.Dataset:
    """The paper's kernels, off centre, with all six cross-talk terms; these are odd, as real ones are."""
    kernels = daskrecon.gaussian_kernels(cross_talk="equal")
    x, y = np.meshgrid(kernels.x / 5, kernels.y / 5)
    pattern = np.array([[1 + 0 * x, x * y, -0.5 * x], [x * y, 1 + 0 * x, -0.5 * y], [x, y, 1 + 0 * x]])
    shallow = np.where(np.eye(3)[..., None], 1, np.exp(-kernels.depth.values / 4))
    kernels["kernel"] = kernels.kernel * (pattern[:, :, None] * shallow[..., None, None])
    return kernels.assign_coords(x=kernels.x + 0.5)


def quickest(folder: Path, repeats: int) -> Cost:
    return min((reconstruct(folder) for _ in range(repeats)), key=lambda cost: cost.seconds)


def compare_solvers(folder: Path, size: int) -> tuple[float, float]:
    """Returns the seconds of loop and floor."""
    _, truth = write_case(folder, size)
    daskrecon.save(truth, folder / "truth.nc")
    print_row(["one core", "seconds", "peak GB", "relative error"], header=True)
    seconds = {}
    for name in ("loop", "lsqr", "floor"):
        cost = measure(Path(__file__).with_name("baselines.py"), name, folder)
        seconds[name], error = map(float, cost.output.split())
        print_row([name, seconds[name], cost.gigabytes, "" if np.isnan(error) else error])
    return seconds["loop"], seconds["floor"]


def compare_cases(folder: Path, args: argparse.Namespace, loop: float, floor: float) -> None:
    opened = {"periodic": False}
    cases = {
        "periodic": ({}, args.members),
        "periodic, own sigma": ({"own_sigma": True}, args.members),
        "open": (opened, args.members // 2),
        "open, own sigma": ({**opened, "own_sigma": True}, args.members // 2),
        "open, full cross-talk": ({**opened, "kernels": cross_talk_kernels()}, args.members // 4),
        "open, SNR 100": ({**opened, "snr": 100}, args.members // 4),
        "periodic, full noise covariance": ({"instrument": True}, args.members),
        "open, full noise covariance": ({**opened, "instrument": True}, args.members // 4),
        f"periodic, {4 * args.size} × {4 * args.size}": ({"size": 4 * args.size}, 0),
    }
    heads = [
        "case",
        "first, s",
        "× loop",
        "each further, s",
        "× floor",
        "peak GB",
        "iterations",
        "relative error",
    ]
    print_row(heads, header=True)
    for label, (options, extra) in cases.items():
        own_sigma = options.pop("own_sigma", False)
        maps, truth = write_case(folder, **{"size": args.size, **options})
        first = quickest(folder, args.repeats)
        with xr.open_dataset(folder / "out.nc") as result:
            quality = [int(result.iterations), relative_error(result.velocity.values, truth.velocity.values)]
        further: list[object] = ["", ""]
        if extra:
            write_members(folder, maps, 1 + extra, own_sigma)
            each = (quickest(folder, args.repeats).seconds - first.seconds) / extra
            further = [each, each / floor]
        print_row([label, first.seconds, first.seconds / loop, *further, first.gigabytes, *quality])
        remove(folder)


def compare_workers(folder: Path, args: argparse.Namespace) -> None:
    """A long run of open members, each with its own sigma, into Zarr."""
    count, output = 2 * args.members, folder / "out.zarr"
    write_members(folder, write_case(folder, args.size, periodic=False)[0], count, own_sigma=True)
    print_row([f"{count} open members", "seconds", "MB a member"], header=True)
    for options in ([], ["--compress", 0.1]):
        cost = reconstruct(folder, *options, output=output.name)
        size = sum(file.stat().st_size for file in output.rglob("*"))
        print_row([" ".join(map(str, options)) or "threads", cost.seconds, size / count / 1e6])
    with workers(1) as client:
        start = time.process_time()  # The scheduler is all that runs in this process meanwhile.
        cost = reconstruct(folder, "--scheduler", client.scheduler.address, output=output.name)
        busy = time.process_time()
        time.sleep(cost.seconds)
        load = (busy - start) - (time.process_time() - busy)
    print(f"One worker: {cost.seconds:.3g} s, and {load:.2g} s of the scheduler above idle")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=256, help="pixels along a side (default: 256)")
    parser.add_argument("--members", type=int, default=60, help="further periodic members (default: 60)")
    parser.add_argument("--repeats", type=int, default=2, help="the quickest run counts (default: 2)")
    args = parser.parse_args()
    warnings.simplefilter("ignore", daskrecon.DataWarning)
    with tempfile.TemporaryDirectory() as name:
        yardsticks = compare_solvers(Path(name, "solvers"), args.size)
        print()
        compare_cases(Path(name, "cases"), args, *yardsticks)
        print()
        compare_workers(Path(name, "workers"), args)


if __name__ == "__main__":
    main()
