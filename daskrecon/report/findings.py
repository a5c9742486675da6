"""How a run understands its inputs, and what it will cost, in plain lines."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.campaign import resources
from daskrecon.campaign.inputs import Given, Inputs
from daskrecon.campaign.layout import layout_of
from daskrecon.campaign.members import Members
from daskrecon.campaign.sharing import groups
from daskrecon.io.datasets import opened
from daskrecon.numerics.components import COMPONENTS, N_COMPONENTS
from daskrecon.numerics.noise.cautious import looks_white
from daskrecon.report.contents import clipped
from daskrecon.report.rounding import rounded, span
from daskrecon.report.selection import labels
from daskrecon.report.times import summary
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import data_unit, label_dims
from daskrecon.schema.kernels import Kernels, kernels_or_operator
from daskrecon.schema.measurement import is_described
from daskrecon.schema.units import unit_text

_MOST_LISTED = 8
_REACH = 0.2  # of a kernel's peak, as for `reliable`
_NOISE = {
    "white": "white, and independent between channels",
    "spectra": "as the spectra describe it",
    "covariance": "a full covariance, scaled to sigma",
    "cautious": "a cautious guess; give `noise` for a sharper cube and true error bars",
}


def of_data(members: Members) -> Iterator[str]:
    """From the headers alone. All files share one grid, and the first speaks for their layout."""
    file, header = members.sources[members.good[0]], members.header
    layout, field = file.layout, file.layout.velocity
    kind = "travel times" if "channel" in header.dims else "maps"
    files = f"{len(members.paths):,} files, such as " * (len(members.paths) > 1) + layout.source
    yield f"{files}: {_counted(len(members), 'set')} of {kind}"
    with opened(file.path) as raw:
        for name, factor in zip(field.names, field.factors, strict=True):
            yield _values(name, raw.variables[name], factor, field.unit)
        for dim in (*label_dims(header), "y", "x"):
            yield _axis(dim, header, raw, layout.dims.get(dim))
        if is_described(header):
            yield from summary(raw)
    if kind == "maps":
        yield "signs: depth is positive downward, and the z flow upward"
    yield "edges: periodic, as of a simulation" if header.attrs["periodic"] else "edges: open, as of a patch"


def of_inputs(inputs: Inputs, members: Members, given: Given) -> dict[str, list[str]]:
    """What is known once every member has been read, under headings."""
    found = {
        "Gaps and faults": _gaps(inputs, members),
        "Kernels": _kernels(inputs, members, given),
        "Noise": _noise(inputs, members, given),
    }
    return {heading: list(lines) for heading, lines in found.items()}


def of_run(inputs: Inputs, members: Members, given: Given) -> Iterator[str]:
    """For the inputs that have their prior."""
    count = len(members.good)
    parameters = "".join(f", {name} {value:g}" for name, value in inputs.settings.with_defaults().items())
    cell = ", one cell" * inputs.settings.one_cell
    yield f"method: {inputs.method.name}{parameters}{cell}"
    if inputs.prior and inputs.method.uses_prior:
        origin = "fitted to the data" if given.prior is None else f"from {given.prior}"
        k_max = inputs.prior.k_max
        scales = f"flow down to wavelengths of {rounded(2 * np.pi / k_max)} Mm" if k_max else "no flow at all"
        yield f"prior: {origin}; it finds {scales}"
    if inputs.density is not None:
        ends = " to ".join(f"{value:.3g}" for value in inputs.density.values[[0, -1]])
        yield f"density: {given.density}, from {ends} {inputs.density.attrs.get('units', '')}".strip()
    if inputs.models is not None:
        yield f"models: {_listed(labels(inputs.models.labels))}, from {given.model}"
    size = resources.size_text(len(members) * resources.member_bytes(layout_of(inputs, members, {})))
    depths = f"{_counted(inputs.depths.size, 'depth')} from {span(inputs.depths, 4)} Mm"
    pixels = f"{inputs.window.nx} x {inputs.window.ny} pixels"
    yield f"result: {_counted(count, 'cube')} of {pixels} and {depths}"
    yield f"disk: about {size}"
    memory = resources.size_text(resources.task_bytes(inputs))
    yield f"memory: about {memory} for each member in progress, besides Python's own"
    gains = len(groups(inputs, members))
    yield f"time: of the order of {_duration(_seconds(inputs, members, gains))} on one core"
    if count > 1:
        yield f"gains to compute: {gains:,} for {count:,} members"


def _seconds(inputs: Inputs, members: Members, gains: int) -> float:
    """Scaled from timed runs on 21 maps of 256 x 256 pixels. It is a guide to the power of ten."""
    settings = inputs.settings
    channels = len(inputs.channels) / 21
    size = channels * inputs.window.ny * inputs.window.nx / 256**2
    set_up = (
        0.5
        + 4 * size * np.sqrt(channels) * (1 if inputs.periodic else 2)
        + 2 * settings.one_cell * (1 + 2 * settings.azimuthal_orders)
    )
    cubes = 1 + settings.draws + (0 if inputs.models is None else len(inputs.models.data))
    filled = not inputs.periodic or any(member.gapped for member in members.listed)
    return (
        4 + gains * set_up + len(members.good) * cubes * (0.3 + 0.7 * size if filled else 0.05 + 0.1 * size)
    )


def _duration(seconds: float) -> str:
    unit, length = ("s", 1) if seconds < 100 else ("min", 60) if seconds < 6000 else ("h", 3600)
    return f"{rounded(seconds / length, 1)} {unit}"


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def _listed(names: Any) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
    return ", ".join(clipped(name, 60) for name in names[:_MOST_LISTED]) + more


def _values(name: str, variable: xr.Variable, factor: float, unit: str) -> str:
    theirs = unit_text(variable.attrs.get("units")) or "no stated unit"
    turned = ", which turns its sign" * (factor < 0)
    read = f"multiplied by {factor:g} to give {unit}{turned}" if factor != 1 else f"taken as {unit}"
    stored = f"{name}({', '.join(map(str, variable.dims))}) in {theirs}"
    return stored if theirs == unit and factor == 1 else f"{stored}, {read}"


def _axis(dim: str, header: xr.Dataset, raw: xr.Dataset, theirs: str | None) -> str:
    """Our coordinate, and the file's if that is another: the two show a change of unit, sign or order."""
    ours, stored = header[dim].values, raw.variables.get(theirs)
    if ours.dtype.kind != "f":
        text = _listed(labels(ours))
    elif dim in ("x", "y"):
        text = f"{ours.size} pixels of {axes.spacing(ours):.4g} Mm, from {span(ours, 4)} Mm"
    elif ours.size > _MOST_LISTED:
        text = f"{ours.size} from {span(ours, 4)} Mm"
    else:
        text = f"{', '.join(f'{value:.4g}' for value in ours)} Mm"
    if stored is None or (theirs == dim and labels(stored.values) == labels(ours)):
        return f"{dim}: {text}"
    values = np.atleast_1d(stored.values)
    told = f"{values[0]:.4g} to {values[-1]:.4g}" if values.dtype.kind in "fiu" else _listed(labels(values))
    return (
        f"{dim}: {text} (in the file: {theirs}, {told} {unit_text(stored.attrs.get('units'))}".strip() + ")"
    )


