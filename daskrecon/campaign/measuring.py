"""Measure travel times in any number of Doppler cubes, and write them into one file."""

import hashlib
import json
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask import delayed

from daskrecon.campaign.cube_members import Cubes, check_cubes, files_among, list_cubes
from daskrecon.campaign.layout import Layout
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.writer import Draft, Part, Piece, Writer
from daskrecon.cluster.execution import single_threaded_blas
from daskrecon.errors import InputError, collect_notices, notify
from daskrecon.io.datasets import PathLike, open_dataset
from daskrecon.io.doppler_cubes import HALVES, CubeInput
from daskrecon.io.solar_model import MODEL_S, read_solar_model
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.local_power import WEAK
from daskrecon.numerics.waves.measurement import Measurement
from daskrecon.numerics.waves.modes import MILLIHERTZ
from daskrecon.numerics.waves.power_spectrum import (
    DISTANCES,
    TileSpectrum,
    band_cycles,
    bin_centres,
    padded_length,
)
from daskrecon.schema import axes
from daskrecon.schema import measurement as described
from daskrecon.schema.place import place_coordinates
from daskrecon.schema.result import Spec
from daskrecon.schema.stamp import stamp
from daskrecon.waves.choices import Words, chosen_measurement
from daskrecon.waves.one_cube import Measured, measuring
from daskrecon.waves.sensitivity import calibrated

_LARGE = {
    "travel_time": Spec(("channel", "y", "x"), np.float32, axes.TRAVEL_TIME),
    "wave_power": Spec(("y", "x"), np.float32, axes.WAVE_POWER),
    "power": Spec(
        ("frequency", "k"), np.float32, {"units": "m2 s-2 Mm2 mHz-1", "long_name": "power of the waves"}
    ),
}
_SMALL = {
    "sigma": Spec(("channel",), np.float64, axes.TIME_SIGMA),
    "planted_ratio": Spec(
        ("channel",), np.float32, {"units": "1", "long_name": "response to a planted flow, over the kernel's"}
    ),
    "duty_cycle": Spec((), np.float32, {"units": "1", "long_name": "share of the frames that were used"}),
}
_UNTRACKED = 500.0  # m s⁻¹; differential rotation leaves a tracked tile under half of it
_FAR_FROM_CENTRE = 60.0  # degrees, up to which the correction for the line of sight is tested
_OFF_CENTRE = (
    "the tile is {:.0f} degrees from the disc's centre. The line of sight and foreshortening are undone, "
    "but that is untested so far out. Expect a false flow along the line to the centre."
)
_MAGNETIC_SHARE = 0.005  # of a map; chance leaves less below WEAK
_MAGNETIC = (
    "the waves are weak in {:.1%} of the map, as in a magnetic region or under a taper: see wave_power. "
    "Their amplitude is evened out, but a sunspot also absorbs them, and its flow comes out too slow."
)
_DRIFTING = (
    "the waves drift along x at about {:.0f} m/s, so the cube seems not to be tracked. "
    "Such a flow is too fast for linear travel times, and smears all others: "
    "track the tile at the local rotation rate."
)


