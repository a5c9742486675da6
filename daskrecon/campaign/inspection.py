"""The estimator of a run, as the public functions show it: transfer matrix, gain, averaging kernels, maps."""

import json
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask import compute
from numpy.typing import ArrayLike

from daskrecon.campaign.graphs import cell_of, estimator_of
from daskrecon.campaign.inputs import Given, Input, Inputs, read_forward, read_inputs
from daskrecon.campaign.layout import layout_of
from daskrecon.campaign.lazy_result import lazy_result
from daskrecon.campaign.members import MapsInput, Member, Members, find_members
from daskrecon.campaign.prior import with_prior
from daskrecon.campaign.provenance import input_digests, input_files
from daskrecon.campaign.reading import reading_inputs
from daskrecon.campaign.sharing import Group, groups
from daskrecon.cluster.execution import opaque, task
from daskrecon.errors import InputError, notify
from daskrecon.numerics.arrays import Array, centred
from daskrecon.numerics.cells.cell import Cell
from daskrecon.numerics.components import COMPONENTS, N_COMPONENTS
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.noise.full import FullNoise, unit_table
from daskrecon.pipeline import matrices
from daskrecon.pipeline.build import Estimator, Plane
from daskrecon.schema import axes, limits
from daskrecon.schema.channel_labels import label_dims, window_of
from daskrecon.schema.kernels import KERNEL_ATTRIBUTES, KERNEL_DIMS
from daskrecon.schema.maps import MAP_DIMS
from daskrecon.schema.noise import covariance_variable
from daskrecon.schema.settings import Settings
from daskrecon.schema.stamp import stamp


def read_and_fit(
    maps: MapsInput, given: Given, settings: Settings, *, stay_lazy: bool = True
) -> tuple[Inputs, Members, list[str]]:
    """The inputs with their shared prior, the members, and the notices. Lazy maps stay lazy if they can."""
    with reading_inputs(input_files(maps, given)) as notices:
        members = find_members(maps, need_sigma=given.noise is None)
        inputs, members = read_inputs(members, given, settings, stay_lazy=stay_lazy)
        return with_prior(inputs, members), members, notices


def transfer_matrix(
    maps: MapsInput, kernels: Input | None = None, *, chunks: dict[str, int] | None = None
) -> xr.DataArray:
    """The forward model A(k) on the wavevectors of `maps`, lazy and chunked over them.

    With ṽ the discrete Fourier transform of a flow on the kernels' depths, that of the maps is the
    sum of ``A ṽ`` over `flow_component` and `depth`.

    Parameters
    ----------
    maps, kernels, chunks
        As for `reconstruct`.

    Notes
    -----
    This is Eq. 10 of Švanda & Kozoň, without its weights 1/σ²:
    ``A(k) = Σ_s K(s) exp(+i k·s) dx dy dz``. It is dimensionless, and holds the cells' thickness.
    """
    with reading_inputs(input_files(maps, Given(kernels))):
        members = find_members(maps, need_sigma=False)
        header, forward = members.header, read_forward(kernels, members)
    size, grid, node = N_COMPONENTS * forward.basis.rank, window_of(header), opaque(forward)
    plane = Plane(
        grid,
        np.inf,
        forward.channel_count,
        size,
        size,
        complex,
        matrices.CHUNKS | (Settings(chunks=chunks).chunks or {}),
    )
    coords = {**_labels(header), "flow_component": COMPONENTS, "depth": forward.basis.depth}
    parts = [task(_on_depths, node, modes) for modes in plane.blocks.values()]
    matrix = matrices.whole_plane(
        matrices.on_plane(plane, parts, _shape(coords), complex, task), grid, chunks, coords
    )
    units = "s2 m-1" if "channel" in header.dims else "1"
    return matrix.rename("transfer_matrix").assign_attrs(units=units, long_name="transfer matrix")


