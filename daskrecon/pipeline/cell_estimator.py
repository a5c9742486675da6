"""The estimator of one member's cell. Its wavevectors share their unknowns, so it is a single task."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask import delayed
from dask.delayed import Delayed

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.axisymmetric.cell import Cell
from daskrecon.numerics.doubts import judge_cell
from daskrecon.numerics.inversion import Inversion
from daskrecon.numerics.model_misfit import misfits
from daskrecon.pipeline.solved import Solved, judged
from daskrecon.pipeline.wavevectors import call
from daskrecon.schema.doubts import check_cell


@dataclass(frozen=True)
class CellEstimator:
    """It answers as `Estimator` does."""

    cell: Any  # a Cell, or a Delayed one
    fits_in_memory = True

    @property
    def lazy(self) -> bool:
        return isinstance(self.cell, Delayed)

    def in_memory(self) -> Delayed:
        return delayed(CellEstimator)(self.cell)

    def apply(self, data: xr.DataArray, indices: list[int]) -> Any:
        return call(_solved, self.cell, indices[0])

    def draw(self, data: xr.DataArray, index: int, draw: int) -> Any:
        return self.cell.draw(index, draw)

    def show(self, data: xr.DataArray, index: int, model: int) -> Any:
        return self.cell.show(self.cell.problem.models[model] + 0 * self.cell.data)


def cell_of(inversion: Inversion, data: Array, name: str) -> Cell:
    """The cell in `data`, or a refusal if they hold none at the centre."""
    cell = Cell(inversion, data) if inversion.method.k_max > 0 else None
    check_cell(cell, name)
    assert cell is not None
    return cell


def _solved(cell: Cell, index: int) -> list[Solved]:
    inversion, residual = cell.inversion, cell.residual()
    record = cell.record(index, residual)
    if inversion.problem.models is not None:
        record |= misfits(inversion, cell.data)
    arrays = {"error": np.sqrt(cell.variances[0]), "residual": residual}
    return [judged(inversion, cell.cube(), record, arrays, judge_cell(inversion, record))]
