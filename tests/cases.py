"""Inputs for the tests, and reference computations that share no code with the package."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

import daskrecon
from daskrecon.campaign.graphs import method_of
from daskrecon.campaign.inputs import Given
from daskrecon.campaign.inspection import read_and_fit
from daskrecon.schema.settings import Settings

PIXEL = 2.0
XYZ = ["x", "y", "z"]
MM = {"units": "Mm"}


@dataclass
class Case:
    kernels: xr.Dataset
    truth: xr.Dataset
    maps: xr.Dataset
    noise: xr.Dataset | None = None

    @cached_property
    def prior(self):
        return daskrecon.fit_prior(self.maps, self.kernels, noise=self.noise)

    @cached_property
    def result(self):
        return self.solve(prior=self.prior)

    def solve(self, maps=None, **options):
        options = {"noise": self.noise, **options}
        return daskrecon.reconstruct(self.maps if maps is None else maps, self.kernels, **options).compute()

    def with_velocity(self, values):
        return self.maps.assign(velocity=self.maps.velocity.copy(data=np.asarray(values)))

    def members(self, count, *, own_sigma=False):
        """Shifted copies of the maps, so that a mix-up between members shows."""
        copies = [self.maps.roll(x=n, y=2 * n) for n in range(count)]
        if own_sigma:
            slope = 0.1 + 0.001 * self.maps.target_depth.variable  # No two are alike but for a factor.
            copies = [copy.assign(sigma=copy.sigma * (1 + slope * n)) for n, copy in enumerate(copies)]
        return xr.concat(copies, "member").assign_coords(member=[f"m{n}" for n in range(count)])

    def write(self, folder, maps=None):
        paths = folder / "maps.nc", folder / "kernels.nc"
        for data, path in zip((self.maps if maps is None else maps, self.kernels), paths, strict=True):
            data.to_netcdf(path)
        return paths


def observed(kind):
    kernels, noise = daskrecon.synthetic_instrument(kind, size=(36, 40), pixel=2.4)
    truth = daskrecon.synthetic_flow((36, 40), pixel=2.4, depths=np.arange(-2, 61) / 5, seed=5)
    return Case(kernels, truth, daskrecon.synthetic_maps(truth, kernels, noise=noise, seed=6), noise)


def quiet_members(case, count, **window):
    """Pure noise, drawn from the lags by a root of their transform."""
    name = "velocity" if "velocity" in case.maps else "travel_time"
    shape = case.maps[name].shape
    lags = case.noise.noise_covariance.values.reshape(-1, np.prod(shape[:-2]), *shape[-2:])
    power = np.fft.fft2(np.fft.ifftshift(lags, (2, 3))).conj().transpose(2, 3, 0, 1)
    values, vectors = np.linalg.eigh(power)
    root = vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.conj().swapaxes(2, 3)
    white = np.fft.fft2(np.random.default_rng(8).normal(size=(*shape[-2:], len(lags), count)), axes=(0, 1))
    noise = np.fft.ifft2(root @ white, axes=(0, 1)).real.transpose(3, 2, 0, 1).reshape(count, *shape)
    quiet = case.maps.assign({name: (("member", *case.maps[name].dims), noise, case.maps[name].attrs)})
    return as_open(quiet, **window) if window else quiet


def misses(result, truth):
    """The relative error of each component."""
    return np.array([distance(*pair) for pair in zip(result.velocity, truth.velocity, strict=True)])


def method(maps, kernels, *, noise=None, spectra=None, prior=None, **options):
    """The package's own set-up for these maps, for tests that look inside it."""
    inputs, members, _ = read_and_fit(
        maps, Given(kernels, noise, spectra, None, prior), Settings.of(**options)
    )
    return method_of(inputs, members.listed[0], members.sources[0])


