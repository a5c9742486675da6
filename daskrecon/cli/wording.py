"""Turn the Python words of a message, which stand in backticks, into flags and commands."""

import re
from collections.abc import Callable

WORD = re.compile(r"`(daskrecon\.)?(\w+)(?:=([^`]+))?`")
_COMMAND_OF = {
    "averaging_kernels": "kernels",
    "run_campaign": "reconstruct",
    "estimate_spectra": "spectra",
    "export_fits": "convert",
    "flow_spectrum": "power",
    "member_mean": "mean",
    "cell_table": "table",
}


def in_flags(text: str, vocabulary: Callable[[], set[str]]) -> str:
    """`draws=32` becomes ``--draws 32``, `resume=True` ``--resume``, and a function its command.

    `vocabulary` gives the flags and commands that there are. Other words in backticks are the user's own.
    """

    def translated(word: re.Match[str]) -> str:
        is_function, name, value = word.groups()
        ours = f"'daskrecon {_COMMAND_OF.get(name, name)}'" if is_function else f"--{name.replace('_', '-')}"
        if ours not in vocabulary():
            return word[0]
        return ours if value in (None, "True") else " ".join([ours, value.strip("'")])

    return WORD.sub(translated, text)
