"""Stream the maps past their cells, and keep the mean of each group of cells."""

from contextlib import closing
from typing import Any

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.analysis.covariance import Covariance
from daskrecon.analysis.grouping import Groups
from daskrecon.analysis.patches import Patch, allocate, by_source
from daskrecon.campaign.members import Members, opaque
from daskrecon.campaign.progress import Progress
from daskrecon.cluster.execution import stream
from daskrecon.errors import InputError
from daskrecon.numerics.cells.stacking import CellSums, Cutter, mean_of
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import data_variable, label_dims

_OTHER_UNIT = 30.0  # the least factor between two members that is taken for a wrong unit


def _member_sums(
    maps: NDArray[Any],
    sigma: NDArray[np.float64],
    grid: Patch,
    shape: tuple[int, int],
    centres: NDArray[np.float64],
    batches: NDArray[np.intp],
) -> tuple[dict[int, CellSums], float]:
    """The sums of each batch, and the RMS of the maps."""
    # A map without a noise level is a missing map.
    planes = np.where(np.isnan(sigma)[..., None, None], np.nan, maps).reshape(-1, *grid.shape)
    cutter = Cutter(planes, sigma.ravel(), shape, grid.pixel, grid.periodic)
    sums = {int(batch): cutter.sums(centres[batches == batch]) for batch in np.unique(batches)}
    return sums, float(np.ma.masked_invalid(planes[:, ::2, ::2]).std())


def _check_units(sizes: dict[str, float]) -> None:
    """From each member's RMS. One in another unit would make the average alone, or drop out of it."""
    logs = {name: np.log(size) for name, size in sizes.items() if size > 0}
    if logs and np.ptp(list(logs.values())) > np.log(_OTHER_UNIT):
        usual = np.median(list(logs.values()))
        odd = max(logs, key=lambda name: abs(logs[name] - usual))
        other = max(logs, key=lambda name: abs(logs[name] - logs[odd]))
        fault = f"its RMS is {sizes[odd] / sizes[other]:.2g} times that of {other}"
        raise InputError(odd, fault, "Check its unit and its fill value, or leave it out.")


def stacked(
    members: Members,
    cells: xr.Dataset,
    groups: Groups,
    shape: tuple[int, int],
    covariance: bool | None,
    progress: Progress,
) -> xr.Dataset:
    """The mean of each group. CellSums are held only until the last member of their group has passed."""
    header, grid, centres = members.header, Patch.of(members.header), cells["centre"].values
    noise = header["sigma"].values
    jobs, scatter = by_source(cells), Covariance(members, cells, groups, shape, covariance)
    group_of = dict(zip(scatter.batch.tolist(), groups.index.tolist(), strict=True))
    graphs = (
        dask.delayed(_member_sums)(
            members.load(index), noise[index], opaque(grid), shape, centres[rows], scatter.batch[rows]
        )
        for index, rows in jobs
    )
    last_job = {group: job for job, (_, rows) in enumerate(jobs) for group in groups.index[rows].tolist()}
    sigma = np.empty((groups.labels.size, *noise.shape[1:]))
    velocity, error, count = (allocate((*sigma.shape, *shape)) for _ in range(3))
    running: dict[int, CellSums] = {}
    sizes: dict[str, float] = {}
    with closing(stream(graphs, ordered=True)) as results:  # type: ignore[type-var]
        for job, (parts, rms) in enumerate(results):
            sizes[members.names[jobs[job][0]]] = rms
            for batch, part in parts.items():
                group = group_of[batch]
                running[group] = running[group] + part if group in running else part
                scatter.add(batch, part)
            for group in list(running):
                if last_job[group] == job:
                    mean = mean_of(running.pop(group))
                    if np.isnan(mean.sigma).all():
                        raise InputError(
                            members.names[jobs[job][0]],
                            f"all cells of the member '{groups.labels[group]}' lie in gaps",
                            "Take them out of the catalogue.",
                        )
                    for name, array in {"velocity": velocity, "error": error, "count": count}.items():
                        array[group] = getattr(mean, name).reshape(array.shape[1:])
                    sigma[group] = mean.sigma.reshape(sigma.shape[1:])
                    scatter.measure(group, mean)
            progress("averaging", job + 1, len(jobs))
    _check_units(sizes)

    labels, (variable, described, of_sigma) = label_dims(header), data_variable(header)
    dims, units = ("member", *labels, "y", "x"), described["units"]
    y, x = (np.round(step * (np.arange(n) - n // 2), 9) for step, n in zip(grid.pixel, shape, strict=True))
    cell_count = np.bincount(groups.index).astype(np.int32)
    taken = {variable, f"{variable}_error", "declared_noise", "pixel_count", "cell", "noise_covariance"}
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
