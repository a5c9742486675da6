"""The kernels and the noise of travel times that say how they were measured."""

import uuid
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np

from daskrecon.cluster.execution import stream
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.numerics.waves import born_kernels, noise
from daskrecon.numerics.waves.measurement import Measurement
from daskrecon.schema.measurement import Description


def as_tasks(calls: Iterable[Callable[[], Any]], name: str) -> list[Any]:
    graphs = (dask.delayed(call)(dask_key_name=f"{name}-{uuid.uuid4().hex}") for call in calls)
    return list(stream(graphs, ordered=True))


def kernel_tables(measurement: Measurement, k: Array) -> tuple[Array, Array]:
    """The tables of all annuli on the flow's wavenumbers `k`, and their depths."""
    depth = born_kernels.kernel_depths(measurement)
    calls = (partial(born_kernels.kernel_tables, measurement, name, depth, k) for name in measurement.filters)
    return np.concatenate(as_tasks(calls, "kernels")), depth


def forward_of(description: Description) -> Forward:
    measurement = description.measurement
    forward = born_kernels.factored(measurement, *kernel_tables(measurement, measurement.flow_k))
    return replace(forward, weights=forward.weights.take(description.channels, axis=2))


def noise_of(description: Description, pixel: tuple[float, float]) -> FullNoise:
    """For maps on this `pixel` (dy, dx) in Mm."""
    measurement, grid = description.measurement, noise.noise_grid(description.measurement, pixel)
    calls = (
        partial(noise.noise_of_set, measurement, one, grid) for one in noise.independent_sets(measurement)
    )
    return noise.joined(as_tasks(calls, "noise"), description.channels)
