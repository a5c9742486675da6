"""The spatial transform of a cube's frames about their mean image, in one pass over them.

With m for the pixels of a frame f that have a value, I for the mean image and o for the mean of f - I,

    m (f - I - o) = m (f - R) - m (I - R + o).

The first term needs only a rough image R, and is transformed as the frames come. The second follows at the
end, once for all frames with the same gaps.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import scipy.fft

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.grid import Grid, Modes

_FIRST_FRAMES = 5  # R is their median, so that a wild one costs the others no precision.


def centred_spectra(frames: Iterable[Array], tile: Grid, modes: Modes) -> tuple[Array, Array, Array]:
    """Transform `frames` (time, y, x), which come in blocks, onto the `modes` of a larger box.

    Pixels that are NaN or constant are masked.

    Returns
    -------
    The amplitudes (time, mode); whether each frame is usable, being neither constant nor mostly masked; and
    the share (y, x) of the usable frames in which each pixel has a value.
    """
    image, blocks = _MeanImage.started(iter(frames), tile)
    spectra, varied, totals = [], list[bool](), list[float]()
    with_gaps = defaultdict[bytes, list[int]](list)
    for block in blocks:
        own = _varied(block)
        block, gaps, summed = image.departures(block, own)
        for number in range(len(block)):
            pattern = b"\0" if gaps is None else np.packbits(gaps[number]).tobytes()
            with_gaps[pattern].append(len(varied) + number)
        spectra.append(_transform(block, modes))
        varied.extend(own)
        totals.extend(summed)

    amplitudes, usable, sums = np.concatenate(spectra), np.array(varied), np.array(totals)
    del spectra
    (rest, live), covered = image.finished(), np.zeros(tile.shape)
    for packed, alike in with_gaps.items():
        lacking = np.unpackbits(np.frombuffer(packed, np.uint8), count=live.size)
        mask = live & (lacking.reshape(tile.shape) == 0)
        fields, count = np.array([rest * mask, mask], np.float32), int(mask.sum())
        offsets = (sums[alike] - fields[0].sum(dtype=float)) / max(count, 1)
        if len(alike) == 1:
            amplitudes[alike] -= _transform(fields[:1] + np.float32(offsets[0]) * fields[1], modes)
        else:
            fixed, unit = _transform(fields, modes)
            for frame, offset in zip(alike, offsets.astype(np.float32), strict=True):
                amplitudes[frame] -= fixed + offset * unit
        usable[alike] &= count > live.sum() / 2
        covered += mask * usable[alike].sum()
    return amplitudes, usable, covered / usable.sum() if usable.any() else covered + 1


class _MeanImage:
    """The sums for the mean over time of each pixel, about the `rough` image R."""

    def __init__(self, rough: Array) -> None:
        self.rough, self.unseen = np.nan_to_num(rough), np.isnan(rough)
        self.total, self.count = np.zeros((2, *rough.shape))
        self.low, self.high = np.full((2, *rough.shape), np.nan, np.float32)

    @classmethod
    def started(cls, blocks: Iterator[Array], tile: Grid) -> tuple["_MeanImage", Iterator[Array]]:
        """From the first frames that are not constant; and all the `blocks` again."""
        head, first = [], [np.full(tile.shape, np.nan, np.float32)]
        for block in blocks:
            head.append(block)
            first.extend(block[_varied(block)][:_FIRST_FRAMES])
            if len(first) > _FIRST_FRAMES:
                break
        ranked = np.sort(first, axis=0)  # NaN comes last.
        middle = np.maximum(np.isfinite(ranked).sum(axis=0) - 1, 0) // 2
        return cls(np.take_along_axis(ranked, middle[None], 0)[0]), chain(head, blocks)

    def departures(self, block: Array, varied: Array) -> tuple[Array, Array | None, Array]:
        """``m (f - R)``, its gaps if it has any, and each frame's sum. The `varied` frames join the mean."""
        counted = slice(None) if varied.all() else varied
        if varied.any() and self.unseen.any():
            first = np.fmin.reduce(block[counted], axis=0)
            np.copyto(self.rough, first, where=(new := self.unseen & np.isfinite(first)))
            self.unseen &= ~new
        for frame in block[counted][::8]:
            np.fmin(self.low, frame, out=self.low)
            np.fmax(self.high, frame, out=self.high)
        block, gaps = block - self.rough, None
        self.count += varied.sum()
        if not np.isfinite(sums := block.sum(axis=(1, 2))).all():
            block[gaps := ~np.isfinite(block)] = 0
            self.count -= gaps[counted].sum(axis=0, dtype=np.int32)
            sums = block.sum(axis=(1, 2))
        self.total += block[counted].sum(axis=0)
        return block, gaps, sums

    def finished(self) -> tuple[Array, Array]:
        """I - R, and the pixels that are not masked throughout."""
        return (self.total / np.maximum(self.count, 1)).astype(np.float32), self.high > self.low


def _varied(block: Array) -> Array:
    """Which frames are not constant, judged on a sample of their pixels."""
    sample = block[:, ::3, ::3].reshape(len(block), -1)
    return np.fmax.reduce(sample, axis=1) > np.fmin.reduce(sample, axis=1)


def _transform(fields: Array, modes: Modes) -> Array:
    """(field, mode), from (field, y, x) in the corner of the box."""
    box, columns = modes.grid, modes.waves_x.max() + 1
    rows = scipy.fft.rfft(fields, box.nx, norm="forward")[..., :columns]
    plane = scipy.fft.fft(rows, box.ny, axis=1, norm="forward").reshape(len(fields), -1)
    return plane.take(modes.waves_y % box.ny * columns + modes.waves_x, axis=1)