def gain(
    maps: MapsInput,
    kernels: Input | None = None,
    *,
    noise: MapsInput | None = None,
    spectra: Input | None = None,
    density: Input | None = None,
    prior: Input | None = None,
    member: object = None,
    **options: Any,
) -> xr.DataArray:
    """The gain G(k) that `reconstruct` uses with the same arguments, lazy and chunked over wavevectors.

    G turns maps into a cube: the transform of the cube is the sum of G times that of the maps, over
    `target_depth` and `component`. For maps that are not periodic, the wavevectors are those of the padded
    box.

    Parameters
    ----------
    maps, kernels, noise, spectra, density, prior, options
        As for `reconstruct`.
    member
        The label of one member, if there are several.
    """
    inputs, members, _ = read_and_fit(
        maps, Given(kernels, noise, spectra, density, prior), Settings.of(**options)
    )
    estimator = estimator_for(inputs, members, group_of(inputs, members, member))
    coords = {"flow_component": COMPONENTS, "depth": inputs.depths, **_labels(members.header)}
    half = matrices.of_blocks(matrices.gain_on_depths, estimator, _shape(coords), complex, task)
    matrix = matrices.whole_plane(half, inputs.box, inputs.settings.chunks, coords)
    units = "1" if inputs.channels.are_maps else "m s-2"
    return matrix.rename("gain").assign_attrs(
        units=units, long_name=f"gain of the method {inputs.method.name}"
    )


def averaging_kernels(
    maps: MapsInput,
    kernels: Input | None = None,
    *,
    depths: ArrayLike,
    noise: MapsInput | None = None,
    spectra: Input | None = None,
    density: Input | None = None,
    prior: Input | None = None,
    member: object = None,
    **options: Any,
) -> xr.Dataset:
    """The full averaging kernels of the cube that `reconstruct` gives, at `depths` (Mm); lazy.

    Parameters
    ----------
    maps, kernels, depths, noise, spectra, density, prior, options
        As for `reconstruct`.
    member
        The label of one member, if there are several.

    Returns
    -------
    `kernel(component, depth, flow_component, flow_depth, y, x)` in Mm⁻³, where y and x are offsets. For open
    maps it holds away from the edges. For an `axisymmetric` cell, they are offsets from its centre. The
    kernels are then those of the radial flow at its fastest radius, and of the upflow on the axis; the
    coordinates `target_x` and `target_y` give these places.

    Notes
    -----
    ``F = G A`` (Švanda & Kozoň, Eq. 16), and the cube is ``Σ F(r' - r) v(r') dV`` plus noise, as the maps are
    with K.
    """
    given = Given(kernels, noise, spectra, density, prior)
    inputs, members, notices = read_and_fit(maps, given, Settings.of(depths=depths, **options))
    group, digests = group_of(inputs, members, member), input_digests(maps, members, given)
    if inputs.cell:
        cell = task(cell_of, opaque(inputs), group.typical, members.sources[group.typical.index])
        found = _kernels(inputs, members, cell, digests)
        targets = da.from_delayed(cell.targets, (N_COMPONENTS, 2), float)
        for n, d in enumerate("yx"):
            described = {"units": "Mm", "long_name": f"{d} of the place that the kernel belongs to"}
            found.coords[f"target_{d}"] = xr.Variable("component", targets[:, n], described)
    else:
        found = _kernels(inputs, members, estimator_for(inputs, members, group), digests)
    return found.assign_attrs(warnings=json.dumps(notices))


