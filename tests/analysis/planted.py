"""Maps with cells at known places. A map is simply the flow at its target depth."""

import numpy as np
import xarray as xr

from daskrecon.schema import axes
from daskrecon.synthetic.cells import Cell, planted_flow, scattered_centres

PIXEL = 1.4
DEPTHS = [1.0, 3.0, 6.5]
CELL = Cell()


def planted_maps(cell=CELL, *, size=(160, 176), count=24, separation=30.0, noise=0.0, periodic=True, seed=0):
    """Maps with white noise of `noise` m/s, and the centres (y, x) of their cells in Mm."""
    rng = np.random.default_rng(seed)
    centres = scattered_centres(PIXEL * np.array(size), count, separation, rng)
    return with_noise(maps_of([cell] * count, centres, size, periodic), noise, rng), centres


def maps_of(cells, centres, size, periodic=True):
    flow = planted_flow(cells, centres, size, DEPTHS, pixel=PIXEL)
    velocity = flow.velocity.rename(depth="target_depth").transpose("target_depth", "component", "y", "x")
    sigma = (("target_depth", "component"), np.zeros((3, 3)), axes.SIGMA)
    return xr.Dataset({"velocity": velocity, "sigma": sigma}, attrs={"periodic": int(periodic)})


def with_noise(maps, noise, seed):
    added = noise * np.random.default_rng(seed).standard_normal(maps.velocity.shape)
    return maps.assign(
        velocity=maps.velocity.copy(data=maps.velocity.values + added),
        sigma=maps.sigma.copy(data=np.full(maps.sigma.shape, float(noise))),
    )


def noise_maps(seed, size=(160, 176), noise=10.0, periodic=True):
    return with_noise(maps_of([Cell(speed=0)], [(0, 0)], size, periodic), noise, seed)


def listing(centres, **columns):
    y, x = np.transpose(centres)
    variables = {"x": ("cell", x, {"units": "Mm"}), "y": ("cell", y, {"units": "Mm"})}
    return xr.Dataset(variables | {name: ("cell", values) for name, values in columns.items()})


def distances(result, centres, maps):
    """From each found cell (rows) to each planted one, across the seams of the box."""
    box = PIXEL * np.array([maps.sizes["y"], maps.sizes["x"]])
    apart = np.stack([result.cell_y, result.cell_x], axis=1)[:, None] - centres
    return np.linalg.norm((apart + box / 2) % box - box / 2, axis=2)


def relative_error(result, cell=CELL, within=20.0):
    """Of the first member against the lone cell, `within` Mm of the centre."""
    truth = cell.velocity(DEPTHS, result.y.values, result.x.values).swapaxes(0, 1)
    near = np.hypot(*np.meshgrid(result.x, result.y)) <= within
    return np.linalg.norm((result.velocity.values[0] - truth)[..., near]) / np.linalg.norm(truth[..., near])
