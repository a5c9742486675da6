"""A command's arguments in a YAML file, whose keys are the names of its flags."""

import argparse
import json
import os
from collections.abc import Sequence
from typing import Any

from daskrecon.cli.method_options import number_list
from daskrecon.errors import InputError, notify

SUFFIXES = (".yaml", ".yml")
_EXAMPLE = "'daskrecon convert RESULT -o run.yaml' writes an example."
_UNNAMED = "NAME THE FILE HERE"


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        metavar="FILE",
        help="YAML with any of these arguments as 'name: value'; flags override it",
    )


def parse(parser: argparse.ArgumentParser, words: Sequence[str]) -> argparse.Namespace:
    """Parse `words`, with the settings of a ``--config`` among them in place of the defaults."""
    finder = argparse.ArgumentParser(parser.prog, add_help=False, allow_abbrev=False)
    add_config(finder)
    path = finder.parse_known_args(words)[0].config
    actions = {action.dest.replace("_", "-"): action for action in parser._actions}
    if path is None or "config" not in actions:
        return parser.parse_args(words)
    from daskrecon.io.settings_files import read_settings

    names = actions.keys() - {"help", "config"}
    settings = {
        actions[name]: _value(actions[name], text, where)
        for where, name, text in read_settings(path, names, _EXAMPLE)
    }
    for action, value in settings.items():
        action.required, action.default = False, value
    args = parser.parse_args(words)
    for rivals in (group._group_actions for group in parser._mutually_exclusive_groups):
        # A flag also overrides the settings that it excludes.
        if any(getattr(args, action.dest) != action.default for action in rivals):
            vars(args).update({a.dest: None for a in rivals if getattr(args, a.dest) == a.default})
        elif len(both := [action.dest for action in rivals if action in settings]) > 1:
            raise InputError(path, f"it sets {' and '.join(both)}", "Keep one.")
    return args


def _expanded(word: str) -> str:
    """With ~ and $NAME replaced as a shell would, unless a file has that very name."""
    return os.path.expanduser(word if os.path.lexists(word) else os.path.expandvars(word))  # noqa: PTH111


def _value(action: argparse.Action, text: Any, where: str) -> Any:
    """What the flag would make of `text`."""
    from daskrecon.io.settings_files import BOOLEANS

    def one(word: Any) -> Any:
        if not (word and isinstance(word, str) and word.isprintable()):
            raise ValueError(word)
        if action.nargs == 0:
            return BOOLEANS[word.lower()]
        convert: Any = action.type or _expanded
        if action.choices and word not in action.choices:
            raise ValueError(word)
        return convert(word)

    try:
        if action.nargs == "+":
            return [one(word) for word in (text if isinstance(text, list) and text else [text])]
        return one(",".join(text) if action.type is number_list and isinstance(text, list) else text)
    except (ValueError, KeyError, TypeError, argparse.ArgumentTypeError) as error:
        kinds = {
            int: "a whole number",
            float: "a number, such as 0.5",
            number_list: "START:STOP:STEP or a list",
        }
        wanted = " or ".join(action.choices or ()) or kinds.get(action.type, action.metavar)  # type: ignore[arg-type]
        fault = f"{action.dest.replace('_', '-')} cannot be {text!r}"
        raise InputError(where, fault, f"Give {'true or false' if action.nargs == 0 else wanted}.") from error


def export_config(result: str, path: str, *, overwrite: bool) -> None:
    """Write the inputs' names and the settings of a `result`, from which ``--config`` repeats its run."""
    import yaml

    from daskrecon.io.datasets import opened
    from daskrecon.io.save import drafting

    with opened(result) as data:
        attrs = {"files": "{}", **data.attrs}
    try:
        settings, digests, files = (dict(json.loads(attrs[name])) for name in ("settings", "inputs", "files"))
    except (KeyError, ValueError, TypeError):
        settings = {}
    if attrs.get("daskrecon_kind") != "result" or not settings:
        raise InputError(result, "it records no run", "Give a result of 'daskrecon reconstruct'.")
    # An input without a name keeps its line, or the run would go ahead without it.
    roles = sorted((role for role in digests if ":" not in role), key=lambda role: role != "maps")
    inputs = {role: files.get(role, _UNNAMED) for role in roles}
    if unnamed := [role for role in roles if role not in files]:
        notify(
            f"{result} does not record the files of {', '.join(unnamed)}: name them in {path}, or by flags."
        )
    entries = {name.replace("_", "-"): value for name, value in (inputs | settings).items()}
    text = yaml.safe_dump(entries, sort_keys=False, default_flow_style=None, allow_unicode=True)
    with drafting(path, overwrite=overwrite) as draft:
        draft.write_text(f"# daskrecon reconstruct --config THIS_FILE -o OUT.nc\n{text}", encoding="utf-8")
