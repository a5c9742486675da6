"""Travel times from elsewhere, smoothed and sampled as ours are, where their rings lie on the tile."""

import numpy as np
import scipy.fft

from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.waves.measurement import Measurement

_MOST_LOST = 0.1  # of a ring, or of the pixels that are smoothed into one


def resampled(
    measurement: Measurement, times: Array, old: tuple[Array, Array], new: tuple[Array, Array]
) -> Array:
    """`times` (annulus, geometry, y, x) on the even, ascending places `old` (y, x), at the `new` ones.

    They are smoothed in a cosine series, which mirrors the map at its edges.
    """
    k = [np.pi * np.arange(places.size) / (places.size * (places[1] - places[0])) for places in old]
    along_y, along_x = (
        np.cos(np.outer(wanted - places[0] + (places[1] - places[0]) / 2, own))
        * np.where(own > 0, 1, 0.5)
        / own.size
        for wanted, places, own in zip(new, old, k, strict=True)
    )
    smoothing = measurement.smoothed(np.hypot(k[0][:, None], k[1]))

    def smooth(maps: Array) -> Array:
        return along_y @ (scipy.fft.dctn(maps, axes=(-2, -1)) * smoothing) @ along_x.T

    known = np.isfinite(times)
    share = np.ones(()) if known.all() else smooth(known * 1.0)
    whole = np.array([_on_tile(max(annulus.radii), old, new) for annulus in measurement.annuli])[:, None]
    return np.where(whole & (share > 1 - _MOST_LOST), ratio(smooth(np.where(known, times, 0)), share), np.nan)


def _on_tile(radius: float, tile: tuple[Array, Array], places: tuple[Array, Array]) -> Array:
    """(y, x): whether no edge of the `tile` cuts off more of a ring than may be lost."""
    inset = radius * np.cos(np.pi * _MOST_LOST)
    rows, columns = (
        (at >= edges[0] + inset) & (at <= edges[-1] - inset) for at, edges in zip(places, tile, strict=True)
    )
    return np.outer(rows, columns)
