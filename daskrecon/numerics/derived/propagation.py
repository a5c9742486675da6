"""The value and the error of a linear or quadratic function q of a flow, from draws of that flow.

A draw is v + e. For a quadratic q, q(v + e) = q(v) + c + q(e), with a cross term c that is linear in e
and so averages to zero. Only q(e) biases; leaving c out of the mean spares its sampling noise.

The prior has no preferred direction or handedness, so its e has no shear stress and no helicity. And it takes
its covariance in depth for exact, so that c averages away over the map. `Product` allows for both.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.derived import flow_quantities
from daskrecon.numerics.prior.covariance import TRUST_IN_USUAL

Function = Callable[[Array], Array]
_FREEDOM = 2 * TRUST_IN_USUAL  # Each of those measurements is a complex amplitude.


@dataclass(frozen=True)
class Product:
    """A q that is a sum of terms ⟨a b⟩, with a and b linear in the flow."""

    factors: Callable[..., Array]  # of a flow and its box: ⟨a²⟩ and ⟨b²⟩, as (2, term, ...)
    is_square: Array | float  # 1 where a is b

    def variance(self, seen: Array, unseen: Array) -> Array:
        """What the draws leave out of the variance of q, from the `factors` of v and of e.

        The prior knows nothing of the correlation of a with another field b. In each term that holds e, it is
        therefore anything from -1 to 1, with the variance 1/3. In a square, that of v with e has the variance
        1/ν, as in a covariance from ν samples: ν is the weight of the default mixture in the prior's fit.
        """
        between = seen[0] * unseen[1] + unseen[0] * seen[1]
        terms = np.where(self.is_square, 2 * between / _FREEDOM, (unseen[0] * unseen[1] + between) / 3)
        return np.sqrt(terms).sum(axis=0) ** 2  # In a helical flow, all terms err the same way.


STRESS = Product(flow_quantities.stress_factors, np.eye(N_COMPONENTS)[..., None])
HELICITY = Product(flow_quantities.helicity_factors, 0.0)


def moments(q: Function, flow: Array, draws: Array, quadratic: bool, product: Product | None) -> Array:
    """Sums over `draws` of q(e)² and, for a quadratic q, of q(e), c² and the `product`'s variance."""
    at_flow, seen = q(flow) if quadratic else 0, product.factors(flow) if product else flow
    total: Any = 0
    for draw in draws:
        own = q(draw - flow)
        terms = [own**2, own, (q(draw.astype(float)) - at_flow - own) ** 2] if quadratic else [own**2]
        if product:
            terms.append(product.variance(seen, product.factors(draw - flow)))
        total += np.stack(terms)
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
    unsure = sums[3] / count if posterior and len(sums) > 3 else 0
    variances = cross + own * (1 + 1 / count) + unsure, (own + unsure) * posterior
    return np.stack([value, *np.sqrt(variances)])
