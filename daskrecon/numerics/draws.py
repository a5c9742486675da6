"""Cubes that the maps cannot tell from the estimate, for error bars on anything computed from it.

With R the (linear) reconstruction, x a flow from the prior and n noise, ``x + R(y - A x - n)`` is a
sample of the posterior. It goes through the same edges and gaps as the maps. A method that offers no
`random_flow` has no x, which leaves the estimate plus one more realisation of its noise.
"""

from dataclasses import dataclass

import numpy as np

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.cube import Cube
from daskrecon.numerics.inversion import Inversion
from daskrecon.numerics.noise.monte_carlo import field_normals


@dataclass(frozen=True)
class Simulation:
    data: Array  # (channel, y, x): A x + n
    flow: Array | None  # x, as amplitudes (k_y, k_x, component · depth)

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + getattr(self.flow, "nbytes", 0)


def simulate(inversion: Inversion, member: int, draw: int) -> Simulation:
    """A flow and its noisy data, which depend only on the seed and these two numbers."""
    problem, method = inversion.problem, inversion.method
    box, count = problem.box, len(problem.channels)
    flow, spectra = method.random_flow(member, draw) or (
        None,
        np.zeros((count, box.ny * box.columns), complex),
    )
    noise = inversion.noise if flow is None else method.noise  # The posterior is that of the weights.
    for modes in box.modes().pieces(max(64, 2**21 // count**2)):
        white = field_normals(modes, (count, 1), problem.seed, (1, member, draw)) / np.sqrt(box.area)
        spectra[:, modes.index] += noise.root(modes).colour(white)[..., 0].T
    return Simulation(box.restore(spectra)[:, : problem.window.ny, : problem.window.nx], flow)


def complete(inversion: Inversion, simulation: Simulation, cube: Cube) -> Cube:
    """Add the simulated flow to the reconstruction of the maps less the simulated ones."""
    if simulation.flow is None:
        return cube
    problem = inversion.problem
    fields = problem.box.synthesise(simulation.flow, problem.window.shape).reshape(
        N_COMPONENTS, -1, *problem.window.shape
    )
    for component, depths, slab in cube.slabs():
        fields[component, depths] += slab
    return Cube(np.stack([np.eye(problem.depths.size)] * N_COMPONENTS), fields)
