"""Turn tomographic maps or travel times into a regular 3D flow cube, with its noise and resolution."""

import argparse
from typing import Any

from daskrecon.cli import options
from daskrecon.cli.config import add_config
from daskrecon.cli.console import Console
from daskrecon.cli.method_options import add_method, method_arguments

_CHOICES = (
    "axisymmetric",
    "azimuthal_orders",
    "model",
    "realisations",
    "seed",
    "draws",
    "residuals",
    "fit",
    "exact_gains",
    "compress",
)
_MANNER = ("save_prior", "save_operator", "resume", "overwrite", "keep_going")


def add_arguments(
    parser: argparse.ArgumentParser,
    output: str = "the result: OUT.nc or OUT.zarr",
    output_required: bool = True,
) -> None:
    parser.add_argument(
        "maps", nargs="+", metavar="MAPS", help="files of maps or travel times, or quoted patterns"
    )
    options.add_output(parser, output, required=output_required)
    add_config(parser)
    add_method(parser)
    add = parser.add_argument_group("cells and models").add_argument
    add("--axisymmetric", action="store_true", help="the data hold one cell, centred at x = y = 0")
    add(
        "--azimuthal-orders",
        type=int,
        default=0,
        metavar="M",
        help="as --axisymmetric, for a cell that may vary as cos m phi up to m = M",
    )
    add("--model", metavar="FILE", help="flows to hold against the data")
    add = parser.add_argument_group("noise and fit").add_argument
    add("--realisations", type=int, default=32, metavar="N", help="of the Monte-Carlo noise (default: 32)")
    add("--seed", type=int, default=0, metavar="N", help="of the noise and the draws (default: 0)")
    add(
        "--draws",
        type=int,
        default=0,
        metavar="N",
        help="add N random cubes, for error bars on derived quantities",
    )
    add("--residuals", action="store_true", help="add the residual maps")
    add("--save-prior", metavar="FILE", help="keep the fitted prior, for --prior")
    add("--save-operator", metavar="FILE", help="keep the factored kernels; --kernels reads them quickly")
    add = parser.add_argument_group("many members").add_argument
    add(
        "--fit", choices=("shared", "each"), default="shared", help="one prior for all (default), or one each"
    )
    add("--exact-gains", action="store_true", help="do not let members of similar noise share a gain")
    add(
        "--compress",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="a smaller OUT.zarr: round the cube by about this share of its noise, such as 0.1",
    )
    add("--resume", action="store_true", help="finish an interrupted run")
    add("--keep-going", action="store_true", help="record bad members, finish the rest and exit with 1")
    options.add_cluster(parser)


def choices(args: argparse.Namespace) -> dict[str, Any]:
    """The inputs and the settings, as keywords of `daskrecon.reconstruct`."""
    return method_arguments(args) | {name: getattr(args, name) for name in _CHOICES}


def run(args: argparse.Namespace, console: Console) -> int:
    from daskrecon.campaign.run import check_first_file, run_campaign
    from daskrecon.io.save import check_dataset_name, check_output
    from daskrecon.report.verdict import verdict

    for output in filter(
        None, (args.output, args.save_prior, args.save_operator)
    ):  # before a cluster is started
        check_dataset_name(output)
        check_output(output, overwrite=args.overwrite or args.resume)
    if (args.cluster or args.scheduler) and not args.keep_going:
        check_first_file(args.maps, args.kernels, **choices(args))
    chosen = choices(args) | {name: getattr(args, name) for name in _MANNER}
    with (
        options.cluster(args, console),
        run_campaign(args.maps, args.kernels, args.output, progress=console.progress, **chosen) as result,
    ):
        failed = "failure" in result and any(result.failure.values)
        lines = verdict(result)
    console.say("\n".join([f"Wrote {args.output}", *lines]))
    return int(failed)
