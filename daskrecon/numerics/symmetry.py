"""What the kernels say of travel times: which channels form vectors, and which have the wrong sign."""

from dataclasses import replace

import numpy as np

from daskrecon.numerics.arrays import Array, adjoint, ratio, resampling, squared
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.prior.fit import log_likelihood
from daskrecon.numerics.prior.shapes import Shapes
from daskrecon.numerics.prior.survey import Survey

_MODES_PER_BIN = 48
_DECISIVE = 10.0  # in log likelihood
_ALIKE = 0.98  # cosine between two kernels
_SIGNIFICANT = 6.0  # standard deviations
_DISAGREES = -0.3  # coherence with the other channels, over that which the kernels predict


def vector_pairs(forward: Forward) -> Array:
    """(pair, 2): channels x and y such that the kernel of y is that of x turned from the x to the y axis."""
    k = np.array([1.0, 2.0, 4.0]) / forward.width
    modes = Modes.around(Grid(1, 1, 1.0, 1.0), k, np.array([0.4, 0.4 + np.pi / 2]))
    before, after = (
        forward.transfer(modes)
        .reshape(N_COMPONENTS, 2, forward.channel_count, N_COMPONENTS, -1)
        .swapaxes(0, 1)
    )
    after = np.stack([after[:, :, 1], -after[:, :, 0], after[:, :, 2]], axis=2)  # with the flow turned too
    rows = [side.swapaxes(0, 1).reshape(forward.channel_count, -1) for side in (before, after)]
    before, after = (side * ratio(1.0, np.linalg.norm(side, axis=1, keepdims=True)) for side in rows)
    cosine = (before @ after.conj().T).real
    match = np.minimum(cosine, -cosine.T)  # x turns into y, and y into minus x
    x = np.arange(len(match))
    y = match.argmax(axis=1)
    found = (match[x, y] > _ALIKE) & (match.argmax(axis=0)[y] == x)
    return np.stack([x[found], y[found]], axis=1)


def opposite_signs(survey: Survey, shapes: Shapes, forward: Forward) -> Array:
    """(channel,): those that show the flow with the opposite sign to most of the others.

    A quick test names suspects. They are guilty only if a full fit is much likelier with their data turned
    round, or their kernels: the noise may have been given in either convention.
    """
    suspects = _suspects(survey, shapes, forward)
    if not suspects.any():
        return suspects
    signs = np.where(suspects, -1, 1)
    strength = [
        ratio(squared(k_bin.data), k_bin.noise.power(k_bin.modes)).sum() if len(k_bin.modes) else 0
        for k_bin in survey.bins
    ]
    bins = [j for j in np.argsort(strength)[-3:] if strength[j]]
    other_data = replace(survey, bins=[replace(k_bin, data=k_bin.data * signs) for k_bin in survey.bins])
    other_kernels = replace(
        forward, weights=forward.weights * signs[:, None, None].astype(forward.weights.dtype)
    )
    as_given, *turned = (
        log_likelihood(data, shapes, kernels, np.full(signs.size, -1), np.array(bins))
        for data, kernels in ((survey, forward), (other_data, forward), (survey, other_kernels))
    )
    return suspects & (max(turned) > as_given + _DECISIVE)


def _suspects(survey: Survey, shapes: Shapes, forward: Forward) -> Array:
    """(channel,): those whose cross-power with the others has the wrong sign.

    For a flow that is horizontal and smooth in depth, two channels have the cross-power ``P = A C Aᴴ``.
    The data's own, less the noise's, agrees with it or opposes it. The leading eigenvector of that table
    of agreements parts the channels in two, so a whole family with another convention is found too.
    """
    projection = forward.basis.analysis @ resampling(shapes.depth, forward.basis.depth)
    flow = np.kron(np.diag([1.0, 1.0, 0.0]), projection @ shapes.covariance.mean(axis=0) @ projection.T)
    count = forward.channel_count
    agreement, expected = np.zeros((2, count, count))
    for k_bin in (k_bin for k_bin in survey.bins if len(k_bin.modes)):
        step = -(-len(k_bin.modes) // _MODES_PER_BIN)
        k_bin = replace(k_bin, modes=k_bin.modes[::step], data=k_bin.data[::step])
        noise = k_bin.noise.power(k_bin.modes)
        excess = (ratio(squared(k_bin.data), noise) - (noise > 0)).mean()
        if excess < 0.3:
            continue
        transfer = forward.transfer(k_bin.modes)
        signal = transfer @ flow @ adjoint(transfer)
        signal *= ratio(excess, ratio(np.einsum("kcc->kc", signal).real, noise).mean())
        weight = ratio(noise > 0, np.sqrt(np.einsum("kcc->kc", signal).real + noise))
        weight = weight[:, :, None] * weight[:, None, :]
        covariance = k_bin.noise.root(k_bin.modes).covariance()
        seen = k_bin.data[:, :, None] * k_bin.data[:, None, :].conj() - covariance
        agreement += (seen * signal.conj() * weight**2).real.sum(axis=0)
        expected += squared(signal * weight).sum(axis=0)
    for table in (agreement, expected):
        np.fill_diagonal(table, 0)
    signs = np.where(np.linalg.eigh(agreement)[1][:, -1] < 0, -1, 1)
    support, total = agreement @ signs, expected.sum(axis=1)
    # Channels that see one flow are not independent witnesses, so only the best one's weight counts.
    telling = np.sqrt(2 * expected.max(axis=1) / survey.redundancy) > _SIGNIFICANT
    return telling & (ratio(support, total) * (1 if signs[telling].sum() >= 0 else -1) < _DISAGREES)
