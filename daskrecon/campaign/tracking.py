"""Track tiles through any number of Dopplergrams, and write their cubes into one file."""

import json
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Self

import dask.tokenize
import numpy as np
import xarray as xr
from dask import delayed

from daskrecon.campaign.frame_series import Interval, intervals_of, name_damaged, read_records
from daskrecon.campaign.layout import Layout
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.writer import Draft, Job, Part, Writer
from daskrecon.errors import InputError, collect_notices
from daskrecon.io.datasets import PathLike, open_dataset
from daskrecon.io.dopplergrams import Frame, list_dopplergrams
from daskrecon.io.files import version_of
from daskrecon.numerics.arrays import Array, centred
from daskrecon.numerics.waves.remapping import snodgrass_velocity
from daskrecon.schema import axes
from daskrecon.schema.place import place_coordinates
from daskrecon.schema.result import Spec
from daskrecon.schema.stamp import stamp
from daskrecon.schema.units import SOLAR_RADIUS, SPEED
from daskrecon.waves.tiles import Tile, check_seen, disc_centre, remapped, warn_of_unseen

Degrees = float | Sequence[float]

_DOPPLER = {"units": SPEED, "long_name": "Doppler velocity, away from the observer"}
_DUTY_CYCLE = {"units": "1", "long_name": "share of the frames that have data"}
_TASK_BYTES, _MOST_FRAMES_IN_A_TASK = 2**26, 32
_MOST_PIXELS = 4096  # along a side
_FASTEST = 5000.0  # m s⁻¹; a tile that stands still on the disc has under 2,000


@dataclass(frozen=True)
class _Cubes:
    """The members: every tile of the first interval, then every tile of the second, and so on."""

    intervals: list[Interval]
    tiles: list[list[Tile]]
    faults: dict[int, InputError] = field(default_factory=dict)
    keep_going: bool = False

    def __len__(self) -> int:
        return len(self.intervals) * len(self.tiles[0])

    @property
    def single(self) -> bool:
        return len(self) == 1

    def rejecting(self, faults: dict[int, InputError]) -> Self:
        raise faults[min(faults)]

    def __iter__(self) -> Iterator[tuple[Interval, Tile]]:
        return ((one, tile) for one, tiles in zip(self.intervals, self.tiles, strict=True) for tile in tiles)


