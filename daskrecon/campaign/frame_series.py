"""Order Dopplergrams by time, on an even grid in which lost frames are empty, and cut that into intervals."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np

from daskrecon.campaign.members import repeat_notices
from daskrecon.campaign.progress import Progress
from daskrecon.cluster.execution import stream
from daskrecon.errors import InputError, collect_notices, note, notify
from daskrecon.io.doppler_cubes import LEAST_COVERAGE
from daskrecon.io.dopplergrams import DamagedError, Frame, Record, inspect_dopplergram
from daskrecon.io.ephemeris import SECOND
from daskrecon.numerics.waves.cadence import even_slots

_HEADERS_IN_A_TASK = 32
_MOST_NAMED = 10
_LONGEST_GAP = 86400.0  # s within one cube


@dataclass(frozen=True)
class Interval:
    """The frames of one cube, in its slots of time."""

    start: np.datetime64  # TAI
    cadence: float  # s
    slots: list[Frame | None]

    @property
    def frames(self) -> list[Frame]:
        return [frame for frame in self.slots if frame]

    def time(self, slot: Any) -> Any:
        return self.start + np.rint(1e6 * self.cadence * np.asarray(slot)).astype("m8[us]")

    @property
    def middle(self) -> np.datetime64:
        return self.time((len(self.slots) - 1) / 2)


def read_records(inputs: list[Any], progress: Progress) -> list[Record]:
    """The headers of one instrument, by time. Damaged files are named and left out."""
    batches = (
        dask.delayed(partial(_inspect, inputs[first : first + _HEADERS_IN_A_TASK], first), pure=False)()
        for first in range(0, len(inputs), _HEADERS_IN_A_TASK)
    )
    records, damaged, notices = [], [], []
    for batch in stream(batches, ordered=True):
        for found, said in batch:
            if isinstance(found, Record):
                records.append(found)
                notices.append((found.source, said))
            elif isinstance(found, DamagedError):
                damaged.append(found)
            else:
                raise found
        progress("checking frames", len(records) + len(damaged), len(inputs))
    usable = [record for record in records if record.frame]
    if not records:
        raise InputError(*damaged[0].args)
    if not usable:
        fault = f"QUALITY marks {'all these frames' if len(records) > 1 else 'it'} as unusable"
        raise InputError(records[0].source, fault, "Choose another time.")
    usual = Counter(record.instrument for record in usable).most_common(1)[0][0]
    if odd := next((record for record in usable if record.instrument != usual), None):
        fault = f"it is from the instrument {odd.instrument!r}, and other frames are from {usual!r}"
        raise InputError(odd.source, fault, "Track the frames of each instrument apart.")
    repeat_notices(notices)
    name_damaged([f"{fault.args[0]}: {fault.args[1]}" for fault in damaged])
    if bad := [record.source for record in records if not record.frame]:
        note(f"{len(bad)} of the frames are left out for their QUALITY, such as {bad[0]}.")
    records = _on_one_longitude(records)
    return sorted((record for record in records if record.slot is not None), key=lambda one: one.slot)  # type: ignore[arg-type,return-value]


def _on_one_longitude(records: list[Record]) -> list[Record]:
    """Longitudes are the headers', as in sunpy, unless a tile would jump where they were corrected."""
    errors = {record.longitude_error for record in records if record.frame}
    if len(errors) == 1:
        if error := errors.pop():
            note(f"As in the headers, Carrington longitudes are {error:.2f} degrees too high (CALVER64).")
        return records

    def mended(frame: Frame, error: float) -> Frame:
        return replace(frame, observer=replace(frame.observer, longitude=frame.observer.longitude - error))

    return [replace(one, frame=one.frame and mended(one.frame, one.longitude_error)) for one in records]


def _inspect(inputs: list[Any], first: int) -> list[tuple[Record | InputError, list[str]]]:
    found: list[tuple[Record | InputError, list[str]]] = []
    for number, given in enumerate(inputs, first):
        with collect_notices(muted=True) as said:
            try:
                found.append((inspect_dopplergram(given, number), said))
            except InputError as fault:
                found.append((fault, said))
    return found


def name_damaged(faults: list[str]) -> None:
    for fault in faults[:_MOST_NAMED]:
        notify(f"{fault}. It counts as a lost frame.")
    if len(faults) > _MOST_NAMED:
        notify(f"{len(faults) - _MOST_NAMED} more files are damaged, and count as lost frames.")


def intervals_of(records: list[Record], hours: float | None) -> list[Interval]:
    """One interval for the whole series, or one for every so many `hours` that have a frame."""
    times = np.array([record.slot for record in records], "M8[ns]")
    seconds = (times - times[0]) / SECOND
    steps, stated = np.diff(seconds), next(record.cadence for record in records if record.frame)
    if steps.size and steps.min() < 1e-2 * np.median(steps) + 1e-3:
        first, second = records[steps.argmin()], records[steps.argmin() + 1]
        fault = (
            f"it has the same time as {first.source}, {np.datetime_as_string(times[steps.argmin()], 's')} TAI"
        )
        raise InputError(second.source, fault, "Give one frame for each time.")
    if (grid := even_slots(seconds, stated)) is None:
        usual = np.median(steps)
        worst = np.abs(steps / usual - np.maximum(np.rint(steps / usual), 1)).argmax()
        fault = (
            f"the times are uneven: it comes {steps[worst]:g} s after the last frame, and most {usual:g} s"
        )
        raise InputError(records[worst + 1].source, fault, "Give frames of one series, with one cadence.")
    slots, cadence = grid[0], float(np.nan_to_num(grid[1]))
    if hours is None and steps.size and steps.max() > _LONGEST_GAP and steps.max() > 2 * cadence:
        fault = f"it comes {steps.max() / 86400:.3g} days after the last frame"
        raise InputError(
            records[steps.argmax() + 1].source, fault, "Leave it out, or cut the series with `hours`."
        )
    count = int(slots[-1]) + 1
    length = count if hours is None or count == 1 else min(max(round(3600 * hours / cadence), 1), count)
    whole, held = Interval(times[0], cadence, []), dict(zip(slots.tolist(), records, strict=True))
    starts = sorted({slot // length * length for slot, record in held.items() if record.frame})
    if len(starts) > 1 and count - starts[-1] < LEAST_COVERAGE * length:
        notify(f"The last {count - starts.pop()} frames are too few for a cube, and are left out.")
    return [
        Interval(
            whole.time(start),
            cadence,
            [held[n].frame if n in held else None for n in range(start, start + length)],
        )
        for start in starts
    ]
