"""FITS images that are Rice-compressed row by row, as CFITSIO and JSOC write them.

Astropy spends several times as long on each row's bookkeeping as on decoding it. Here only its decoder is
called for each row, and the rest is done for many rows at once. The format is the FITS standard's.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import IO, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from daskrecon.internals import rice_decoder
from daskrecon.numerics.arrays import Array

_TYPES = {8: "u1", 16: "i2", 32: "i4", -32: "f4", -64: "f8"}
_RANDOM_COUNT, _LATEST_START = 10000, 500  # of the dither's numbers, and of a row's first among them
_EXACT_ZERO = -2147483646  # with SUBTRACTIVE_DITHER_2
_DITHERS = ("SUBTRACTIVE_DITHER_1", "SUBTRACTIVE_DITHER_2")

Reader = Callable[[Any], Array]


def row_reader(file: IO[bytes], table: Any, offset: int, general: Reader) -> Reader:
    """A reader of slices of the image that the binary `table` holds, whose data start at `offset` in `file`.

    It gives the stored values, as the `general` reader does, to which it leaves all other ways to compress.
    """
    header = table.header
    shape = tuple(header[f"ZNAXIS{n}"] for n in range(header["ZNAXIS"], 0, -1))
    tile = [header.get(f"ZTILE{n}", shape[-1] if n == 1 else 1) for n in range(1, len(shape) + 1)]
    names, form = table.columns.names, str(table.columns["COMPRESSED_DATA"].format)
    usual = (
        header["ZCMPTYPE"] in ("RICE_1", "RICE_ONE")
        and tile[0] == math.prod(tile) == shape[-1] <= _RANDOM_COUNT - _LATEST_START
        and header["ZBITPIX"] in _TYPES
        and ("ZSCALE" in names) == (header["ZBITPIX"] < 0)
        and "ZBLANK" not in names
        and form.lstrip("1")[:2] in ("PB", "QB")
    )
    decode = rice_decoder()
    return _Rows(file, table, offset, shape, decode, general) if usual and decode else general


class _Rows:
    def __init__(
        self, file: IO[bytes], table: Any, offset: int, shape: tuple[int, ...], decode: Any, general: Reader
    ) -> None:
        self.file, self.header, self.decode, self.general = file, table.header, decode, general
        size, self.width = self.header["NAXIS1"] * self.header["NAXIS2"], shape[-1]
        file.seek(offset)
        self.records = np.frombuffer(file.read(size), table.columns.dtype.newbyteorder(">"))
        self.heap = offset + self.header.get("THEAP", size)
        self.numbers = np.arange(len(self.records)).reshape(shape[:-1])
        stated = {self.header.get(f"ZNAME{n}", "").upper(): self.header.get(f"ZVAL{n}") for n in range(1, 10)}
        self.block, self.word = int(stated.get("BLOCKSIZE", 32)), int(stated.get("BYTEPIX", 4))

    def __call__(self, place: Any) -> Array:
        if not isinstance(place, tuple) or len(place) != self.numbers.ndim + 1 or ... in place:
            return self.general(place)
        numbers = self.numbers[place[:-1]]
        records = self.records[np.ravel(numbers)]
        sizes, starts = records["COMPRESSED_DATA"].astype(np.int64).T
        if not numbers.size or (sizes <= 0).any():  # A row that cannot be quantised is stored in another way.
            return self.general(place)
        values = self._decoded(starts, sizes)
        if self.header["ZBITPIX"] < 0:
            values = self._unquantised(values, np.ravel(numbers), records)
        values = values.astype(_TYPES[self.header["ZBITPIX"]], copy=False)
        return values.reshape(*np.shape(numbers), self.width)[..., place[-1]]

    def _decoded(self, starts: Array, sizes: Array) -> Array:
        """(row, pixel): the integers, from the rows' places in the heap."""
        first, stop = int(starts.min()), int((starts + sizes).max())
        if first < 0 or stop > self.header["PCOUNT"]:
            raise ValueError("a compressed row lies outside its table")
        self.file.seek(self.heap + first)
        if len(packed := self.file.read(stop - first)) < stop - first:
            raise ValueError("it is truncated")
        spans = zip((starts - first).tolist(), (starts + sizes - first).tolist(), strict=True)
        decode, block, word, width = self.decode, self.block, self.word, self.width
        rows = b"".join([decode(packed[start:end], block, word, width) for start, end in spans])
        return np.frombuffer(rows, "u1" if word == 1 else f"i{word}").reshape(-1, width)

    def _unquantised(self, integers: Array, numbers: Array, records: Array) -> Array:
        """``(integer - random + 0.5) · ZSCALE + ZZERO``, or without dither ``integer · ZSCALE + ZZERO``."""
        values, method = integers.astype(float), self.header.get("ZQUANTIZ")
        if method in _DITHERS:
            random = _random_numbers()
            seeds = (numbers + self.header.get("ZDITHER0", 0) - 1) % _RANDOM_COUNT
            values -= sliding_window_view(random, self.width)[(random[seeds] * _LATEST_START).astype(int)]
            values += 0.5
        values *= records["ZSCALE"][:, None]
        values += records["ZZERO"][:, None]
        if method == _DITHERS[1]:
            values[integers == _EXACT_ZERO] = 0
        if (blank := self.header.get("ZBLANK", self.header.get("BLANK"))) is not None:
            values[integers == blank] = np.nan
        return values


@cache
def _random_numbers() -> Array:
    """The standard's sequence for dithering: Park and Miller's generator, from the seed 1."""
    modulus, seeds = 2**31 - 1, [1]
    for _ in range(_RANDOM_COUNT):
        seeds.append(seeds[-1] * 16807 % modulus)
    return (np.array(seeds[1:]) / modulus).astype(np.float32)
