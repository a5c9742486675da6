"""The estimator of one member's cell. Its wavevectors share their unknowns, so it is a single task."""

from dataclasses import dataclass
from typing import Any

import xarray as xr
from dask import delayed
from dask.delayed import Delayed

from daskrecon.numerics.cells.cell import Cell
from daskrecon.numerics.doubts import judge_cell
from daskrecon.numerics.problem import Problem
from daskrecon.pipeline.solved import Solved, judged
from daskrecon.pipeline.wavevectors import call

_NO_CELL = 0.7  # share of the signal that is not in the cell


@dataclass(frozen=True)
class CellEstimator:
    """It answers as `Estimator` does."""

    cell: Any  # a Cell, or a Delayed one
    problem: Any
    fits_in_memory = True

    @property
    def lazy(self) -> bool:
        return isinstance(self.cell, Delayed)

    def in_memory(self) -> Delayed:
        return delayed(CellEstimator)(self.cell, self.problem)

    def apply(self, data: xr.DataArray, indices: list[int]) -> Any:
        return call(_solved, self.cell, self.problem)

    def draw(self, data: xr.DataArray, index: int, draw: int) -> Any:
        return self.cell.draw(index, draw)

    def show(self, data: xr.DataArray, index: int, model: int) -> Any:
        return self.cell.show(self.problem.models[model])


def _solved(cell: Cell, problem: Problem) -> list[Solved]:
    record, arrays = cell.outcome(problem.models)
    record["reliable"] &= not problem.assumed_kernels and record["asymmetry"] < _NO_CELL
    doubts = judge_cell(record, cell.noise, problem.kernel_error, problem.assumed_kernels)
    return [judged(problem, cell.cube(), record, arrays, doubts)]
