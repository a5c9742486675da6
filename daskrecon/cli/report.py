"""Write one HTML page with the maps, resolution, noise, fit and provenance of a result."""

import argparse

from daskrecon.cli import options
from daskrecon.cli.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a result of 'reconstruct'")
    options.add_output(parser, "the page, .html")
    parser.add_argument(
        "--members",
        nargs="+",
        metavar="LABEL",
        help="the members to draw (default: as many as keep the page small, spread evenly)",
    )


def run(args: argparse.Namespace, console: Console) -> None:
    from daskrecon.report.page import write_report

    write_report(args.result, args.output, members=args.members, overwrite=args.overwrite)
    console.say(f"Wrote {args.output}.")
