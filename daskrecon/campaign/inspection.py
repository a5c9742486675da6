"""The public way to look at a run's transfer matrix, gain and new kernels."""

from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskrecon.campaign.checks import CheckedInputs, Input, Inputs, read_forward
from daskrecon.campaign.graphs import AnyEstimator, estimator_of
from daskrecon.campaign.layout import layout_of
from daskrecon.campaign.members import MapsInput, find_members, opaque
from daskrecon.campaign.provenance import input_digests
from daskrecon.campaign.shared_prior import check_and_fit
from daskrecon.campaign.sharing import Group, groups
from daskrecon.errors import InputError
from daskrecon.numerics.arrays import Array, centred
from daskrecon.numerics.components import COMPONENTS, N_COMPONENTS
from daskrecon.numerics.forward import Forward
from daskrecon.pipeline import matrices
from daskrecon.pipeline.estimator import Estimator, transfer_of
from daskrecon.pipeline.wavevectors import wavevectors
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import label_dims, window_of
from daskrecon.schema.kernels import KERNEL_ATTRIBUTES
from daskrecon.schema.settings import Settings
from daskrecon.schema.stamp import stamp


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
    members = find_members(maps, need_sigma=False)
    header, forward = members.header, read_forward(kernels, members)[0]
    grid, steps_in_k, node = window_of(header), _chunks(Settings(chunks=chunks)), opaque(forward)
    sizes = {"channel": forward.channel_count, "coefficient": N_COMPONENTS * forward.basis.rank}
    half = transfer_of(wavevectors(grid, np.inf, steps_in_k), node, sizes)
    coords = {**_labels(header), "flow_component": COMPONENTS, "depth": forward.basis.depth}
    matrix = matrices.expanded(_on_depths, matrices.whole_plane(half, grid, steps_in_k), node, coords)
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
    checked = check_and_fit(maps, Inputs(kernels, noise, spectra, density, prior), Settings.of(**options))
    estimator, header = estimator_for(checked, member), checked.members.header
    whole = matrices.whole_plane(estimator.matrices["gain"], checked.problem.box, _chunks(checked.settings))
    coords = {"flow_component": COMPONENTS, "depth": checked.problem.depths, **_labels(header)}
    matrix = matrices.expanded(matrices.gain_on_depths, whole, estimator.inversion, coords)
    units = "m s-2" if "channel" in header.dims else "1"
    return matrix.rename("gain").assign_attrs(
        units=units, long_name=f"gain of the method {checked.settings.method}"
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
    inputs = Inputs(kernels, noise, spectra, density, prior)
    checked = check_and_fit(maps, inputs, Settings.of(depths=depths, **options))
    digests = input_digests(maps, checked.members, inputs)
    return kernels_of(
        checked, estimator_of(checked, opaque(checked.problem), group_of(checked, member)), digests
    )


def kernels_of(checked: CheckedInputs, estimator: AnyEstimator, digests: dict[str, str]) -> xr.Dataset:
    problem = checked.problem
    box = problem.cell.box if problem.cell else problem.box
    coords = axes.coordinates(
        component=COMPONENTS,
        depth=problem.depths,
        flow_component=COMPONENTS,
        flow_depth=problem.forward.basis.depth,
        y=box.dy * centred(box.ny),
        x=box.dx * centred(box.nx),
    )
    dims, shape = tuple(coords), tuple(len(values) for values in coords.values())
    if isinstance(estimator, Estimator):
        kernel = matrices.new_kernels(problem, estimator)
    else:
        cell = estimator.cell
        parts = [
            da.from_delayed(cell.full_kernel(*at), shape[2:], np.float32) for at in np.ndindex(shape[:2])
        ]
        kernel, targets = (
            da.stack(parts).reshape(shape),
            da.from_delayed(cell.targets, (N_COMPONENTS, 2), float),
        )
        for n, d in enumerate("yx"):
            described = {"units": "Mm", "long_name": f"{d} of the place that the kernel belongs to"}
            coords[f"target_{d}"] = xr.Variable("component", targets[:, n], described)
    attributes = layout_of(checked, digests).skeleton.attrs
    attributes |= {**stamp("resolution"), "title": "Averaging kernels of a flow cube"}
    return xr.Dataset({"kernel": (dims, kernel, KERNEL_ATTRIBUTES)}, coords, attributes)


def _labels(header: xr.Dataset) -> dict[str, Array]:
    return {dim: header[dim].values for dim in label_dims(header)}


def _chunks(settings: Settings) -> dict[str, int]:
    return matrices.CHUNKS | (settings.chunks or {})


def _on_depths(transfer: Array, forward: Forward) -> Array:
    return transfer.reshape(-1, forward.basis.rank) @ forward.basis.analysis


def group_of(checked: CheckedInputs, member: object, *, or_median: bool = False) -> Group:
    """The group of the member with this label.

    Without a label there must be one member, unless `or_median`.
    """
    values = checked.members.header["member"].values
    labels = [str(label) for label in values]
    if values.dtype.kind == "M" and member is not None:
        with suppress(ValueError):
            member = np.array(str(member), values.dtype)[()]
    if member is None and (len(labels) == 1 or or_median):
        member = labels[np.argsort([np.median(one.sigma) for one in checked.listed])[len(labels) // 2]]
    if str(member) not in labels:
        raise InputError(
            checked.members.header.encoding.get("source", "maps"),
            f"its members have gains of their own, and {member!r} is not one of them",
            f"Choose a member, such as {labels[0]!r}.",
        )
    index = labels.index(str(member))
    return next(group for group in groups(checked) if any(one.index == index for one in group.members))


def refuse_cell(checked: CheckedInputs) -> None:
    if checked.problem.cell:
        remedy = "Look at its `daskrecon.averaging_kernels`, or hold a `model` against it."
        raise InputError("`axisymmetric`", "a cell has no gain for each wavevector", remedy)


def estimator_for(checked: CheckedInputs, member: object) -> Estimator:
    refuse_cell(checked)
    estimator = estimator_of(checked, opaque(checked.problem), group_of(checked, member))
    assert isinstance(estimator, Estimator)
    return estimator
