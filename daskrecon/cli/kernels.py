"""Write the cube's full averaging kernels at chosen depths."""

import argparse

from daskrecon.cli import options
from daskrecon.cli.console import Console
from daskrecon.cli.method_options import OF_A_GAIN, add_flags, input_paths, keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("maps", metavar="MAPS", help="a maps file")
    parser.add_argument("--member", metavar="LABEL", help="which member, if the file has several")
    options.add_output(parser, "the kernels: OUT.nc or OUT.zarr")
    add_flags(parser, (*OF_A_GAIN, "axisymmetric"), depths={"required": True})


def run(args: argparse.Namespace, console: Console) -> None:
    import daskrecon
    from daskrecon.io.save import check_dataset_name, check_output

    check_dataset_name(args.output)
    check_output(args.output, overwrite=args.overwrite, inputs=[args.maps, *input_paths(args)])
    kernels = daskrecon.averaging_kernels(args.maps, member=args.member, **keywords(args))
    daskrecon.save(kernels, args.output, overwrite=args.overwrite)
    console.say(f"Wrote {args.output}")
