"""The priors of a cell that its data cannot tell apart.

A prior is the product of a covariance in radius and one in depth, ``C = Σ α_a R_a ⊗ Σ w_b Z_b``. The Z_b are
the shapes of `prior/shapes.py`. The logarithms of the weights α and w have a Gaussian hyperprior. The
signal's amplitude has a flat one, which gives an upper limit where no cell is seen (Gelman 2006, Bayesian
Analysis 1, 515). Their posterior is sampled by randomised maximum likelihood (Oliver, He & Reynolds 1996):
each sample maximises the marginal likelihood about a centre that is drawn from the hyperprior.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.optimize import minimize

from daskrecon.numerics.arrays import Array, ratio, resampling
from daskrecon.numerics.cells.radial_modes import RadialModes
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.depth_basis import DepthBasis
from daskrecon.numerics.prior.shapes import PARTS, Shapes
from daskrecon.numerics.prior.weights import usual_shares, weights_of_unit_flow

# These were chosen by the log score of the flow and its error bars. The cases were the families of
# workflows/cell_intervals.py that are not kept aside, as the made-up instrument and measured travel times
# show them, and cells of workflows/supergranule_chain.py.
_SIZE_STEP = 1.5  # from one size of cell to the next
_EXTENTS = (0.7, 2.0, 5.0)  # of the flow around a cell, over its size
_FINE_LAYERS = (0.3, 0.15)  # their width and correlation length, for jets and steps
_LAYERS = 3.0  # the share of a broad layer over that of any other shape in depth
_FADING = 1.0  # of ln share with the mean u of a shape, since convection is slower at depth
_SKIN = 1.0  # Mm; a flow that is faster above this depth than below has a smaller share
# Travel times hardly feel the upflow, so noise and wrong kernels pass for one. Given a density, one that
# breaks mass conservation therefore keeps only this much of its share.
_FREE_UPFLOW_IN_TIMES = 0.1
_SMOOTH_LENGTH = 0.5  # in u; shapes that vary faster have a smaller share
# The standard deviations of ln weight: of each shape, and shared by a part or by a shape in all parts.
_RADIAL_SPREAD, _DEPTH_SPREAD, _PART_SPREAD, _SHAPE_SPREAD = 2.0, 1.0, 0.7, 1.5

UNSEEN = 1e-2  # signal over noise, in power, under which a combination of the data is left out


@dataclass(frozen=True)
class CellPrior:
    """The weights of the radial shapes and of the shapes in depth."""

    radial: Array
    depth: Array


@dataclass(frozen=True)
class CellShapes:
    """The covariances from which the prior of a cell is built."""

    radial: Array  # (shape, mode, mode), each with a peak variance of 1 in its divergence
    depth: Shapes
    projection: Array  # (part · rank, part · node): from profiles in depth to the kernels' coefficients
    seen: Array  # (shape, part · rank, part · rank): the shapes in depth, as the kernels see them
    usual: CellPrior  # the centre of the hyperprior; only the ratios of its weights count

    @classmethod
    def of(cls, modes: RadialModes, depth: Shapes, basis: DepthBasis, of_maps: bool) -> "CellShapes":
        radial, sizes = _radial_shapes(modes)
        is_layer = np.einsum("sdd->sd", depth.covariance).argmax(axis=1) > 0
        depth = depth.with_fine_layers(*_FINE_LAYERS)
        favour = np.ones(len(depth.covariance))
        favour[np.flatnonzero(is_layer)] = _LAYERS
        in_depth = _usual_in_depth(depth, favour, 1.0 if of_maps else _FREE_UPFLOW_IN_TIMES)
        projection = np.kron(np.eye(N_COMPONENTS), basis.analysis @ resampling(depth.depth, basis.depth))
        usual = CellPrior(sizes / sizes.sum(), in_depth)  # Small cells have a smaller share.
        return cls(radial, depth, projection, depth.seen_through(basis), usual)

    def covariances(self, prior: CellPrior) -> tuple[Array, Array]:
        """The two factors of C, on the radial modes and on the kernels' coefficients."""
        return np.tensordot(prior.radial, self.radial, 1), np.tensordot(prior.depth, self.seen, 1)

    def on_nodes(self, prior: CellPrior) -> Array:
        """The factor in depth, on (part · node)."""
        return self.depth.summed(prior.depth)

    @property
    def spreads(self) -> Array:
        """(weight, parameter): the change of ln α and ln w for each parameter of unit variance."""
        shapes = len(self.depth.covariance)
        parts = len(self.seen) // shapes
        in_depth = [
            _DEPTH_SPREAD * np.eye(parts * shapes),
            _PART_SPREAD * np.repeat(np.eye(parts), shapes, axis=0),
            _SHAPE_SPREAD * np.tile(np.eye(shapes), (parts, 1)),
        ]
        return scipy.linalg.block_diag(_RADIAL_SPREAD * np.eye(len(self.radial)), np.hstack(in_depth))


