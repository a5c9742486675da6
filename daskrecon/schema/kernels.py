"""Kernels in any ordinary layout, turned into the one that the program uses, a channel at a time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.numerics.components import COMPONENTS, N_COMPONENTS
from daskrecon.numerics.depth_basis import thickness_of
from daskrecon.numerics.forward import Forward
from daskrecon.schema import axes, limits
from daskrecon.schema.channel_labels import (
    MAP_LABELS,
    TIME_LABELS,
    channels_of,
    label_dims,
    label_shape,
    match_labels,
    real_values,
)
from daskrecon.schema.operator import KIND, SavedOperator, standard_operator
from daskrecon.schema.stamp import check_stamp, stamp
from daskrecon.schema.standard import KINDS, FoundAxes, Kind, find_axes, standard_factor, standardise

FLOW_DIMS = ("flow_component", "depth", "y", "x")
KERNEL_DIMS = (*MAP_LABELS, *FLOW_DIMS)
KERNEL_ATTRIBUTES, SENSITIVITY_ATTRIBUTES = KINDS["kernels"].attrs, KINDS["sensitivity"].attrs
_SAMPLE = 12  # travel times whose kernels are enough to judge the grid


@dataclass(frozen=True)
class Kernels:
    """Checked kernels of an open file. They are read a channel at a time."""

    source: str
    header: xr.Dataset  # standard coordinates and attributes
    variable: xr.Variable
    dims: dict[str, str]  # our name -> the file's
    order: dict[str, Any]  # our name -> the file's places, in our order
    flow_components: list[int] | None  # None if each kernel has only its own
    factor: float

    def __len__(self) -> int:
        return int(np.prod(label_shape(self.header)))

    @property
    def single_precision(self) -> bool:
        stored = np.dtype(self.variable.encoding.get("dtype", self.variable.dtype))
        return min(stored.itemsize, self.variable.dtype.itemsize) < 8

    @property
    def bounds(self) -> NDArray[Any] | None:
        return self.header[axes.DEPTH_BOUNDS].values if axes.DEPTH_BOUNDS in self.header else None

    @property
    def unit(self) -> str:
        return _kind(label_dims(self.header)).attrs["units"]

    def read(self, channel: int) -> NDArray[Any]:
        """(flow component, depth, y, x), in our unit."""
        place = dict(
            zip(label_dims(self.header), np.unravel_index(channel, label_shape(self.header)), strict=True)
        )
        picks = {
            self.dims[d]: self.order[d][i] for d, i in place.items() if self.dims[d] in self.variable.dims
        }
        dims = tuple(self.dims[d] for d in FLOW_DIMS if self.dims.get(d) in self.variable.dims)
        values = real_values(self.variable.isel(picks), "kernel", self.source, dims)
        for axis, dim in enumerate(FLOW_DIMS[1:], -3):
            if not np.array_equal(self.order[dim], np.arange(values.shape[axis])):
                values = values.take(self.order[dim], axis)
        channels, kernel = (
            channels_of(self.header),
            np.zeros((N_COMPONENTS, *values.shape[-3:]), values.dtype),
        )
        kernel[self.flow_components or channels.component[channel]] = values
        peak, which = max(kernel.max(), -kernel.min()), f"the kernel of {channels.names[channel]}"
        if not peak < 1e30:
            fault = f"{which} holds NaN, infinity or a fill value"
            raise InputError(self.source, fault, "Set it to 0 where it has no weight.")
        if peak == 0:
            raise InputError(
                self.source, f"{which} is zero everywhere", "Give that kernel, or drop its data."
            )
        return kernel if self.factor == 1 else kernel.astype(float) * self.factor

    def forward(self, *, noisy: bool = False, threads: int = 1) -> Forward:
        """The forward model. If it is for a `noisy` solve, the noise hides the kernels' last digits."""
        tolerance = 1e-5 if noisy else 1e-6 if self.single_precision else 1e-13
        return Forward.of(
            self.read,
            len(self),
            tuple(self.header[d].values for d in FLOW_DIMS[1:]),
            tolerance,
            threads,
            self.bounds,
        )


