"""Write Dopplergrams or a Doppler cube of a known flow, or kernels and noisy maps or travel times."""

import argparse
from pathlib import Path
from typing import Any

from daskrecon.cli.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folder",
        type=Path,
        metavar="DIR",
        help="gets truth.nc, and frames/ or doppler.nc, or else kernels.nc with maps.nc or times.nc",
    )
    flow = parser.add_mutually_exclusive_group()
    flow.add_argument("--flow", metavar="CUBE", help="your periodic simulation (default: a built-in flow)")
    flow.add_argument(
        "--size", type=int, metavar="N", help="pixels of the built-in flow (default: 64, or 112 for waves)"
    )
    add(
        "--instrument",
        choices=("frames", "doppler", "maps", "times"),
        help="doppler: a cube of waves that passed through the flow; frames: those waves as Dopplergrams of "
        "the rotating Sun, about latitude 15 and longitude 140; "
        "maps, times: a made-up instrument with realistic "
        "kernels and noise, which also writes noise.nc (default: the paper's Gaussian kernels and "
        "white noise)",
    )
    add(
        "--days",
        type=float,
        metavar="N",
        help="observed with the instrument (default: 1, or 1/3 for waves)",
    )
    add(
        "--snr",
        type=float,
        help="signal-to-noise ratio of each map, or inf (default: 10, or the instrument's)",
    )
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
    import numpy as np

    import daskrecon
    from daskrecon.errors import InputError
    from daskrecon.io.datasets import opened
    from daskrecon.io.save import save_together
    from daskrecon.schema.maps import standard_flow
    from daskrecon.synthetic.dopplergrams import FRAME_NAME, write_dopplergrams
    from daskrecon.synthetic.flows import in_model_s

    frames = args.instrument == "frames"
    doppler = frames or args.instrument == "doppler"
    if args.instrument and (args.spectra or args.cross_talk != "none" or (doppler and args.snr is not None)):
        dropped = "--snr, " * doppler + "--spectra and --cross-talk"
        raise InputError("--instrument", "it has its own noise and cross-talk", f"Drop {dropped}.")
    seen = ["kernels.nc", f"{args.instrument or 'maps'}.nc", *["noise.nc"] * bool(args.instrument)]
    names = ["truth.nc", *([] if frames else ["doppler.nc"] if doppler else seen)]
    old = sorted((args.folder / "frames").glob(FRAME_NAME.format("*"))) if frames else []
    taken = names + [f"frames/{path.name}" for path in old[:1]]
    check_folder(args.folder, taken, args.overwrite, [args.flow, args.spectra])
    if args.flow:
        with opened(args.flow) as raw:
            flow = standard_flow(raw)
    else:
        size = (112 if doppler else 64) if args.size is None else args.size
        depths = np.arange(-2, 61) / 5 if args.instrument else None
        flow = daskrecon.synthetic_flow((size, size), depths=depths, seed=args.seed)
        flow = in_model_s(flow) if frames else flow
    if frames:  # A tracked tile has its origin in the middle.
        flow = flow.assign_coords(
            {d: flow[d].copy(data=flow[d].values - flow[d].values[flow.sizes[d] // 2]) for d in "yx"}
        )
    if doppler:
        made = [
            daskrecon.synthetic_doppler(
                flow, hours=8 if args.days is None else 24 * args.days, seed=args.seed
            )
        ]
    else:
        made = _kernels_data_and_noise(args, flow)
    save_together(args.folder, dict(zip(names, (flow, *made), strict=False)), overwrite=args.overwrite)
    if frames:
        written = write_dopplergrams(made[0], args.folder / "frames", console.progress)
        for path in set(old) - set(written):
            path.unlink()
        names.append(f"{len(written)} frames")
    console.say(f"Wrote {', '.join(names)} in {args.folder}")


def _kernels_data_and_noise(args: argparse.Namespace, flow: Any) -> list[Any]:
    import daskrecon
    from daskrecon.schema.channel_labels import window_of

    if args.instrument:
        size, pixel = window_of(flow).shape, window_of(flow).dx if args.flow else 1.4
        days = 1.0 if args.days is None else args.days
        kernels, noise = daskrecon.synthetic_instrument(args.instrument, size=size, pixel=pixel, days=days)
    else:
        # These are the very kernels that make the maps, so nothing is assumed.
        kernels, noise = (
            daskrecon.gaussian_kernels(cross_talk=args.cross_talk).assign_attrs(assumed_kernels=0),
            None,
        )
    data = daskrecon.synthetic_maps(
        flow, kernels, snr=args.snr, noise=noise, spectra=args.spectra, seed=args.seed
    )
    return [kernels, data, noise]
