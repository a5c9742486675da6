"""An append-only list of the finished members, which survives a kill at any moment."""

import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Entry:
    checksum: int  # of the member's large variables
    doubts: dict[int, str]
    offset: int


class Journal:
    """Each entry is a line of JSON, and then one record of `dtype` with the member's small variables."""

    def __init__(self, path: Path, dtype: np.dtype[Any]) -> None:
        self.path, self.dtype = path, dtype
        self.entries: dict[int, Entry] = {}
        path.touch()
        with path.open("r+b") as file:
            whole = 0
            while self._read_entry(file):
                whole = file.tell()
            file.truncate(whole)  # What follows was cut off by a crash.

    def _read_entry(self, file: Any) -> bool:
        try:
            head = json.loads(file.readline(2**16))
            offset = file.tell()
            if zlib.crc32(file.read(self.dtype.itemsize)) != head["crc"]:
                return False
            self.entries[head["member"]] = Entry(
                head["checksum"], {int(k): v for k, v in head["doubts"].items()}, offset
            )
        except (ValueError, KeyError, TypeError):
            return False
        return True

    def append(self, member: int, checksum: int, doubts: dict[int, str], record: dict[str, Any]) -> None:
        row = np.zeros((), self.dtype)
        for name in self.dtype.names or ():
            row[name] = np.reshape(record[name], self.dtype[name].shape)
        payload = row.tobytes()
        head = json.dumps(
            {"member": member, "checksum": checksum, "doubts": doubts, "crc": zlib.crc32(payload)}
        )
        with self.path.open("ab") as file:
            file.write(head.encode() + b"\n")
            offset = file.tell()
            file.write(payload)
        self.entries[member] = Entry(checksum, doubts, offset)

    def record(self, member: int) -> NDArray[Any]:
        return np.fromfile(self.path, self.dtype, 1, offset=self.entries[member].offset)[0]
