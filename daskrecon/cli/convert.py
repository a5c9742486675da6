"""Read HMI's travel times, or maps, times and kernels in other formats; or export a result."""

import argparse
import json
from pathlib import Path
from typing import Any

from daskrecon.cli import config
from daskrecon.cli.console import Console
from daskrecon.errors import NOTE, InputError, collect_notices

# Each is an argument of `daskrecon.convert`: its placeholder and its help.
_OPTIONS = {
    "variable": ("NAMES", "the arrays to take from each file, such as vx,vy,vz"),
    "axes": ("NAMES", "the axes in the order of the listed shape, such as x,y,target_depth,component"),
    "components": ("LABELS", "of the component axis or of the files, such as x,y,z; x,y,-z if z points down"),
    "target_depths": ("MM", "one for each layer: 1,3,5 or START:STOP:STEP or a table"),
    "depths": ("MM", "the kernels' own depths; for maps, the same as --target-depths"),
    "layer_edges": ("MM", "in place of --depths, for kernels on layers: one more than there are layers"),
    "layers": ("LIST", "the layers to keep, counted from 1, such as 1:8"),
    "pixel": ("SIZE", "the pixel size, such as 1.4 (Mm) or 0.12deg; X,Y if they differ"),
    "origin": ("PIXEL", "the pixel at x = y = 0, counted from 1; 1 for kernels in FFT order"),
    "units": ("UNIT", "the unit of the values, such as km/s"),
    "length_units": ("UNIT", "the unit of lengths that have none"),
    "sigma": ("NOISE", "RMS noise in m/s: one number, one for each target depth, or a table; s for times"),
    "prefix": ("TEXT", "what precedes the channel's label in each file's name, besides tt_ or kernel_"),
    "flip": ("LABELS", "the channels whose sign is to be turned, such as '*_oi_*'"),
}
_FLAGS = ("kind", "fill_value", "periodic", "members", "channel_axes", "per_cell", "keep_going")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", metavar="FILE", help="the files to read, or quoted patterns")
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="OUT.nc or OUT.zarr, or for a result OUT.fits, OUT.vti or its settings as OUT.yaml; "
        "without it, list FILE",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace OUT once the new one is whole")
    parser.add_argument(
        "--keep-going",
        action="store_true",
        default=None,
        help="record bad tiles of HMI's times, and exit with 1",
    )
    parser.add_argument(
        "--gaussian-kernels",
        metavar="TABLE",
        help="write assumed kernels from a table of depth, horizontal_fwhm and vertical_fwhm",
    )
    missing = parser.add_argument_group("what the files do not say")
    missing.add_argument(
        "--kind",
        choices=("maps", "kernels", "times", "sensitivity"),
        help="maps and their averaging kernels, or travel times and their sensitivity kernels "
        "(default: maps, unless an array is called kernel or travel_time)",
    )
    for name, (placeholder, text) in _OPTIONS.items():
        missing.add_argument(f"--{name.replace('_', '-')}", metavar=placeholder, help=text)
    missing.add_argument(
        "--channel-axes",
        nargs="+",
        metavar="AXIS[=LABELS]",
        help="axes that together make the channels, such as annulus=a01,a02 geometry=we,ns,oi",
    )
    missing.add_argument(
        "--per-cell", action="store_true", default=None, help="the kernels include each cell's volume"
    )
    missing.add_argument("--fill-value", type=float, metavar="N", help="the number that marks a gap")
    missing.add_argument(
        "--periodic", action=argparse.BooleanOptionalAction, help="the maps are a periodic box"
    )
    missing.add_argument(
        "--members",
        action="store_true",
        default=None,
        help="the files are different times or places, not depths; for travel times, a folder each",
    )


