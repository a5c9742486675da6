"""The folder ``OUTPUT.partial``, which holds the draft, the journal and the lock of an unfinished run."""

import json
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from daskrecon.errors import InputError
from daskrecon.io.save import check_output, partial_folder, publish
from daskrecon.io.stores import damaged, layout_digest

# The first file in the folder and the last to go: the proof that it is ours.
_MARKER = "daskrecon-run.json"
_CONTENTS = re.compile(r"journal|prior\.nc|replaced|unfinished-[0-9a-f]{32}(\.[^.]*)?|\.daskrecon-\w{8}")
_LOCK, _SOFT_LOCK = "lock", "lock-file"


class Workspace:
    """The paths within an output's partial folder, and the record that lets its run be resumed."""

    def __init__(self, output: Path) -> None:
        self.output = output
        self.folder = partial_folder(output).absolute()
        self.journal, self.prior = self.folder / "journal", self.folder / "prior.nc"
        self.token = ""

    @property
    def draft(self) -> Path:
        """Each fresh start has its own name, which the stray tasks of a killed run do not know."""
        return self.folder / f"unfinished-{self.token}{self.output.suffix}"

    @property
    def has_results(self) -> bool:
        return all(path.exists() and path.stat().st_size for path in (self.folder / _MARKER, self.journal))

    def check_ours(self) -> None:
        """Refuse a folder of that name that no run has made."""
        folder = self.folder
        if folder.exists() and not (
            folder.is_dir() and ((folder / _MARKER).exists() or not any(folder.iterdir()))
        ):
            remedy = "Move it, or choose another output."
            raise InputError(partial_folder(self.output), "it is in the way, and not of a run", remedy)

    def check_free(self, *, resume: bool, overwrite: bool) -> None:
        """Refuse to discard finished members without being told to."""
        if self.has_results and not (resume or overwrite):
            remedy = "Finish it with `resume=True`, or start again with `overwrite=True`."
            raise InputError(partial_folder(self.output), "it holds an unfinished run", remedy)

    def clear(self) -> None:
        """Delete what a run writes here, and nothing that someone else has put beside it."""
        for path in sorted(self.folder.iterdir()):
            if not _CONTENTS.fullmatch(path.name):
                continue
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path, ignore_errors=True)  # The tasks of a stopped run may still be writing.
            else:
                path.unlink()

    def start(self) -> None:
        self.clear()
        self.token = uuid.uuid4().hex

    def commit(self, identity: dict[str, Any]) -> None:
        """Mark the run as one that can be resumed. The draft must be laid out."""
        record = {"token": self.token, "identity": identity, "layout": layout_digest(self.draft)}
        (self.folder / _MARKER).write_text(json.dumps(record, indent=1))

    def resume(self, identity: dict[str, Any]) -> None:
        """Adopt the draft of an earlier run, which must have this `identity` and an intact layout."""
        try:
            saved = json.loads((self.folder / _MARKER).read_text())
            self.token, before = saved["token"], saved["identity"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                self.folder, "its record is damaged", "Start again with `overwrite=True` alone."
            ) from error
        check_same_run(before, identity, partial_folder(self.output))
        if saved.get("layout") != layout_digest(self.draft):
            raise damaged(self.draft)

    def publish(self, *, overwrite: bool) -> None:
        publish(self.draft, self.output, overwrite=overwrite)
        self.journal.unlink()


def check_same_run(before: dict[str, Any], now: dict[str, Any], source: object) -> None:
    """Refuse two identities that differ, and name the entries in which they do."""
    if changed := [name for name in {**before, **now} if before.get(name) != now.get(name)]:
        raise InputError(
            source,
            f"it was started with other inputs or settings (changed: {', '.join(changed[:5])})",
            "Restore them, or start again with `overwrite=True` and without `resume`.",
        )


@contextmanager
def claim(output: Path, *, resume: bool, overwrite: bool) -> Iterator[Workspace]:
    """Hold the workspace against other runs. It is kept only while it has finished members to resume from."""
    workspace, name = Workspace(output), partial_folder(output)
    folder = workspace.folder
    workspace.check_ours()
    folder.mkdir(exist_ok=True)
    (folder / _MARKER).touch()
    lock = _locked(output)
    try:
        check_output(output, overwrite=overwrite)
        workspace.check_free(resume=resume, overwrite=overwrite)
        try:
            yield workspace
        except BaseException as error:
            if workspace.has_results and workspace.token and "`resume" not in str(error):
                hint = " with `keep_going=True`" if isinstance(error, InputError) else ""
                error.add_note(f"Finished members are kept in {name}: `resume=True`{hint} goes on from them.")
            raise
    finally:
        if not workspace.has_results:
            with suppress(OSError):
                workspace.clear()
                (folder / _LOCK).unlink(missing_ok=True)
                if not any(_CONTENTS.fullmatch(path.name) for path in folder.iterdir()):
                    (folder / _MARKER).unlink()
        lock.release()
        with suppress(OSError):
            folder.rmdir()  # only if it is empty


def _locked(output: Path) -> BaseFileLock:
    """The system releases a lock when its holder dies. Without `flock`, a file stands in, which may stay."""
    folder = partial_folder(output).absolute()
    lock = FileLock(folder / _LOCK) if _has_flock(folder / _MARKER) else SoftFileLock(folder / _SOFT_LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        stale = f" If it was killed, delete {lock.lock_file}." if isinstance(lock, SoftFileLock) else ""
        raise InputError(
            output, "another run is writing it", f"Wait for that run, or choose another name.{stale}"
        ) from None
    return lock


def _has_flock(path: Path) -> bool:
    """Lustre and NFS may lack it. By its version, filelock then fails, sees a rival, or lets two runs in."""
    try:
        import fcntl

        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (ImportError, BlockingIOError):  # Windows has locks of its own.
        return True
    except OSError:
        return False
    return True
