"""What a method is."""

from abc import ABC, abstractmethod

import numpy as np

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.forward import DepthBasis
from daskrecon.numerics.grid import Modes


class Method(ABC):
    """A gain G(k), factored in depth: the flow is ``profiles @ (gain @ maps)`` for each component."""

    basis: DepthBasis
    k_max: float = np.inf  # the gain is zero beyond
    dtype: type = np.complex128  # in which the gain is applied
    deconvolves: bool = True

    def profiles(self, depths: Array) -> Array:
        """(component, depth, profile)."""
        return np.stack([self.basis.profiles(depths)] * 3)

    @abstractmethod
    def gain(self, transfer: Array, modes: Modes) -> Array:
        """(mode, 3 · profile, map), from A as (mode, map, 3 · rank)."""

    def gain_and_error(self, transfer: Array, modes: Modes, depths: Array) -> tuple[Array, Array | None]:
        """Also these modes' share (component, depth) of the squared error, if the method knows it."""
        return self.gain(transfer, modes), None
