"""Measure travel times in any number of Doppler cubes, into one file, and lose nothing on the way."""

import json
import tempfile
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.campaign import times_file
from daskrecon.campaign.cubes import Cubes, find_cubes
from daskrecon.campaign.progress import Progress, no_progress
from daskrecon.campaign.workspace import Workspace, check_same_run, claim, partial_folder
from daskrecon.cluster.execution import outcomes, single_threaded_blas
from daskrecon.errors import InputError, collect_notices, notify
from daskrecon.io.cubes import HALVES, CubeInput
from daskrecon.io.datasets import PathLike, open_dataset, opened
from daskrecon.io.density import MODEL_S
from daskrecon.io.journal import Journal
from daskrecon.io.save import check_dataset_name, check_output
from daskrecon.io.solar_model import read_solar_model
from daskrecon.io.stores import Store, store_at
from daskrecon.io.tiles import FAR_FROM_CENTRE, FORESHORTENED
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.measurement import Measurement
from daskrecon.schema import measurement as described
from daskrecon.waves.calibration import calibrated
from daskrecon.waves.choices import Words, chosen_measurement
from daskrecon.waves.one_cube import measuring

_UNTRACKED = 500.0  # m s⁻¹; differential rotation leaves a tracked tile under half of it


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
        lazy. Each is a member. All must have the same pixels, cadence and number of frames.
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
    pixels. The maps end where the widest ring reaches the tile's edge. Outflow, westward and northward flow
    give negative times. Beside them are the RMS noise `sigma`, each cube's `power` spectrum, and
    `planted_ratio`, which tests the kernels.

    Notes
    -----
    A time is ``-Σ f Ċ₀(t) (C(t) - C(-t)) / Σ f Ċ₀²`` (Gizon & Birch 2004), for the cross-covariance C of a
    point and a ring, the tile's mean C₀, and a window f.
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
        finished = resume and path.exists() and not partial_folder(path).exists()
        found = find_cubes(cubes, {"cadence": cadence, "pixel": pixel, "half": half}, keep_going, progress)
        check_dataset_name(path)
        check_output(path, overwrite=overwrite or finished, inputs=[*found.paths, solar_model])
        measurement = chosen_measurement(found.first, read_solar_model(solar_model), filters, annuli, spacing)
        y, x = (_places(along, measurement, spacing) for along in (found.first.y, found.first.x))
        skeleton = times_file.skeleton(found, measurement, y, x, half)
        if not (finished and _is_done(path, skeleton, overwrite)):
            with claim(path, resume=resume, overwrite=overwrite) as workspace:
                _run(found, measurement, skeleton, workspace, notices, resume, progress)
                workspace.publish(overwrite=overwrite)
        return open_dataset(path) if output is not None else xr.load_dataset(path).drop_encoding()


def _places(along: Array, measurement: Measurement, spacing: float) -> Array:
    """The multiples of `spacing` at which every ring is whole. A part of a ring would mix the geometries."""
    first, last = along.min() + measurement.widest, along.max() - measurement.widest
    return spacing * np.arange(np.ceil(first / spacing), last // spacing + 1)


def _identity(times: xr.Dataset) -> dict[str, Any]:
    return {
        name: value
        for part in ("inputs", "settings")
        for name, value in json.loads(times.attrs.get(part, "{}")).items()
    }


def _is_done(output: Path, skeleton: xr.Dataset, overwrite: bool) -> bool:
    with opened(output) as before:
        if not overwrite:
            check_same_run(_identity(before), _identity(skeleton), output)
        return _identity(before) == _identity(skeleton)


def _run(
    cubes: Cubes,
    measurement: Measurement,
    skeleton: xr.Dataset,
    workspace: Workspace,
    notices: list[str],
    resume: bool,
    progress: Progress,
) -> None:
    resuming = resume and workspace.has_results
    identity = _identity(skeleton) | {"version of daskrecon": skeleton.attrs["daskrecon_version"]}
    if resuming:
        workspace.resume(identity)
    else:
        workspace.start()
    with closing(store_at(workspace.draft, cubes.single)) as store:
        journal = Journal(workspace.journal, times_file.record_dtype(measurement, skeleton))
        if resuming:
            times_file.forget_damaged(store, journal)
        else:
            times_file.lay_out(store, skeleton)
            workspace.commit(identity)
        cubes = _measure_all(cubes, measurement, skeleton, store, journal, progress)

        progress("fitting the waves", 0, 1)
        calibration = calibrated(
            measurement, times_file.mean_spectrum(measurement, skeleton, journal), times_file.pixel(skeleton)
        )
        ratios = times_file.write_records(store, skeleton, journal, calibration)
        description = calibration.described(ratios)
        _warn(cubes, journal)
        failures = [str(cubes.faults.get(m, "")) for m in range(len(cubes))]
        attributes = {described.NAME: described.to_text(description), "warnings": json.dumps(notices)}
        store.seal(attributes, failures if cubes.keep_going and not cubes.single else None)


def _measure_all(
    cubes: Cubes,
    measurement: Measurement,
    skeleton: xr.Dataset,
    store: Store,
    journal: Journal,
    progress: Progress,
) -> Cubes:
    """Write every cube that the journal lacks, and return the cubes with the faults that came up."""
    todo = {index: cube for index, cube in cubes.good.items() if index not in journal.entries}
    y, x = skeleton["y"].values, skeleton["x"].values
    progress("cubes", len(cubes) - len(todo), len(cubes))
    with closing(
        outcomes((index, measuring(cube, measurement, y, x)) for index, cube in todo.items())
    ) as finished:
        for index, result in finished:
            try:
                times_file.write_member(store, journal, index, result())
            except InputError as fault:
                cubes = cubes.rejecting({index: fault})
            progress("cubes", len(journal.entries) + len(cubes.faults), len(cubes))
    return cubes


def _warn(cubes: Cubes, journal: Journal) -> None:
    def say(sizes: dict[int, float], limit: float, text: str) -> None:
        if over := sorted(
            (index for index, size in sizes.items() if abs(size) > limit), key=lambda i: -abs(sizes[i])
        ):
            others = f" The same holds for {len(over) - 1} more." * (len(over) > 1)
            notify(f"{cubes.good[over[0]].source}: {text.format(sizes[over[0]])}{others}")

    say(
        {index: cube.place.get("angle_from_disc_centre", 0) for index, cube in cubes.good.items()},
        FAR_FROM_CENTRE,
        "the tile is {:.0f} degrees from the disc's centre. " + FORESHORTENED,
    )
    say(
        {index: float(journal.record(index)["drift"]) for index in journal.entries},
        _UNTRACKED,
        "the waves drift along x at about {:.0f} m/s, so the cube seems not to be tracked. Such a "
        "flow is too "
        "fast for linear travel times, and smears all others: track the tile at the local rotation rate.",
    )
    if cubes.faults:
        first = cubes.faults[min(cubes.faults)]
        notify(f"{len(cubes.faults)} of {len(cubes)} cubes failed (see failure), first {first}")
