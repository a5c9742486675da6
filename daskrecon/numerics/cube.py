"""A flow cube in its factored form, and the slabs in which it is expanded."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from daskrecon.numerics.arrays import Array, on_depths
from daskrecon.numerics.components import N_COMPONENTS

SLAB_BYTES = 2**24  # a chunk of a Zarr store or of a lazy cube


@dataclass(frozen=True)
class Cube:
    """A flow, factored in depth: a third of its full size, until it is written."""

    profiles: Array  # (component, depth, profile)
    fields: Array  # (component, profile, y, x)
    steps: Array | None = None  # (component, depth): to which the flow is rounded, or 0

    @property
    def nbytes(self) -> int:
        return self.fields.nbytes

    def slab(self, component: int, depths: slice, buffer: Array | None = None) -> Array:
        """The flow (depth, y, x) of one component at some depths, in m s⁻¹."""
        fields, profiles = self.fields[component], self.profiles[component, depths].astype(np.float32)
        slab = (
            np.empty((len(profiles), *fields.shape[1:]), np.float32)
            if buffer is None
            else buffer[: len(profiles)]
        )
        # Row by row the factors fit the cache, which is twice as quick as one product.
        np.matmul(profiles, fields.swapaxes(0, 1), out=slab.swapaxes(0, 1))
        if self.steps is not None:
            for plane, step in zip(slab, self.steps[component, depths], strict=True):
                if step:
                    plane[:] = np.rint(plane / step) * step
        return slab

    def rounded(self, most: Array) -> "Cube":
        """The cube with a rounding error whose RMS is up to about `most` (component, depth), in m s⁻¹.

        Steps are powers of two, so that the last bits of the numbers are zeros, which compress.
        """
        _, exponent = np.frexp(np.sqrt(12) * most)
        worth_it = most > np.finfo(np.float32).eps * self.rms()
        return replace(self, steps=np.ldexp(worth_it.astype(np.float32), exponent - 1))

    def rms(self) -> Array:
        """(component, depth)."""
        rows = self.fields.swapaxes(1, 2)
        gram = (rows @ rows.swapaxes(2, 3)).sum(axis=1, dtype=float)
        return np.sqrt(np.abs(on_depths(gram, self.profiles)) / self.fields[0, 0].size)

    def slabs(self, nbytes: int = SLAB_BYTES) -> Iterator[tuple[int, slice, Array]]:
        """Each slab is overwritten by the next."""
        count, shape = self.profiles.shape[1], self.fields.shape[2:]
        buffer = np.empty((slab_depths(count, shape, nbytes), *shape), np.float32)
        for component, depths in slab_places(count, shape, nbytes):
            yield component, depths, self.slab(component, depths, buffer)


def slab_depths(depth_count: int, shape: tuple[int, ...], nbytes: int = SLAB_BYTES) -> int:
    """How many depths make a slab of about `nbytes`."""
    return int(np.clip(nbytes // (4 * np.prod(shape)), 1, depth_count))


def slab_places(
    depth_count: int, shape: tuple[int, ...], nbytes: int = SLAB_BYTES
) -> list[tuple[int, slice]]:
    """The component and the depths of each slab."""
    step = slab_depths(depth_count, shape, nbytes)
    return [
        (c, slice(z, min(z + step, depth_count)))
        for c in range(N_COMPONENTS)
        for z in range(0, depth_count, step)
    ]
