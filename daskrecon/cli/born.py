"""Write the Born kernels and the noise covariance of travel times that say how they were measured."""

import argparse
from pathlib import Path

from daskrecon.cli.console import Console
from daskrecon.cli.synth import check_folder

_NAMES = ["kernels.nc", "noise.nc"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("times", metavar="TIMES", help="travel times from 'measure', or HMI's from 'convert'")
    parser.add_argument(
        "-o", "--output", required=True, type=Path, metavar="DIR", help=f"gets {', '.join(_NAMES)}"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the files in DIR")


def run(args: argparse.Namespace, console: Console) -> None:
    import daskrecon
    from daskrecon.io.save import save_together

    check_folder(args.output, _NAMES, args.overwrite, [args.times])
    files = dict(zip(_NAMES, daskrecon.born_kernels(args.times), strict=True))
    save_together(args.output, files, overwrite=args.overwrite)
    console.say(f"Wrote {', '.join(_NAMES)} in {args.output}")
