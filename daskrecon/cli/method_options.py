"""The options that choose a method and its inputs, shared by `reconstruct` and `kernels`."""

import argparse
import math
from typing import Any

INPUTS = ("noise", "spectra", "density", "prior")


def number_list(text: str) -> list[float]:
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


def add_method(
    parser: argparse.ArgumentParser, *, depths_required: bool = False, default: str = "optimal"
) -> None:
    add = parser.add_argument
    add(
        "--kernels",
        metavar="FILE",
        help="averaging kernels of maps, or sensitivity kernels of travel times that do not "
        "describe their own",
    )
    add("--method", choices=sorted(_methods()), default=default, help=f"default: {default}")
    add("--noise", metavar="FILE", help="the noise's covariance, or members of pure noise")
    add("--spectra", metavar="FILE", help="power spectra of noise and signal")
    add("--density", metavar="FILE|model-s", help="use mass conservation with this density")
    add("--prior", metavar="FILE", help="use this prior and fit none")
    add(
        "--kernel-error",
        type=float,
        metavar="SHARE",
        help="allow for kernels that are wrong by this share, such as 0.05 (default: 0, or what "
        "measured times state)",
    )
    usual = "" if depths_required else " (default: every 0.2 Mm in the kernels' range)"
    add(
        "--depths",
        type=number_list,
        required=depths_required,
        metavar="START:STOP:STEP",
        help=f"in Mm, or a list such as 1,2.5,4{usual}",
    )
    add = parser.add_argument_group("parameters of the methods").add_argument
    for name, meanings in _options().items():
        add(f"--{name.replace('_', '-')}", type=float, metavar="X", help=meanings.replace("%", "%%"))


def _methods() -> dict[str, Any]:
    from daskrecon.numerics.methods import METHODS  # It needs SciPy, for which other commands need not wait.

    return METHODS


def _options() -> dict[str, str]:
    """The name of each option that a method declares, and what it means to the methods that have it."""
    owners: dict[Any, list[str]] = {}
    for name, method in _methods().items():
        for option in method.options:
            owners.setdefault(option, []).append(name)
    meanings: dict[str, list[str]] = {}
    for option, names in owners.items():
        usual = "" if option.default is None else f" (default: {option.default:g})"
        meanings.setdefault(option.name, []).append(f"{', '.join(names)}: {option.meaning}{usual}")
    return {name: "; ".join(texts) for name, texts in meanings.items()}


def method_arguments(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("method", "depths", "kernel_error", *INPUTS, *_options())}
