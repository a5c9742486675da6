"""Learn the prior from the maps, ring by ring, by maximising the marginal likelihood."""

from dataclasses import dataclass

import numpy as np

from daskrecon.numerics.arrays import Array, adjoint, matvec, ratio, resampling, squared
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.noise import Spectrum
from daskrecon.numerics.prior import PARTS, Prior, Shapes, to_parts
from daskrecon.numerics.rings import RingSample

_STEPS = 30
_STEPS_AT_DECLARED_NOISE = 6  # or the noise would take what the flow has not yet explained
_STEP_POWER = 0.85  # 0.5 always climbs, but slowly; 1 can oscillate
_PENALTY = 3.0  # on flow that the maps hardly see
_LEAK_PENALTY = 10.0  # Given a density, mass is conserved unless the maps say otherwise.
_NOISE_TRUST = 10.0  # the declared noise level counts as this many measurements in each ring
_SIGNIFICANT = 8.0  # gain in log likelihood over pure noise
_EXCESS_NOISE = 1.3
_REBOUND = 2.0  # how far the flow's power may rise again where the kernels are going blind


@dataclass(frozen=True)
class Survey:
    """What the prior needs to know of one member."""

    rings: list[RingSample]
    mean_power: Array
    sigma_floor: float
    redundancy: float  # modes for each independent one: above 1 for tapered maps
    gapped: bool


class _Ring:
    """The whitened data y of one ring, and the model ``S = Σ weight · A Φ Aᴴ + level · I`` for them."""

    def __init__(self, samples: list[RingSample], redundancy: float) -> None:
        self.samples = samples
        self.maps = np.concatenate([s.maps for s in samples])
        self.present = np.concatenate([np.broadcast_to(s.noise.present, s.maps.shape) for s in samples])
        weights = np.concatenate([s.weights for s in samples])
        self.k = float(np.average(np.concatenate([s.modes.k for s in samples]), weights=weights))
        self.counts = weights * (weights.sum() / (weights @ weights))
        self.redundancy = min(redundancy, self.counts.sum())
        self.values = float(self.counts @ self.present.sum(axis=1))
        self.power = float(self.counts @ squared(self.maps).sum(axis=1)) / self.values

    def look_through(self, forward: Forward) -> None:
        transfers = [forward.transfer(s.modes) for s in self.samples]
        self.response = float(np.mean(np.concatenate([squared(a).sum(axis=(1, 2)) for a in transfers])))
        self.transfer = np.concatenate(
            [
                to_parts(s.noise.whiten(a, s.modes), s.modes, 0.0)
                for s, a in zip(self.samples, transfers, strict=True)
            ]
        )
        self.back = adjoint(self.transfer)

    def covariance(self, flow: Array, level: float) -> Array:
        seen = (self.transfer.reshape(-1, len(flow)) @ flow).reshape(self.transfer.shape)
        return seen @ self.back + level * np.eye(self.maps.shape[1])

    def step(
        self, seen: Array, weights: Array, level: float, penalty: Array, usual: float
    ) -> tuple[Array, float]:
        """One multiplicative update. At the maximum, Σ yᴴS⁻¹B S⁻¹y = Σ tr S⁻¹B for each shape B."""
        inverse = np.linalg.inv(self.covariance(np.tensordot(weights, seen, 1), level))
        solved = matvec(inverse, self.maps)
        felt = matvec(self.back, solved)
        observed = (felt.conj().T * self.counts) @ felt
        size = self.transfer.shape[2]
        expected = self.transfer.reshape(-1, size).conj().T @ (
            (inverse * self.counts[:, None, None]) @ self.transfer
        ).reshape(-1, size)
        top, bottom = np.maximum(np.tensordot([observed.real, expected.real], seen, ([1, 2], [1, 2])), 0)
        noise_top = self.counts @ squared(solved).sum(axis=1) + _NOISE_TRUST * usual / level**2
        noise_bottom = self.counts @ (np.einsum("kmm->km", inverse).real * self.present).sum(axis=1)
        growth = noise_top / (noise_bottom + _NOISE_TRUST / level)
        return weights * ratio(top, bottom + penalty) ** _STEP_POWER, level * growth**_STEP_POWER

    def evidence(self, flow: Array, level: float, least_level: float) -> float:
        """Log likelihood of the model, less that of pure noise at a level that the fit finds credible."""
        covariance = self.covariance(flow, level)
        misfit = np.einsum(
            "km,km->k", self.maps.conj(), np.linalg.solve(covariance, self.maps[..., None])[..., 0]
        )
        volume = np.linalg.slogdet(covariance)[1] - np.log(level) * (~self.present).sum(axis=1)
        noise = max(min(self.power, 1.5 * level), least_level)
        null = self.values * (np.log(noise) + self.power / noise)
        return float(null - self.counts @ (misfit.real + volume)) / self.redundancy

    def restraint(
        self, seen: Array, variances: Array, vertical_maps: Array, doubt: Array
    ) -> tuple[Array, Array]:
        """Starting weights, and the slope of an exponential prior on each weight.

        The slope is the shape's flow variance over the least variance that would explain the maps
        of its kind, so horizontal and vertical flows may differ by any factor.
        """
        gram = np.einsum(
            "k,kmi,kmj->mij", self.counts, self.transfer.conj(), self.transfer, optimize=True
        ).real
        visibility = np.tensordot(seen, gram, ([1, 2], [1, 2])) / self.counts.sum()  # (shape, map)
        power = self.counts @ squared(self.maps) / self.counts.sum()
        total = visibility.sum(axis=1)
        total[total < 1e-24 * total.max()] = 0
        needed = np.zeros(2)
        for kind, own in enumerate((~vertical_maps, vertical_maps)):
            pure = variances[:, 1 - kind] == 0
            efficiency = [
                ratio(visibility[:, maps].sum(axis=1), variances[:, kind])[pure].max() for maps in (own, ~own)
            ]
            by_own = efficiency[0] > 1e-6 * efficiency[1]
            needed[kind] = ratio(np.maximum(power, 1)[own if by_own else ~own].sum(), efficiency[not by_own])
        penalty = (
            _PENALTY * doubt[:, None] * variances @ ratio(1.0, np.where(needed > 0, needed, needed.max()))
        )
        return ratio(_PENALTY / len(seen), penalty) * (total > 0), penalty


