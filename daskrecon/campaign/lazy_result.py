"""Gather the graphs of a reconstruction into one lazy dataset."""

import json
from collections import defaultdict
from dataclasses import replace
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskrecon.campaign.graphs import graphs
from daskrecon.campaign.inputs import Inputs
from daskrecon.campaign.layout import Layout, layout_of
from daskrecon.campaign.members import Members
from daskrecon.campaign.prior import own_prior
from daskrecon.cluster.execution import opaque, stream, task
from daskrecon.errors import collect_notices, notify
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.cube import Cube, slab_places
from daskrecon.numerics.doubts import Doubt
from daskrecon.pipeline.build import Estimator
from daskrecon.pipeline.solved import Solved
from daskrecon.schema.doubts import NOISE_ASSUMED


def lazy_result(
    inputs: Inputs,
    members: Members,
    digests: dict[str, str],
    notices: list[str],
    estimator: Estimator | None = None,
) -> xr.Dataset:
    """The result for inputs that have their shared prior. It records the `notices` of their checks."""
    layout = layout_of(inputs, members, digests)
    result, guessed = layout.skeleton.copy(), inputs.noise is not None and inputs.noise.origin == "cautious"
    with collect_notices() as more:
        if guessed:
            notify(NOISE_ASSUMED)
    if inputs.method.uses_prior and inputs.lacks_prior():
        members = _with_own_priors(inputs, members)
        result.attrs["k_max"] = min(member.prior.k_max for member in members.listed if member.prior)

    parts: dict[int, dict[str, list[Delayed]]] = defaultdict(lambda: defaultdict(list))
    for keys, graph in graphs(inputs, members, members.good, given=estimator):
        for place, (index, extra) in enumerate(keys):
            part = task(getitem, graph, place)
            part = part if extra else task(_warn, part, members.names[index], guessed)
            parts[index][extra[0] if extra else "solved"].append(part)
    arrays = [_arrays_of(inputs, members, layout, index, parts[index]) for index in members.good]
    for name, spec in (layout.large | layout.small).items():
        result[name] = (("member", *spec.dims), da.stack([own[name] for own in arrays]), spec.attrs)
    result.attrs["warnings"] = json.dumps(notices + more)
    return result.isel(member=0).drop_vars("member") if members.single else result


def _with_own_priors(inputs: Inputs, members: Members) -> Members:
    """Fit each member's own prior now, because the attribute `k_max` needs them."""
    shared, pairs = opaque(inputs), zip(members.listed, members.sources, strict=True)
    priors = stream((task(own_prior, shared, *pair) for pair in pairs), ordered=True)
    return replace(members, listed=[replace(m, prior=p) for m, p in zip(members.listed, priors, strict=True)])


def _warn(solved: Solved, name: str, noise_is_said: bool) -> Solved:
    for doubt, message in solved.doubts.items():
        if not (noise_is_said and doubt == Doubt.noise_assumed):
            notify(f"{name}: {message}")
    return solved


def _arrays_of(
    inputs: Inputs, members: Members, layout: Layout, index: int, parts: dict[str, list[Delayed]]
) -> dict[str, da.Array]:
    """One member's share of each variable."""
    (solved,), specs, window = parts["solved"], layout.large | layout.small, inputs.window.shape
    record = solved.record

    def wrap(value: Delayed, name: str) -> da.Array:
        shape, dtype = layout.shape(name), specs[name].dtype
        return da.from_delayed(task(_shaped, value, shape, dtype), shape, dtype)

    def cube_of(cube: Delayed) -> da.Array:
        slabs: list[list[da.Array]] = [[] for _ in range(N_COMPONENTS)]
        for component, depths in slab_places(inputs.depths.size, window):
            shape = (depths.stop - depths.start, *window)
            slabs[component].append(
                da.from_delayed(task(Cube.slab, cube, component, depths), shape, np.float32)
            )
        return da.stack([da.concatenate(own) for own in slabs])

    arrays = {
        name: wrap(members.load_carried(index, name) if name in members.carried else record[name], name)
        for name in layout.small
    }
    arrays["velocity"] = cube_of(solved.cube)
    for name in layout.large.keys() - arrays.keys():
        cubes = [cube_of(cube) for cube in parts[name]]
        arrays[name] = da.stack(cubes) if cubes else wrap(solved.arrays[name], name)
    return arrays


def _shaped(values: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    return np.asarray(values, dtype).reshape(shape)
