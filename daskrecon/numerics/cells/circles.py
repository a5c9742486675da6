"""Reduce maps or travel times to means over circles about a cell's centre: ``d = P y``.

The weights P are triangles in radius, which overlap by half, times a harmonic of the azimuth. A scalar
channel has one such *profile* against distance, and a pair of horizontal channels has a radial and a
tangential one. Missing pixels have no weight. With Ŵ for the transform of a row of P, the reduced data have

    the kernels  P A F = Σ_k Ŵ* A(k) F(k) / area,    and the noise  P N Pᵀ = Σ_k Ŵ* N(k) Ŵ / area.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from daskrecon.numerics.arrays import Array, gram, squared
from daskrecon.numerics.cells.radial_modes import Harmonic
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.prior.covariance import to_parts
from daskrecon.numerics.symmetry import vector_pairs

ABSENT = -1  # in place of the partner that a horizontal channel lacks
_MOST_CIRCLES = 32
_ALIASED = 1e-3  # On a circle with few pixels, harmonics that differ by less than this share count as one.


@dataclass(frozen=True)
class Circles:
    """The profiles of a set of channels, and the distances at which they are taken."""

    y: Array  # the pixels' offsets from the centre, Mm
    x: Array
    distances: Array  # Mm
    scalars: Array  # (scalar,): channels
    vectors: Array  # (vector, 2): the channels along x and y, of which one may be `ABSENT`
    harmonics: tuple[Harmonic, ...]

    @property
    def channels(self) -> Array:
        """(profile,): a channel of each. The scalars come first, then each vector's two profiles."""
        named = np.where(self.vectors[:, 0] == ABSENT, self.vectors[:, 1], self.vectors[:, 0])
        return np.concatenate([self.scalars, np.repeat(named, 2)])

    @property
    def kinds(self) -> list[str]:
        return ["scalar"] * len(self.scalars) + ["radial", "tangential"] * len(self.vectors)

    def labels(self, channels: Channels) -> list[str]:
        """Such as ``f_oi_10`` and ``f_we_10/f_ns_10 radial``, or ``z at 1 Mm`` and ``radial at 1 Mm``."""
        labels = [channels.names[channel] for channel in self.scalars]
        for pair in self.vectors:
            own = pair[pair != ABSENT]
            names, depth = "/".join(channels.names[c] for c in own), channels.depth[own[0]]
            for kind in ("radial", "tangential"):
                labels.append(f"{kind} at {depth:g} Mm" if channels.are_maps else f"{names} {kind}")
        return labels

    def phases(self, box: Grid) -> tuple[Array, Array]:
        """``exp(-i k s)`` as (k_y, y) and (k_x, x), for all wavevectors of `box` and the pixels in it."""
        modes = box.modes()
        along = ((modes.k_y[:: box.columns], self.y, box.ny), (modes.k_x[: box.columns], self.x, box.nx))
        y, x = (
            np.exp(-1j * np.outer(k, s)) * (np.abs(s).argsort(kind="stable").argsort() < size)
            for k, s, size in along
        )
        return y, x

    def transform(self, images: Array, box: Grid) -> Array:
        """``Σ_r image(r) exp(-i k·r)`` as (..., mode), on `Grid.modes`."""
        along_y, along_x = self.phases(box)
        return (along_y @ (images @ along_x.T)).reshape(*images.shape[:-2], -1)

    def restore(self, spectra: Array, box: Grid) -> Array:
        """``Σ_k spectrum(k) exp(i k·r) / area`` as (..., y, x), from (..., mode) on `Grid.modes`."""
        along_y, along_x = self.phases(box)
        planes = (spectra * box.modes().multiplicity).reshape(*spectra.shape[:-1], box.ny, box.columns)
        return (along_y.conj().T @ planes @ along_x.conj()).real / box.area


def circle_distances(pixel: float, reach: float) -> Array:
    """From 0 to `reach` Mm, one pixel apart. If those are too many, the outer ones move apart."""
    count = int(reach / pixel + 1e-6)
    if count < _MOST_CIRCLES:
        return pixel * np.arange(count + 1)
    last = _MOST_CIRCLES - 1
    growth = brentq(lambda rate: pixel * np.sinh(rate * last) / rate - reach, 1e-6, 1)
    return pixel * np.sinh(growth * np.arange(_MOST_CIRCLES)) / growth


