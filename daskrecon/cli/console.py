"""All that the command says: progress on a terminal, warnings, and the one message of a failure."""

import sys
import warnings
from collections.abc import Callable
from typing import Any, Self

from daskrecon.errors import DataWarning


def _printable(text: str) -> str:
    """Names from files must not send control codes to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


class Console:
    """Holds warnings back until the work starts, so that a refusal stands alone."""

    def __init__(self, in_flags: Callable[[str], str]) -> None:
        self.in_flags = in_flags
        self._pending: list[str] = []
        self._seen: set[str] = set()
        self._stage = ""
        self._bar: Any = None
        self._catcher = warnings.catch_warnings()

    def __enter__(self) -> Self:
        self._catcher.__enter__()
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = self._hold
        return self

    def __exit__(self, *error: Any) -> None:
        self._end_stage()
        self._flush()
        self._catcher.__exit__(*error)

    def _hold(self, message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in self._seen:
            self._seen.add(str(message))
            self._pending.append(str(message))

    def _flush(self) -> None:
        while self._pending:
            self._write(f"warning: {self._pending.pop(0)}")

    def _write(self, text: str) -> None:
        if self._bar is not None:
            self._bar.clear()
        print(_printable(self.in_flags(text)), file=sys.stderr, flush=True)

    def _end_stage(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._stage, self._bar = "", None

    def say(self, text: str) -> None:
        """Print a finding or the name of an output, on standard output."""
        self._end_stage()
        self._flush()
        print(_printable(self.in_flags(text)), flush=True)

    def fail(self, text: str, error: BaseException) -> None:
        self._end_stage()
        self._pending.clear()
        notes = getattr(error, "__notes__", None) or getattr(error.__cause__, "__notes__", [])
        self._write(" ".join([f"daskrecon: error: {text}", *notes]))

    def progress(self, stage: str, done: int, total: int) -> None:
        """Show items done and time left on a terminal; a log gets no bars."""
        if stage != self._stage:
            self._end_stage()
            self._stage = stage
            if total > 1 and not stage.startswith("checking"):
                self._flush()
            if sys.stderr.isatty():
                from tqdm import tqdm

                self._bar = tqdm(desc=stage, total=total, initial=done, unit="", leave=False)
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
