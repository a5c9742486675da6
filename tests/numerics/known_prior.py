"""A prior written down by hand, and its covariance and samples computed without the package."""

import numpy as np
from scipy.interpolate import CubicSpline

from tests import cases


def known_prior(template, *, power=3e5, k_max=10.0):
    """The same three shapes at every wavenumber, with a power that falls as 1/k² past the first bin."""
    k = 0.1 * 1.3 ** np.arange(16)
    prior = template.isel(k=[0] * k.size).assign_coords(k=k).copy(deep=True)
    prior.weight[:] = 0
    for part, shape, share in ((0, 4, 1.0), (1, 7, 0.3), (2, 3, 2.0)):
        prior.weight[:, part, shape] = (
            share * power * (0.1 / k) ** 2 * (1 if part < 2 else (0.1 / k) ** 2 * 10)
        )
    prior.mean_power[:] = 0
    prior.noise_level[:] = 1
    return prior.assign_attrs(k_max=k_max, sigma_floor=0.0)


def mode_covariance(prior, depths, shape, pixel=cases.PIXEL):
    """(k_y, k_x, 3 · depth, 3 · depth): the spectral density of x, y and z, without the mean flow."""
    nodes = CubicSpline(prior.depth.values, np.eye(prior.sizes["depth"]))(depths)
    k_y, k_x = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, pixel) for n in shape), indexing="ij")
    k = np.hypot(k_y, k_x)
    k[0, 0] = 1
    profiles = nodes @ np.einsum("jps,sde->jpde", prior.weight, prior.shape_covariance) @ nodes.T
    # Between bins the total power passes geometrically, and the shape linearly.
    total = np.einsum(
        "jps,sdd,jp->j", prior.weight, prior.shape_covariance, prior.k.values[:, None] ** np.array([0, 0, 2])
    )
    place = np.interp(np.log(k), np.log(prior.k), np.arange(prior.k.size))
    hats = np.maximum(1 - abs(place[..., None] - np.arange(prior.k.size)), 0)
    parts = np.einsum("yxj,jpde->yxpde", hats * np.exp(hats @ np.log(total))[..., None] / total, profiles)
    zero = 0 * k
    directions = np.array(
        [[k_x / k, k_y / k, zero], [-k_y / k, k_x / k, zero], [zero, zero, np.maximum(k, 0.1)]]
    )
    covariance = np.einsum("pcyx,pfyx,yxpde->yxcdfe", directions, directions, parts)
    covariance[0, 0] = 0
    return covariance.reshape(*shape, 3 * len(depths), -1)


def dense_covariance(prior, depths, shape):
    """The covariance between all voxels (component, depth, y, x) of a periodic box."""
    lagged = np.fft.ifft2(mode_covariance(prior, depths, shape), axes=(0, 1)).real / cases.PIXEL**2
    y, x = (np.subtract.outer(range(n), range(n)) for n in shape)
    matrix = lagged[y[:, None, :, None], x[None, :, None, :]].transpose(4, 0, 1, 5, 2, 3)
    return matrix.reshape(3 * len(depths) * shape[0] * shape[1], -1)


def samples(prior, template, count):
    """Flows from the prior, on the grid of `template`."""
    shape, pixel = template.velocity.shape[-2:], float(template.x[1] - template.x[0])
    covariance = mode_covariance(prior, template.depth.values, shape, pixel)
    root = np.linalg.cholesky(covariance + 1e-9 * covariance.max() * np.eye(covariance.shape[-1]))
    white = np.fft.fft2(np.random.default_rng(0).normal(size=(*shape, root.shape[-1], count)), axes=(0, 1))
    flows = np.fft.ifft2(root @ white, axes=(0, 1)).real.transpose(3, 2, 0, 1) / pixel
    return [
        template.assign(velocity=template.velocity.copy(data=f.reshape(template.velocity.shape)))
        for f in flows
    ]