def measure(
    cubes: CubeInput | Sequence[CubeInput],
    output: PathLike | None = None,
    *,
    filters: Words = "ridge",
    annuli: Words | None = None,
    spacing: float = 3.0,
    half: str | None = None,
    cadence: float | None = None,
    pixel: float | None = None,
    solar_model: xr.Dataset | PathLike = MODEL_S,
    resume: bool = False,
    overwrite: bool = False,
    keep_going: bool = False,
    progress: Progress = no_progress,
) -> xr.Dataset:
    """Measure out-in, west-east and north-south travel times in tracked Doppler cubes.

    The times say how they were measured, so `reconstruct` needs no kernels and no noise for them. The work
    runs on the active `distributed.Client`, or else on threads.

    Parameters
    ----------
    cubes
        FITS, NetCDF or Zarr files, a pattern, or xarray objects on ``time``, ``y`` and ``x``, which may be
        lazy. Each cube is a member, also those of one file from `track`. All must have the same pixels and
        cadence, and nearly the same length.
    output
        A NetCDF file or Zarr store to write the times to as they come. Without it they stay in memory.
    filters
        ``"ridge"`` for f to p4, ``"phase-speed"`` for six speeds from 18 to 40 km s⁻¹, or a list such as
        ``["f", "p1@8,12", "v25/4@14-18"]``. A ``v`` gives a phase speed in km s⁻¹. After ``/`` comes the
        width, in km s⁻¹ or for a ridge in mHz, and after ``@`` come the filter's own annuli.
    annuli
        Radii in Mm, or ranges such as ``"10-14"``, for the filters that have none of their own. By default
        a ridge has four between 6 and 24 Mm, and a phase speed three about its ray's first bounce.
    spacing
        The pixel of the maps of times, in Mm. They are smoothed to suit it.
    half
        ``"first"`` or ``"second"``: use only that half of each cube's frames. The halves have
        independent noise.
    cadence, pixel
        In s and in Mm, for cubes that do not state them, or state them wrongly.
    solar_model
        A table of ``density``, ``sound_speed`` and ``gravity`` against depth, in place of Model S.
    resume, overwrite, keep_going, progress
        As for `run_campaign`.

    Returns
    -------
    ``travel_time([member,] channel, y, x)`` in s, with x = y = 0 at the reference pixel and NaN near masked
    pixels. The maps end where the widest annulus reaches the tile's edge. Outflow, westward and northward
    flow give negative times. Beside them are the RMS noise `sigma`, each cube's `power` spectrum,
    the map `wave_power`, which is low in magnetic regions, and `planted_ratio`, which tests the kernels.

    Notes
    -----
    A time is ``-Σ f Ċ₀(t) (C(t) - C(-t)) / Σ f Ċ₀²`` (Gizon & Birch 2004), for the cross-covariance C of a
    point and an annulus, the tile's mean C₀, and a window f.
    """
    for name, value, least, most in (
        ("spacing", spacing, 1, 6),
        ("cadence", cadence, 1e-3, 1e4),
        ("pixel", pixel, 1e-3, 100),
    ):
        if value is not None and not least <= value <= most:
            raise InputError(f"`{name}`", f"{value!r} is out of range", f"Give {least:g} to {most:g}.")
    if half not in (None, *HALVES):
        raise InputError("`half`", f"{half!r} is unknown", f"Choose {' or '.join(HALVES)}.")

    with single_threaded_blas(), collect_notices() as notices, tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "times.nc") if output is None else Path(output)
        labels, inputs = list_cubes(cubes)
        writer = Writer(
            path, [*files_among(inputs), solar_model], resume=resume, overwrite=overwrite, progress=progress
        )
        options = {"cadence": cadence, "pixel": pixel}
        found = check_cubes(labels, inputs, options, half, keep_going, progress)
        measurement = chosen_measurement(found.first, read_solar_model(solar_model), filters, annuli, spacing)
        y, x = (_places(along, measurement, spacing) for along in (found.first.y, found.first.x))
        layout = Layout(_skeleton(found, measurement, y, x, half), _LARGE, _SMALL)
        if not writer.is_done(layout, found):
            with writer.draft(layout, found, "cubes") as draft:
                draft.open(layout, record=_record_dtype(measurement, layout))
                graphs = ((index, measuring(found.good[index], measurement, y, x)) for index in draft.todo)
                draft.fill((([index], delayed(_as_parts)(graph)) for index, graph in graphs), small=True)
                progress("fitting the waves", 0, 1)
                _calibrate_and_seal(draft, found, measurement, notices)
        return open_dataset(path) if output is not None else xr.load_dataset(path).drop_encoding()


