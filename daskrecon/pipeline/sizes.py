"""How large an estimator's matrices are, and the chunks in which they are made."""

import numpy as np

from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.problem import Problem

SHARED_GAIN_BYTES = 400 * 2**20  # A larger gain is made, used and dropped chunk by chunk.
_CHUNK_VALUES = 2**20  # entries of one chunk's gain


def sizes_of(problem: Problem, method: type[Method]) -> dict[str, int]:
    """The length of each dimension of the transfer matrix and the gain."""
    rows, columns = map(len, problem.box.plane(method.highest_k(problem)))
    return {
        "k_y": rows,
        "k_x": columns,
        "channel": len(problem.channels),
        "coefficient": N_COMPONENTS * problem.forward.basis.rank,
        "profile": N_COMPONENTS * method.profile_count(problem),
    }


def matrix_bytes(problem: Problem, method: type[Method]) -> int:
    """Of the transfer matrix and the gain together."""
    size = sizes_of(problem, method)
    values = size["k_y"] * size["k_x"] * size["channel"] * (size["profile"] + size["coefficient"])
    return values * np.dtype(method.dtype).itemsize


def fits_in_memory(problem: Problem, method: type[Method]) -> bool:
    return matrix_bytes(problem, method) <= SHARED_GAIN_BYTES


def chunks_of(problem: Problem, method: type[Method], chosen: dict[str, int] | None) -> dict[str, int]:
    """Even chunks of a few tens of MB. Whole rows are best, as the kernels are summed along y first."""
    size = sizes_of(problem, method)
    rows, columns, count = size["k_y"], size["k_x"], size["channel"]
    modes = max(_CHUNK_VALUES // (count * max(size["profile"], count)), 64)
    width = -(-columns // -(-columns // modes))
    height = -(-rows // -(-rows // max(modes // width, 1)))
    return {"k_y": height, "k_x": width, **(chosen or {})}