def scalars_and_vectors(channels: Channels, forward: Forward) -> tuple[Array, Array]:
    """Sort the channels for `Circles`. Maps say what they are, and travel times show it in their kernels."""
    component = channels.component if channels.are_maps else _component_like(forward)
    pairs = channels.pairs if channels.are_maps else vector_pairs(forward)
    lone = np.setdiff1d(np.flatnonzero(component < 2), pairs)
    halves = np.where(component[lone, None] == np.arange(2), lone[:, None], ABSENT)
    return np.setdiff1d(np.flatnonzero(component == 2), pairs), np.concatenate([pairs, halves])


def _component_like(forward: Forward) -> Array:
    """(channel,): 0, 1 or 2 if a round outflow shows in it as cos φ, as sin φ, or the same all round."""
    angles, k = np.arange(8) * np.pi / 4, np.array([1.0, 2.0, 4.0]) / forward.width
    modes = Modes.around(Grid(1, 1, 1.0, 1.0), k, angles)
    along = np.split(to_parts(forward.transfer(modes), modes, 0.0), N_COMPONENTS, axis=2)[0]
    patterns = np.array([np.cos(angles), np.sin(angles), np.full(8, np.sqrt(0.5))])
    shown = np.einsum("pa,kacr->pckr", patterns, along.reshape(k.size, 8, *along.shape[1:]))
    return squared(shown).sum(axis=(2, 3)).argmax(axis=0)


