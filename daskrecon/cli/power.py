"""Measure the flow's spectrum, stress and helicity against depth, with the noise removed."""

import argparse

from daskrecon.cli import options
from daskrecon.cli.console import Console
from daskrecon.cli.method_options import add_flags, input_paths, keywords, number_list


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("maps", nargs="+", metavar="MAPS", help="files of maps or travel times, or quoted patterns")
    options.add_output(parser, "the spectrum: OUT.nc or OUT.zarr")
    add("--plot", metavar="FILE", help="also draw it against angular degree: FILE.png, .pdf or .svg")
    shared = ("kernels", "noise", "spectra", "model", "kernel_error", "depths")
    add_flags(parser, shared, depths={"metavar": "D,...", "help": "in Mm (default: 1,2,4,7,12)"})
    add("--bins", type=number_list, metavar="EDGES", help="in angular degree, such as 60,90,130,200")
    add(
        "--noise-error",
        type=float,
        metavar="SHARE",
        help="of the noise's power (default: 0.05 for a given covariance, else 0.15)",
    )
    options.add_cluster(parser)


def run(args: argparse.Namespace, console: Console) -> None:
    from daskrecon.analysis.flow_spectrum import flow_spectrum
    from daskrecon.io.files import expand
    from daskrecon.io.save import check_dataset_name, check_output, save
    from daskrecon.report import statistics

    inputs = [*expand(args.maps), *input_paths(args)]
    check_dataset_name(args.output)
    check_output(args.output, overwrite=args.overwrite, inputs=inputs)
    statistics.check_picture(args.plot, args.overwrite, inputs)
    with options.cluster(args, console):
        own = {"bins": args.bins, "noise_error": args.noise_error}
        spectrum = flow_spectrum(args.maps, progress=console.progress, **own, **keywords(args))
    save(spectrum, args.output, overwrite=args.overwrite)
    if args.plot:
        statistics.save_picture(statistics.three_spectra(spectrum), args.plot, args.overwrite)
    console.say("\n".join([f"Wrote {args.output}", *statistics.spectrum_lines(spectrum)]))