def run(args: argparse.Namespace, console: Console) -> int:
    from daskrecon.io.files import expand
    from daskrecon.io.save import FITS_SUFFIXES, check_dataset_name, check_output

    options = {name: value for name in (*_OPTIONS, *_FLAGS) if (value := getattr(args, name)) is not None}
    if bool(args.files) == bool(args.gaussian_kernels):
        raise InputError("convert", "it needs files, or else --gaussian-kernels", "Give one of the two.")
    files = expand(args.files) if args.files else []
    if args.output:
        check_output(
            args.output, overwrite=args.overwrite, inputs=[*files, args.gaussian_kernels, *options.values()]
        )
    if Path(args.output or "").suffix.lower() in (*FITS_SUFFIXES, ".vti", *config.SUFFIXES):
        _export(files, options, args, console)
        return 0
    check_dataset_name(args.output or "")
    if files:
        return _convert(files, options, args, console)
    _assume_kernels(options, args, console)
    return 0


def _refuse_others(options: dict[str, Any], allowed: tuple[str, ...], task: str) -> None:
    if name := next((name for name in options if name not in allowed), None):
        raise InputError(f"--{name.replace('_', '-')}", f"it has no meaning for {task}", "Leave it out.")


def _export(files: list[str], options: dict[str, Any], args: argparse.Namespace, console: Console) -> None:
    from daskrecon.conversion.export import export_fits, export_vti

    _refuse_others(options, (), "an export")
    if len(files) != 1:
        raise InputError(
            args.output, "such a file is written from one result", "Name one, or write to OUT.nc."
        )
    others = {".vti": export_vti, **dict.fromkeys(config.SUFFIXES, config.export_config)}
    export: Any = others.get(Path(args.output).suffix.lower(), export_fits)
    export(files[0], args.output, overwrite=args.overwrite)
    console.say(f"Wrote {args.output}")


def _convert(files: list[str], options: dict[str, Any], args: argparse.Namespace, console: Console) -> int:
    from daskrecon.conversion.contents import describe, read_contents
    from daskrecon.conversion.convert import convert

    shown = files[:3] if args.output else files
    with collect_notices(muted=True):
        listing = (
            [] if args.keep_going else [line for path in shown for line in describe(read_contents(path))]
        )
    console.say("\n".join(listing + [f"and {len(files) - len(shown)} more files"] * (shown != files)))
    if args.output or options:
        with collect_notices() as notices:
            data = convert(files, **options)
        notes = [notice for notice in notices if notice.startswith(NOTE)]
        console.say("\n".join([*json.loads(data.attrs["sources"]), *notes]))
        _finish(data, args, console)
        return int("failure" in data and any(data.failure.values))
    return 0


def _assume_kernels(options: dict[str, Any], args: argparse.Namespace, console: Console) -> None:
    from daskrecon.conversion.convert import pixel_size
    from daskrecon.conversion.layer_tables import read_depths, read_widths
    from daskrecon.synthetic.gaussian_kernels import gaussian_kernels

    _refuse_others(options, ("pixel", "depths"), "Gaussian kernels")
    grid: dict[str, Any] = {}
    if pixel := pixel_size(args.pixel, None):
        grid["pixel"] = min(map(abs, pixel))
    if args.depths:
        grid["depths"] = read_depths(args.depths, "--depths")
    kernels = gaussian_kernels(**read_widths(args.gaussian_kernels), **grid)
    _finish(kernels, args, console)
    console.say("These kernels are assumed, and every result from them is marked so.")


def _finish(data: Any, args: argparse.Namespace, console: Console) -> None:
    from daskrecon.io.save import save
    from daskrecon.schema.axes import listed, spacing

    if "channel" in data.dims:
        kind = "sensitivity kernels" if "kernel" in data else "travel times"
        content = f"{kind} of {data.channel.size} channels"
    else:
        components = ", ".join(data.component.values)
        content = f"{data.attrs['daskrecon_kind']} of {components} at {listed(data.target_depth)} Mm"
    pixel = f"{spacing(data.x.values):.4g} x {spacing(data.y.values):.4g}"
    summary = f"{content}, {data.x.size} x {data.y.size} pixels of {pixel} Mm"
    if args.output:
        save(data, args.output, overwrite=args.overwrite)
    console.say(f"Wrote {args.output}: {summary}" if args.output else f"With -o, this writes {summary}")
    if "measurement" in data.attrs:
        from daskrecon.report.times import summary as of_times

        console.say("\n".join(of_times(data)))
