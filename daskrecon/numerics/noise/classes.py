"""Sort members into classes whose noise is so alike that one gain serves each class."""

import numpy as np

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.noise.model import Noise

# A gain for a noise that is this far off, in ln σ, raises the error by under 1%; the tests measure that.
RADIUS = 0.19
# The squared error grows by the square of the cube's change, which at this distance is under 5% of the error.
CLOSE = RADIUS / 3


def noise_metric(noise: Noise, modes: Modes) -> Array:
    """Q (channel, channel), so that ``√(δᵀ Q δ)`` is the RMS change of whitened noise if ln σ changes by δ.

    It is the RMS of δ for independent channels. If they share most of their noise, the gain relies on
    its cancelling, and a δ that differs between them counts for much more.
    """
    covariance = noise.root(modes).covariance()
    return (np.linalg.inv(covariance) * covariance.conj()).real.mean(axis=0) / noise.sigma.size


def noise_classes(points: Array, metric: Array, radius: float = RADIUS) -> list[tuple[Array, Array]]:
    """The centre and the members of each class, for `points` (member, any) such as ln σ.

    A set is halved across its widest direction until all of it lies within `radius` of its centre.
    """

    def distances(offsets: Array) -> Array:
        return np.sqrt(np.abs((offsets @ metric * offsets).sum(axis=1)))

    classes, pending = [], [np.arange(len(points))]
    while pending:
        own = points[places := pending.pop()]
        offsets = own - own.mean(axis=0)
        furthest = offsets[distances(offsets).argmax()]
        along = offsets @ metric @ furthest / max(furthest @ metric @ furthest, 1e-300)
        middle = (along.min() + along.max()) / 2
        centre = own.mean(axis=0) + middle * furthest
        if distances(own - centre).max() <= radius:
            classes.append((centre, places))
        else:
            pending += [places[along > middle], places[along <= middle]]
    return sorted(classes, key=lambda found: found[1][0])
