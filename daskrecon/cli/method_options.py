"""The options that choose a method and its inputs, shared by `reconstruct` and `kernels`."""

import argparse
import math
from typing import Any

_METHODS = ("optimal", "wiener", "regularised", "cutoff", "lstsq", "interpolate")
_NAMES = ("method", "spectra", "density", "prior", "depths", "balance", "epsilon", "fraction", "rcond")


def depth_list(text: str) -> list[float]:
    """``START:STOP:STEP`` with STOP included, or numbers between commas."""
    try:
        if ":" not in text:
            return [float(word) for word in text.split(",")]
        start, stop, step = map(float, text.split(":"))
        count = math.floor((stop - start) / step + 1e-6) + 1
    except (ValueError, ZeroDivisionError, OverflowError):
        count = 0
    if not 0 < count <= 10**5:
        raise argparse.ArgumentTypeError(f"{text!r} is neither START:STOP:STEP nor a list such as 1,2.5,4")
    return [round(start + step * n, 9) for n in range(count)]


def add_method(parser: argparse.ArgumentParser, *, depths_required: bool = False) -> None:
    add = parser.add_argument
    add("--kernels", required=True, metavar="FILE", help="the averaging kernels of the maps")
    add("--method", choices=_METHODS, default="optimal", help="default: optimal")
    add("--spectra", metavar="FILE", help="spectra of noise and signal (default: white noise)")
    add("--density", metavar="FILE|model-s", help="use mass conservation with this density")
    add("--prior", metavar="FILE", help="use this prior and fit none")
    default = "" if depths_required else " (default: every 0.2 Mm in the kernels' range)"
    add(
        "--depths",
        type=depth_list,
        required=depths_required,
        metavar="START:STOP:STEP",
        help=f"in Mm, or a list such as 1,2.5,4{default}",
    )
    add = parser.add_argument_group("parameters of the paper's methods").add_argument
    add("--balance", type=float, metavar="B", help="wiener: weight of the noise (default: 1000)")
    add("--epsilon", type=float, metavar="E", help="regularised: in Mm s2 m-2 (default: 1e4)")
    add("--fraction", type=float, metavar="F", help="cutoff: share of the wavenumbers kept (default: 0.2)")
    add("--rcond", type=float, metavar="R", help="smallest relative singular value that is inverted")


def method_arguments(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _NAMES}
