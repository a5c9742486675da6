"""The value and the error of a linear or quadratic function q of a flow, from draws of that flow.

A draw is v + e. For a quadratic q, q(v + e) = q(v) + c + q(e), with a cross term c that is linear in e
and so averages to zero. Only q(e) biases; leaving c out of the mean spares its sampling noise.

The prior has no preferred direction or handedness, so its e has no shear stress and no helicity, whatever the
Sun has. `with_unseen_correlation` gives e the correlation that v shows, and says how uncertain that is.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from daskrecon.numerics.arrays import Array, ratio

Function = Callable[[Array], Array]
# Chosen on the sheared and helical flows of workflows/error_bars.py.
_DILUTION = 1.3  # The cube holds noise too, so it shows a weaker correlation than the flow has.
_UNSURE_SHARE, _UNSURE_CORRELATION = 0.6, 0.08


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


def with_unseen_correlation(figures: Array, at_flow: Array, bound: Array, unseen_bound: Array) -> Array:
    """The `figures` of `quadratic`, for a q that is a correlation.

    `bound` is the most that `at_flow` could be.
    """
    value, error, from_prior = figures
    added = _DILUTION * ratio(at_flow, bound) * unseen_bound
    unsure = np.hypot(_UNSURE_SHARE * added, _UNSURE_CORRELATION * unseen_bound)
    return np.stack([value + added, np.hypot(error, unsure), np.hypot(from_prior, unsure)])
