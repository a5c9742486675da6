"""Write docs/commands.md from the parser and docs/python.md from the docstrings: ``make reference``.

Nothing here uses argparse's formatter or the text of annotations, which change with the width of the
terminal and with the versions of Python and NumPy.
"""

import argparse
import inspect
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import daskrecon
from daskrecon.cli.main import build_parser

DOCS = Path(__file__).parents[1]
WIDTH = 84  # of a line of code that the site shows without scrolling
NOTICE = "<!-- Written by `make reference`. Change the {}, not this file. -->"
COMMANDS_INTRODUCTION = """\
This page lists every command and flag, as `daskrecon COMMAND --help` does. `daskrecon --version` prints the
version. The [glossary](start.md#glossary) explains words such as member and draw, and
[Many cubes and clusters](clusters.md#exit-status) lists the exit statuses."""
PYTHON_INTRODUCTION = """\
This page lists every public name of `daskrecon` and `daskrecon.plots`; everything else is private. Wherever a
function takes data, it takes an xarray object or a path. `help()` has all parameters, and notes with the
equations. [File formats](formats.md) describes the variables, and the [glossary](start.md#glossary) explains
words such as member and draw. A `progress` is called with a stage's name, the number done and the total."""

COMMANDS = {name: name for name in ("average", "convert", "derive", "measure", "reconstruct", "track")}
COMMANDS |= {"flow_spectrum": "power", "member_mean": "mean", "run_campaign": "reconstruct"}


def _parsers() -> dict[str, argparse.ArgumentParser]:
    return build_parser()._subparsers._group_actions[0].choices


def _prose(text: str) -> str:
    """A docstring's text as Markdown, with a link for each page that it names."""
    return re.sub(r"`docs/(\w+\.md)`", r"[\1](\1)", text.replace("``", "`"))


def _table(heads: tuple[str, str], rows: list[tuple[str, str]]) -> str:
    lines = [heads, ("---", "---"), *rows]
    return "\n".join(f"| {' | '.join(cell.replace('|', '&#124;') for cell in line)} |" for line in lines)


def _docstring(value: Any, command: str | None = None) -> Iterator[str]:
    """Parameters that the `command` has as arguments are described there, and not again."""
    flags = {action.dest for action in _parsers()[command]._actions} if command else set()
    flags.add("progress")
    summary, *sections = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(value) or "", flags=re.M)
    yield _prose(summary.strip())
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        if title == "Notes":
            continue
        if title == "Parameters":
            rows = [
                (", ".join(f"`{name}`" for name in names.split(", ")), _prose(" ".join(meaning.split())))
                for names, meaning in re.findall(r"^(\S.*)\n((?: .*\n?)+)", text, flags=re.M)
                if not set(names.split(", ")) <= flags
            ]
            yield from [_table(("parameter", "meaning"), rows)] * bool(rows)
            if command:
                yield f"The other parameters are the arguments of [`{command}`](commands.md#{command})."
        else:
            yield f"**{title}.** {_prose(text.strip())}"


def _signature(name: str, function: Any) -> str:
    words: list[str] = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = parameter.default
        shown = "" if default is parameter.empty else "=..." if callable(default) else f"={default!r}"
        words.append(stars + parameter.name + shown.replace("'", '"'))
    return _wrapped(f"{name}(", [f"{word}," for word in words], "").removesuffix(",") + ")"


def _wrapped(start: str, words: list[str], ending: str) -> str:
    """Fill lines without breaking any of `words`, though they may hold spaces."""
    text = start + " ".join(word.replace(" ", "\0") for word in words)
    lines = textwrap.wrap(
        text, WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )
    return f"{ending}\n".join(lines).replace("\0", " ")


def _entries(module: Any, prefix: str, kind: Any) -> Iterator[str]:
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if not kind(value):
            continue
        yield f"### `{prefix}{name}`"
        if inspect.isclass(value):
            code = f"class daskrecon.{name}({value.__base__.__name__})"
        else:
            code = _signature(f"daskrecon.{prefix}{name}", value)
        yield f"```python\n{code}\n```"
        yield from _docstring(value, COMMANDS.get(prefix + name))


def python_page() -> Iterator[str]:
    yield from ("# Python functions", NOTICE.format("docstrings"), PYTHON_INTRODUCTION, "## Functions")
    yield from _entries(daskrecon, "", inspect.isfunction)
    yield "## Plots"
    yield from _docstring(daskrecon.plots)
    yield from _entries(daskrecon.plots, "plots.", callable)
    yield "## Errors and warnings"
    yield from _entries(daskrecon, "", inspect.isclass)


def _value(action: argparse.Action) -> str:
    if action.nargs == 0:
        return ""
    word = action.metavar or ("|".join(action.choices) if action.choices else action.dest.upper())
    return {"+": f"{word}...", "*": f"[{word}...]", "?": f"[{word}]"}.get(action.nargs, word)


def _spelling(action: argparse.Action) -> str:
    """Markdown readers disagree on a bar within code within a table, so each alternative is set apart."""
    first, *others = _value(action).split("|")
    flags = [*action.option_strings[:-1], " ".join([*action.option_strings[-1:], first]).strip()]
    return " or ".join([", ".join(f"`{flag}`" for flag in flags), *(f"`{other}`" for other in others)])


def _command(name: str, parser: argparse.ArgumentParser, told: dict[tuple[str, str], str]) -> Iterator[str]:
    """`told` has the command under which each row stands already; such flags are only named again."""
    needed = [action for action in parser._actions if action.required or not action.option_strings]
    needed.sort(key=lambda action: bool(action.option_strings))
    words = [" ".join([*action.option_strings[:1], _value(action)]) for action in needed]
    usage = _wrapped(f"daskrecon {name} ", [*words, "[options]"], " \\")
    yield from (f"## `{name}`", parser.description or "", f"```text\n{usage}\n```")
    positional, plain, *named = parser._action_groups
    groups = [("argument", positional._group_actions + plain._group_actions)]
    again = defaultdict[str, list[str]](list)
    for title, actions in groups + [(group.title, group._group_actions) for group in named]:
        rows = []
        for action in (action for action in actions if action.dest != "help"):
            row = _spelling(action), ((action.help or "") % vars(action)).replace("*", r"\*")
            if (first := told.setdefault(row, name)) != name and action not in needed:
                again[first] += [f"`{flag}`" for flag in action.option_strings]
            else:
                rows.append(row)
        if rows and title == "argument":
            yield _table(("argument", "meaning"), rows)
        elif rows:
            yield from (f"**{title[0].upper()}{title[1:]}**", _table(("flag", "meaning"), rows))
    for first, flags in again.items():
        yield f"As for [`{first}`](#{first}): {', '.join(flags)}."


def commands_page() -> Iterator[str]:
    commands = _parsers()
    yield from ("# Commands", NOTICE.format("parsers in daskrecon/cli"), COMMANDS_INTRODUCTION)
    yield "The commands are " + ", ".join(f"[`{name}`](#{name})" for name in commands) + "."
    told: dict[tuple[str, str], str] = {}
    for name in sorted(commands, key=lambda name: name != "reconstruct"):
        yield from _command(name, commands[name], told)


def pages() -> dict[Path, str]:
    parts = {"commands.md": commands_page(), "python.md": python_page()}
    return {DOCS / name: "\n\n".join(paragraphs) + "\n" for name, paragraphs in parts.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
