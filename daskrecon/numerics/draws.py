"""Cubes that the maps cannot tell from the estimate, for error bars on anything computed from it.

With R the (linear) reconstruction, x a flow from the prior and n noise, ``x + R(y - A x - n)`` is a
sample of the posterior. Each x comes from a prior that is itself drawn about the fitted one.
It goes through the same edges and gaps as the maps. Methods without a prior
have no x, which leaves the estimate plus one more realisation of its noise.
"""

from dataclasses import dataclass

import numpy as np

from daskrecon.numerics.arrays import Array, matvec, resampling
from daskrecon.numerics.cube import Cube
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.inversion import Inversion
from daskrecon.numerics.methods.optimal import Optimal
from daskrecon.numerics.noise.monte_carlo import unit_normals


@dataclass(frozen=True)
class Simulation:
    data: Array  # (channel, y, x): A x + n
    flow: Array | None  # x, as amplitudes (k_y, k_x, 3 · depth)

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + getattr(self.flow, "nbytes", 0)


def simulate(inversion: Inversion, member: int, draw: int) -> Simulation:
    """A flow and its noisy data, which depend only on the seed and these two numbers."""
    problem, method = inversion.problem, inversion.method
    box, forward, count = problem.box, problem.forward, len(problem.channels)
    noise = method.noise if isinstance(method, Optimal) else inversion.noise
    spectra, flow = np.zeros((count, box.ny * box.columns), complex), None
    for modes in box.modes().pieces(max(64, 2**21 // count**2)):
        white = _normals(modes, (count, 1), problem.seed, (1, member, draw)) / np.sqrt(box.area)
        spectra[:, modes.index] = noise.root(modes).colour(white)[..., 0].T
    if isinstance(method, Optimal):
        prior = method.prior.varied(np.random.default_rng([problem.seed, 5, member, draw]))
        nodes, (waves_y, waves_x) = method.prior.shapes.depth, box.plane(method.k_max)
        flow = np.zeros((waves_y.size, waves_x.size, 3 * problem.depths.size), np.complex64)
        for modes in box.modes(method.k_max).pieces(max(64, 2**16 // count)):
            drawn = method.draw_flow(
                prior, _normals(modes, (2, 3 * nodes.size), problem.seed, (2, member, draw)), modes
            )
            seen = drawn @ (forward.basis.analysis @ resampling(nodes, forward.basis.depth)).T
            spectra[:, modes.index] += matvec(forward.transfer(modes), seen.reshape(len(modes), -1)).T
            at_depths = drawn @ resampling(nodes, problem.depths).T
            flow[modes.waves_y - waves_y[0], modes.waves_x] = at_depths.reshape(len(modes), -1)
    return Simulation(box.restore(spectra)[:, : problem.window.ny, : problem.window.nx], flow)


def _normals(modes: Modes, shape: tuple[int, int], seed: int, stream: tuple[int, ...]) -> Array:
    # On the columns that are their own mirror image, the real transform drops half of the variance.
    return unit_normals(modes, shape, seed, stream) * np.sqrt(2 / modes.multiplicity)[:, None, None]


def complete(inversion: Inversion, simulation: Simulation, cube: Cube) -> Cube:
    """Add the simulated flow to the reconstruction of the maps less the simulated ones."""
    if simulation.flow is None:
        return cube
    problem = inversion.problem
    fields = problem.box.synthesise(simulation.flow, problem.window.shape).reshape(
        3, -1, *problem.window.shape
    )
    for component, depths, slab in cube.slabs():
        fields[component, depths] += slab
    return Cube(np.stack([np.eye(problem.depths.size)] * 3), fields)
