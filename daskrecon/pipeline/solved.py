"""One member's result, whether of an estimator or of a cell, with its doubts in words."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from daskrecon.numerics.arrays import Array, matvec
from daskrecon.numerics.cells.cell import Cell
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.cube import Cube
from daskrecon.numerics.doubts import FATAL, Doubt, Evidence, judge_cell
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.mean_flow import mean_data, noise_of_mean
from daskrecon.numerics.methods.base import Method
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


def mean_flow_record(method: Method, cube: Cube, residual: Array, known: Record) -> Record:
    """The cube's horizontal mean; and under a prior, the data from which members can be combined without it.

    Those are the mean `residual` plus the cube's own mean through the kernels. So they lack what the flow
    beyond open edges adds to the data's plain mean.
    """
    fields = cube.fields.mean(axis=(2, 3), dtype=float)
    error = np.where(known["recovered"][:, None], method.mean_error(), np.nan)
    record = {"mean_flow": matvec(cube.profiles, fields), "mean_flow_error": error}
    if not method.uses_prior:
        return record
    values, shares = residual.mean(axis=(1, 2), dtype=float), np.ones(len(residual))
    for channel in np.flatnonzero(np.isnan(values) & method.declared.present):
        seen = residual[channel][~np.isnan(residual[channel])]
        values[channel], shares[channel] = seen.mean(dtype=float), seen.size / residual[channel].size
    values += method.forward.moments[0] @ matvec(method.to_coefficients, fields).ravel()
    spread, noise = (
        np.sqrt(np.abs(known["data_power"] - values**2)),
        method.true_noise.for_weighing(method.periodic),
    )
    data = mean_data(values, spread, noise_of_mean(noise, method.window, method.periodic), method.forward)
    return record | {
        "data_mean": data.values,
        "data_mean_covariance": data.covariance / np.sqrt(np.outer(shares, shares)),
        "data_mean_kernel": data.kernel,
        "data_spread": data.spread,
    }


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
