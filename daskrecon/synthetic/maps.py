"""Tomographic maps of a known flow."""

from dataclasses import replace

import numpy as np
import xarray as xr

from daskrecon.campaign.inputs import Input
from daskrecon.errors import InputError, notify
from daskrecon.io.datasets import opened, read_small
from daskrecon.io.tables import read_spectra_table
from daskrecon.numerics.arrays import matvec, resampling
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.separable import SeparableNoise
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import data_variable, label_dims, label_shape, window_of
from daskrecon.schema.kernels import kernels_or_operator
from daskrecon.schema.maps import standard_flow
from daskrecon.schema.noise import has_covariance, standard_noise
from daskrecon.schema.spectra import standard_spectra
from daskrecon.schema.stamp import stamp

_SNR = 10.0


def synthetic_maps(
    flow: Input,
    kernels: Input,
    *,
    snr: float | None = None,
    noise: Input | None = None,
    spectra: Input | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """See a periodic `flow` through `kernels`, and add noise. Sensitivity kernels give travel times.

    Parameters
    ----------
    flow, kernels
        Datasets or paths, for ``map(r) = Σ K(r' - r) v(r') dV + n(r)``.
    snr
        Each map's standard deviation over its `sigma`; infinite for no noise. By default `sigma` is the
        RMS of the `noise`, and without one `snr` is 10.
    noise, spectra, seed
        The covariance of the noise, or else its spectrum, and its seed. By default it is white.
    """
    if not (snr is None or snr > 0) or seed < 0:
        raise InputError(
            "synthetic maps", f"snr is {snr} and seed {seed}", "Give a positive snr, and a seed of 0 or more."
        )
    with opened(flow) as raw:
        flow = standard_flow(raw)
    with opened(kernels) as raw:
        checked = kernels_or_operator(raw)
        kernels, forward, titles = checked.header, checked.forward(), raw.attrs
    grid, source = window_of(flow), flow.encoding["source"]
    have, need = flow.depth.values, forward.basis.depth
    if need[0] < have[0] - axes.DEPTH_TOLERANCE or need[-1] > have[-1] + axes.DEPTH_TOLERANCE:
        notify(
            f"{source}: the flow covers {have[0]:g} to {have[-1]:g} Mm and the kernels more; holding its "
            "outer layers."
        )
    if not flow.attrs["periodic"]:
        notify(
            f"{source}: the flow is not periodic, but the kernels wrap round its edges: crop the maps by "
            "their reach."
        )

    seen = (forward.basis.analysis @ resampling(have, need)) @ flow.velocity.values.reshape(3, have.size, -1)
    flow_spectra = grid.transform(seen.reshape(-1, *grid.shape))
    map_spectra = np.zeros((forward.channel_count, flow_spectra.shape[1]), complex)
    for modes in grid.modes().pieces():
        map_spectra[:, modes.index] = matvec(forward.transfer(modes), flow_spectra[:, modes.index].T).T
    clean = grid.restore(map_spectra)

    labels = label_dims(kernels)
    coords = {d: kernels[d].values for d in labels} | {d: flow[d].values for d in "yx"}
    maps = xr.Dataset(
        coords=axes.coordinates(**coords), attrs={**stamp("maps"), "periodic": flow.attrs["periodic"]}
    )
    if "title" in titles:
        maps.attrs["title"] = f"Synthetic data. {titles['title']}"
    model = _noise(maps, grid, noise, spectra)
    sigma = model.sigma if noise is not None and snr is None else clean.std(axis=(1, 2)) / (snr or _SNR)
    white = grid.transform(np.random.default_rng(seed).standard_normal(clean.shape)) / np.sqrt(
        grid.pixel_area
    )
    for modes in grid.modes().pieces():
        drawn = replace(model, sigma=sigma).root(modes).colour(white[:, modes.index].T[..., None])
        map_spectra[:, modes.index] += drawn[..., 0].T
    (name, attributes, of_sigma), shape = data_variable(maps), label_shape(maps)
    maps[name] = (tuple(coords), grid.restore(map_spectra).reshape(*shape, *grid.shape), attributes)
    return maps.assign(sigma=(labels, sigma.reshape(shape), of_sigma))


def _noise(maps: xr.Dataset, grid: Grid, noise: Input | None, spectra: Input | None) -> Noise:
    count = int(np.prod(label_shape(maps)))
    if noise is not None:
        with opened(noise) as raw:
            if not has_covariance(raw):
                raise InputError(axes.source_of(raw, "noise"), "it holds no noise_covariance", "Give one.")
            return standard_noise(raw, maps, grid)
    known = standard_spectra(None if spectra is None else read_small(spectra, read_spectra_table), maps)
    return known.noise_model(grid, count) or SeparableNoise(sigma=np.ones(count))
