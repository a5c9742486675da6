"""Write the cube's full averaging kernels at chosen depths."""

import argparse

from daskrecon.cli import options
from daskrecon.cli.console import Console
from daskrecon.cli.method_options import add_method, method_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("maps", metavar="MAPS", help="a maps file")
    parser.add_argument("--member", metavar="LABEL", help="which member, if the file has several")
    options.add_output(parser, "the kernels: OUT.nc or OUT.zarr")
    add_method(parser, depths_required=True)
    parser.add_argument(
        "--axisymmetric", action="store_true", help="the data hold one cell, centred at x = y = 0"
    )


def run(args: argparse.Namespace, console: Console) -> None:
    import daskrecon
    from daskrecon.io.save import check_dataset_name, check_output

    check_dataset_name(args.output)
    check_output(
        args.output,
        overwrite=args.overwrite,
        inputs=[args.maps, args.kernels, args.noise, args.spectra, args.density, args.prior],
    )
    kernels = daskrecon.averaging_kernels(
        args.maps, args.kernels, member=args.member, axisymmetric=args.axisymmetric, **method_arguments(args)
    )
    daskrecon.save(kernels, args.output, overwrite=args.overwrite)
    console.say(f"Wrote {args.output}")
