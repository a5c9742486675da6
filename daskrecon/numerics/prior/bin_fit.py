"""The marginal likelihood of one bin's data, given the weights of the shapes and the noise level.

The whitened data y of a mode have the covariance ``S = Σ weight · B + level · I``, with B = A Φ Aᴴ for
each shape Φ. At the maximum ``Σ yᴴS⁻¹B S⁻¹y = Σ tr S⁻¹B``, and the ratio of the two is the update.

A taper mixes each mode with its neighbours. Where A or N changes across those, B and N are their means
over them; otherwise the fit would explain the mixing by enormous flows.
"""

from dataclasses import dataclass

import numpy as np

from daskrecon.numerics.arrays import Array, adjoint, ratio, squared
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.numerics.noise.model import Root
from daskrecon.numerics.prior.bins import BinSample
from daskrecon.numerics.prior.covariance import to_parts

STEP_POWER = 0.85  # 0.5 always climbs, but slowly; 1 can oscillate
# Waves along y and x, with the variance of the Hann window's leakage: a third of a wave squared.
TAPER_OFFSETS = np.sqrt(2 / 3) * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
_FEW_CHANNELS = 24  # More are compressed to the combinations that a flow can reach.
_UNREACHED = 1e-4  # signal over noise, in power
_NOISE_TRUST = 10.0  # the usual noise level counts as this many measurements in each bin
_MOST_OF_FITTED = 1.5  # the level of pure noise, over that which the fit of a flow leaves


@dataclass(frozen=True)
class NoiseRange:
    """Where the noise level starts, and how far it may go."""

    least: float
    usual: float
    most: float


class Bin:
    """The sampled modes of all members in one bin."""

    def __init__(self, samples: list[BinSample], redundancy: float, offsets: Array) -> None:
        """`offsets` (neighbour, 2) are in waves along y and x; a single (0, 0) if nothing is mixed."""
        self.samples, self.offsets = samples, offsets
        self.roots = [_mixed_noise(s, offsets) for s in samples]
        self.whitened = self.whiten([s.data[..., None] for s in samples])  # (mode, channel, 1)
        self.noise = np.concatenate([s.noise.power(s.modes) for s in samples])
        weights = np.concatenate([s.weights for s in samples])
        self.size = weights.sum()
        self.k = float(np.average(np.concatenate([s.modes.k for s in samples]), weights=weights))
        self.counts = weights * (weights.sum() / (weights @ weights))  # in independent measurements
        self.redundancy = min(redundancy, self.counts.sum())
        self.values = float(self.counts @ (self.noise > 0).sum(axis=1))
        self.power = float(self.counts @ squared(self.whitened).sum(axis=(1, 2))) / self.values

    def whiten(self, matrices: list[Array]) -> Array:
        """Each sample's (mode, channel, any), whitened by its own noise, in one list."""
        return np.concatenate([root.whiten(m) for root, m in zip(self.roots, matrices, strict=True)])


def neighbours(modes: Modes, offsets: Array) -> Modes:
    return Modes(
        modes.grid, (modes.waves_y + offsets[:, :1]).ravel(), (modes.waves_x + offsets[:, 1:]).ravel()
    )


def _mixed_noise(sample: BinSample, offsets: Array) -> Root:
    noise, modes = sample.noise, sample.modes
    if len(offsets) == 1 or not isinstance(noise, FullNoise):
        return noise.root(modes)
    covariance = sum(noise.covariance(neighbours(modes, one[None])) for one in offsets) / len(offsets)
    mixing = np.linalg.cholesky(covariance + np.diag(~noise.present))
    return Root(np.tile(noise.present * 1.0, (len(modes), 1)), [(slice(None), mixing)])


