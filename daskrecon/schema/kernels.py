"""Averaging kernels in any ordinary layout, turned into the one that the program uses."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.schema import axes, limits
from daskrecon.schema.stamp import check_stamp, stamp
from daskrecon.schema.units import KERNEL, unit_factor

KERNEL_DIMS = ("target_depth", "component", "flow_component", "depth", "y", "x")
KERNEL_ATTRIBUTES = {"units": KERNEL, "long_name": "averaging kernel"}


def standard_kernels(data: xr.Dataset, maps: xr.Dataset | None = None) -> xr.Dataset:
    """Kernels in Mm⁻³ with ascending coordinates and all three flow components, in memory.

    With `maps`, only the kernels of those maps, in their order.
    """
    raw = axes.as_dataset(data, "kernel", "kernels")
    source = axes.source_of(raw, "kernels")
    check_stamp(raw, "kernels", source)
    name = axes.find(raw.data_vars, "kernel", "kernels")
    if name is None:
        swapped = axes.find(raw, "velocity", "vx")
        remedy = "It holds maps: are the files swapped?" if swapped else "Rename the kernels to 'kernel'."
        raise InputError(source, "there is no variable 'kernel'", remedy)
    variable = raw.variables[name]
    dims = _find_dims(raw, variable, source)
    values: dict[str, Any] = {
        **{d: axes.depths(raw, dims[d], source) for d in ("target_depth", "depth")},
        **{d: axes.components(raw, dims[d], source) for d in ("component", "flow_component") if d in dims},
        **{d: axes.lengths(raw, dims[d], source, degrees=True) for d in "yx"},
    }
    if values["depth"].size < 2:
        raise InputError(source, "the kernels have a single depth", "Give them on at least two.")
    order: dict[str, Any] = {d: np.argsort(v) for d, v in values.items()}
    if maps is not None:
        order["target_depth"] = axes.match_depths(
            maps.target_depth.values, values["target_depth"], "kernel", source
        )
        order["component"] = axes.match_components(
            maps.component.values.tolist(), values["component"], "kernel", source
        )
    values = {d: np.asarray(v)[order[d]] for d, v in values.items()}
    for dim in "yx":
        axes.check_even(values[dim], dim, source)

    variable = variable.squeeze([d for d in variable.dims if d not in dims.values()])
    kernel = axes.small_values(variable.set_dims(list(dims.values())), name, source)
    for axis, dim in enumerate(dims):
        if not np.array_equal(order[dim], np.arange(kernel.shape[axis])):
            kernel = kernel.take(order[dim], axis)
    if (factor := unit_factor(variable.attrs.get("units"), KERNEL, name, source)) != 1:
        kernel = kernel * factor
    kernel = _with_all_flow_components(kernel, values, source)
    _check_values(kernel, values, source)
    for axis, dim in ((-2, "y"), (-1, "x")):
        kernel, values[dim] = _centred(kernel, values[dim], axis, dim, source)
    _check_plausible(kernel, values, source)

    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    assumed = str(np.squeeze(raw.attrs.get("assumed_kernels", 0))) == "1"
    kernels = xr.Dataset(
        {"kernel": (KERNEL_DIMS, kernel, KERNEL_ATTRIBUTES)},
        axes.coordinates(**{**values, "flow_component": axes.COMPONENTS}),
        {**stamp("kernels"), "assumed_kernels": int(assumed)},
    )
    kernels.encoding.update(
        source=source, single_precision=stored.itemsize < 8 or variable.dtype.itemsize < 8
    )
    return kernels


def _find_dims(raw: xr.Dataset, variable: xr.Variable, source: str) -> dict[str, str]:
    scalars = [name for name, v in raw.variables.items() if v.ndim == 0]
    dims = {}
    for name in KERNEL_DIMS:
        found = axes.find(variable.dims, *(axes.DEPTH_NAMES if name == "depth" else (name,)))
        if found := found or (axes.find(scalars, name) if name in KERNEL_DIMS[:3] else None):
            dims[name] = found
    unknown = [d for d, size in variable.sizes.items() if d not in dims.values() and size != 1]
    if unknown or set(KERNEL_DIMS) - set(dims) - {"flow_component"}:
        raise InputError(
            source, f"kernel has the dimensions {dict(variable.sizes)}", f"It needs {', '.join(KERNEL_DIMS)}."
        )
    limits.check_size(variable.size, limits.MAX_KERNEL_VALUES, "kernel values", source)
    limits.check_size(variable.sizes[dims["depth"]], limits.MAX_DEPTHS, "depths", source)
    return dims


def _with_all_flow_components(kernel: NDArray[Any], values: dict[str, Any], source: str) -> NDArray[Any]:
    if "flow_component" not in values:
        notify(f"{source}: kernel has no flow_component; assuming no cross-talk.")
        own = np.equal.outer(values["component"], axes.COMPONENTS)
        return kernel[:, :, None] * own[..., None, None, None]
    if len(values["flow_component"]) == 3:
        return kernel
    full = np.zeros((*kernel.shape[:2], 3, *kernel.shape[3:]))
    full[:, :, [axes.COMPONENTS.index(c) for c in values["flow_component"]]] = kernel
    return full


def _check_values(kernel: NDArray[Any], values: dict[str, Any], source: str) -> None:
    for depth, component in np.ndindex(kernel.shape[:2]):
        which = f"the kernel of {values['component'][component]} at {values['target_depth'][depth]:g} Mm"
        peak = np.abs(kernel[depth, component]).max()
        if not peak < 1e30:
            raise InputError(
                source, f"{which} holds NaN, infinity or a fill value", "Set it to 0 where it has no weight."
            )
        if peak == 0:
            raise InputError(source, f"{which} is zero everywhere", "Give that kernel, or drop its map.")


def _centred(
    kernel: NDArray[Any], offsets: NDArray[Any], axis: int, name: str, source: str
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Unwrap a kernel in FFT order whose offsets count up from 0; refuse one that lies off to a side."""
    weight = np.einsum(kernel, range(kernel.ndim), kernel, range(kernel.ndim), [axis % kernel.ndim])
    step, half = axes.spacing(offsets), offsets.size // 2
    if abs(offsets[0]) < 0.01 * step and offsets.size > 2 and weight[[0, 1, -1]].max() >= weight.max():
        notify(f"{source}: the kernels wrap round in {name}; taking them to be in FFT order.")
        return np.roll(kernel, half, axis), step * (np.arange(offsets.size) - half)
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
    return kernel, offsets


def _check_plausible(kernel: NDArray[Any], values: dict[str, Any], source: str) -> None:
    depth, targets = values["depth"], values["target_depth"]
    columns = (
        kernel.sum(axis=(-2, -1)) * axes.spacing(values["y"]) * axes.spacing(values["x"]) * np.gradient(depth)
    )
    own = [axes.COMPONENTS.index(c) for c in values["component"]]
    integrals = columns[:, range(len(own)), own].sum(axis=-1)
    if np.abs(integrals - 1).max() > 0.05:
        notify(
            f"{source}: the kernels' integrals run from {integrals.min():.3g} to {integrals.max():.3g}, "
            "not 1. "
            "They are used as they are; check their unit."
        )
    weight = np.einsum("tcfzyx,tcfzyx->z", kernel, kernel) * np.gradient(depth)
    if targets.mean() > 0.5 and np.average(depth, weights=weight) < -0.5:
        raise InputError(
            source,
            "the kernels lie above the surface, and their target depths below it",
            "If their vertical coordinate is a height, give it the attribute positive = 'up'.",
        )
