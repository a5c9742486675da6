"""The `daskrecon` command: find the sub-command, run it, and turn failures into one message."""

import argparse
import atexit
import gc
import signal
import sys
from collections.abc import Container, Sequence
from functools import cache, partial
from importlib import import_module
from types import FrameType

from daskrecon import __version__
from daskrecon.cli import config
from daskrecon.cli.console import Console
from daskrecon.cli.wording import in_flags
from daskrecon.errors import ClusterError, InputError

# Each names a module here with a one-line docstring, `add_arguments(parser)` and `run(args, console)`.
COMMANDS = (
    "demo",
    "track",
    "measure",
    "check",
    "reconstruct",
    "kernels",
    "born",
    "invert",
    "average",
    "power",
    "derive",
    "mean",
    "table",
    "report",
    "convert",
    "spectra",
    "synth",
)


def build_parser(wanted: Container[str] = COMMANDS) -> argparse.ArgumentParser:
    """All commands are listed, and those that are `wanted` have their arguments."""
    parser = argparse.ArgumentParser(
        prog="daskrecon",
        description="Regular 3D flow cubes from Doppler cubes, travel times or tomographic maps.",
    )
    parser.add_argument("--version", action="version", version=f"daskrecon {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"daskrecon.cli.{name}")
        # An abbreviation that works today would break as soon as a later option began alike.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        if name in wanted:
            module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def command_parsers(wanted: Container[str] = COMMANDS) -> dict[str, argparse.ArgumentParser]:
    """The parser of each command, by its name."""
    (commands,) = (a for a in build_parser(wanted)._actions if isinstance(a, argparse._SubParsersAction))
    return commands.choices


@cache
def vocabulary() -> set[str]:
    """All flags and commands, as messages name them."""
    parsers = command_parsers()
    flags = {flag for parser in parsers.values() for flag in parser._option_string_actions}
    return flags | {f"'daskrecon {name}'" for name in parsers}


def console_for_commands() -> Console:
    """A console whose messages name flags and commands."""
    return Console(partial(in_flags, vocabulary=vocabulary))


def _parse(words: Sequence[str]) -> argparse.Namespace:
    if words and words[0] in COMMANDS:
        return config.parse(command_parsers(words[:1])[words[0]], words[1:])
    return build_parser(()).parse_args(words)


def _attach_negative_values(words: Sequence[str]) -> list[str]:
    """Argparse takes the value in ``--depths -0.4:10:0.2`` for an option, unless ``=`` joins them."""
    joined: list[str] = []
    for word in words:
        negative = word[:1] == "-" and word[1:2] in set("0123456789.") and (":" in word or "," in word)
        if negative and joined and joined[-1].startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 2 for bad input or an unusable cluster, 1 for other failures, 130 if stopped."""
    atexit.register(gc.freeze)  # Else Python's last collections take half a second.
    words = _attach_negative_values(sys.argv[1:] if argv is None else argv)
    # A batch system announces the wall time with SIGTERM: stop as cleanly as for Ctrl-C.
    previous = signal.signal(signal.SIGTERM, _interrupt)
    with console_for_commands() as console:
        try:
            args = _parse(words)
            return args.run(args, console) or 0
        except (InputError, ClusterError) as error:
            console.fail(str(error), error)
            return 2
        except OSError as error:
            named = f"{error.filename}: {error.strerror}" if error.filename and error.strerror else str(error)
            console.fail(named, error)
            return 1
        except MemoryError as error:
            console.fail(f"out of memory. {error}".strip(), error)
            return 1
        except KeyboardInterrupt as error:
            console.fail("stopped.", error)
            return 130
        finally:
            signal.signal(signal.SIGTERM, previous)