def _kind(labels: tuple[str, ...]) -> Kind:
    return KINDS["kernels" if labels == MAP_LABELS else "sensitivity"]


def kernels_or_operator(data: xr.Dataset, header: xr.Dataset | None = None) -> Kernels | SavedOperator:
    """Whichever of the two `data` holds."""
    saved = getattr(data, "attrs", {}).get("daskrecon_kind") == KIND
    return standard_operator(data, header) if saved else inspect_kernels(data, header)


def inspect_kernels(data: xr.Dataset, header: xr.Dataset | None = None) -> Kernels:
    """With the `header` of some data, only the kernels of its channels, in their order."""
    raw = axes.as_dataset(data, "kernel", "kernels")
    source = axes.source_of(raw, "kernels")
    check_stamp(raw, "kernels", source)
    name = axes.find(raw.data_vars, "kernel", "kernels")
    if name is None:
        swapped = axes.find(raw, "velocity", "vx", "travel_time")
        remedy = "It holds maps: are the files swapped?" if swapped else "Rename the kernels to 'kernel'."
        raise InputError(source, "there is no variable 'kernel'", remedy)
    variable = raw.variables[name]
    labels = TIME_LABELS if axes.find(variable.dims, "channel") else MAP_LABELS
    if header is not None and labels != label_dims(header):
        kinds = {MAP_LABELS: ("averaging", "maps"), TIME_LABELS: ("sensitivity", "travel times")}
        (theirs, _), (ours, given) = kinds[labels], kinds[label_dims(header)]
        raise InputError(
            source, f"it holds {theirs} kernels, and the data are {given}", f"Give their {ours} kernels."
        )
    kind = _kind(labels)
    found = _checked_axes(kind, raw, variable, source)
    standard = standardise(kind.axes, found.coordinates, source)
    dims, values, order = found.dims, standard.values, {dim: standard.places(dim) for dim in standard.values}
    if values["depth"].size < 2:
        raise InputError(source, "the kernels have a single depth", "Give them on at least two.")
    if header is not None:
        for dim in labels:
            wanted = match_labels(header, dim, values[dim].tolist(), "kernel", source)
            values[dim], order[dim] = values[dim][wanted], order[dim][wanted]

    flow = [COMPONENTS.index(component) for component in values.pop("flow_component", ())] or None
    if flow is None:
        notify(f"{source}: kernel has no flow_component; assuming no cross-talk.")
    assumed = str(np.squeeze(raw.attrs.get("assumed_kernels", 0))) == "1"
    bounds = axes.read_bounds(raw, dims["depth"], source)
    kernels = Kernels(
        source,
        xr.Dataset(
            {} if bounds is None else {axes.DEPTH_BOUNDS: (("depth", "side"), bounds[order["depth"]])},
            coords=axes.coordinates(**values, flow_component=COMPONENTS),
            attrs={**stamp("kernels"), "assumed_kernels": int(assumed)},
        ),
        variable.isel({d: 0 for d in variable.dims if d not in dims.values()}),
        dims,
        order,
        flow,
        standard_factor(kind, variable.attrs, name, source),
    )
    return _plausible(kernels)


def standard_kernels(data: xr.Dataset, header: xr.Dataset | None = None) -> xr.Dataset:
    """What `inspect_kernels` finds, whole in memory, with ascending coordinates and all flow components."""
    kernels = inspect_kernels(data, header)
    dims = (*label_dims(kernels.header), *FLOW_DIMS)
    values = np.array([kernels.read(c) for c in range(len(kernels))], float).reshape(
        [kernels.header.sizes[d] for d in dims]
    )
    whole = kernels.header.assign(kernel=(dims, values, _kind(label_dims(kernels.header)).attrs))
    whole.encoding.update(source=kernels.source, single_precision=kernels.single_precision)
    return whole


