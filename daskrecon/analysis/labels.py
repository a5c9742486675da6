"""What the labels of travel times tell of their geometry, where there are no kernels to ask."""

import re

import numpy as np

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.channels import Channels

_WORD = r"(?<![a-z])(?:{})(?![a-z])"
_PARTNERS = (("we", "ns"), ("we", "sn"), ("ew", "ns"), ("ew", "sn"), ("cos", "sin"))


def out_in(channels: Channels) -> list[int]:
    """The channels whose labels hold the word ``oi`` or ``out-in``."""
    return [n for n, name in enumerate(channels.names) if re.search(_WORD.format("oi|out.?in"), name.lower())]


def names_geometries(channels: Channels) -> bool:
    """Whether some label holds the word ``oi``, ``we`` or ``ns``."""
    return any(re.search(_WORD.format("oi|we|ns"), name.lower()) for name in channels.names)


def pairs_of(channels: Channels) -> Array:
    """(pair, 2): the channels along x and y of one vector, such as ``f_we_10`` and ``f_ns_10``.

    Pairs only sharpen an estimate of the noise, which tests on the data whether they turn as vectors.
    """
    if channels.are_maps:
        return channels.pairs
    places = {name.lower(): n for n, name in enumerate(channels.names)}
    pairs: list[tuple[int, int]] = []
    for name, n in places.items():
        for along_x, along_y in _PARTNERS:
            other = places.get(re.sub(_WORD.format(along_x), along_y, name), n)
            if other != n and not {n, other} & {c for pair in pairs for c in pair}:
                pairs.append((n, other))
    return np.array(pairs, int).reshape(-1, 2)
