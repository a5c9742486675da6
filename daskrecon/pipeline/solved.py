"""One member's result, whether of an estimator or of a cell, with its doubts in words."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.cells.cell import Cell
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.cube import Cube
from daskrecon.numerics.doubts import FATAL, Doubt, Evidence, judge_cell
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.resolution import Record
from daskrecon.schema.doubts import describe
from daskrecon.schema.settings import Settings


@dataclass(frozen=True)
class Solved:
    """One member's result."""

    cube: Cube
    record: Record  # its small variables
    arrays: Record  # its other large variables
    doubts: Mapping[Doubt, str]


def solved_cell(cell: Cell, models: Array | None, settings: Settings) -> Solved:
    record, arrays = cell.outcome(models)
    doubts = judge_cell(record, cell.noise, settings.kernel_error or 0, cell.model.forward.assumed)
    return judged(cell.cube(), record, arrays, doubts, cell.model.channels, cell.model.forward, settings)


def judged(
    cube: Cube,
    record: Record,
    arrays: Record,
    doubts: Evidence,
    channels: Channels,
    forward: Forward,
    settings: Settings,
) -> Solved:
    """The result, with its `doubts` in the record and in words."""
    verdict = {"doubts": np.array(sum(doubts)), "reliable": record["reliable"] & (not sum(doubts) & FATAL)}
    if settings.compress:
        cube = cube.rounded(settings.compress * record["noise"])
    kept = {name: values for name, values in arrays.items() if name != "residual" or settings.residuals}
    return Solved(cube, record | verdict, kept, describe(doubts, record, channels, forward.assumed))