def _usual_in_depth(depth: Shapes, favour: Array, free_upflow: float) -> Array:
    """(part · shape,): the weights w of a cell of which nothing is known.

    `favour` (shape,) and `free_upflow` are factors on the shares of each shape, and of an upflow that breaks
    mass conservation.
    """
    variances, nodes = depth.variances(), np.arange(depth.depth.size)
    smoothness = 1 / (1 + (_SMOOTH_LENGTH * depth.roughness()) ** 2)
    shares = (usual_shares(depth) * smoothness).reshape(len(variances), -1) * favour
    profiles = np.einsum("sdd->sd", depth.covariance)
    shares *= np.exp(-_FADING * depth.step * (profiles @ nodes) / profiles.sum(axis=1))
    # The waves hardly feel the top layers, so a flow that is confined to them would go unchecked.
    flows = depth.embeddings[:, None, :2].sum(axis=2)
    power = ((flows @ depth.covariance) * flows).sum(axis=-1)
    top = depth.depth < _SKIN
    if 0 < top.sum() < nodes.size:
        shares /= np.maximum(ratio(power[..., top].max(axis=-1), power[..., ~top].max(axis=-1)), 1)
    weights = shares / shares.sum() * weights_of_unit_flow(variances, 0.0).reshape(shares.shape)
    if depth.ties is not None:
        # An upflow that breaks mass conservation gets its small share of the one that keeps it.
        free, conserving = PARTS.index("lift"), slice(PARTS.index("conserving_along"), None)
        upflow = (weights * variances[..., 2]).sum(axis=1)
        share = free_upflow * shares[free].sum() / shares[conserving].sum()
        weights[free] *= share * upflow[conserving].sum() / upflow[free]
    return weights.ravel()


