"""Remap Dopplergrams onto tiles that follow the Sun's rotation, as cubes for 'measure'."""

import argparse

from daskrecon.cli import options
from daskrecon.cli.config import add_config
from daskrecon.cli.console import Console
from daskrecon.cli.method_options import number_list

_CHOICES = ("latitude", "longitude", "west", "size", "pixel", "rate", "hours", "resume", "overwrite")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "frames",
        nargs="+",
        metavar="FRAMES",
        help="FITS files of the disc or of cut-outs, or quoted patterns",
    )
    options.add_output(parser, "the cubes: OUT.nc or OUT.zarr")
    parser.add_argument("--resume", action="store_true", help="finish an interrupted run")
    add_config(parser)
    add = parser.add_argument_group("tiles, one for each pair of latitude and longitude").add_argument
    add("--latitude", type=number_list, required=True, metavar="DEG,...", help="of the centres")
    add("--longitude", type=number_list, metavar="DEG,...", help="Carrington's, at a cube's middle time")
    add(
        "--west", type=number_list, metavar="DEG,...", help="of the central meridian, in place of --longitude"
    )
    add("--size", type=float, default=180.0, metavar="MM", help="the side of a tile (default: 180)")
    add("--pixel", type=float, default=1.4, metavar="MM", help="the side of a pixel (default: 1.4)")
    add(
        "--rate",
        default="snodgrass",
        metavar="RATE",
        help="snodgrass (default), carrington, or a westward speed in m/s in Carrington's frame",
    )
    add("--hours", type=float, metavar="H", help="cut the series into cubes of this length")
    options.add_cluster(parser)


def run(args: argparse.Namespace, console: Console) -> None:
    from daskrecon.campaign.tracking import track
    from daskrecon.io.save import check_dataset_name, check_output
    from daskrecon.report.cubes import summary

    check_dataset_name(args.output)  # before a cluster is started
    check_output(args.output, overwrite=args.overwrite or args.resume)
    chosen = {name: getattr(args, name) for name in _CHOICES}
    with (
        options.cluster(args, console),
        track(args.frames, args.output, progress=console.progress, **chosen) as cubes,
    ):
        lines = list(summary(cubes))
    console.say("\n".join([f"Wrote {args.output}", *lines]))
