"""A power spectrum, tabulated against |k| or on the plane."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.grid import Grid, Modes

_NEXT_TO_ORIGIN = 1e-6  # of the first wavenumber


@dataclass(frozen=True)
class Spectrum:
    """Power tabulated on (k,) or (k_y, k_x), with a last axis for one channel or for each."""

    axes: tuple[Array, ...]
    power: Array

    @classmethod
    def white(cls, power: float = 1.0) -> "Spectrum":
        return cls((np.zeros(1),), np.full((1, 1), power))

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Spectrum":
        return cls(tuple(arrays[name] for name in ("k", "k_y", "k_x") if name in arrays), arrays["power"])

    def as_arrays(self) -> dict[str, Array]:
        names = ("k",) if len(self.axes) == 1 else ("k_y", "k_x")
        return {**dict(zip(names, self.axes, strict=True)), "power": self.power}

    def __call__(self, modes: Modes) -> Array:
        """(mode, 1 or channel), linear between the entries and constant beyond them."""
        if len(self.axes) == 1:
            k = modes.k
            return np.stack([np.interp(k, self.axes[0], column) for column in self.power.T], axis=1)
        lookup = RegularGridInterpolator([np.array(axis) for axis in self.axes], np.array(self.power))
        points = np.stack([modes.k_y, modes.k_x], axis=1)
        low, high = [axis[0] for axis in self.axes], [axis[-1] for axis in self.axes]
        # A real field has the same power at k and -k, and a Nyquist wave has no direction.
        other = points * np.where(np.stack([modes.nyquist_y, modes.nyquist_x], axis=1), -1, 1)
        return lookup(np.clip([points, -points, other, -other], low, high)).mean(axis=0)

    def with_origin(self, power: float) -> "Spectrum":
        """A spectrum against |k| that has this `power` at k = 0 alone."""
        (k,), first = self.axes, self.power[:1]
        return Spectrum(
            (np.append([0, _NEXT_TO_ORIGIN * k[0]], k),), np.vstack([[[power]], first, self.power])
        )

    def normalised(self, grid: Grid, floor: float = 0.0) -> "Spectrum":
        """The same shape with a mean of 1 over the wavevectors of `grid`, and nowhere under `floor`."""
        total = sum(modes.multiplicity @ self(modes) for modes in grid.modes().pieces(2**15))
        return Spectrum(self.axes, np.maximum(ratio(self.power, total / (grid.ny * grid.nx)), floor))
