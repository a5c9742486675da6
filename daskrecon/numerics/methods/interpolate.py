"""The baseline: each map taken as the flow at its target depth."""

import numpy as np

from daskrecon.numerics.arrays import Array, resampling
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.methods.base import Method


class Interpolate(Method):
    """Linear between the target depths of the maps that are present, and constant beyond them."""

    name = "interpolate"
    needs_maps = True
    deconvolves = False

    def prepare(self) -> None:
        channels = self.channels
        self.target_depths = np.unique(channels.depth)
        self.selection = np.zeros((N_COMPONENTS, self.target_depths.size, len(channels)))
        for component, selection in enumerate(self.selection):
            if (maps := self.noise.present & (channels.component == component)).any():
                selection[:, maps] = resampling(channels.depth[maps], self.target_depths, degree=1)

    @classmethod
    def profile_count(cls, forward: Forward, channels: Channels, depths: Array) -> int:
        return np.unique(channels.depth).size

    def profiles(self, depths: Array) -> Array:
        return np.stack([resampling(self.target_depths, depths, degree=1)] * N_COMPONENTS)

    def gain(self, transfer: Array, modes: Modes) -> Array:
        return np.tile(
            self.selection.reshape(-1, self.selection.shape[2]).astype(complex), (len(modes), 1, 1)
        )
