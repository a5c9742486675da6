"""The file of measured travel times: laid out first, filled cube by cube, and completed from the journal."""

import hashlib
import json
import zlib
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.campaign.cubes import Cubes
from daskrecon.errors import InputError
from daskrecon.io.cubes import PLACE
from daskrecon.io.journal import Journal
from daskrecon.io.stores import Store
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.cube import band_cycles, padded_length
from daskrecon.numerics.waves.measurement import Measurement
from daskrecon.numerics.waves.modes import MILLIHERTZ
from daskrecon.numerics.waves.tile_spectrum import DISTANCES, TileSpectrum, bin_centres
from daskrecon.schema import axes
from daskrecon.schema.measurement import channel_coordinates
from daskrecon.schema.result import Spec
from daskrecon.schema.stamp import stamp
from daskrecon.waves.calibration import Calibration
from daskrecon.waves.one_cube import Measured

_SPECS = {
    "travel_time": Spec(("channel", "y", "x"), np.float32, axes.TRAVEL_TIME),
    "sigma": Spec(("channel",), np.float64, axes.TIME_SIGMA),
    "planted_ratio": Spec(
        ("channel",), np.float32, {"units": "1", "long_name": "response to a planted flow, over the kernel's"}
    ),
    "power": Spec(
        ("frequency", "k"), np.float32, {"units": "m2 s-2 Mm2 mHz-1", "long_name": "power of the waves"}
    ),
    "duty_cycle": Spec((), np.float32, {"units": "1", "long_name": "share of the frames that were used"}),
}


def skeleton(cubes: Cubes, measurement: Measurement, y: Array, x: Array, half: str | None) -> xr.Dataset:
    """The coordinates and attributes, which are all known from the headers."""
    first, listed = cubes.first, [cubes.good.get(index) for index in range(len(cubes))]
    period = padded_length(measurement, first.cadence) * first.cadence
    frequency = 1e3 * band_cycles(period) / period
    coords = axes.coordinates(y=y, x=x, k=bin_centres(measurement.k)) | channel_coordinates(measurement)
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
    for name in PLACE:
        values = np.array([cube.place.get(name, np.nan) if cube else np.nan for cube in listed])
        if not np.isnan(values).all():
            coords[name] = xr.Variable("member", values, {"units": "degree"})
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


def pixel(times: xr.Dataset) -> tuple[float, float]:
    return axes.spacing(times["y"].values), axes.spacing(times["x"].values)


def _shape(times: xr.Dataset, name: str) -> tuple[int, ...]:
    return tuple(times.sizes[dim] for dim in _SPECS[name].dims)


def lay_out(store: Store, times: xr.Dataset) -> None:
    store.create(times, _SPECS, {name: (1, *_shape(times, name)) for name in _SPECS})
    store.flush()


def record_dtype(measurement: Measurement, times: xr.Dataset) -> np.dtype[Any]:
    """What the journal keeps of each cube, until the wave model is fitted to them all."""
    shapes = {
        "fine_power": _shape(times, "sigma"),
        "planted": _shape(times, "sigma"),
        "sums": (measurement.k.size, times.sizes["frequency"]),
        "counts": measurement.k.shape,
        "overlap": DISTANCES.shape,
        "drift": (),
    }
    return np.dtype([(name, "f4", shape) for name, shape in shapes.items()])


def write_member(store: Store, journal: Journal, index: int, measured: Measured) -> None:
    spectrum = measured.spectrum
    values = {
        "travel_time": measured.times,
        "power": (spectrum.binning() @ spectrum.sums).T * MILLIHERTZ,
        "duty_cycle": measured.duty_cycle,
    }
    for name, value in values.items():
        store.write(name, (index,), np.asarray(value, np.float32))
    store.flush()
    journal.append(index, zlib.crc32(measured.times.tobytes()), {}, vars(measured) | vars(spectrum))


def forget_damaged(store: Store, journal: Journal) -> None:
    """After a crash of the machine the journal may be ahead of the data, so read the data back."""
    for index, entry in list(journal.entries.items()):
        try:
            intact = zlib.crc32(store.read("travel_time", (index,)).tobytes()) == entry.checksum
        except InputError:
            intact = False
        if not intact:
            del journal.entries[index]


def mean_spectrum(measurement: Measurement, times: xr.Dataset, journal: Journal) -> TileSpectrum:
    totals: dict[str, Any] = dict.fromkeys(("sums", "counts", "overlap"), 0.0)
    for record in map(journal.record, sorted(journal.entries)):
        totals = {
            name: total + record[name].astype(float) / len(journal.entries) for name, total in totals.items()
        }
    return TileSpectrum(measurement.k, times["frequency"].values * MILLIHERTZ, **totals)


def write_records(store: Store, times: xr.Dataset, journal: Journal, calibration: Calibration) -> Array:
    """Write what needs the fitted waves, and NaN for the cubes that failed. Return the planted ratios."""
    ratios = []
    for index in range(times.sizes["member"]):
        if index in journal.entries:
            record = journal.record(index)
            ratios.append(calibration.ratios(record["planted"]))
            values = {"sigma": calibration.sigma(record["fine_power"]), "planted_ratio": ratios[-1]}
        else:
            values = {name: np.full(_shape(times, name), np.nan) for name in _SPECS}
        for name, value in values.items():
            store.write(name, (index,), value.astype(_SPECS[name].dtype))
    return np.array(ratios)
