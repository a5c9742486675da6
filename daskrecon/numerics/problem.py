"""The checked inputs that all members of one reconstruction share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.covariance import Prior
from daskrecon.numerics.prior.shapes import Shapes

if TYPE_CHECKING:
    from daskrecon.numerics.cells.forward import CellForward


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The terms of ``y = A x + n`` (Švanda & Kozoň, Eq. 8), and the grids on which it is solved.

    A `noise` or a `prior` that is None is found from each member's own data.
    """

    channels: Channels
    window: Grid  # the data's own grid
    box: Grid  # the periodic grid of the solve: the window, with margins if it is open
    forward: Forward  # A
    noise: Noise | None  # the shape of N; each member's sigma sets the scale
    signal: Spectrum | None = None  # the shape of the signal's spectrum, for a method that wants it
    shapes: Shapes  # from which a prior is fitted
    prior: Prior | None = None  # C, the covariance of x
    parameters: dict[str, float]  # the method's options that have a value
    kernel_error: float  # share by which the kernels may be wrong
    assumed_kernels: bool  # They are a guess, not those of the data.
    cell: "CellForward | None" = None  # if the data hold one cell at x = y = 0
    models: Array | None = None  # (model, channel, y, x): noise-free data of flows to compare with
    depths: Array  # of the result, Mm
    realisations: int
    seed: int
    residuals: bool  # whether the result keeps them
    rounding: float  # share of its noise by which a cube may be rounded

    @property
    def periodic(self) -> bool:
        return self.box == self.window

    @property
    def nbytes(self) -> int:
        return self.forward.nbytes + getattr(self.noise, "nbytes", 0)
