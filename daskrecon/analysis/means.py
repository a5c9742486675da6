"""Stream the maps past their cells, and keep the mean of each group of cells."""

from collections.abc import Iterator
from contextlib import closing
from functools import reduce
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import NDArray

from daskrecon.analysis.covariance import Covariance
from daskrecon.analysis.grouping import Groups
from daskrecon.analysis.patches import Patch, allocate, rows_by
from daskrecon.campaign.members import Members
from daskrecon.campaign.progress import Progress
from daskrecon.cluster.execution import opaque, stream
from daskrecon.errors import InputError
from daskrecon.numerics.cells.stacking import CellSums, Cutter, mean_of
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import data_variable, label_dims


def _cube_sums(
    maps: dict[int, NDArray[Any]],
    sigma: dict[int, NDArray[np.float64]],
    grid: Patch,
    shape: tuple[int, int],
    cells: dict[str, NDArray[Any]],
) -> dict[int, CellSums]:
    """The sums of each batch of `cells`. The members show the same cells."""
    # A map without a noise level is a missing map.
    planes = {m: np.where(np.isnan(sigma[m])[..., None, None], np.nan, maps[m]) for m in maps}
    cutters = {
        m: Cutter(own.reshape(-1, *grid.shape), sigma[m].ravel(), shape, grid.pixel, grid.periodic)
        for m, own in planes.items()
    }

    def cut_outs(batch: int) -> Iterator[NDArray[Any]]:
        for identity in np.unique(cells["identity"][here := cells["batch"] == batch]):
            rows = np.flatnonzero(here & (cells["identity"] == identity))
            yield reduce(np.add, (cutters[cells["source"][row]].cut(cells["centre"][row]) for row in rows))

    return {int(batch): CellSums.of(cut_outs(batch)) for batch in np.unique(cells["batch"])}


def stacked(
    members: Members,
    cells: xr.Dataset,
    groups: Groups,
    shape: tuple[int, int],
    covariance: bool | None,
    progress: Progress,
) -> xr.Dataset:
    """The mean of each group. Sums are held only until the last cube of their group has passed."""
    header, grid = members.header, Patch.of(members.header)
    noise = header["sigma"].values
    jobs, scatter = rows_by(cells, "cube"), Covariance(members, cells, groups, shape, covariance)
    group_of = dict(zip(scatter.batch.tolist(), groups.index.tolist(), strict=True))
    columns = {name: cells[name].values for name in ("source", "identity", "centre")} | {
        "batch": scatter.batch
    }

    def graph(rows: NDArray[np.intp]) -> Delayed:
        sources = np.unique(columns["source"][rows]).tolist()
        maps, own = {m: members.load(m) for m in sources}, {name: v[rows] for name, v in columns.items()}
        return dask.delayed(_cube_sums)(
            maps, {m: noise[m] for m in sources}, opaque(grid), shape, opaque(own)
        )

    graphs = (graph(rows) for _, rows in jobs)
    last_job = {group: job for job, (_, rows) in enumerate(jobs) for group in groups.index[rows].tolist()}
    sigma = np.empty((groups.labels.size, *noise.shape[1:]))
    velocity, error, count = (allocate((*sigma.shape, *shape)) for _ in range(3))
    running: dict[int, CellSums] = {}
    with closing(stream(graphs, ordered=True)) as results:  # type: ignore[type-var]
        for job, parts in enumerate(results):
            for batch, part in parts.items():
                group = group_of[batch]
                running[group] = running[group] + part if group in running else part
                scatter.add(batch, part)
            for group in list(running):
                if last_job[group] == job:
                    mean = mean_of(running.pop(group))
                    if np.isnan(mean.sigma).all():
                        raise InputError(
                            members.names[columns["source"][jobs[job][1][0]]],
                            f"all cells of the member '{groups.labels[group]}' lie in gaps",
                            "Take them out of the catalogue.",
                        )
                    for name, array in {"velocity": velocity, "error": error, "count": count}.items():
                        array[group] = getattr(mean, name).reshape(array.shape[1:])
                    sigma[group] = mean.sigma.reshape(sigma.shape[1:])
                    scatter.measure(group, mean)
            progress("averaging", job + 1, len(jobs))

    labels, (variable, described, of_sigma) = label_dims(header), data_variable(header)
    dims, units = ("member", *labels, "y", "x"), described["units"]
    y, x = (np.round(step * (np.arange(n) - n // 2), 9) for step, n in zip(grid.pixel, shape, strict=True))
    cell_count = np.bincount(np.unique([groups.index, columns["identity"]], axis=1)[0]).astype(np.int32)
    taken = {variable, f"{variable}_error", "declared_noise", "pixel_count", "cell", "noise_covariance"}
    taken |= {"scatter", "sample"}
    return xr.Dataset(
        {
            variable: (dims, velocity, {**described, "long_name": "mean around the cells"}),
            "sigma": (dims[:-2], sigma, of_sigma),
            "declared_noise": (
                dims[:-2],
                sigma,
                {"units": units, "long_name": "RMS that the maps' own sigma leaves in the mean"},
            ),
            **scatter.variables(),
            f"{variable}_error": (dims, error, {"units": units, "long_name": "jackknife error over cells"}),
            "pixel_count": (
                dims,
                count,
                {"units": "1", "long_name": "effective number of cells in the pixel"},
            ),
        },
        {
            **{name: value for name, value in groups.coordinates.items() if name not in taken},
            "member": ("member", groups.labels, {"long_name": "member"}),
            "cell_count": ("member", cell_count, {"units": "1", "long_name": "number of cells"}),
            **{name: header[name].variable for name in labels},
            **axes.coordinates(y=y, x=x),
        },
    )