def track(
    frames: Any,
    output: PathLike | None = None,
    *,
    latitude: Degrees,
    longitude: Degrees | None = None,
    west: Degrees | None = None,
    size: float = 180.0,
    pixel: float = 1.4,
    rate: str | float = "snodgrass",
    hours: float | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> xr.Dataset:
    """Remap Dopplergrams onto tiles that follow the Sun's rotation, as cubes for `measure`.

    Each file is read once for all tiles, on the active `distributed.Client` or else on threads.

    Parameters
    ----------
    frames
        FITS files, a pattern, sunpy maps or a sequence of them, in any order. They are whole discs or
        cut-outs of one instrument, with a helioprojective header.
    output
        A NetCDF file or Zarr store to write the cubes to as they come. Without it they stay in memory.
    latitude, longitude, west
        The tiles' centres in degrees, at the middle time of each cube. Give Carrington's `longitude`, or the
        distance `west` of the central meridian. Each pair with a `latitude` is a member.
    size, pixel
        The side of a tile and of its pixels, in Mm.
    rate
        How the tiles turn: at the ``"snodgrass"`` rate of their latitude, at the ``"carrington"`` rate, or
        at this westward speed in m s⁻¹ in Carrington's frame. All flows are relative to it.
    hours
        Cut the series into cubes of this length.
    resume, overwrite, progress
        As for `run_campaign`.

    Returns
    -------
    ``doppler([member,] time, y, x)`` in m s⁻¹, positive away from the observer and less the observer's
    motion, in Postel's projection with x to the west and y to the north. Lost frames, and pixels that a
    frame does not show, are NaN. ``time`` holds dates in TAI; if the series was cut, it holds seconds from
    each member's ``middle_time``. Each member has its place and its ``tracking_velocity``.
    """
    if (longitude is None) == (west is None):
        raise InputError(
            "track", "the tiles need one kind of longitude", "Give either `longitude` or `west`."
        )
    kind = "longitude" if west is None else "west"
    latitudes, longitudes = (
        _degrees(latitude, "latitude", 89),
        _degrees(longitude if west is None else west, kind, 720),
    )
    velocities, count = _velocities(rate, latitudes), _pixel_count(size, pixel)
    if hours is not None and not 0 < hours < np.inf:
        raise InputError("`hours`", f"it is {hours:g}", "Give a positive length, such as 8.")

    with collect_notices() as notices, tempfile.TemporaryDirectory() as scratch, _single_threaded_opencv():
        path, inputs = (
            Path(scratch, "cubes.nc") if output is None else Path(output),
            list_dopplergrams(frames),
        )
        paths = [one for one in inputs if isinstance(one, str)]
        writer = Writer(path, paths, resume=resume, overwrite=overwrite, progress=progress)
        intervals, tiles = intervals_of(read_records(inputs, progress), hours), []
        for one in intervals:
            meridian = 0 if west is None else disc_centre(one.frames, one.middle)[0]
            pairs = product(zip(latitudes, velocities, strict=True), longitudes)
            tiles.append([Tile(b, meridian + along, speed, one.middle) for (b, speed), along in pairs])
        cubes = _Cubes(intervals, tiles)
        labels = _labels(intervals, latitudes, longitudes, kind)
        warn_of_unseen(
            {
                f"the tile {label}": check_seen(tile, one.frames, size, f"the tile {label}")
                for label, (one, tile) in zip(labels, cubes, strict=True)
            }
        )
        settings = {
            "latitude": latitudes,
            kind: longitudes,
            "size": size,
            "pixel": pixel,
            "rate": rate,
            "hours": hours,
        }
        layout = _layout(cubes, labels, pixel * centred(count), settings, inputs)
        if not writer.is_done(layout, cubes):
            with writer.draft(layout, cubes, "cubes") as draft:
                _write(draft, layout, cubes, pixel, notices)
        return open_dataset(path) if output is not None else xr.load_dataset(path).drop_encoding()


@contextmanager
def _single_threaded_opencv() -> Iterator[None]:
    """Dask's threads fill the cores. Tasks limit OpenCV to one, and this restores the caller's number."""
    import cv2

    before = cv2.getNumThreads()
    try:
        yield
    finally:
        cv2.setNumThreads(before)


def _degrees(given: Any, name: str, most: float) -> list[float]:
    try:
        values = np.ravel(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if not values.size or not (np.abs(values) <= most).all() or np.unique(values % 360).size < values.size:
        raise InputError(f"`{name}`", f"it is {given!r}", f"Give degrees from -{most} to {most}, each once.")
    return values.tolist()


def _velocities(rate: str | float, latitudes: list[float]) -> list[float]:
    if str(rate).lower() == "snodgrass":
        return snodgrass_velocity(np.array(latitudes), SOLAR_RADIUS).tolist()
    try:
        speed = 0.0 if str(rate).lower() == "carrington" else float(rate)
    except (TypeError, ValueError):
        speed = np.nan
    if not abs(speed) <= _FASTEST:
        remedy = f"Give snodgrass, carrington, or a westward speed of up to {_FASTEST:g} m/s."
        raise InputError("`rate`", f"it is {rate!r}", remedy)
    return [speed] * len(latitudes)


def _pixel_count(size: float, pixel: float) -> int:
    if not 0.05 <= pixel <= 50:
        raise InputError("`pixel`", f"it is {pixel:g}", "Give 0.05 to 50 Mm.")
    if not 4 * pixel <= size <= min(_MOST_PIXELS * pixel, 2 * SOLAR_RADIUS):
        remedy = f"Give 4 to {_MOST_PIXELS} times `pixel`, and at most {2 * SOLAR_RADIUS:g} Mm."
        raise InputError("`size`", f"it is {size:g} Mm", remedy)
    return round(size / pixel)


def _labels(
    intervals: list[Interval], latitudes: list[float], longitudes: list[float], kind: str
) -> list[str]:
    """Such as ``N25 L140`` or ``S10 E24``, after the date if the series was cut."""
    rows = [f"{'NS'[b < 0]}{abs(b):.10g}" for b in latitudes]
    columns = [
        f"{'WE'[at < 0]}{abs(at):.10g}" if kind == "west" else f"L{at % 360:.10g}" for at in longitudes
    ]
    dates = [f"{np.datetime_as_string(one.start, 's')} " * (len(intervals) > 1) for one in intervals]
    return [f"{date}{row} {column}" for date, row, column in product(dates, rows, columns)]


def _layout(
    cubes: _Cubes, labels: list[str], along: Array, settings: dict[str, Any], inputs: list[Any]
) -> Layout:
    first = cubes.intervals[0]
    slots = np.arange(len(first.slots))
    coords = axes.coordinates(member=labels, y=np.round(along, 9), x=np.round(along, 9))
    coords |= place_coordinates([tile.place(one.frames) for one, tile in cubes])
    coords["middle_time"] = xr.Variable(
        "member", [one.middle for one, _ in cubes], {"long_name": "time in TAI for which the place holds"}
    )
    if len(cubes.intervals) == 1:
        coords["time"] = xr.Variable("time", first.time(slots), {"long_name": "time in TAI"})
    else:
        seconds = first.cadence * (slots - slots.mean())
        coords["time"] = xr.Variable("time", seconds, {"units": "s", "long_name": "time after middle_time"})
    # Hashing the files' contents would take as long as tracking them.
    versions = [
        (Path(one).name, version_of(one)) if isinstance(one, str) else (one.data, dict(one.meta))
        for one in inputs
    ]
    attributes = {
        **stamp("doppler"),
        "title": "Tracked Doppler cubes",
        "settings": json.dumps(settings, default=float),
        "inputs": json.dumps(
            {"frames": dask.tokenize.tokenize(sorted(map(dask.tokenize.tokenize, versions)))}
        ),
    }
    return Layout(
        xr.Dataset(coords=coords, attrs=attributes),
        {"doppler": Spec(("time", "y", "x"), np.float32, _DOPPLER)},
        {"duty_cycle": Spec((), np.float32, _DUTY_CYCLE)},
    )


def _write(draft: Draft, layout: Layout, cubes: _Cubes, pixel: float, notices: list[str]) -> None:
    """A task remaps a few frames onto all tiles, so the members of one interval finish together."""
    (length, count, _), each = layout.shape("doppler"), len(cubes.tiles[0])
    step = int(np.clip(_TASK_BYTES // (4 * each * count**2), 1, min(_MOST_FRAMES_IN_A_TASK, length)))
    starts = range(0, length, step)
    draft.open(layout, chunks={"time": step}, record=np.dtype([]))
    todo = set(draft.todo)

    def jobs() -> Iterator[Job]:
        for number, interval in enumerate(cubes.intervals):
            indices = [index for index in range(number * each, (number + 1) * each) if index in todo]
            tiles = [cubes.tiles[number][index % each] for index in indices]
            for start in starts if indices else ():
                some = interval.slots[start : start + step]
                yield indices, delayed(partial(_parts, some, start, tiles, count, pixel), pure=False)()

    draft.fill(jobs(), parts=len(starts))
    damaged = [draft.journal.entries[index].doubts for index in range(0, len(cubes), each)]
    shares = [
        (len(one.frames) - len(lost)) / length for one, lost in zip(cubes.intervals, damaged, strict=True)
    ]
    faults = [lost[slot] for lost in damaged for slot in sorted(lost)]
    if not any(shares):
        raise InputError("the frames", f"none can be read, such as {faults[0]}", "Copy or export them again.")
    name_damaged(faults)
    duty_cycles = iter(np.repeat(shares, each))
    draft.seal(notices, small_variables=lambda _: {"duty_cycle": next(duty_cycles)})


def _parts(frames: list[Frame | None], start: int, tiles: list[Tile], count: int, pixel: float) -> list[Part]:
    import cv2

    cv2.setNumThreads(1)
    cubes, damaged = remapped(frames, tiles, count, pixel)
    place, doubts = (slice(start, start + len(frames)),), {start + n: text for n, text in damaged.items()}
    return [Part(partial(list, [("doppler", place, cube)]), doubts=doubts) for cube in cubes]