def _checked_axes(kind: Kind, raw: xr.Dataset, variable: xr.Variable, source: str) -> FoundAxes:
    found = find_axes(kind, raw, variable.sizes)
    if found.absent or found.unknown(variable.sizes):
        raise InputError(
            source, f"kernel has the dimensions {dict(variable.sizes)}", f"It needs {', '.join(kind.axes)}."
        )
    limits.check_size(variable.size, limits.MAX_KERNEL_VALUES, "kernel values", source)
    limits.check_size(variable.sizes[found.dims["depth"]], limits.MAX_DEPTHS, "depths", source)
    return found


def _plausible(kernels: Kernels) -> Kernels:
    """Centre the kernels, and judge their unit and which way is down."""
    header, source, channels = kernels.header, kernels.source, channels_of(kernels.header)
    depth, count = header["depth"].values, len(kernels)
    volume = (
        thickness_of(depth, kernels.bounds)
        * axes.spacing(header["y"].values)
        * axes.spacing(header["x"].values)
    )
    energy: Any = 0
    integrals, sizes = np.zeros((2, count))
    for channel in range(0, count, 1 if channels.are_maps else -(-count // _SAMPLE)):
        kernel = kernels.read(channel)
        energy += np.einsum("fzyx,fzyx->zyx", kernel, kernel, dtype=float)
        own = kernel[channels.component[channel]]
        integrals[channel], sizes[channel] = (
            v.sum(axis=(1, 2), dtype=float) @ volume for v in (own, np.abs(own))
        )
    order = dict(kernels.order)
    for dim, weight in (("y", energy.sum(axis=(0, 2))), ("x", energy.sum(axis=(0, 1)))):
        shift, offsets = _centred(weight, header[dim].values, dim, source)
        order[dim], header = (
            np.roll(order[dim], shift),
            header.assign_coords(axes.coordinates(**{dim: offsets})),
        )

    # Difference travel times do not feel a uniform upflow, so the kernels of vertical maps may sum to 0.
    balanced = (channels.component == 2) & (np.abs(integrals) < 0.05 * sizes) & (sizes > 0.1) & (sizes < 30)
    if channels.are_maps and (np.abs(integrals - 1) > 0.05)[~balanced].any():
        notify(
            f"{source}: the kernels' integrals run from {integrals[~balanced].min():.3g} to "
            f"{integrals[~balanced].max():.3g}, not 1. They are used as they are; check their unit."
        )
    above = np.average(depth, weights=energy.sum(axis=(1, 2)) * volume) < -0.5
    if above and not channels.depth.mean() <= 0.5:
        raise InputError(
            source,
            "the kernels lie above the surface, and their target depths below it",
            "If their vertical coordinate is a height, give it the attribute positive = 'up'.",
        )
    return replace(kernels, header=header, order=order)


def _centred(weight: NDArray[Any], offsets: NDArray[Any], name: str, source: str) -> tuple[int, NDArray[Any]]:
    """How far to roll the kernels, whose square is `weight`, and their offsets after that.

    Kernels in FFT order whose offsets count up from 0 are unwrapped; those off to a side are refused.
    """
    step, half = axes.spacing(offsets), offsets.size // 2
    if abs(offsets[0]) < 0.01 * step and offsets.size > 2 and weight[[0, 1, -1]].max() >= weight.max():
        notify(f"{source}: the kernels wrap round in {name}; taking them to be in FFT order.")
        return half, step * (np.arange(offsets.size) - half)
    if (
        offsets.size > 4
        and weight[[0, 1, -1]].max() >= weight.max()
        and min(weight[0], weight[-1]) > 2 * weight[half]
    ):
        raise InputError(
            source,
            f"the kernels have their weight at both ends of {name}, as if in FFT order, but {name} is not",
            "Shift them to the centre (numpy.fft.fftshift), or give each pixel its true offset.",
        )
    centre = np.average(offsets, weights=weight)
    if abs(centre) > 2 * np.sqrt(np.average((offsets - centre) ** 2, weights=weight)) + step:
        raise InputError(
            source,
            f"the kernels are centred at {name} = {centre:.3g} Mm, which would shift the cube by as much",
            f"Give {name} as the offset from the target point, with 0 at the kernels' centre.",
        )
    return 0, offsets
