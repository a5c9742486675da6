"""The flags of a reconstruction's inputs and settings, which follow from their declarations."""

import argparse
import math
from collections.abc import Sequence
from typing import Any

INPUTS = {
    "kernels": (
        "FILE",
        "averaging kernels of maps, or sensitivity kernels of travel times that do not describe their own",
    ),
    "noise": ("FILE", "the noise's covariance, or members of pure noise"),
    "spectra": ("FILE", "power spectra of noise and signal"),
    "density": ("FILE|model-s", "use mass conservation with this density"),
    "prior": ("FILE", "use this prior and fit none"),
    "model": ("FILE", "flows to hold against the data"),
}
OF_A_GAIN = (*list(INPUTS)[:-1], "method", "kernel_error", "depths")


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


def add_flags(
    parser: argparse.ArgumentParser, names: Sequence[str] | None = None, **changes: dict[str, Any]
) -> None:
    """The flags of these inputs and settings, or of all. With `method` come those of the methods' options.

    `changes` holds further arguments of `add_argument` for some of them.
    """
    from daskrecon.schema.settings import Settings  # It needs SciPy, for which other commands need not wait.

    groups: dict[str, Any] = {}

    def add(group: str, name: str, **arguments: Any) -> None:
        groups[group] = groups.get(group) or parser.add_argument_group(group)
        arguments |= changes.get(name, {})
        if arguments.get("default") and "action" not in arguments:
            arguments["help"] += f" (default: {arguments['default']})"
        groups[group].add_argument(f"--{name.replace('_', '-')}", **arguments)
        parser.set_defaults(reconstruction=(*(parser.get_default("reconstruction") or ()), name))

    for name, (metavar, meaning) in INPUTS.items():
        if names is None or name in names:
            add("inputs", name, metavar=metavar, help=meaning)
    for one, allowed in Settings.declared():
        kind, about = one.metadata["kind"], {"default": one.default, "help": one.metadata["meaning"]}
        if names is not None and one.name not in names:
            continue
        if kind in (bool, str):
            about |= {"choices": allowed} if kind is str else {"action": "store_true"}
        else:
            about |= {"type": number_list if kind is list else kind, "metavar": one.metadata["metavar"]}
        add(one.metadata["group"], one.name, **about)
    for name, meanings in _options().items() if names is None or "method" in names else ():
        add("parameters of the methods", name, type=float, metavar="X", help=meanings.replace("%", "%%"))


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """What the flags of `add_flags` say, as keywords of the public function."""
    return {name: getattr(args, name) for name in args.reconstruction}


def input_paths(args: argparse.Namespace) -> list[str | None]:
    return [getattr(args, name) for name in args.reconstruction if name in INPUTS]


def _options() -> dict[str, str]:
    """The name of each option that a method declares, and what it means to the methods that have it."""
    from daskrecon.numerics.methods import METHODS

    owners: dict[Any, list[str]] = {}
    for name, method in METHODS.items():
        for option in method.options:
            owners.setdefault(option, []).append(name)
    meanings: dict[str, list[str]] = {}
    for option, names in owners.items():
        usual = "" if option.default is None else f" (default: {option.default:g})"
        meanings.setdefault(option.name, []).append(f"{', '.join(names)}: {option.meaning}{usual}")
    return {name: "; ".join(texts) for name, texts in meanings.items()}
