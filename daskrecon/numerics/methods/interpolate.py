"""The baseline: each map taken as the flow at its target depth."""

import numpy as np

from daskrecon.numerics.arrays import Array, resampling
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.methods.base import Method


class Interpolate(Method):
    """Linear between the target depths of the maps that are present, and constant beyond them."""

    deconvolves = False

    def __init__(self, target_depths: Array, components: Array, present: Array) -> None:
        self.target_depths = target_depths
        self.selection = np.zeros((3, target_depths.size, components.size))
        depth_of_map = np.repeat(target_depths, components.size // target_depths.size)
        for component, selection in enumerate(self.selection):
            if (maps := present & (components == component)).any():
                selection[:, maps] = resampling(depth_of_map[maps], target_depths, degree=1)

    def profiles(self, depths: Array) -> Array:
        return np.stack([resampling(self.target_depths, depths, degree=1)] * 3)

    def gain(self, transfer: Array, modes: Modes) -> Array:
        return np.tile(
            self.selection.reshape(-1, self.selection.shape[2]).astype(complex), (len(modes), 1, 1)
        )
