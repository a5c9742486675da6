"""The scatter between the cells of an average, and the noise covariance that enough of them give."""

import math

import numpy as np
import xarray as xr

from daskrecon.analysis.grouping import Groups
from daskrecon.analysis.labels import pairs_of
from daskrecon.analysis.patches import Patch, allocate
from daskrecon.campaign.members import Members
from daskrecon.errors import InputError, note, notify
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.cells import scatter
from daskrecon.numerics.cells.stacking import CellSums, Mean
from daskrecon.numerics.grid import Grid
from daskrecon.schema.channel_labels import channels_of, data_unit, data_variable, label_dims, label_shape
from daskrecon.schema.measurement import is_described
from daskrecon.schema.noise import NAME, covariance_variable

_LARGEST = 2**28  # bytes; a larger covariance is written only on request
_LEAST_PIXELS = 8
_LEAST_SCATTER = 0.2  # of the declared noise
_MORE_CELLS = "Average more maps, or make fewer members."


class Covariance:
    """Collects the sums of each batch of cells. `batch` numbers those of all members together.

    `wanted` is True, False or None for "if possible". Either every member gets a covariance or none does.
    Unless it is False, they all get samples of their scatter.
    """

    def __init__(
        self, members: Members, cells: xr.Dataset, groups: Groups, shape: tuple[int, int], wanted: bool | None
    ) -> None:
        self.header, self.labels, self.wanted = members.header, groups.labels, wanted
        self.source = members.names[0] + (f" and {len(members) - 1} more" if len(members) > 1 else "")
        self.channels, patch = channels_of(self.header), Patch.of(self.header)
        self.grid, self.periodic = Grid(*shape, *patch.pixel), patch.periodic and shape == patch.shape
        self.batch, self.possible = groups.index, wanted is not False
        count = len(self.channels)
        size = (groups.labels.size, count, count, *shape)
        if min(shape) < _LEAST_PIXELS:
            self._give_up(f"an average under {_LEAST_PIXELS} pixels wide has no covariance", "Raise `width`.")
        if wanted is not False:
            self._split(cells, groups, patch)
            self.sums = allocate((self.starts[-1], 2, count, *shape))
            most = min(int(np.diff(self.starts).max()) - 1, scatter.MOST_SAMPLES)
            self.samples = allocate((groups.labels.size, most, count, *shape))
        if wanted is None and (nbytes := 4 * math.prod(size)) > _LARGEST:
            self._give_up(
                f"the covariance would take {nbytes / 1e6:,.0f} MB", "Ask for it with `covariance=True`."
            )
        if self.possible:
            self.values, self.sigma = allocate(size), np.empty(size[:2])

    def _split(self, cells: xr.Dataset, groups: Groups, patch: Patch) -> None:
        across = np.maximum(np.round(np.divide(patch.shape, self.grid.shape)), 1).astype(int)
        place = ((cells["centre"].values + 0.5) * across // patch.shape).astype(int)
        # All cut-outs of one cell go where its first does.
        _, first, same = np.unique(cells["identity"].values, return_index=True, return_inverse=True)
        block = np.ravel_multi_index(tuple(place.T), across, mode="clip")[first][same]
        cube, fewest = cells["cube"].values, scatter.fewest_batches(len(self.channels))
        self.batch, self.starts = np.empty_like(groups.index), [0]
        for group, label in enumerate(groups.labels):
            rows = groups.index == group
            own, count = scatter.batches_of(cube[rows], block[rows], len(self.channels)), len(set(same[rows]))
            if count < scatter.FEWEST_CELLS or own.max() + 1 < fewest:
                self._give_up(
                    f"the member '{label}' has too few cells for a covariance: {count} in {own.max() + 1} "
                    f"separate maps or blocks, where it takes {scatter.FEWEST_CELLS} in {fewest}",
                    _MORE_CELLS,
                )
                own = scatter.in_runs(same[rows], scatter.MOST_SAMPLES + 1)
            self.batch[rows] = self.starts[-1] + own
            self.starts.append(self.starts[-1] + int(own.max()) + 1)

    def _give_up(self, fault: str, remedy: str) -> None:
        if self.wanted:
            raise InputError(self.source, fault, remedy)
        if self.possible and is_described(self.header):
            note(f"No {NAME} is written, so the noise is that of the wave model and the scatter: {fault}.")
        elif self.possible:
            notify(f"No {NAME} is written, and sigma holds only the declared noise: {fault}. {remedy}")
        self.possible = False

    def add(self, batch: int, sums: CellSums) -> None:
        if self.wanted is not False:
            self.sums[batch] += (sums.w, sums.wv)

    def measure(self, group: int, mean: Mean) -> None:
        """Once all cells of the member `group` have been added."""
        if self.wanted is False:
            return
        batches = self.sums[self.starts[group] : self.starts[group + 1]]
        runs = scatter.in_runs(np.arange(len(batches)), scatter.MOST_SAMPLES + 1)
        joined = np.add.reduceat(batches, np.flatnonzero(np.diff(runs, prepend=-1)))
        self.samples[group] = np.nan
        self.samples[group, : len(joined) - 1] = scatter.deviations(joined[:, 0], joined[:, 1], mean)
        if self.possible:
            self._covariance(group, batches[:, 0], batches[:, 1], mean)

    def _covariance(self, group: int, weights: Array, sums: Array, mean: Mean) -> None:
        names, present = np.array(self.channels.names), np.isfinite(mean.sigma)
        member = f"the member '{self.labels[group]}'"
        rare = present & (scatter.effective_batches(weights) < scatter.fewest_batches(names.size) / 2)
        if rare.any():
            fault = f"{member} has too few cells for a covariance: {names[rare][0]} rests on a few maps"
            self._give_up(fault, _MORE_CELLS)
            return
        samples = scatter.levelled(scatter.deviations(weights, sums, mean), mean)
        least = np.maximum(_LEAST_SCATTER * mean.sigma, 1e-6 * np.nan_to_num(np.abs(mean.velocity)).max())
        if (alike := present & (np.nan_to_num(samples).std(axis=(0, 2, 3)) <= least)).any():
            fault = f"the cells of {member} hardly differ in {names[alike][0]}, so their scatter is no noise"
            self._give_up(fault, "Check sigma, and that no maps are repeated.")
            return
        noise = scatter.noise_of(samples, self.channels, pairs_of(self.channels), self.grid, self.periodic)
        self.latest = covariance_variable(noise, self.header, ("lag_y", "lag_x"))
        self.values[group] = self.latest.values.reshape(self.values.shape[1:])
        self.sigma[group] = np.where(present, noise.sigma, np.nan)

    def variables(self) -> dict[str, xr.DataArray]:
        """`scatter`, `noise_covariance` and the `sigma` that belongs to it, as far as they were measured."""
        if self.wanted is False or not self.samples.size:
            return {}
        samples = xr.DataArray(
            self.samples.reshape(*self.samples.shape[:2], *label_shape(self.header), *self.grid.shape),
            dims=("member", "sample", *label_dims(self.header), "y", "x"),
            attrs={"units": data_unit(self.header), "long_name": "sample of the error of the mean"},
        )
        if not self.possible:
            return {"scatter": samples}
        like = self.latest
        values = self.values.reshape(-1, *like.shape)
        covariance = xr.DataArray(values, like.coords, ("member", *like.dims), attrs=like.attrs)
        sigma = xr.DataArray(
            self.sigma.reshape(-1, *label_shape(self.header)),
            dims=("member", *label_dims(self.header)),
            attrs={**data_variable(self.header)[2], "long_name": "RMS noise, from the scatter between cells"},
        )
        return {"scatter": samples, NAME: covariance, "sigma": sigma}
