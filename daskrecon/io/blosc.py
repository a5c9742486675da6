"""Find the truncated chunks of a Zarr store that Blosc would decode into wrong numbers, without an error."""

import json
import struct
from pathlib import Path

from daskrecon.errors import InputError
from daskrecon.io.files import PathLike, files_of, reading


def check_blosc_chunks(store: PathLike) -> None:
    """Compare the size of each chunk file with the size that its 16-byte Blosc header states."""
    with reading(store):
        for metadata in [*Path(store).rglob(".zarray"), *Path(store).rglob("zarr.json")]:
            array = json.loads(metadata.read_bytes())
            outermost = array.get("compressor") or array.get("codecs", [{}])[-1]
            if outermost.get("id", outermost.get("name")) != "blosc":
                continue
            for chunk in (
                path for path in files_of(metadata.parent) if path.name.replace(".", "").isdecimal()
            ):
                with chunk.open("rb") as file:
                    header = file.read(16)
                if len(header) < 16 or struct.unpack("<12xI", header)[0] > chunk.stat().st_size:
                    raise InputError(
                        store, f"the chunk {chunk.relative_to(store)} is truncated", "Copy or write it again."
                    )
