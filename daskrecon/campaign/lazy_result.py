"""Gather the graphs of a reconstruction into one lazy dataset."""

import json
from collections import defaultdict
from dataclasses import replace
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask import delayed
from dask.delayed import Delayed

from daskrecon.campaign.checks import CheckedInputs
from daskrecon.campaign.graphs import graphs, own_prior
from daskrecon.campaign.layout import Layout, layout_of
from daskrecon.campaign.members import opaque
from daskrecon.cluster.execution import stream
from daskrecon.errors import collect_notices, notify
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.cube import slab_places
from daskrecon.numerics.doubts import Doubt
from daskrecon.pipeline.estimator import Estimator
from daskrecon.pipeline.solved import Solved
from daskrecon.schema.doubts import NOISE_ASSUMED


def lazy_result(
    checked: CheckedInputs, digests: dict[str, str], notices: list[str], estimator: Estimator | None = None
) -> xr.Dataset:
    """The result for inputs that have their shared prior. It records the `notices` of their checks."""
    layout, members, noise = layout_of(checked, digests), checked.members, checked.problem.noise
    result, guessed = layout.skeleton.copy(), noise is not None and noise.origin == "cautious"
    with collect_notices() as more:
        if guessed:
            notify(NOISE_ASSUMED)
    if checked.lacks_prior and checked.method.uses_prior:
        checked = _with_own_priors(checked)
        result.attrs["k_max"] = min(member.prior.k_max for member in checked.listed if member.prior)

    parts: dict[int, dict[str, list[Delayed]]] = defaultdict(lambda: defaultdict(list))
    for keys, graph in graphs(checked, members.good, given=estimator):
        for place, (index, extra) in enumerate(keys):
            part = delayed(getitem)(graph, place)
            part = part if extra else delayed(_warn)(part, members.names[index], guessed)
            parts[index][extra[0] if extra else "solved"].append(part)
    arrays = [_arrays_of(checked, layout, index, parts[index]) for index in members.good]
    for name, spec in (layout.large | layout.small).items():
        result[name] = (("member", *spec.dims), da.stack([own[name] for own in arrays]), spec.attrs)
    result.attrs["warnings"] = json.dumps(notices + more)
    return result.isel(member=0).drop_vars("member") if members.single else result


def _with_own_priors(checked: CheckedInputs) -> CheckedInputs:
    """Fit each member's own prior now, because the attribute `k_max` needs them."""
    problem = opaque(checked.problem)
    priors = stream((own_prior(checked, problem, member) for member in checked.listed), ordered=True)
    return replace(checked, listed=[replace(m, prior=p) for m, p in zip(checked.listed, priors, strict=True)])


def _warn(solved: Solved, name: str, noise_is_said: bool) -> Solved:
    for doubt, message in solved.doubts.items():
        if not (noise_is_said and doubt == Doubt.noise_assumed):
            notify(f"{name}: {message}")
    return solved


def _arrays_of(
    checked: CheckedInputs, layout: Layout, index: int, parts: dict[str, list[Delayed]]
) -> dict[str, da.Array]:
    """One member's share of each variable."""
    (solved,), specs, window = parts["solved"], layout.large | layout.small, checked.problem.window.shape
    record = solved.record

    def wrap(value: Delayed, name: str) -> da.Array:
        shape, dtype = layout.shape(name), specs[name].dtype
        return da.from_delayed(delayed(_shaped)(value, shape, dtype), shape, dtype)

    def cube_of(cube: Delayed) -> da.Array:
        slabs: list[list[da.Array]] = [[] for _ in range(N_COMPONENTS)]
        for component, depths in slab_places(checked.problem.depths.size, window):
            shape = (depths.stop - depths.start, *window)
            slabs[component].append(da.from_delayed(cube.slab(component, depths), shape, np.float32))
        return da.stack([da.concatenate(own) for own in slabs])

    arrays = {
        name: wrap(checked.members.load_mask(index) if name == "mask" else record[name], name)
        for name in layout.small
    }
    arrays["velocity"] = cube_of(solved.cube)
    for name in layout.large.keys() - arrays.keys():
        cubes = [cube_of(cube) for cube in parts[name]]
        arrays[name] = da.stack(cubes) if cubes else wrap(solved.arrays[name], name)
    return arrays


def _shaped(values: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    return np.asarray(values, dtype).reshape(shape)