@dataclass(frozen=True)
class Reduction:
    """P for one harmonic. Its rows are (profile · distance), and each sums the weights of its `terms`."""

    circles: Circles
    box: Grid
    weights: Array  # (image, distance, y, x); channels with the same gaps share their images
    terms: Array  # (term, 3): a profile, one of its channels, and the image that weighs that channel

    @classmethod
    def of(cls, circles: Circles, box: Grid, known: Array, harmonic: int) -> "Reduction":
        """For the `known` pixels (channel, y, x), and the number of one of the circles' harmonics."""
        groups = [*circles.scalars[:, None], *circles.vectors]
        images: list[Array] = []
        starts: dict[bytes, int] = {}
        terms, profile = [], 0
        for group in groups:
            masks = known[group] & (group != ABSENT)[:, None, None]
            if (key := bytes([group.size]) + np.packbits(masks).tobytes()) not in starts:
                starts[key] = len(images)
                images.extend(_least_squares_weights(circles, masks, harmonic))
            terms += [
                (profile + kind, channel, starts[key] + kind * group.size + axis)
                for kind in range(group.size)
                for axis, channel in enumerate(group)
                if masks[axis].any()
            ]
            profile += group.size
        return cls(circles, box, np.array(images), np.array(terms))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of profiles and of distances."""
        return self.circles.channels.size, self.circles.distances.size

    @cached_property
    def spectra(self) -> Array:
        """Ŵ as (image, distance, mode)."""
        return self.circles.transform(self.weights, self.box)

    @cached_property
    def used(self) -> Array:
        """(row,): whether any pixel has weight in it."""
        used = np.zeros(self.shape, bool)
        np.logical_or.at(
            used, self.terms[:, 0], np.count_nonzero(self.weights, axis=(2, 3))[self.terms[:, 2]] > 0
        )
        return used.ravel()

    def means(self, data: Array) -> Array:
        """``P y`` as (..., row), from data (..., channel, y, x)."""
        flat = np.nan_to_num(data.reshape(*data.shape[:-2], -1))
        means = np.zeros((*data.shape[:-3], *self.shape))
        for profile, channel, image in self.terms:
            means[..., profile, :] += flat[..., channel, :] @ self.weights[image].reshape(self.shape[1], -1).T
        return means.reshape(*data.shape[:-3], -1)

    def pixel_weights(self, rows: Array, channel_count: int) -> Array:
        """``Pᵀ d`` as (..., channel, y, x), from (..., row)."""
        rows = rows.reshape(*rows.shape[:-1], *self.shape)
        images = np.zeros((*rows.shape[:-2], channel_count, *self.weights.shape[2:]))
        for profile, channel, image in self.terms:
            images[..., channel, :, :] += np.tensordot(rows[..., profile, :], self.weights[image], 1)
        return images

    def of_each_channel(self, patterns: Array, channel_count: int) -> Array:
        """(channel, pattern, row): the means of `patterns` (pattern, y, x) that lie in one channel alone."""
        shown = np.tensordot(self.weights, patterns, ([2, 3], [1, 2])).swapaxes(1, 2)
        means = np.zeros((channel_count, len(patterns), *self.shape))
        means[self.terms[:, 1], :, self.terms[:, 0]] = shown[self.terms[:, 2]]
        return means.reshape(channel_count, len(patterns), -1)

    def typical(self, values: Array) -> Array:
        """(row,): the mean of `values` (channel, y, x) over the pixels of each row; 0 without any."""
        sizes = Reduction(self.circles, self.box, np.abs(self.weights), self.terms)
        total, weight = sizes.means(np.array([values, np.ones_like(values)]))
        return total / np.where(self.used, weight, 1)

    def kernels(self, transfer: Array, places: Array, flows: Array) -> Array:
        """``P A F`` as (row, flow, coefficient).

        `transfer` is A as (mode, channel, coefficient) at these `places` among the box's modes, and `flows`
        is F as (mode, flow).
        """
        weighted = flows.T * self.box.modes().multiplicity[places] / self.box.area
        kernels = np.zeros((*self.shape, len(weighted), transfer.shape[2]))
        for image in np.unique(self.terms[:, 2]):
            pairs = self.spectra[image][:, None, places] * weighted.conj()
            pairs = pairs.reshape(-1, places.size).astype(transfer.dtype)
            for profile, channel, _ in self.terms[self.terms[:, 2] == image]:
                own = np.ascontiguousarray(transfer[:, channel].T)
                kernels[profile] += gram(pairs, own).reshape(kernels.shape[1:])
        return kernels.reshape(-1, *kernels.shape[2:])

    def noise(self, noise: Noise) -> Array:
        """``P N Pᵀ`` as (row, row)."""
        (count, size), every = self.shape, self.box.modes()
        profile, channel, image = self.terms.T
        blocks = np.zeros((len(self.terms), size, len(self.terms), size))
        for start in range(0, len(every), step := max(2**21 // noise.sigma.size**2, 64)):
            modes = every[start : start + step]
            matrices = np.moveaxis(noise.covariance(modes), 0, 2)
            linked = np.count_nonzero(matrices, axis=2)
            spectra = self.spectra[..., start : start + step] * np.sqrt(modes.multiplicity / self.box.area)
            for t in range(len(self.terms)):
                others = t + np.flatnonzero(linked[channel[t], channel[t:]])
                mixed = spectra[image[others]]
                mixed *= matrices[channel[t], channel[others], None]
                blocks[t][:, others] += gram(spectra[image[t]], mixed.reshape(-1, len(modes))).reshape(
                    size, -1, size
                )
        covariance = np.zeros((count, size, count, size))
        for t, u in zip(*np.nonzero(blocks.any(axis=(1, 3))), strict=True):
            covariance[profile[t], :, profile[u]] += blocks[t, :, u] / (1 + (t == u))
        return (covariance + covariance.transpose(2, 3, 0, 1)).reshape(count * size, -1)


def _least_squares_weights(circles: Circles, masks: Array, harmonic: int) -> Array:
    """(kind · axis, distance, y, x): the weights of one scalar channel, or of a pair along x and y.

    All harmonics and both directions are fitted together on each circle, so that a gap does not mix them.
    On a whole circle that is the plain mean.
    """
    y, x = np.meshgrid(circles.y, circles.x, indexing="ij")
    radius, azimuth = np.hypot(y, x).ravel(), np.arctan2(y, x).ravel()
    off_axis = radius > 1e-6 * circles.distances[1]  # The centre has no azimuth.
    cos, sin = np.cos(azimuth) * off_axis, np.sin(azimuth) * off_axis
    directions = np.array([[cos, sin], [-sin, cos]]) if len(masks) == 2 else np.ones((1, 1, radius.size))
    angular = np.array([one(azimuth) * (off_axis | (one.order == 0)) for one in circles.harmonics])
    patterns = angular[:, None, None] * directions * masks.reshape(len(masks), -1)
    flat = patterns.reshape(-1, *patterns.shape[2:])  # harmonic · kind, axis, pixel
    nodes = np.append(circles.distances, 2 * circles.distances[-1] - circles.distances[-2])
    weights = np.zeros((len(masks), len(masks), circles.distances.size, radius.size))
    for n, peak in enumerate(np.eye(nodes.size)[:-1]):
        near = np.flatnonzero((triangle := np.interp(radius, nodes, peak)) > 1e-6)
        weighted = flat[..., near] * triangle[near]
        inverse = np.linalg.pinv(np.tensordot(weighted, flat[..., near], ([1, 2], [1, 2])), _ALIASED)
        own = inverse.reshape(-1, len(masks), len(flat))[harmonic]
        weights[:, :, n, near] = np.tensordot(own, weighted, 1)
    weights[np.abs(weights) < 1e-12] = 0
    return weights.reshape(-1, circles.distances.size, *y.shape)
