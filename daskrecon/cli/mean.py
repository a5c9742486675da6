"""Average the members of a result, or of its derived quantities, and give the mean its own error."""

import argparse

from daskrecon.cli import options
from daskrecon.cli.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a file from 'reconstruct' or 'derive'")
    options.add_output(parser, "the mean: OUT.nc or OUT.zarr")
    options.add_grouping(parser.add_argument, "latitude, time or another coordinate of the members")


def run(args: argparse.Namespace, console: Console) -> None:
    from daskrecon.analysis.member_mean import member_mean
    from daskrecon.io.save import check_dataset_name, check_output, save

    check_dataset_name(args.output)
    check_output(args.output, overwrite=args.overwrite, inputs=[args.result])
    mean = member_mean(args.result, group_by=args.group_by, bins=args.bins)
    save(mean, args.output, overwrite=args.overwrite)
    means = f"{mean.sizes['member']:,} means" if args.group_by else "the mean"
    console.say(f"Wrote {args.output}: {means} of {mean.attrs['member_count']:,} members.")
