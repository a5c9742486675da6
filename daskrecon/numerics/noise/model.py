"""What a noise model is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from daskrecon.numerics.arrays import Array, adjoint, ratio, real_times, squared
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.noise.spectrum import Spectrum

Mixing = list[tuple[Array | slice, Array]]  # for each independent set of channels: those, and their matrix


@dataclass(frozen=True)
class Root:
    """A factor L of the noise on some modes, ``N = L Lᴴ``, with ``L = diag(amplitude) · mixing``.

    `amplitude` is (mode, channel), and 0 for a missing channel. A matrix of `mixing` is real and holds
    for all modes, or is (mode, channel, channel). Whitening is the product with ``W = L⁻¹``.
    """

    amplitude: Array
    mixing: Mixing

    @cached_property
    def _unmixing(self) -> Mixing:
        return [(channels, np.linalg.inv(matrix)) for channels, matrix in self.mixing]

    def colour(self, white: Array) -> Array:
        """``L @ white``, for (mode, channel, any)."""
        return _mixed(self.mixing, white) * self.amplitude.astype(white.real.dtype)[..., None]

    def whiten(self, matrices: Array) -> Array:
        """``W @ matrices``, for (mode, channel, any)."""
        return _mixed(self._unmixing, matrices * ratio(1.0, self.amplitude)[..., None])

    def after_whitening(self, matrices: Array) -> Array:
        """``matrices @ W``: make (mode, any, channel) that act on whitened data act on the data."""
        return _mixed_after(matrices, self._unmixing) * ratio(1.0, self.amplitude)[:, None, :]

    def covariance(self) -> Array:
        """N itself, as (mode, channel, channel)."""
        count = self.amplitude.shape[1]
        mixed = np.tile(np.eye(count) + 0j, (len(self.amplitude), 1, 1))
        for channels, matrix in self.mixing:
            own = np.arange(count)[channels]
            mixed[:, own[:, None], own] = matrix @ adjoint(matrix)
        mixed *= self.amplitude[:, :, None] * self.amplitude[:, None]
        return mixed

    def leverage(self) -> Array:
        """(mode,): the mean of ``N_cc (N⁻¹)_cc``, by which whitening enlarges an error of one channel alone.

        It is 1 for independent noise, and large where channels share most of theirs.
        """
        count = self.amplitude.shape[1]
        spread = np.sqrt(np.einsum("kcc->kc", self.covariance()).real)
        return squared(self.whiten(spread[:, None] * np.eye(count) + 0j)).sum(axis=(1, 2)) / count

    def times_covariance(self, matrices: Array) -> Array:
        """``matrices @ N``, for (mode, any, channel)."""
        scale = self.amplitude.astype(matrices.real.dtype)[:, None, :]
        back = [(channels, adjoint(matrix)) for channels, matrix in self.mixing]
        return _mixed_after(_mixed_after(matrices * scale, self.mixing), back) * scale


def _mixed(mixing: Mixing, matrices: Array) -> Array:
    mixed = matrices.copy() if mixing else matrices
    for channels, matrix in mixing:
        some = matrices[:, channels]
        mixed[:, channels] = (
            real_times(matrix.astype(some.real.dtype), some)
            if matrix.ndim == 2
            else matrix.astype(some.dtype, copy=False) @ some
        )
    return mixed


def _mixed_after(matrices: Array, mixing: Mixing) -> Array:
    transposed = [(channels, matrix.swapaxes(-1, -2)) for channels, matrix in mixing]
    return _mixed(transposed, matrices.swapaxes(1, 2)).swapaxes(1, 2)


@dataclass(frozen=True, kw_only=True)
class Noise(ABC):
    """N(k) in the data's unit squared times Mm², so that the variance is ``∫ N d²k / (2π)²``.

    A model is a shape. `sigma` scales it to the RMS of each channel, and is infinite for a missing
    channel, which gets no weight. `level` is a further factor on the power.
    """

    sigma: Array
    level: Spectrum = field(default_factory=Spectrum.white)
    origin: str  # "white", "spectra", "covariance", or "cautious" for a guess

    @property
    def present(self) -> Array:
        return np.isfinite(self.sigma)

    @property
    def rms(self) -> Array:
        """`sigma`, and 0 for a missing channel."""
        return np.where(self.present, self.sigma, 0.0)

    @property
    def row_weights(self) -> Array:
        """1/σ scaled to at most 1; equal for noise-free data."""
        weights = ratio(1.0, self.rms) if self.rms.any() else self.present * 1.0
        return weights / weights.max()

    @abstractmethod
    def shape(self, modes: Modes) -> Array:
        """(mode, 1 or channel): the power over that of white noise of RMS σ."""

    def power(self, modes: Modes) -> Array:
        """(mode, channel): the diagonal of N."""
        return self.rms**2 * self.shape(modes) * modes.grid.pixel_area

    @abstractmethod
    def root(self, modes: Modes) -> Root:
        """The factor with which to whiten and to draw on these modes."""

    def covariance(self, modes: Modes) -> Array:
        """N as (mode, channel, channel)."""
        return self.root(modes).covariance()

    def raised(self, factor: Spectrum) -> Self:
        """This noise times `factor`(|k|)."""
        k = np.union1d(self.level.axes[0], factor.axes[0])
        first, second = (np.interp(k, s.axes[0], s.power[:, 0]) for s in (self.level, factor))
        return replace(self, level=Spectrum((k,), (first * second)[:, None]))

    def for_weighing(self, periodic: bool) -> Self:
        """The noise by which data may be divided: it errs high wherever this one could err low."""
        return self
