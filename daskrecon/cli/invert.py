"""Invert travel times for maps at a few depths, and write them with their kernels and noise."""

import argparse
from pathlib import Path

from daskrecon.cli.console import Console
from daskrecon.cli.method_options import OF_A_GAIN, add_flags, input_paths, keywords
from daskrecon.cli.synth import check_folder

_NAMES = ["maps.nc", "kernels.nc", "noise.nc"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", nargs="+", metavar="TIMES", help="files of travel times or maps, or patterns")
    parser.add_argument(
        "-o", "--output", required=True, type=Path, metavar="DIR", help=f"gets {', '.join(_NAMES)}"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the files in DIR")
    add_flags(parser, OF_A_GAIN, depths={"required": True}, method={"default": "sola"})


def run(args: argparse.Namespace, console: Console) -> None:
    import daskrecon
    from daskrecon.io.files import expand
    from daskrecon.io.save import save_together

    inputs = [*expand(args.data), *input_paths(args)]
    check_folder(args.output, _NAMES, args.overwrite, inputs)
    files = daskrecon.invert_to_maps(args.data, **keywords(args))
    save_together(args.output, dict(zip(_NAMES, files, strict=True)), overwrite=args.overwrite)
    console.say(f"Wrote {', '.join(_NAMES)} in {args.output}")
