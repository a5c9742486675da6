"""The public way to look at a run's transfer matrix, gain and new kernels."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskrecon.campaign.batches import lazy_solver
from daskrecon.campaign.layout import layout_of
from daskrecon.campaign.lazy import lazy_plan
from daskrecon.campaign.members import MapsInput, find_members, opaque
from daskrecon.campaign.plan import Input, Inputs, Plan, read_forward
from daskrecon.campaign.provenance import input_digests
from daskrecon.errors import InputError
from daskrecon.numerics.arrays import Array, centred
from daskrecon.numerics.forward import Forward
from daskrecon.pipeline import matrices, steps
from daskrecon.pipeline.solvers import Solver
from daskrecon.pipeline.wavevectors import labelled, wavevectors
from daskrecon.schema import axes
from daskrecon.schema.channels import label_dims, window_of
from daskrecon.schema.kernels import KERNEL_ATTRIBUTES
from daskrecon.schema.settings import Settings
from daskrecon.schema.stamp import stamp


def transfer_matrix(
    maps: MapsInput, kernels: Input | None = None, *, chunks: dict[str, int] | None = None
) -> xr.DataArray:
    """The forward model A(k) on the wavevectors of `maps`, lazy and chunked over them.

    With ṽ the discrete Fourier transform of a flow on the kernels' depths, that of the maps is the
    sum of ``A ṽ`` over `flow_component` and `depth`.

    Notes
    -----
    ``A(k) = Σ_s K(s) exp(+i k·s) dx dy dz``. It is dimensionless, and holds the cells' thickness.
    """
    members = find_members(maps, need_sigma=False)
    header, forward = members.header, read_forward(kernels, members)[0]
    grid, steps_in_k, node = window_of(header), _chunks(Settings(chunks=chunks)), labelled(opaque(forward))
    half = steps.transfer_matrix(wavevectors(grid, np.inf, steps_in_k), node, forward)
    coords = {**_labels(header), "flow_component": axes.COMPONENTS, "depth": forward.basis.depth}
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
    `target_depth` and `component`. If there are several members, `member` is the label of one. For maps
    that are not periodic, the wavevectors are those of the padded box.
    """
    plan = lazy_plan(maps, Inputs(kernels, noise, spectra, density, prior), Settings.of(**options))
    solver, header = _solver_of(plan, member), plan.members.header
    whole = matrices.whole_plane(solver.operator["gain"], plan.problem.box, _chunks(plan.settings))
    coords = {"flow_component": axes.COMPONENTS, "depth": plan.problem.depths, **_labels(header)}
    matrix = matrices.expanded(matrices.gain_on_depths, whole, solver.inversion, coords)
    units = "m s-2" if "channel" in header.dims else "1"
    return matrix.rename("gain").assign_attrs(
        units=units, long_name=f"gain of the method {plan.settings.method}"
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

    Returns `kernel(component, depth, flow_component, flow_depth, y, x)` in Mm⁻³, where y and x are
    offsets. If there are several members, `member` is the label of one. For open maps it
    holds away from the edges.

    Notes
    -----
    ``F = G A``, and the cube is ``Σ F(r' - r) v(r') dV`` plus noise, as the maps are with K.
    """
    inputs = Inputs(kernels, noise, spectra, density, prior)
    plan = lazy_plan(maps, inputs, Settings.of(depths=depths, **options))
    return kernels_of(plan, _solver_of(plan, member), input_digests(maps, plan.members, inputs))


def kernels_of(plan: Plan, solver: Solver, digests: dict[str, str]) -> xr.Dataset:
    problem = plan.problem
    coords = axes.coordinates(
        component=axes.COMPONENTS,
        depth=problem.depths,
        flow_component=axes.COMPONENTS,
        flow_depth=problem.forward.basis.depth,
        y=problem.box.dy * centred(problem.box.ny),
        x=problem.box.dx * centred(problem.box.nx),
    )
    kernel = matrices.new_kernels(problem, solver.inversion, solver.operator)
    attributes = layout_of(plan, digests).skeleton.attrs
    attributes |= {**stamp("resolution"), "title": "Averaging kernels of a flow cube"}
    return xr.Dataset({"kernel": (tuple(coords), kernel, KERNEL_ATTRIBUTES)}, coords, attributes)


def _labels(header: xr.Dataset) -> dict[str, Array]:
    return {dim: header[dim].values for dim in label_dims(header)}


def _chunks(settings: Settings) -> dict[str, int]:
    return matrices.CHUNKS | (settings.chunks or {})


def _on_depths(transfer: Array, forward: Forward) -> Array:
    return transfer.reshape(-1, forward.basis.rank) @ forward.basis.analysis


def _solver_of(plan: Plan, member: object) -> Solver:
    values = plan.members.header["member"].values
    labels = [str(label) for label in values]
    if values.dtype.kind == "M" and member is not None:
        with suppress(ValueError):
            member = np.array(str(member), values.dtype)[()]
    if member is None and len(labels) == 1:
        member = labels[0]
    if str(member) not in labels:
        raise InputError(
            plan.members.header.encoding.get("source", "maps"),
            f"its members have gains of their own, and {member!r} is not one of them",
            f"Choose a member, such as {labels[0]!r}.",
        )
    solver = lazy_solver(plan, opaque(plan.problem), plan.listed[labels.index(str(member))])
    if not isinstance(solver, Solver):
        raise InputError(
            "`axisymmetric`", "a cell has no gain for each wavevector", "Hold a `model` against it."
        )
    return solver
