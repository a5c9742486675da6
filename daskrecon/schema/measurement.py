"""The attribute `measurement`, with which travel times say how they were measured. It is JSON."""

import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.measurement import (
    GEOMETRIES,
    Annulus,
    HmiFilter,
    Measurement,
    PhaseSpeedFilter,
    RidgeFilter,
)
from daskrecon.numerics.waves.modes import SolarModel, WaveModel
from daskrecon.schema import axes

NAME = "measurement"
_VERSION = 1
_FILTERS: dict[str, Any] = {"ridge": RidgeFilter, "phase speed": PhaseSpeedFilter, "HMI": HmiFilter}


@dataclass(frozen=True)
class Description:
    measurement: Measurement
    kernel_error: float  # the share by which its kernels are taken to be wrong, unless the user says
    # The places of some data's channels among the measurement's.
    channels: Array = field(default_factory=lambda: np.arange(0))


def to_text(description: Description) -> str:
    measurement, kinds = description.measurement, {kind: name for name, kind in _FILTERS.items()}
    record = vars(measurement) | {
        "filters": {
            name: {"kind": kinds[type(one)], **vars(one)} for name, one in measurement.filters.items()
        },
        "annuli": [asdict(annulus) for annulus in measurement.annuli],
        "waves": vars(measurement.waves) | {"sun": vars(measurement.waves.sun)},
    }
    record = {"version": _VERSION, "kernel_error": description.kernel_error, **record}
    return json.dumps(record, default=lambda table: np.round(table, 7).tolist(), separators=(",", ":"))


def from_text(text: str, source: object) -> Description:
    try:
        record = json.loads(text)
        if record.pop("version") > _VERSION:
            raise InputError(source, f"its {NAME} is of a later release", "Upgrade daskrecon.")
        kernel_error, waves = float(record.pop("kernel_error")), record["waves"]
        sun = SolarModel(**{name: _frozen(value) for name, value in waves.pop("sun").items()})
        record["waves"] = WaveModel(sun, **{name: np.array(table, float) for name, table in waves.items()})
        record["filters"] = {
            name: _FILTERS[one.pop("kind")](**one) for name, one in record["filters"].items()
        }
        record["annuli"] = tuple(
            Annulus(**{k: _frozen(v) for k, v in one.items()}) for one in record["annuli"]
        )
        return Description(Measurement(**record), kernel_error)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        fault = f"its attribute {NAME} is damaged ({type(error).__name__}: {error})"
        raise InputError(source, fault, "Measure or convert the times again, or give `kernels`.") from error


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def channel_coordinates(measurement: Measurement) -> dict[str, xr.Variable]:
    """The labels, and their parts to select by."""
    annuli = [annulus for annulus in measurement.annuli for _ in GEOMETRIES]
    return axes.coordinates(channel=measurement.labels) | {
        "filter": xr.Variable("channel", [annulus.filter for annulus in annuli]),
        "geometry": xr.Variable("channel", np.resize(GEOMETRIES, len(annuli))),
        "annulus": xr.Variable(
            "channel",
            [np.mean(annulus.radii) for annulus in annuli],
            {"units": "Mm", "long_name": "mean radius"},
        ),
    }


def is_described(header: xr.Dataset) -> bool:
    return "channel" in header.dims and NAME in header.attrs


def description_of(header: xr.Dataset, source: object) -> Description:
    """That of the channels of `header`, without the annuli and filters of which it has none."""
    if not is_described(header):
        raise InputError(
            source,
            "no kernels are given, and the data do not say how they were measured",
            f"Give `kernels`. Times from `daskrecon.measure` need none, while they keep their "
            f"attribute {NAME}.",
        )
    found, labels = from_text(str(header.attrs[NAME]), source), [str(c) for c in header["channel"].values]
    whole = found.measurement
    if unknown := [label for label in labels if label not in whole.labels]:
        fault = f"its {NAME} does not describe the channel {unknown[0]}"
        raise InputError(source, fault, "Keep the labels that the times came with, or give `kernels`.")
    annuli = tuple(whole.annuli[a] for a in sorted({whole.labels.index(label) // 3 for label in labels}))
    filters = {annulus.filter: whole.filters[annulus.filter] for annulus in annuli}
    measurement = replace(whole, annuli=annuli, filters=filters)
    return Description(
        measurement, found.kernel_error, np.array([measurement.labels.index(c) for c in labels])
    )


def recipe(header: xr.Dataset) -> object:
    """What must agree between times that are to share kernels: all but what was fitted to their waves."""
    if not is_described(header):
        return None
    found = from_text(str(header.attrs[NAME]), header.encoding.get("source")).measurement
    return (
        found.filters,
        found.annuli,
        found.quadrants,
        found.waves.sun,
        round(found.k_limit, 2),
        round(found.smoothing, 2),
    )
