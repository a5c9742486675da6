"""The value and the error of a linear or quadratic function q of a flow, from draws of that flow.

A draw is v + e. For a quadratic q, q(v + e) = q(v) + c + q(e), with a cross term c that is linear in e
and so averages to zero. Only q(e) biases; leaving c out of the mean spares its sampling noise.

Draws miss two things that matter to a mean over the map. The prior has no preferred direction or handedness,
so its e has no shear stress and no helicity. And the blur in depth errs alike at all wavevectors, so that c
does not average to zero for the true flow. `with_unseen_flow` allows for both.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.derived import flow_quantities

Function = Callable[[Array], Array]
_UNSURE_SHARE, _UNSURE_CORRELATION = 0.6, 0.06


@dataclass(frozen=True)
class Correlation:
    """A q that is the mean of a product over the map."""

    bound: Callable[..., Array]  # the most that it could be for a flow: the product of the factors' RMS
    carried: Array | float  # how much of the correlation that v shows is given to e
    coherence: Array | float  # the RMS of the unknown correlation between v and e


# These were chosen on the flows of workflows/error_bars.py, with seeds that it does not use. The kernels blur
# the upflow more than the horizontal flow.
_UPFLOW = np.maximum.outer(*[np.arange(N_COMPONENTS) == flow_quantities.Z] * 2)[..., None]
_SHEAR = 1 - np.eye(N_COMPONENTS)[..., None]
STRESS = Correlation(
    flow_quantities.stress_bound, _SHEAR * np.where(_UPFLOW, 2.5, 0.9), np.where(_UPFLOW, 0.4, 0.15)
)
HELICITY = Correlation(flow_quantities.helicity_bound, 2.5, 0.3)


def moments(q: Function, bound: Function | None, flow: Array, draws: Array, quadratic: bool) -> Array:
    """Sums over `draws` of q(e)² and, for a quadratic q, of q(e), c² and the `bound` of q(e)."""
    at_flow = q(flow) if quadratic else 0
    total: Any = 0
    for draw in draws:
        own = q(draw - flow)
        terms = [own**2, own, (q(draw.astype(float)) - at_flow - own) ** 2] if quadratic else [own**2]
        total += np.stack(terms + ([bound(draw - flow)] if bound else []))
    return total


def linear(sums: Array, count: int) -> Array:
    """The standard error of a linear q."""
    return np.sqrt(sums[0] / count)


def quadratic(at_flow: Array, sums: Array, count: int, posterior: bool) -> Array:
    """The best value of a quadratic q, its standard error, and the part of that which rests on the prior.

    A `posterior` mean lacks the structure that the maps leave open, and the mean of q(e) adds it. The
    other methods' flows hold noise, whose part in q(v) is that same mean, to be taken off.

    With s² the variance of q(e), the variance is that of c, plus s², plus s² / count for the measured
    bias. When v holds noise, the c that the draws show is too large by 2 s², which is taken off.
    """
    own = np.maximum(sums[0] - sums[1] ** 2 / count, 0) / (count - 1)
    cross = sums[2] / count if posterior else np.maximum(sums[2] / count - 2 * own, 0)
    value = at_flow + (1 if posterior else -1) * sums[1] / count
    return np.stack([value, np.sqrt(cross + own * (1 + 1 / count)), np.sqrt(own) * posterior])


def with_unseen_flow(kind: Correlation, figures: Array, at_flow: Array, bound: Array, unseen: Array) -> Array:
    """The `figures` of `quadratic`, corrected. `bound` is that of q(v), and `unseen` that of q(e)."""
    value, error, from_prior = figures
    seen = ratio(at_flow, bound)
    added, coherent = kind.carried * seen * unseen, 2 * kind.coherence * seen * np.sqrt(bound * unseen)
    unsure = np.sqrt((_UNSURE_SHARE * added) ** 2 + (_UNSURE_CORRELATION * unseen) ** 2 + coherent**2)
    return np.stack([value + added, np.hypot(error, unsure), np.hypot(from_prior, unsure)])
