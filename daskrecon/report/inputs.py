"""Pictures of one channel of a run's inputs: its map, its kernel and its spectrum."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from daskrecon.campaign.inputs import Given, Input, Inputs, read_inputs
from daskrecon.campaign.members import MapsInput, Members, close_files, find_members, read_member
from daskrecon.errors import InputError
from daskrecon.io.datasets import opened
from daskrecon.numerics.arrays import squared
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.components import COMPONENTS
from daskrecon.numerics.edges.trend import fluctuations
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.prior.bins import bin_means
from daskrecon.report import drawing
from daskrecon.report.selection import member_index
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import channels_of, data_variable
from daskrecon.schema.kernels import KERNEL_ATTRIBUTES, SENSITIVITY_ATTRIBUTES, kernels_or_operator
from daskrecon.schema.measurement import description_of, is_described
from daskrecon.schema.settings import Settings
from daskrecon.schema.units import WAVENUMBER
from daskrecon.waves.sensitivity import forward_of

_DECADES = 8  # of power; below them there is only rounding


def input_map(
    maps: MapsInput, *, channel: str | int = 0, member: object = None, ax: Axes | None = None
) -> Axes:
    """One map or travel time as a reconstruction reads it, with its gaps in grey.

    `channel` is a position, the label of a travel time, or the name of a map, such as ``"x at 1 Mm"``.
    """
    members = find_members(maps, need_sigma=False)
    place = _place(channels_of(members.header), channel)
    try:
        return draw_map(ax, members, member_index(members.header, member), place)
    finally:
        close_files()


def input_kernel(
    kernels: Input, *, channel: str | int = 0, flow_component: str | None = None, ax: Axes | None = None
) -> Axes:
    """A vertical cut along x through the peak of one channel's kernel. A dotted line marks its target depth.

    `channel` is as for `input_map`. By default `flow_component` is a map's own, or the one that a travel
    time feels most. In place of `kernels`, give travel times that say how they were measured.
    """
    if flow_component not in (None, *COMPONENTS):
        raise InputError("flow_component", f"it is {flow_component!r}", "Choose x, y or z.")
    with opened(kernels) as raw:
        if isinstance(raw, xr.Dataset) and is_described(raw):
            channels = channels_of(raw)
            place = _place(channels, channel)
            forward = forward_of(description_of(raw, axes.source_of(raw, "times")))
        else:
            found = kernels_or_operator(raw)
            channels = channels_of(found.header)
            place, forward = _place(channels, channel), found.forward(noisy=True)
    return draw_kernel(ax, forward, channels, place, flow_component)


def input_spectrum(
    maps: MapsInput,
    kernels: Input | None = None,
    *,
    noise: MapsInput | None = None,
    spectra: Input | None = None,
    channel: str | int = 0,
    member: object = None,
    ax: Axes | None = None,
) -> Axes:
    """The power of one channel, over that of the noise which `reconstruct` would take for these arguments.

    Where no signal is left, the two should meet. `channel` is as for `input_map`.
    """
    try:
        members = find_members(maps, need_sigma=noise is None)
        index, place = member_index(members.header, member), _place(channels_of(members.header), channel)
        return draw_spectrum(
            ax, *read_inputs(members, Given(kernels, noise, spectra), Settings()), index, place
        )
    finally:
        close_files()


def _place(channels: Channels, channel: str | int) -> int:
    if channel in channels.names:
        return channels.names.index(channel)
    if isinstance(channel, int | np.integer) and 0 <= channel < len(channels):
        return int(channel)
    remedy = f"Give a position from 0 to {len(channels) - 1}, or a name such as {channels.names[0]!r}."
    raise InputError("channel", f"there is no {channel!r}", remedy)


def _read(members: Members, index: int, place: int) -> Any:
    source = members.sources[index]
    data = read_member(source.compute() if hasattr(source, "dask") else source, members.names[index])
    return data.reshape(-1, *data.shape[-2:])[place]


def draw_map(ax: Axes | None, members: Members, index: int, place: int) -> Axes:
    header, ax = members.header, drawing.new_axes(ax)
    grid = {dim: header[dim].variable for dim in "yx"}
    field = xr.DataArray(_read(members, index, place), grid, ("y", "x"), attrs=data_variable(header)[1])
    drawing.colour(ax, field, None, True)
    ax.set_aspect("equal")
    drawing.set_title(ax, [channels_of(header).names[place]])
    return ax


def draw_kernel(
    ax: Axes | None, forward: Forward, channels: Channels, place: int, flow_component: str | None = None
) -> Axes:
    basis, ax = forward.basis, drawing.new_axes(ax)
    kernel = forward.kernel(place).transpose(2, 3, 0, 1)  # y, x, flow, depth
    usual = channels.component[place] if channels.are_maps else squared(kernel).sum(axis=(0, 1, 3)).argmax()
    flow = COMPONENTS.index(flow_component) if flow_component else usual
    row = np.abs(kernel[:, :, flow]).max(axis=(1, 2)).argmax()
    attrs = KERNEL_ATTRIBUTES if channels.are_maps else SENSITIVITY_ATTRIBUTES
    grid = axes.coordinates(depth=basis.depth, x=forward.x)
    drawing.colour(ax, xr.DataArray(kernel[row, :, flow].T, grid, list(grid), attrs=attrs), None, True)
    reach = 2 * max(forward.width, axes.spacing(forward.x))
    ax.set_xlim(max(-reach, ax.get_xlim()[0]), min(reach, ax.get_xlim()[1]))
    if channels.are_maps:
        ax.axhline(channels.depth[place], color="0.2", linewidth=0.8, linestyle=":")
    # The kernels may lie on fewer pixels than in their file, and then 0 can fall between two.
    aside = [f"y = {forward.y[row]:.2g} Mm"] * bool(abs(forward.y[row]) > 0.9 * axes.spacing(forward.y))
    drawing.set_title(ax, [channels.names[place], f"from the {COMPONENTS[flow]} flow", *aside])
    return ax


def draw_spectrum(ax: Axes | None, inputs: Inputs, members: Members, index: int, place: int) -> Axes:
    noise, window, ax = inputs.noise_of(members.listed[index]), inputs.window, drawing.new_axes(ax)
    modes, data = window.modes(), _read(members, index, place)
    spectrum = fluctuations(data[None], np.zeros(1), window, inputs.periodic)[0][0, modes.index]
    expected = np.concatenate([noise.power(some)[:, place] for some in modes.pieces()])
    k, *powers = bin_means(modes, np.array([modes.k, squared(spectrum) * window.area, expected]))
    if powers[0].any():
        guessed = " (guessed)" * (noise.origin == "cautious")
        for name, power in zip(("data", f"noise{guessed}"), powers, strict=True):
            ax.semilogy(k, np.where(power > np.max(powers) / 10**_DECADES, power, np.nan), label=name)
        drawing.legend_above(ax)
    else:
        drawing.remark(ax, "no fluctuations")
    unit = "m² s⁻² Mm²" if inputs.channels.are_maps else "s² Mm²"
    ax.set(xlabel=f"wavenumber ({drawing.typeset(WAVENUMBER)})", ylabel=f"power ({unit})")
    drawing.set_title(ax, [inputs.channels.names[place]])
    return ax