def _gaps(inputs: Inputs, members: Members) -> Iterator[str]:
    listed = [members.listed[index] for index in members.good]
    if gapped := [member for member in listed if member.gapped]:
        data = gapped[0].read(members.sources[gapped[0].index])[np.isfinite(gapped[0].sigma)]
        share = f"{rounded(100 * np.isnan(data).mean())}% of the pixels of {gapped[0].name}"
        yield f"gaps (NaN), which are filled: in {len(gapped):,} of {_counted(len(listed), 'set')}; {share}"
    else:
        yield "no gaps (NaN)"
    if (missing := np.isinf([member.sigma for member in listed]).any(axis=0)).any():
        names = np.array(inputs.channels.names)[missing]
        yield f"all gaps in some set, and left out there: {_listed(names)}"
    for index in sorted(members.faults)[:_MOST_LISTED]:
        yield f"unusable: {members.faults[index]}"
    if len(members.faults) > _MOST_LISTED:
        yield f"unusable: {len(members.faults) - _MOST_LISTED:,} more"


def _kernels(inputs: Inputs, members: Members, given: Given) -> Iterator[str]:
    forward, channels = inputs.forward, inputs.channels
    kind = "assumed " * inputs.forward.assumed + ("averaging" if channels.are_maps else "sensitivity")
    if given.kernels is None:
        yield f"Born kernels of all {len(channels)} channels, made from how the times were measured"
    else:
        with opened(given.kernels) as raw:
            kernels = kernels_or_operator(raw, members.header)
            yield f"{kernels.source}: {kind} kernels of all {len(channels)} channels"
            if isinstance(kernels, Kernels):
                yield _values("kernel", kernels.variable, kernels.factor, kernels.unit)
                yield from (_axis(d, kernels.header, raw, kernels.dims[d]) for d in ("depth", "y", "x"))
    if channels.are_maps:
        sums = forward.moments[0].reshape(len(channels), N_COMPONENTS, -1) @ forward.basis.uniform
        own = np.round(sums[range(len(channels)), channels.component], 3) + 0.0
        parts = (
            f"{COMPONENTS[c]} {span(own[channels.component == c], 3)}" for c in np.unique(channels.component)
        )
        yield f"integrals: {'; '.join(parts)} (1 is expected, or 0 for z)"
    depth, weight = forward.basis.depth, forward.depth_weight
    reached = depth[(weight >= _REACH * weight.max(axis=1, keepdims=True)).any(axis=0)]
    yield f"peaks at depths of {span(depth[weight.argmax(axis=1)], 3)} Mm"
    yield f"reach: depths of {span(reached, 3)} Mm; the broadest is about {rounded(forward.width)} Mm across"


def _noise(inputs: Inputs, members: Members, given: Given) -> Iterator[str]:
    first, sigma = members.listed[members.good[0]], np.array([members.listed[i].sigma for i in members.good])
    yield f"sigma: {span(sigma[np.isfinite(sigma)], 3)} {data_unit(members.header)}"
    data = first.read(members.sources[first.index])
    white = looks_white(data, first.sigma, (inputs.window.dy, inputs.window.dx))
    yield f"at the finest scales of {first.name}, the noise {'looks' if white else 'does not look'} white"
    noise = inputs.noise_of(first)
    file = given.spectra if given.noise is None and not members.has_noise(first.index) else given.noise
    own = "the data" if members.has_noise(first.index) else "the wave model"
    source = f" (from {file or own})" * (noise.origin in ("spectra", "covariance"))
    yield f"the run takes it as {_NOISE[noise.origin]}{source}"