def awkward_kernels():
    """Skewed bumps that drift sideways with depth, and cross-talk that is odd in x or y."""
    targets, depth = np.array([0.8, 2.5, 5.0]), np.array([-0.2, 0.2, 0.7, 1.2, 1.9, 2.7, 3.6, 4.6, 5.8, 7.0])
    y, x = PIXEL * np.arange(-3, 4), PIXEL * np.arange(-4, 5)
    t, z, v, u = np.meshgrid(targets, depth, y, x, indexing="ij")
    bump = np.exp(
        -(((z - t) / (0.8 + 0.4 * t)) ** 2) - ((u - 0.9 + 0.1 * z) / 3.1) ** 2 - ((v + 0.6) / 2.6) ** 2
    )
    bump /= np.einsum("tzyx,z->t", bump, np.gradient(depth) * PIXEL**2)[:, None, None, None]
    one, u, v = np.ones_like(u), (u - 0.9) / 10, (v + 0.6) / 10
    coupling = np.array([[one, u * v, -u], [-2 * u * v, one, 0.5 * v], [1.5 * u, -v, one]])
    return xr.Dataset(
        {
            "kernel": (
                ("component", "flow_component", "target_depth", "depth", "y", "x"),
                coupling * bump,
                {"units": "Mm-3"},
            )
        },
        {"component": XYZ, "flow_component": XYZ}
        | {
            name: (name, values, MM)
            for name, values in (("target_depth", targets), ("depth", depth), ("y", y), ("x", x))
        },
    ).transpose("target_depth", "component", ...)


def dense_forward(kernels, shape):
    """The matrix (map, y, x; flow component, depth, y, x) of the sum in real space, on a periodic box."""
    weights = kernels.kernel.values * (np.gradient(kernels.depth.values) * PIXEL**2)[:, None, None]
    weights = weights.reshape(-1, 3 * kernels.sizes["depth"], *weights.shape[-2:])
    matrix = np.zeros((len(weights), *shape, weights.shape[1], *shape))
    for row, column in np.ndindex(shape):
        for j, i in np.ndindex(weights.shape[-2:]):
            there = (
                round(row + kernels.y.values[j] / PIXEL) % shape[0],
                round(column + kernels.x.values[i] / PIXEL) % shape[1],
            )
            matrix[:, row, column, :, *there] += weights[..., j, i]
    return matrix.reshape(len(weights) * shape[0] * shape[1], -1)


def random_maps(kernels, shape, seed=0):
    rng = np.random.default_rng(seed)
    size = (kernels.sizes["target_depth"], 3)
    return xr.Dataset(
        {
            "velocity": (
                ("target_depth", "component", "y", "x"),
                50 * rng.normal(size=size + shape),
                {"units": "m s-1"},
            ),
            "sigma": (("target_depth", "component"), rng.uniform(2, 9, size), {"units": "m s-1"}),
        },
        {"target_depth": kernels.target_depth, "component": XYZ}
        | {name: (name, PIXEL * np.arange(n), MM) for name, n in zip("yx", shape, strict=True)},
        {"periodic": 1},
    )


def coloured_spectra(kernels, correlation=0.5):
    k, targets = np.linspace(0, 3.5, 141), kernels.target_depth.values
    lags = abs(np.subtract.outer(range(targets.size), range(targets.size)))
    return xr.Dataset(
        {
            "noise_power": ("k", 0.01 + 1 / (1 + (k / 0.5) ** 4)),
            "noise_correlation": (("target_depth", "other_target_depth"), correlation**lags),
        },
        {"k": ("k", k, {"units": "rad Mm-1"})}
        | {d: (d, targets, MM) for d in ("target_depth", "other_target_depth")},
    )


def as_open(maps, **window):
    return maps.isel(window).assign_attrs(periodic=0)


def distance(found, expected):
    """Relative RMS difference."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def doubts(result):
    meanings = zip(result.doubts.flag_meanings.split(), result.doubts.flag_masks, strict=True)
    return {name for name, bit in meanings if int(result.doubts) & bit} - {"unreliable_depths"}
