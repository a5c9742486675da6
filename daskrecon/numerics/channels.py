"""The one flat axis along which all data are listed."""

import re
from dataclasses import dataclass

import numpy as np

from daskrecon.numerics.arrays import Array


@dataclass(frozen=True)
class Channels:
    """What each channel aims at. A travel time aims at nothing: its `component` is -1 and its `depth` NaN."""

    names: tuple[str, ...]
    component: Array  # 0 to 2 for x, y and z
    depth: Array  # Mm

    def __len__(self) -> int:
        return len(self.names)

    @property
    def are_maps(self) -> bool:
        return bool((self.component >= 0).all())

    @property
    def groups(self) -> Array:
        """A label that is equal for the channels that a uniform flow moves alike."""
        return self.component if self.are_maps else np.arange(len(self))

    @property
    def pairs(self) -> Array:
        """(pair, 2): the maps that are the x and the y part of one horizontal vector."""
        x, y = (np.flatnonzero(self.component == c) for c in (0, 1))
        return np.stack([x, y], axis=1) if x.size == y.size else np.zeros((0, 2), int)

    @property
    def annuli(self) -> Array:
        """A number that the maps of one depth share, and the times whose labels differ only in geometry."""
        geometry = r"(?<![a-z])(we|ew|ns|sn|oi|cos|sin)(?![a-z])"
        keys = self.depth if self.are_maps else [re.sub(geometry, "", name.lower()) for name in self.names]
        return np.unique(keys, return_inverse=True)[1]
