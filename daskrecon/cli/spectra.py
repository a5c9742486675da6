"""Estimate the power spectra of signal and noise from sets of maps."""

import argparse

from daskrecon.cli import options
from daskrecon.cli.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--signal", nargs="+", metavar="MAPS", help="signal-dominated maps: files or patterns"
    )
    parser.add_argument(
        "--noise", nargs="+", metavar="MAPS", help="quiet maps or travel times: files or patterns"
    )
    options.add_output(parser, "the spectra, for --spectra or --noise")
    options.add_cluster(parser)


def run(args: argparse.Namespace, console: Console) -> None:
    import daskrecon
    from daskrecon.io.files import expand
    from daskrecon.io.save import check_dataset_name, check_output

    check_dataset_name(args.output)
    check_output(
        args.output,
        overwrite=args.overwrite,
        inputs=[path for maps in (args.signal, args.noise) if maps for path in expand(maps)],
    )
    with options.cluster(args, console):
        spectra = daskrecon.estimate_spectra(signal=args.signal, noise=args.noise, progress=console.progress)
    daskrecon.save(spectra, args.output, overwrite=args.overwrite)
    console.say(f"Wrote {args.output}")