def fit(
    surveys: list[Survey],
    forward: Forward,
    shapes: Shapes,
    edges: Array,
    vertical_maps: Array,
    *,
    white: bool,
) -> Prior:
    """The prior that best explains `surveys`.

    With `white`, no noise spectrum was given, and the level of the noise is learnt in each ring.
    Otherwise the level only rises, and only on the evidence of scales that the kernels blur away.
    """
    projection = forward.basis.analysis @ resampling(shapes.depth, forward.basis.depth)
    embedded = (projection @ shapes.embeddings).reshape(-1, 1, 3 * forward.basis.rank, shapes.depth.size)
    seen = (embedded @ shapes.covariance @ embedded.swapaxes(-1, -2)).reshape(-1, *[embedded.shape[2]] * 2)
    part_variances = shapes.variances().reshape(-1, 3)
    leaky = np.isin(PARTS[: len(embedded)], ("along", "lift")) & (shapes.ties is not None)
    doubt = np.repeat(np.where(leaky, _LEAK_PENALTY, 1.0), len(shapes.covariance))
    filled = [j for j in range(edges.size - 1) if len(surveys[0].rings[j].modes)]
    rings = [_Ring([s.rings[j] for s in surveys], max(s.redundancy for s in surveys)) for j in filled]
    least_level, usual = 1e-6 if white else 1.0, _usual_level(rings, forward)

    weights = np.zeros((len(rings), len(seen)))
    levels = np.array([max(ring.power, least_level) for ring in rings])
    ceiling, last_signal, best_response, peak = np.full(2, np.inf), -1, 0.0, 0.0
    for index, ring in enumerate(rings):
        if last_signal >= 0 and index > last_signal + 2 and ring.power < _EXCESS_NOISE * usual:
            continue
        ring.look_through(forward)
        best_response = max(best_response, ring.response)
        clarity = float(ratio(ring.response, best_response))
        if clarity < 1e-10:
            continue
        variances = np.stack([part_variances[:, :2].sum(axis=1), part_variances[:, 2] * ring.k**2], axis=1)
        # Past the maps' peak and the kernels' half power, a flow spectrum that climbs is noise in disguise.
        fading = clarity < 0.25 and (ring.k**2 * ring.power < peak or clarity < 1e-2)
        if not fading:
            ceiling[:] = np.inf
        start, penalty = ring.restraint(seen, variances, vertical_maps, doubt)
        bounds = least_level, np.inf if white or fading else usual
        weights[index], level = _climb(ring, seen, start, penalty, variances, ceiling, bounds, usual)
        flow = np.tensordot(weights[index], seen, 1)
        if ring.evidence(flow, level, least_level) > _SIGNIFICANT and (last_signal >= 0 or clarity > 1e-2):
            last_signal, levels[index] = index, level
        if clarity < 0.5 or np.isfinite(ceiling).any():
            ceiling = np.minimum(ceiling, _REBOUND * weights[index] @ variances)
        peak = max(peak, ring.k**2 * (ring.power - level))
        del ring.transfer, ring.back

    k = np.array([ring.k for ring in rings])
    kept = max(last_signal + 1, 1)
    return Prior(
        shapes,
        k[:kept],
        weights[:kept].reshape(kept, len(embedded), -1) * (last_signal >= 0),
        float(edges[filled[last_signal] + 1]) if last_signal >= 0 else 0.0,
        np.mean([s.mean_power for s in surveys], axis=0),
        Spectrum((k,), _settled_levels(levels, rings, white)[:, None]),
        white,
        max(s.sigma_floor for s in surveys),
    )


