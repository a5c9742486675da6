"""Measure the flow's spectrum against wavenumber and depth, with the noise removed."""

import argparse

from daskrecon.cli import options
from daskrecon.cli.console import Console
from daskrecon.cli.method_options import number_list

_INPUTS = ("noise", "spectra", "model")
_PASSED_ON = (*_INPUTS, "depths", "bins", "kernel_error", "noise_error")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("maps", nargs="+", metavar="MAPS", help="files of maps or travel times, or quoted patterns")
    options.add_output(parser, "the spectrum: OUT.nc or OUT.zarr")
    add("--plot", metavar="FILE", help="also draw it against angular degree: FILE.png, .pdf or .svg")
    add("--kernels", metavar="FILE", help="as for 'reconstruct'")
    add("--noise", metavar="FILE", help="the noise's covariance, or members of pure noise")
    add("--spectra", metavar="FILE", help="the power spectrum of the noise")
    add("--model", metavar="FILE", help="flows whose spectrum to give as the data would show it")
    add("--depths", type=number_list, metavar="D,...", help="in Mm (default: 1,2,4,7,12)")
    add("--bins", type=number_list, metavar="EDGES", help="in angular degree, such as 60,90,130,200")
    add("--kernel-error", type=float, metavar="SHARE", help="as for 'reconstruct'")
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

    inputs = [*expand(args.maps), args.kernels, *(getattr(args, name) for name in _INPUTS)]
    check_dataset_name(args.output)
    check_output(args.output, overwrite=args.overwrite, inputs=inputs)
    statistics.check_picture(args.plot, args.overwrite, inputs)
    with options.cluster(args, console):
        given = {name: getattr(args, name) for name in _PASSED_ON}
        spectrum = flow_spectrum(args.maps, args.kernels, progress=console.progress, **given)
    save(spectrum, args.output, overwrite=args.overwrite)
    if args.plot:
        statistics.save_spectrum(spectrum, args.plot, args.overwrite)
    console.say("\n".join([f"Wrote {args.output}", *statistics.spectrum_lines(spectrum)]))
