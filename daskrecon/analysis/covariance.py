"""Whether the noise covariance of an average can be measured, and its measurement member by member."""

import math

import numpy as np
import xarray as xr

from daskrecon.analysis.grouping import Groups
from daskrecon.analysis.labels import pairs_of
from daskrecon.analysis.patches import Patch, allocate
from daskrecon.campaign.members import Members
from daskrecon.errors import InputError, notify
from daskrecon.numerics.cells import scatter
from daskrecon.numerics.cells.stacking import CellSums, Mean
from daskrecon.numerics.grid import Grid
from daskrecon.schema.channel_labels import channels_of, data_variable, label_dims, label_shape
from daskrecon.schema.noise import NAME, covariance_variable

_LARGEST = 2**28  # bytes; a larger covariance is written only on request
_LEAST_PIXELS = 8
_LEAST_SCATTER = 0.2  # of the declared noise
_MORE_CELLS = "Average more maps, or make fewer members."


class Covariance:
    """Collects the sums of each batch of cells. `batch` numbers those of all members together.

    `wanted` is True, False or None for "if possible". Either every member gets a covariance or none does.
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
        if self.possible:
            self._split(cells, groups, patch)
        if wanted is None and (nbytes := 4 * math.prod(size)) > _LARGEST:
            self._give_up(
                f"the covariance would take {nbytes / 1e6:,.0f} MB", "Ask for it with `covariance=True`."
            )
        if self.possible:
            self.sums = allocate((self.starts[-1], 2, count, *shape))
            self.values, self.sigma = allocate(size), np.empty(size[:2])

    def _split(self, cells: xr.Dataset, groups: Groups, patch: Patch) -> None:
        across = np.maximum(np.round(np.divide(patch.shape, self.grid.shape)), 1).astype(int)
        place = ((cells["centre"].values + 0.5) * across // patch.shape).astype(int)
        block, source = np.ravel_multi_index(tuple(place.T), across, mode="clip"), cells["source"].values
        batch, fewest = np.empty_like(groups.index), scatter.fewest_batches(len(self.channels))
        self.starts = [0]
        for group, label in enumerate(groups.labels):
            rows = groups.index == group
            own = scatter.batches_of(source[rows], block[rows], len(self.channels))
            if own.size < scatter.FEWEST_CELLS or own.max() + 1 < fewest:
                self._give_up(
                    f"the member '{label}' has too few cells for a covariance: {own.size} in {own.max() + 1} "
                    f"separate maps or blocks, where it takes {scatter.FEWEST_CELLS} in {fewest}",
                    _MORE_CELLS,
                )
                return
            batch[rows] = self.starts[-1] + own
            self.starts.append(self.starts[-1] + int(own.max()) + 1)
        self.batch = batch

    def _give_up(self, fault: str, remedy: str) -> None:
        if self.wanted:
            raise InputError(self.source, fault, remedy)
        if self.possible:
            notify(f"No {NAME} is written, and sigma holds only the declared noise: {fault}. {remedy}")
        self.possible = False

    def add(self, batch: int, sums: CellSums) -> None:
        if self.possible:
            self.sums[batch] += (sums.w, sums.wv)

    def measure(self, group: int, mean: Mean) -> None:
        """Once all cells of the member `group` have been added."""
        if not self.possible:
            return
        weights, sums = self.sums[self.starts[group] : self.starts[group + 1]].swapaxes(0, 1)
        names, present = np.array(self.channels.names), np.isfinite(mean.sigma)
        member = f"the member '{self.labels[group]}'"
        rare = present & (scatter.effective_batches(weights) < scatter.fewest_batches(names.size) / 2)
        if rare.any():
            fault = f"{member} has too few cells for a covariance: {names[rare][0]} rests on a few maps"
            self._give_up(fault, _MORE_CELLS)
            return
        samples = scatter.deviations(weights, sums, mean)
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
        """`noise_covariance` and the `sigma` that belongs to it, or nothing."""
        if not self.possible:
            return {}
        like = self.latest
        values = self.values.reshape(-1, *like.shape)
        covariance = xr.DataArray(values, like.coords, ("member", *like.dims), attrs=like.attrs)
        sigma = xr.DataArray(
            self.sigma.reshape(-1, *label_shape(self.header)),
            dims=("member", *label_dims(self.header)),
            attrs={**data_variable(self.header)[2], "long_name": "RMS noise, from the scatter between cells"},
        )
        return {NAME: covariance, "sigma": sigma}