def _usual_level(rings: list[_Ring], forward: Forward) -> float:
    """1, unless the finest scales, to which the kernels are blind, show that sigma is too small."""
    first, last = (ring.samples[0] for ring in (rings[0], rings[-1]))
    clear, blind = (squared(forward.transfer(s.modes[:8])).mean() for s in (first, last))
    # A spectrum that claims next to no noise out there may be off by much without sigma being so.
    weight = min(1.0, 20 * float(last.noise.shape(last.modes).mean()))
    return (
        max(1.0, rings[-1].power * weight) if blind * rings[0].power < 0.1 * clear * rings[-1].power else 1.0
    )


def _climb(
    ring: _Ring,
    seen: Array,
    weights: Array,
    penalty: Array,
    variances: Array,
    ceiling: Array,
    bounds: tuple[float, float],
    usual: float,
) -> tuple[Array, float]:
    level = usual
    for step in range(_STEPS):
        weights, better = ring.step(seen, weights, level, penalty, usual)
        if step >= _STEPS_AT_DECLARED_NOISE:
            level = float(np.clip(better, *bounds))
        room = np.minimum(ratio(ceiling, weights @ variances, 1.0), 1.0)
        weights = weights * np.where(variances > 0, room, 1.0).min(axis=1)
    return weights, level


def _settled_levels(levels: Array, rings: list[_Ring], white: bool) -> Array:
    """Keep the declared noise unless the maps clearly contradict it, and never claim less in total."""
    scatter = 4 * np.sqrt([ring.redundancy / ring.values for ring in rings])
    clear = np.abs(np.log(levels)) > np.log(_EXCESS_NOISE) + scatter
    if not white:
        return np.where(clear, levels, 1.0)
    if not clear.any():
        return np.ones_like(levels)
    mean = np.average(levels, weights=[sum(s.weights.sum() for s in ring.samples) for ring in rings])
    return levels + max(1 - mean, 0) * (mean < 1 / _EXCESS_NOISE)
