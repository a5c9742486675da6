"""Measure travel times in tracked Doppler cubes. They need no kernels and no noise file."""

import argparse

from daskrecon.cli import options
from daskrecon.cli.config import add_config
from daskrecon.cli.console import Console

_CHOICES = ("filters", "annuli", "spacing", "half", "cadence", "pixel", "solar_model")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "cubes", nargs="+", metavar="CUBES", help="FITS, NetCDF or Zarr files, or quoted patterns"
    )
    options.add_output(parser, "the travel times: OUT.nc or OUT.zarr")
    add_config(parser)
    add = parser.add_argument_group("what to measure").add_argument
    add(
        "--filters",
        nargs="+",
        default=["ridge"],
        metavar="FILTER",
        help="ridge (default: f to p4), phase-speed, or filters such as f p1@8,12 v25/4@14-18, where v is a "
        "phase speed in km/s, / a width and @ the filter's own annuli",
    )
    add("--annuli", metavar="MM,...", help="radii, or ranges such as 10-14 (default: to suit each filter)")
    add("--spacing", type=float, default=3.0, metavar="MM", help="the pixel of the times (default: 3)")
    add("--half", choices=("first", "second"), help="use only this half of the frames")
    add(
        "--solar-model",
        default="model-s",
        metavar="FILE",
        help="density, sound speed and gravity (default: model-s)",
    )
    add = parser.add_argument_group("if the cubes do not say").add_argument
    add("--cadence", type=float, metavar="S", help="the time between frames")
    add("--pixel", type=float, metavar="MM", help="the size of a pixel on the Sun")
    add = parser.add_argument_group("many cubes").add_argument
    add("--resume", action="store_true", help="finish an interrupted run")
    add("--keep-going", action="store_true", help="record bad cubes, finish the rest and exit with 1")
    options.add_cluster(parser)


def run(args: argparse.Namespace, console: Console) -> int:
    from daskrecon.campaign.measuring import measure
    from daskrecon.io.save import check_dataset_name, check_output
    from daskrecon.report.times import summary

    check_dataset_name(args.output)  # before a cluster is started
    check_output(args.output, overwrite=args.overwrite or args.resume)
    chosen = {name: getattr(args, name) for name in (*_CHOICES, "resume", "overwrite", "keep_going")}
    with (
        options.cluster(args, console),
        measure(args.cubes, args.output, progress=console.progress, **chosen) as times,
    ):
        failed, lines = "failure" in times and any(times.failure.values), list(summary(times))
    console.say("\n".join([f"Wrote {args.output}", *lines]))
    return int(failed)
