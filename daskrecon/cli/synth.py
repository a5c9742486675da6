"""Write the paper's Gaussian kernels, and noisy maps of a known flow."""

import argparse
from pathlib import Path
from typing import Any

from daskrecon.cli.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="gets maps.nc, kernels.nc and truth.nc")
    flow = parser.add_mutually_exclusive_group()
    flow.add_argument("--flow", metavar="CUBE", help="your periodic simulation (default: a built-in flow)")
    flow.add_argument(
        "--size", type=int, default=64, metavar="N", help="pixels of the built-in flow (default: 64)"
    )
    add("--snr", type=float, default=10.0, help="signal-to-noise ratio of each map, or inf (default: 10)")
    add(
        "--cross-talk",
        choices=("none", "equal", "only"),
        default="none",
        help="nine equal kernels, or a zero diagonal",
    )
    add("--spectra", metavar="FILE", help="spectrum and correlation of the noise (default: white)")
    add("--seed", type=int, default=0, metavar="N", help="of the flow and the noise (default: 0)")
    add("--overwrite", action="store_true", help="replace the files in DIR")


def check_folder(folder: Path, names: list[str], overwrite: bool, inputs: list[Any]) -> None:
    from daskrecon.errors import InputError
    from daskrecon.io.save import check_output

    if folder.exists() and not folder.is_dir():
        raise InputError(folder, "it is not a folder", "Choose another name.")
    for name in names if folder.exists() else []:
        check_output(folder / name, overwrite=overwrite, inputs=inputs)


def run(args: argparse.Namespace, console: Console) -> None:
    import daskrecon
    from daskrecon.io.datasets import opened
    from daskrecon.schema.flow import standard_flow

    names = ["truth.nc", "kernels.nc", "maps.nc"]
    check_folder(args.folder, names, args.overwrite, [args.flow, args.spectra])
    with opened(args.flow or daskrecon.synthetic_flow((args.size, args.size), seed=args.seed)) as raw:
        flow = standard_flow(raw) if args.flow else raw
    # These are the very kernels that make the maps, so nothing is assumed.
    kernels = daskrecon.gaussian_kernels(cross_talk=args.cross_talk).assign_attrs(assumed_kernels=0)
    maps = daskrecon.synthetic_maps(flow, kernels, snr=args.snr, spectra=args.spectra, seed=args.seed)
    args.folder.mkdir(parents=True, exist_ok=True)
    for name, data in zip(names, (flow, kernels, maps), strict=True):
        daskrecon.save(data, args.folder / name, overwrite=args.overwrite)
    console.say(f"Wrote {', '.join(names)} in {args.folder}")
