"""Reconstruct a synthetic flow, and draw truth, input and result."""

import argparse
import warnings
from pathlib import Path

from daskrecon.cli.console import Console
from daskrecon.cli.synth import check_folder

_DEPTH, _SNR = 2.9, 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path("demo"), metavar="DIR", help="default: demo"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the files of an earlier demo")


def run(args: argparse.Namespace, console: Console) -> None:
    import daskrecon
    from daskrecon.io.save import drafting
    from daskrecon.report.comparison import comparison_figure
    from daskrecon.synthetic.scores import scores

    names = ["truth.nc", "kernels.nc", "maps.nc", "result.nc", "demo.png"]
    check_folder(args.folder, names, args.overwrite, [])
    args.folder.mkdir(parents=True, exist_ok=True)
    *inputs, output, picture = (args.folder / name for name in names)
    truth, kernels = daskrecon.synthetic_flow(), daskrecon.gaussian_kernels().assign_attrs(assumed_kernels=0)
    maps = daskrecon.synthetic_maps(truth, kernels, snr=_SNR)
    for data, path in zip((truth, kernels, maps), inputs, strict=True):
        daskrecon.save(data, path, overwrite=args.overwrite)

    with daskrecon.run_campaign(
        inputs[2], inputs[1], output, overwrite=args.overwrite, progress=console.progress
    ) as result:
        with warnings.catch_warnings(action="ignore", category=daskrecon.DataWarning):
            baseline = daskrecon.reconstruct(maps, kernels, method="interpolate").compute()
        for name, cube in (("optimal", result), ("interpolate", baseline)):
            correlation = ", ".join(f"{value:.2f}" for value in scores(cube, truth).correlation.values)
            console.say(f"{name}: correlation with the true flow in x, y, z at SNR {_SNR}: {correlation}")
        with drafting(picture, overwrite=args.overwrite) as draft:
            comparison_figure(truth, maps, result, _DEPTH).savefig(draft, dpi=90)
    console.say(f"Wrote {output} and {picture}")
