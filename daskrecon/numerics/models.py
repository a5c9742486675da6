"""Hold a model flow against the data."""

from dataclasses import replace

import numpy as np

from daskrecon.numerics.arrays import Array, matvec, squared
from daskrecon.numerics.edges.box import has_gaps
from daskrecon.numerics.edges.fill import Filler
from daskrecon.numerics.edges.trend import add_planes, fit_planes
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.methods.base import Method


def observe(forward: Forward, box: Grid, coefficients: Array, y: Array, x: Array) -> Array:
    """Noise-free data (channel, y, x) on `box`, of a flow given as `coefficients` (component · rank, y, x).

    `y` and `x` are the flow's own even positions, in Mm from the box's first pixel. It is transformed
    there, so no interpolation blurs it, and it is zero beyond them.
    """
    modes = box.modes()
    waves = [
        np.exp(-1j * np.outer(k, s))
        * (np.abs(k) * (s[1] - s[0]) < np.pi * (1 + 1e-4))[:, None]
        * (s[1] - s[0])
        for k, s in ((modes.k_y[:: box.columns], y), (modes.k_x[: box.columns], x))
    ]
    amplitudes = np.zeros((box.ny * box.columns, len(coefficients)), complex)
    amplitudes[modes.index] = (waves[0] @ (coefficients @ waves[1].T)).reshape(
        len(coefficients), -1
    ).T / box.area
    spectra = np.zeros((forward.channel_count, len(amplitudes)), complex)
    for some in modes.pieces(1024):
        spectra[:, some.index] = matvec(forward.transfer(some), amplitudes[some.index]).T
    return box.restore(spectra)


def misfits(method: Method, data: Array, models: Array) -> dict[str, Array]:
    """``χ² = Σ (y - A m)ᴴ N⁻¹ (y - A m)`` for each of the `models` m, and its degrees of freedom.

    The sum runs up to `k_max`, without the mean, and without the trend of open data. N allows for the
    kernels' error. Unknown pixels take the values that pure noise would most likely have, which leaves
    the χ² of the observed ones. The degrees of freedom are the χ² expected of the true flow.
    """
    present, box, window = method.declared.present, method.box, method.window
    if not method.noise.rms.any():
        return {
            "model_chi_square": np.full(len(models), np.nan),
            "model_degrees_of_freedom": np.array(np.nan),
        }
    differences = np.where(present[:, None, None], data - models, 0)
    observed = np.isfinite(differences[0][present]).mean() * window.area / box.area
    if not method.periodic or has_gaps(data, method.declared.sigma):
        assert method.prior is not None
        no_flow = replace(
            method.prior, weights=0 * method.prior.weights, mean_power=0 * method.prior.mean_power
        )
        filler = Filler.of(method.forward, no_flow, method.declared, window, box, method.allowance)
        for one in differences:
            add_planes(
                one, -fit_planes(one, window, method.channels.groups, slopes=not method.periodic), window
            )
        differences = np.array([filler(one)[0] for one in differences])
    spectra, modes = box.transform(differences) * np.sqrt(box.area), box.modes(method.k_max)
    chi_square, freedom, count = np.zeros(len(spectra)), 0.0, len(method.channels)
    # The allowance is made for an error in any one combination of channels; a real one is shared among them.
    excess = (method.allowance.power - 1) / present.sum()
    expected = method.true_noise.raised(replace(method.allowance, power=1 + excess))
    for some in modes[modes.k > 0].pieces(max(16, 2**20 // count**2)):
        root = method.noise.root(some)
        chi_square += some.multiplicity @ squared(root.whiten(spectra[:, :, some.index].T)).sum(axis=1)
        # Where the weights rest on a floor, the true noise is less than one degree of freedom.
        true = expected.root(some)
        share = root.whiten(true.colour(np.tile(np.eye(count) + 0j, (len(some), 1, 1))))
        freedom += some.multiplicity @ squared(share).sum(axis=(1, 2))
    return {"model_chi_square": chi_square, "model_degrees_of_freedom": np.array(freedom * observed)}
