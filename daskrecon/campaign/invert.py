"""A linear inversion at a few depths, as the maps, kernels and noise that `reconstruct` reads."""

from typing import Any

import numpy as np
import xarray as xr
from dask import compute
from numpy.typing import ArrayLike

from daskrecon.campaign.checks import Input, Inputs
from daskrecon.campaign.inspection import estimator_for, kernels_of
from daskrecon.campaign.lazy_result import lazy_result
from daskrecon.campaign.members import MapsInput
from daskrecon.campaign.provenance import input_digests
from daskrecon.campaign.shared_prior import check_and_fit
from daskrecon.campaign.sharing import groups
from daskrecon.errors import InputError, notify
from daskrecon.numerics.noise.full import FullNoise, unit_table
from daskrecon.pipeline.matrices import noise_of_cube
from daskrecon.schema import axes, limits
from daskrecon.schema.axes import depth_bounds
from daskrecon.schema.kernels import KERNEL_DIMS
from daskrecon.schema.maps import MAP_DIMS
from daskrecon.schema.noise import covariance_variable
from daskrecon.schema.settings import Settings
from daskrecon.schema.stamp import stamp


def invert_to_maps(
    data: MapsInput,
    kernels: Input | None = None,
    *,
    depths: ArrayLike,
    method: str = "sola",
    noise: MapsInput | None = None,
    spectra: Input | None = None,
    density: Input | None = None,
    prior: Input | None = None,
    **options: Any,
) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """Invert travel times, or maps, for maps of the flow at a few target `depths` (Mm).

    All members must have the same `sigma`, so that one set of
    kernels holds for them. Gaps in the data stay gaps, and a component that the data do not show is left out.

    Parameters
    ----------
    data, kernels, depths, method, noise, spectra, density, prior, options
        As for `reconstruct`.

    Returns
    -------
    The maps, their averaging kernels ``F = G A``, and their noise covariance ``G N Gᴴ``.
    """
    inputs = Inputs(kernels, noise, spectra, density, prior)
    checked = check_and_fit(data, inputs, Settings.of(depths=depths, method=method, **options))
    problem, members = checked.problem, checked.members
    limits.check_size(problem.depths.size, limits.MAX_TARGET_DEPTHS, "target depths", "depths")
    one_sigma = all(np.array_equal(member.sigma, checked.listed[0].sigma) for member in checked.listed)
    alike = len(members) == 1 or (one_sigma and [group.noise_class for group in groups(checked)] == [0])
    if not alike or problem.cell is not None:
        fault = "its members have gains of their own, or none, so no one set of kernels holds for them"
        raise InputError(members.names[0], fault, "Invert members of one sigma at a time, and no cell.")

    estimator = estimator_for(checked, members.header["member"].values[0])
    cube = lazy_result(checked, input_digests(data, members, inputs), [])
    velocity = cube["velocity"].where(~cube["gap"]).rename(depth="target_depth").transpose(..., *MAP_DIMS)
    labels = axes.coordinates(target_depth=problem.depths)
    new = kernels_of(checked, estimator, {}).rename(depth="target_depth").rename(flow_depth="depth")
    new = new.transpose(*KERNEL_DIMS).assign_coords(labels | axes.coordinates(depth=new["depth"].values))
    maps, new, matrices, recovered, gaps = compute(
        velocity.to_dataset(),
        new,
        noise_of_cube(problem, estimator),
        cube["recovered"].isel(member=0, missing_dims="ignore"),
        cube["gap"].mean(),
    )
    if not recovered.any():
        raise InputError(
            members.names[0], "it shows no flow, so its maps would be empty", "Try the method sola."
        )
    if gaps:
        notify(f"{float(gaps):.0%} of the pixels are gaps in the data, and so are NaN in the maps.")
    kept = np.flatnonzero(np.tile(recovered.values, problem.depths.size))
    maps, new = (part.isel(component=recovered.values) for part in (maps, new))
    table, sigma = unit_table(np.arange(kept.size), problem.box, np.array(matrices)[..., kept[:, None], kept])

    maps = maps.assign_coords(labels).assign(
        sigma=(MAP_DIMS[:2], sigma.reshape(problem.depths.size, -1), axes.SIGMA)
    )
    new = new.assign(depth_bounds(problem.forward.basis))
    maps.attrs = {**stamp("maps"), "periodic": int(problem.periodic), "settings": cube.attrs["settings"]}
    new.attrs = {**stamp("kernels"), "assumed_kernels": int(problem.assumed_kernels)}
    covariance = covariance_variable(FullNoise(sigma=sigma, tables=(table,)), maps, ("y", "x"))
    return maps, new, xr.Dataset({"noise_covariance": covariance}, attrs=stamp("noise"))
