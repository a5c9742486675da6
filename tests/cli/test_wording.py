"""Python's messages name keywords and functions, and the command line's name flags and commands."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import daskrecon
from daskrecon.cli.main import COMMANDS, command_parsers, main, vocabulary
from daskrecon.cli.wording import WORD, in_flags
from daskrecon.cluster.connect import connect

PACKAGE = Path(daskrecon.__file__).parent
FLAGS = {action.dest for parser in command_parsers().values() for action in parser._actions}
# These hold the options of sbatch, qsub and dask.
FOREIGN = re.compile(r"^-|--qos=|--mem$|'dask scheduler")


def library_texts():
    """Each file outside `cli/`, with its strings but the docstrings, and the sources that errors blame."""
    for path in (p for p in PACKAGE.rglob("*.py") if p.parent.name != "cli"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        unsaid = {node.value for node in nodes if isinstance(node, ast.Expr)}
        # Two dashes alone are a style of line, unless a formatted name follows them.
        unsaid |= {n for n in nodes if getattr(n, "value", None) == "--"} - {
            part for n in nodes if isinstance(n, ast.JoinedStr) for part in n.values
        }
        calls = [n for n in nodes if isinstance(n, ast.Call) and getattr(n.func, "id", "") == "InputError"]
        blamed = {call.args[0] for call in calls if call.args}
        for node in nodes:
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in unsaid
            if is_text and not (path.parent.name == "cluster" and FOREIGN.search(node.value)):
                yield f"{path.name}:{node.lineno}", node.value, node in blamed


def test_the_library_names_no_flag_or_command():
    shell = re.compile(rf"(?<![-\w])--([a-z]|$)|(^| )-o |daskrecon ({'|'.join(COMMANDS)})\b")
    assert [(place, text) for place, text, _ in library_texts() if shell.search(text)] == []


def test_the_library_marks_the_keywords_that_have_a_flag():
    keywords = re.compile(rf"\b({'|'.join(name for name in FLAGS if '_' in name)})\b")
    unmarked = [
        (place, text)
        for place, text, blamed in library_texts()
        if (blamed and text in FLAGS - {"maps", "files"})
        or (" " in text and keywords.search(WORD.sub("", text)))
    ]
    assert unmarked == []


def test_each_marked_word_exists_in_both_interfaces():
    functions = [connect, *filter(inspect.isfunction, (getattr(daskrecon, n) for n in daskrecon.__all__))]
    keywords = {name for function in functions for name in inspect.signature(function).parameters}
    words = [word for _, text, _ in library_texts() for word in WORD.finditer(text)]
    assert len(words) > 100
    for word in words:
        assert word[2] in (daskrecon.__all__ if word[1] else keywords), word[0]
        assert "`" not in in_flags(word[0], vocabulary), word[0]


def test_values_are_translated_and_the_users_backticks_are_not():
    text = "`a`.nc: `layers='1:8'`, `draws=32`, `keep_going=True` or `daskrecon.estimate_spectra`"
    assert (
        in_flags(text, vocabulary) == "`a`.nc: --layers 1:8, --draws 32, --keep-going or 'daskrecon spectra'"
    )


def test_one_refusal_in_both_interfaces(tmp_path, capsys):
    with pytest.raises(daskrecon.InputError, match=r"^`kernel_error`: 2 is out of range"):
        daskrecon.reconstruct("maps.nc", "kernels.nc", kernel_error=2)
    words = ["reconstruct", "maps.nc", "--kernels", "kernels.nc", "-o", str(tmp_path / "out.nc")]
    assert main([*words, "--kernel-error", "2"]) == 2
    assert "error: --kernel-error: 2.0 is out of range" in capsys.readouterr().err
