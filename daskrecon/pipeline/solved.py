"""One member's result, and the last steps that make it: transform back, and judge."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from daskrecon.numerics import transforms
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.cube import Cube
from daskrecon.numerics.doubts import FATAL, Doubt, Evidence, judge
from daskrecon.numerics.inversion import Inversion
from daskrecon.numerics.model_misfit import misfits
from daskrecon.numerics.problem import Problem
from daskrecon.numerics.resolution import Record
from daskrecon.schema.doubts import describe


@dataclass(frozen=True)
class Solved:
    """One member's result."""

    cube: Cube
    record: Record  # its small variables
    arrays: Record  # its other large variables
    doubts: Mapping[Doubt, str]


def finish(
    inversion: Inversion, summary: Record, prepared: transforms.Prepared, flow: Array, fitted: Array
) -> Solved:
    """The result for the amplitudes (k_y, k_x, any) of a `flow` x, and of the `fitted` data A x."""
    cube = transforms.transform_back(inversion, flow, prepared)
    residual = transforms.residual_of(inversion, fitted, prepared)
    record = transforms.assess(inversion, summary, prepared, cube, residual)
    if inversion.problem.models is not None:
        record |= misfits(inversion, prepared.given)
    return judged(inversion.problem, cube, record, {"residual": residual}, judge(inversion, record))


def judged(problem: Problem, cube: Cube, record: Record, arrays: Record, doubts: Evidence) -> Solved:
    """The result, with its `doubts` in the record and in words."""
    verdict = {"doubts": np.array(sum(doubts)), "reliable": record["reliable"] & (not sum(doubts) & FATAL)}
    if problem.rounding:
        cube = cube.rounded(problem.rounding * record["noise"])
    kept = {name: values for name, values in arrays.items() if name != "residual" or problem.residuals}
    return Solved(
        cube, record | verdict, kept, describe(doubts, record, problem.channels, problem.assumed_kernels)
    )
