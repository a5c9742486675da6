#!/usr/bin/env python3
"""Time `convert` on a day of simulated HMI tiles, or `measure` on your cubes; and then `reconstruct`.

Times are CPU seconds, and no run finds the tables of an earlier one.
With --track, time `track` on whole discs of HMI's size, beside reading them and beside sunpy.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import simulated_tiles
from astropy.io import fits
from measuring import Cost, measure, print_row, worker_peak, workers

import daskrecon

PLACES = [-48, -24, 0, 24, 48]  # degrees


def command(*words: object, output: Path, worker_count: int = 0) -> Cost:
    """On workers, the CPU time is that of all processes, and the memory that of the largest."""
    words = ("-m", "daskrecon", *words, "-o", output, "--overwrite")
    if not worker_count:
        return measure(*words, expect=output)
    start = time.process_time()  # The scheduler runs in this process.
    with workers(worker_count) as client:
        cost = measure(*words, "--scheduler", client.scheduler.address, expect=output)
        others = sum(client.run(time.process_time).values()) + time.process_time() - start
        peak = max(cost.gigabytes, worker_peak(client))
    return replace(cost, cpu_seconds=cost.cpu_seconds + others, gigabytes=peak)


def first_and_further(name: str, one: Cost, many: Cost, count: int) -> None:
    further = (many.cpu_seconds - one.cpu_seconds) / (count - 1)
    print_row([name, one.cpu_seconds, further, many.cpu_seconds, max(one.gigabytes, many.gigabytes)])


def write_tiles(folder: Path, count: int, annuli: int, size: int) -> list[Path]:
    """One periodic field of times, of which each tile is another shift."""
    kernels, noise, smoothing = simulated_tiles.instrument(annuli, size)
    flow = daskrecon.synthetic_flow((size // 2,) * 2, pixel=2 * simulated_tiles.PIXEL, depths=kernels.depth)
    times = simulated_tiles.observed(flow, kernels, noise, smoothing, 0)
    shifts = np.random.default_rng(0).integers(size, size=(count, 2))
    return [
        simulated_tiles.write_tile(folder / f"{n:03}.GB.fits", np.roll(times, shift, (2, 3)))
        for n, shift in enumerate(shifts)
    ]


def time_tracking(paths: list[str]) -> None:
    """CPU seconds for each frame, on the 25 tiles of HMI's pipeline."""
    import sunpy.map
    from astropy import units
    from astropy.coordinates import SkyCoord

    def seconds(call: Callable[[], object]) -> float:
        start = time.process_time()
        call()
        return time.process_time() - start

    def with_sunpy() -> None:
        image = sunpy.map.Map(paths[0])
        for west, latitude in product(PLACES, PLACES):
            centre = SkyCoord(
                west * units.deg,
                latitude * units.deg,
                frame="heliographic_stonyhurst",
                obstime=image.reference_date,
                rsun=image.rsun_meters,
            )
            scale = [0.06, 0.06] * units.deg / units.pix
            image.reproject_to(
                sunpy.map.make_fitswcs_header((512, 512), centre, scale=scale, projection_code="ARC")
            )

    def with_track(some: list[str]) -> None:
        daskrecon.track(some, latitude=PLACES, west=PLACES, size=373, pixel=0.729)

    with_track(paths[:1])  # loads the libraries
    few, many = seconds(lambda: with_track(paths[:1])), seconds(lambda: with_track(paths))
    print_row(["step", "CPU s for a frame"], header=True)
    print_row(["reading", min(seconds(lambda: fits.getdata(paths[0])) for _ in range(3))])
    print_row(["track", (many - few) / (len(paths) - 1)])
    print_row(["sunpy's reproject_to, linear", seconds(with_sunpy)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cubes", nargs="*", help="two or more Doppler cubes (default: simulated tiles of times)"
    )
    parser.add_argument("--tiles", type=int, default=75, help="default: 75, a day's")
    parser.add_argument("--annuli", type=int, default=11, help="default: 11")
    parser.add_argument("--size", type=int, default=256, help="pixels along a tile (default: 256)")
    parser.add_argument("--workers", type=int, default=0, help="of 2 GB, for reconstruct (default: threads)")
    parser.add_argument("--track", nargs="+", metavar="FRAMES", help="two or more Dopplergrams")
    args = parser.parse_args()
    os.environ["DASKRECON_CACHE"] = "off"
    if args.track:
        time_tracking(args.track)
        return
    with tempfile.TemporaryDirectory() as name:
        folder, step = Path(name), "measure" if args.cubes else "convert"
        inputs = args.cubes or write_tiles(folder, args.tiles, args.annuli, args.size)
        print_row(["command", "first, s", "each further, s", "all, s", "peak GB"], header=True)
        times = folder / "one.nc", folder / "many.nc"
        first_and_further(
            step,
            command(step, inputs[0], output=times[0]),
            command(step, *inputs, output=times[1]),
            len(inputs),
        )
        depths = "0:10:0.2"
        one, many = (
            command(
                "reconstruct", path, "--depths", depths, output=folder / "flow.nc", worker_count=args.workers
            )
            for path in times
        )
        first_and_further("reconstruct", one, many, len(inputs))


if __name__ == "__main__":
    main()