def _places(along: Array, measurement: Measurement, spacing: float) -> Array:
    """The multiples of `spacing` in Mm at which every annulus is whole. A cut one mixes the geometries."""
    first, last = along.min() + measurement.widest, along.max() - measurement.widest
    return spacing * np.arange(np.ceil(first / spacing), last // spacing + 1)


def _skeleton(cubes: Cubes, measurement: Measurement, y: Array, x: Array, half: str | None) -> xr.Dataset:
    """The coordinates and attributes, which are all known from the headers."""
    first, listed = cubes.first, [cubes.good.get(index) for index in range(len(cubes))]
    period = padded_length(measurement, first.cadence) * first.cadence
    frequency = 1e3 * band_cycles(period) / period
    coords = axes.coordinates(y=y, x=x, k=bin_centres(measurement.k)) | described.channel_coordinates(
        measurement
    )
    coords["member"] = xr.Variable("member", cubes.labels, {"long_name": "member"})
    coords["frequency"] = xr.Variable("frequency", frequency, {"units": "mHz", "long_name": "frequency"})
    times = np.array([cube and cube.middle for cube in listed], "M8[ns]")
    if not np.isnat(times).all():
        coords["time"] = xr.Variable("member", times, {"long_name": "middle of the observation"})
    if half:  # With these, `average` pairs the halves of a cube.
        coords["half"] = xr.Variable(
            "member", [half] * len(cubes), {"long_name": "half of the cube's frames"}
        )
        coords["cube"] = xr.Variable("member", cubes.labels, {"long_name": "Doppler cube"})
    coords |= place_coordinates([cube.place if cube else {} for cube in listed])
    settings = {
        "filters": {name: vars(one) for name, one in measurement.filters.items()},
        "annuli": [f"{annulus.filter}@{annulus.name}" for annulus in measurement.annuli],
        "spacing": float(x[1] - x[0]),
        "half": half,
        "cadence": first.cadence,
        "pixel": first.tile.dx,
    }
    sun = hashlib.sha256(repr(measurement.waves.sun).encode()).hexdigest()
    attributes = {
        **stamp("maps"),
        "title": "Travel times from Doppler cubes",
        "periodic": 0,
        "settings": json.dumps(settings),
        "inputs": json.dumps({"cubes": cubes.fingerprint(), "solar_model": f"sha256:{sun}"}),
    }
    return xr.Dataset(coords=coords, attrs=attributes)


def _record_dtype(measurement: Measurement, layout: Layout) -> np.dtype[Any]:
    """What the journal keeps of each cube, until the wave model is fitted to them all."""
    shapes = {
        "fine_power": layout.shape("sigma"),
        "planted": layout.shape("sigma"),
        "sums": (measurement.k.size, layout.skeleton.sizes["frequency"]),
        "counts": measurement.k.shape,
        "overlap": DISTANCES.shape,
        "drift": (),
        "weak": (),
        "duty_cycle": (),
    }
    return np.dtype([(name, "f4", shape) for name, shape in shapes.items()])


def _as_parts(measured: Measured) -> list[Part]:
    weak = {"weak": np.mean(measured.wave_power < WEAK)}
    return [Part(partial(_pieces, measured), vars(measured) | vars(measured.spectrum) | weak)]


def _pieces(measured: Measured) -> list[Piece]:
    power = (measured.spectrum.binning() @ measured.spectrum.sums).T * MILLIHERTZ
    return [
        ("travel_time", (), measured.times),
        ("wave_power", (), measured.wave_power),
        ("power", (), power.astype(np.float32)),
    ]


def _calibrate_and_seal(draft: Draft, cubes: Cubes, measurement: Measurement, notices: list[str]) -> None:
    """Fit the wave model to the cubes' mean spectrum, and write the variables that depend on it."""
    times, count = draft.layout.skeleton, len(draft.journal.entries)
    means: dict[str, Any] = dict.fromkeys(("sums", "counts", "overlap"), 0.0)
    drifts, weak = {}, {}
    for index, record in draft.records():
        means = {name: total + record[name].astype(float) / count for name, total in means.items()}
        drifts[index], weak[index] = float(record["drift"]), float(record["weak"])
    spectrum = TileSpectrum(measurement.k, times["frequency"].values * MILLIHERTZ, **means)
    pixel = axes.spacing(times["y"].values), axes.spacing(times["x"].values)
    calibration = calibrated(measurement, spectrum, pixel)
    ratios = [calibration.ratios(record["planted"]) for _, record in draft.records()]
    description = calibration.described(np.array(ratios))

    good = {index: cube for index, cube in cubes.good.items() if index not in draft.members.faults}
    angles = {index: cube.place.get("angle_from_disc_centre", 0) for index, cube in good.items()}
    _warn_of_largest(cubes, angles, _FAR_FROM_CENTRE, _OFF_CENTRE)
    _warn_of_largest(cubes, weak, _MAGNETIC_SHARE, _MAGNETIC)
    _warn_of_largest(cubes, drifts, _UNTRACKED, _DRIFTING)
    draft.seal(
        notices,
        {described.NAME: described.to_text(description)},
        lambda record: {
            "sigma": calibration.sigma(record["fine_power"]),
            "planted_ratio": calibration.ratios(record["planted"]),
            "duty_cycle": record["duty_cycle"],
        },
    )


def _warn_of_largest(cubes: Cubes, sizes: dict[int, float], limit: float, message: str) -> None:
    if over := [index for index, size in sizes.items() if abs(size) > limit]:
        worst = max(over, key=lambda index: abs(sizes[index]))
        others = f" The same holds for {len(over) - 1} more." * (len(over) > 1)
        notify(f"{cubes.good[worst].source}: {message.format(sizes[worst])}{others}")