def _radial_shapes(modes: RadialModes) -> tuple[Array, Array]:
    """Random potentials that vary on the scale of a size and fade at a few times that; and those sizes in Mm.

    Their transforms have the covariance ``a(k) a(k') exp(-(k ∓ k')² extent² / 2)``, summed over both signs,
    with the spectrum ``a = k exp(-k² size² / 2)``.
    """
    k, widest = modes.k, modes.extent
    smallest = min(2.5 / k[-1], widest / 2)
    to_modes = np.linalg.inv(modes.spectra(k))
    upflow = modes.profiles(np.linspace(0, 2 * widest, 4 * k.size))[2]
    shapes, sizes = [], []
    for size in smallest * _SIZE_STEP ** np.arange(np.log(widest / 2 / smallest) // np.log(_SIZE_STEP) + 1):
        spectrum = k * np.exp(-0.5 * (k * size) ** 2)
        for extent in np.unique(np.minimum(np.multiply(_EXTENTS, size), widest)):
            links = sum(np.exp(-0.5 * (np.add.outer(k, sign * k) * extent) ** 2) for sign in (-1, 1))
            shape = to_modes @ (np.outer(spectrum, spectrum) * links) @ to_modes.T
            shapes.append(shape / ((upflow @ shape) * upflow).sum(axis=1).max())
            sizes.append(size)
    return np.array(shapes), np.array(sizes)


def cholesky(covariance: Array) -> Array:
    """L with ``L Lᵀ = covariance``, which may be singular."""
    variances = np.diag(covariance)
    return np.linalg.cholesky(covariance + np.diag(1e-10 * variances + 1e-13 * variances.max()))


def signal_covariance(kernels: Array, radial: Array, depth: Array) -> Array:
    """``R C Rᵀ``, for `kernels` R as (number, mode, coefficient) and the two factors of C."""
    return (radial @ kernels @ depth).reshape(len(kernels), -1) @ kernels.reshape(len(kernels), -1).T


def likely_priors(
    shapes: CellShapes, kernels: Array, data: Array, guess: CellPrior, count: int
) -> tuple[list[CellPrior], float]:
    """Priors that suit the `data` (sample, number), which are ``R x`` plus noise of unit variance.

    Parameters
    ----------
    kernels
        R as (number, mode, coefficient).
    guess
        A prior of about the right strength, by which combinations that the data cannot see are left out.
    count
        How many samples to take. For 0, the one likeliest prior is given.

    Returns
    -------
    The priors, and the log likelihood of the likeliest over that of pure noise.
    """
    likelihood = _Likelihood.of(shapes, kernels, data, guess)
    usual, spreads, split = shapes.usual, shapes.spreads, len(shapes.radial)
    centre = np.concatenate([usual.radial, usual.depth])

    by_radial, by_depth = likelihood.signals(guess)

    def weights_at(parameters: Array) -> tuple[Array, Array, Array]:
        """The weights, and their shares of the signal. The last parameter is ln of the signal's power."""
        weights = centre * np.exp(spreads @ parameters[:-1])
        radial, depth = weights[:split] * by_radial, weights[split:] * by_depth
        weights[:split] *= np.exp(parameters[-1]) / radial.sum() / depth.sum()
        return weights, radial / radial.sum(), depth / depth.sum()

    def cost(parameters: Array, anchor: Array) -> tuple[float, Array]:
        weights, radial, depth = weights_at(parameters)
        value, slope = likelihood(weights[:split], weights[split:])
        offset, by_power = parameters[:-1] - anchor, slope[:split].sum()
        slope = spreads.T @ (slope - by_power * np.concatenate([radial, depth]))
        return offset @ offset / 2 - value - parameters[-1] / 2, np.append(offset - slope, -by_power - 0.5)

    def best(start: Array, anchor: Array) -> Array:
        bounds = [(-8.0, 8.0)] * anchor.size + [(power - 25, power + 15)]
        options = {"maxiter": 60, "gtol": 0.03, "ftol": 0}
        return minimize(cost, start, (anchor,), "L-BFGS-B", True, bounds=bounds, options=options).x

    power = np.log(guess.radial @ by_radial * (guess.depth @ by_depth))
    zero = np.zeros(spreads.shape[1])
    found = [likeliest := best(np.append(zero, power), zero)]
    if count:
        # The centres are fixed, so that the cell does not depend on the seed, and come in opposite pairs.
        # Each search starts at its own centre; from the likeliest prior, all would find the same maximum.
        anchors = np.random.default_rng(0).standard_normal((count // 2, zero.size))
        found = [best(np.append(one, likeliest[-1]), one) for one in (*anchors, *-anchors)]
    priors = [CellPrior(*np.split(weights_at(parameters)[0], [split])) for parameters in found]
    return priors, likelihood(*np.split(weights_at(likeliest)[0], [split]))[0]


@dataclass(frozen=True)
class _Likelihood:
    """The marginal likelihood, on the few combinations of modes and of coefficients that the data see."""

    kernels: Array
    radial: Array
    depth: Array
    data: Array

    @classmethod
    def of(cls, shapes: CellShapes, kernels: Array, data: Array, guess: CellPrior) -> "_Likelihood":
        radial, depth = shapes.covariances(guess)
        on_modes, on_coefficients = _information(kernels, radial, depth)
        modes, to_modes = _seen_best(radial, on_modes)
        profiles, to_profiles = _seen_best(depth, on_coefficients)
        return cls(
            modes.T @ kernels @ profiles,
            to_modes @ shapes.radial @ to_modes.T,
            to_profiles @ shapes.seen @ to_profiles.T,
            data,
        )

    def signals(self, prior: CellPrior) -> tuple[Array, Array]:
        """The signal power ``tr R C Rᵀ`` of each radial shape and of each in depth, beside this `prior`."""
        radial, depth = np.tensordot(prior.radial, self.radial, 1), np.tensordot(prior.depth, self.depth, 1)
        on_modes, on_coefficients = _information(self.kernels, radial, depth)
        return np.tensordot(self.radial, on_modes, 2), np.tensordot(self.depth, on_coefficients, 2)

    def __call__(self, alpha: Array, w: Array) -> tuple[float, Array]:
        """``-½ Σ (dᵀ S⁻¹ d - dᵀ d + ln |S|)`` for ``S = R C Rᵀ + I``, and its slope in ln α and ln w."""
        kernels, count = self.kernels, len(self.kernels)
        radial, depth = np.tensordot(alpha, self.radial, 1), np.tensordot(w, self.depth, 1)
        by_radial = radial @ kernels
        covariance = (by_radial @ depth).reshape(count, -1) @ kernels.reshape(count, -1).T
        root = covariance_root(covariance)
        inverse = scipy.linalg.lapack.dtrtri(root, lower=True)[0]
        inverse = inverse.T @ inverse
        solved = self.data @ inverse
        value = ((self.data - solved) * self.data).sum() / 2 - len(solved) * np.log(np.diag(root)).sum()
        slope = (solved.T @ solved - len(solved) * inverse) / 2
        pulled = (slope @ kernels.reshape(count, -1)).reshape(kernels.shape)
        in_radial = np.tensordot(pulled @ depth, kernels, ([0, 2], [0, 2]))
        in_depth = np.tensordot(pulled, by_radial, ([0, 1], [0, 1]))
        slopes = alpha * np.tensordot(self.radial, in_radial, 2), w * np.tensordot(self.depth, in_depth, 2)
        return float(value), np.concatenate(slopes)


def _information(kernels: Array, radial: Array, depth: Array) -> tuple[Array, Array]:
    """``Rᵀ R`` on the modes and on the coefficients, each traced with the other factor of C."""
    on_modes = np.tensordot(kernels @ depth, kernels, ([0, 2], [0, 2]))
    return on_modes, np.tensordot(radial @ kernels, kernels, ([0, 1], [0, 1]))


def covariance_root(signal: Array) -> Array:
    """The Cholesky factor of ``signal + I``. A signal far above the noise gets room for its rounding."""
    return np.linalg.cholesky(signal + np.diag(1 + 1e-12 * np.diag(signal) + 1e-15 * np.trace(signal)))


def _seen_best(covariance: Array, information: Array) -> tuple[Array, Array]:
    """The patterns (any, pattern) whose signal is not negligible, and the matrix that gives their amounts."""
    root = cholesky(covariance)
    signal, vectors = np.linalg.eigh(root.T @ information @ root)
    kept = signal >= min(max(3 * UNSEEN, 1e-13 * signal[-1]), signal[-1])
    patterns = root @ vectors[:, kept]
    return patterns, (patterns / signal[kept]).T @ information