def _kernels(inputs: Inputs, members: Members, solver: Any, digests: dict[str, str]) -> xr.Dataset:
    """Of an `Estimator`, or of a task that gives a `Cell`."""
    box = inputs.cell.box if inputs.cell else inputs.box
    coords = axes.coordinates(
        component=COMPONENTS,
        depth=inputs.depths,
        flow_component=COMPONENTS,
        flow_depth=inputs.forward.basis.depth,
        y=box.dy * centred(box.ny),
        x=box.dx * centred(box.nx),
    )
    shape = _shape(coords)
    if inputs.cell:
        parts = (task(Cell.full_kernel, solver, *at) for at in np.ndindex(shape[:2]))
        kernel = da.stack([da.from_delayed(part, shape[2:], np.float32) for part in parts]).reshape(shape)
    else:
        kernel = matrices.averaging_kernels(solver, shape, task)
    attributes = layout_of(inputs, members, digests).skeleton.attrs
    attributes |= {**stamp("resolution"), "title": "Averaging kernels of a flow cube"}
    return xr.Dataset({"kernel": (tuple(coords), kernel, KERNEL_ATTRIBUTES)}, coords, attributes)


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
    given = Given(kernels, noise, spectra, density, prior)
    settings = Settings.of(depths=depths, method=method, **options)
    # Members that are left unread would share no gain.
    inputs, members, notices = read_and_fit(data, given, settings, stay_lazy=False)
    limits.check_size(inputs.depths.size, limits.MAX_TARGET_DEPTHS, "target depths", "depths")
    one_sigma = all(np.array_equal(member.sigma, members.listed[0].sigma) for member in members.listed)
    first, *others = groups(inputs, members)
    if not one_sigma or others or first.noise_class or inputs.cell:
        fault = "its members have gains of their own, or none, so no one set of kernels holds for them"
        raise InputError(members.names[0], fault, "Invert one member at a time, and no cell.")

    estimator = estimator_for(inputs, members, first)
    cube = lazy_result(inputs, members, input_digests(data, members, given), [], estimator)
    velocity = cube["velocity"].where(~cube["gap"]).rename(depth="target_depth").transpose(..., *MAP_DIMS)
    labels = axes.coordinates(target_depth=inputs.depths)
    new = _kernels(inputs, members, estimator, {}).rename(depth="target_depth").rename(flow_depth="depth")
    new = new.transpose(*KERNEL_DIMS).assign_coords(labels | axes.coordinates(depth=new["depth"].values))
    maps, new, spectra, recovered, gaps = compute(
        velocity.to_dataset(),
        new,
        matrices.of_blocks(
            matrices.noise_of_cube, estimator, (N_COMPONENTS * inputs.depths.size,) * 2, complex, task
        ),
        cube["recovered"].isel(member=0, missing_dims="ignore"),
        cube["gap"].mean(),
    )
    if not recovered.any():
        raise InputError(
            members.names[0], "it shows no flow, so its maps would be empty", "Try the method sola."
        )
    if gaps:
        notify(f"{float(gaps):.0%} of the pixels are gaps in the data, and so are NaN in the maps.")
    kept = np.flatnonzero(np.tile(recovered.values, inputs.depths.size))
    maps, new = (part.isel(component=recovered.values) for part in (maps, new))
    table, sigma = unit_table(np.arange(kept.size), inputs.box, np.array(spectra)[..., kept[:, None], kept])

    maps = maps.assign_coords(labels).assign(
        sigma=(MAP_DIMS[:2], sigma.reshape(inputs.depths.size, -1), axes.SIGMA)
    )
    new = new.assign(axes.depth_bounds(inputs.forward.basis))
    maps.attrs = {**stamp("maps"), "periodic": int(inputs.periodic), "settings": cube.attrs["settings"]}
    maps.attrs["warnings"] = json.dumps(notices)
    new.attrs = {**stamp("kernels"), "assumed_kernels": int(inputs.forward.assumed)}
    covariance = covariance_variable(FullNoise(sigma=sigma, tables=(table,)), maps, ("y", "x"))
    return maps, new, xr.Dataset({"noise_covariance": covariance}, attrs=stamp("noise"))


def _labels(header: xr.Dataset) -> dict[str, Array]:
    return {dim: header[dim].values for dim in label_dims(header)}


def _shape(coords: dict[str, Any]) -> tuple[int, ...]:
    return tuple(map(len, coords.values()))


def _on_depths(forward: Forward, modes: Modes) -> Array:
    return forward.transfer(modes).reshape(-1, forward.basis.rank) @ forward.basis.analysis


def member_of(members: Members, label: object) -> Member:
    """The member with this label. Without a label there must be only one."""
    values = members.header["member"].values
    labels = [str(one) for one in values]
    if values.dtype.kind == "M" and label is not None:
        with suppress(ValueError):
            label = np.array(str(label), values.dtype)[()]
    if label is None and len(labels) == 1:
        return members.listed[0]
    if str(label) not in labels:
        fault = f"its members have gains of their own, and {label!r} is not one of them"
        raise InputError(members.source, fault, f"Choose a member, such as {labels[0]!r}.")
    return members.listed[labels.index(str(label))]


def group_of(inputs: Inputs, members: Members, label: object) -> Group:
    """The group whose estimator `reconstruct` uses for the member with this label."""
    index = member_of(members, label).index
    return next(
        group for group in groups(inputs, members) if any(one.index == index for one in group.members)
    )


def estimator_for(inputs: Inputs, members: Members, group: Group) -> Estimator:
    """The estimator of a `group`, as tasks."""
    if inputs.cell:
        remedy = "Look at its `daskrecon.averaging_kernels`, or hold a `model` against it."
        raise InputError("`axisymmetric`", "a cell has no gain for each wavevector", remedy)
    return estimator_of(inputs, opaque(inputs), group, members.sources[group.typical.index], task)