class Likelihood:
    """Of one bin. `usual` holds weights in their usual proportions, of any size."""

    def __init__(self, k_bin: Bin, forward: Forward, seen: Array, usual: Array, noise: NoiseRange) -> None:
        self.k_bin, self.seen, self.noise = k_bin, seen, noise
        modes = [sample.modes for sample in k_bin.samples]
        every = Modes(modes[0].grid, *np.concatenate([(m.waves_y, m.waves_x) for m in modes], axis=1))
        around = neighbours(every, k_bin.offsets)
        transfer = to_parts(forward.transfer(around), around, 0.0) / np.sqrt(len(k_bin.offsets))
        transfer = np.concatenate(np.split(transfer, len(k_bin.offsets)), axis=2)  # neighbour by neighbour
        self.needed = _needed(k_bin, transfer, np.tensordot(usual, seen, 1))
        transfer = k_bin.whiten(np.split(transfer, np.cumsum([len(m) for m in modes])[:-1]))
        # For kernels and noise without a handedness each row is real or imaginary, and real is quicker.
        turn = np.where(np.abs(transfer.imag).sum((0, 2)) > np.abs(transfer.real).sum((0, 2)), -1j, 1)[
            :, None
        ]
        self.transfer, self.data = transfer * turn, k_bin.whitened * turn
        if np.abs(self.transfer.imag).max() < 1e-4 * np.abs(self.transfer.real).max():
            self.transfer, self.data = self.transfer.real.copy(), np.ascontiguousarray(self.data).view(float)
        self.back = adjoint(self.transfer)
        if transfer.shape[1] > _FEW_CHANNELS:
            signal, combinations = np.linalg.eigh(self.covariance(self.needed * usual, 0.0))
            kept = adjoint(combinations[..., -max((signal > _UNREACHED).sum(axis=1).max(), 1) :])
            self.transfer, self.data = kept @ self.transfer, kept @ self.data
            self.back = adjoint(self.transfer)
        # What was compressed away is pure noise; a missing channel counts as less than none.
        self.other_values = k_bin.values - k_bin.counts.sum() * self.data.shape[1]
        self.other_power = max(
            k_bin.values * k_bin.power - k_bin.counts @ squared(self.data).sum(axis=(1, 2)), 0
        )

    def covariance(self, weights: Array, level: float) -> Array:
        """S as (mode, channel, channel)."""
        flow = np.tensordot(weights, self.seen, 1)
        seen = (self.transfer.reshape(-1, len(flow)) @ flow).reshape(self.transfer.shape)
        return seen @ self.back + level * np.eye(self.data.shape[1])

    def slopes(self, weights: Array, level: float) -> tuple[Array, Array, float]:
        """The two sides of the condition for a maximum, times the weights, and a better noise level.

        The sides count independent measurements. The level is a weight like the others, with B = I.
        """
        counts, size = self.k_bin.counts[:, None, None], self.seen.shape[1]
        inverse = np.linalg.inv(self.covariance(weights, level))
        solved = inverse @ self.data
        felt = (self.back @ solved * np.sqrt(counts)).swapaxes(1, 2).reshape(-1, size)
        observed = felt.conj().T @ felt  # Σ AᴴS⁻¹y yᴴS⁻¹A
        weighted = (inverse @ self.transfer * counts).reshape(-1, size)
        expected = self.transfer.reshape(-1, size).conj().T @ weighted  # Σ AᴴS⁻¹A
        top, bottom = np.maximum(np.tensordot([observed.real, expected.real], self.seen, ([1, 2], [1, 2])), 0)
        noise_top = (counts * squared(solved)).sum() + (
            self.other_power + _NOISE_TRUST * self.noise.usual
        ) / level**2
        traces = self.k_bin.counts @ np.einsum("kcc->k", inverse).real
        growth = noise_top / (traces + (self.other_values + _NOISE_TRUST) / level)
        better = float(np.clip(level * growth**STEP_POWER, self.noise.least, self.noise.most))
        return weights * top / self.k_bin.redundancy, weights * bottom / self.k_bin.redundancy, better

    def log_likelihood(self, weights: Array, level: float) -> float:
        """``-Σ (yᴴS⁻¹y + ln det S)``, for as many modes as are independent."""
        k_bin, covariance = self.k_bin, self.covariance(weights, level)
        misfit = (self.data.conj() * np.linalg.solve(covariance, self.data)).real.sum(axis=(1, 2))
        cost = k_bin.counts @ (misfit + np.linalg.slogdet(covariance)[1])
        cost += self.other_power / level + self.other_values * np.log(level)
        return -float(cost) / k_bin.redundancy

    def evidence(self, weights: Array, level: float) -> float:
        """The log posterior less that of pure noise, each with its own level under the same hyperprior."""
        k_bin, usual = self.k_bin, self.noise.usual
        pure = (k_bin.values * k_bin.power + _NOISE_TRUST * usual) / (k_bin.values + _NOISE_TRUST)
        pure = max(min(pure, _MOST_OF_FITTED * level), self.noise.least)
        cost = k_bin.values * (np.log(pure) + k_bin.power / pure)
        cost += _NOISE_TRUST * (np.log(pure / level) + usual / pure - usual / level)
        return self.log_likelihood(weights, level) + cost / k_bin.redundancy

    def freedom(self, weights: Array, level: float) -> float:
        """The mean of ``tr(A C Aᴴ S⁻¹)``: how many values of the flow one mode's data determine."""
        traces = np.einsum("kcc->k", np.linalg.inv(self.covariance(weights, level))).real
        return float(np.average(self.data.shape[1] - level * traces, weights=self.k_bin.counts))


def _needed(k_bin: Bin, transfer: Array, flow: Array) -> float:
    """The factor on the covariance `flow` at which it would explain all the power in the bin.

    It takes each channel by itself: whitening would let one nearly noise-free difference set the scale.
    """
    weight = k_bin.counts[:, None] * ratio(1.0, k_bin.noise)
    seen = ((transfer.reshape(-1, len(flow)) @ flow).reshape(transfer.shape) * transfer.conj()).real.sum(
        axis=2
    )
    power = (weight * squared(np.concatenate([s.data for s in k_bin.samples]))).sum()
    return float(ratio(max(power, k_bin.values), (weight * seen).sum()))
