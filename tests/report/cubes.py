"""Small results whose every number is known, so that a picture can be checked against them."""

import json
from functools import cache

import numpy as np
import xarray as xr

import daskrecon
from daskrecon.numerics.components import COMPONENTS
from daskrecon.schema import axes
from daskrecon.schema.result import CUBE_DIMS, small_variables
from daskrecon.schema.stamp import stamp
from daskrecon.synthetic.cells import Cell, planted_flow

DEPTH = np.array([0.0, 1, 2, 3, 4.5, 6.5, 9])
CELL = Cell()


def made_result(names=None, *, size=(21, 25), depth=DEPTH):
    """Member n is n + 1 times an analytic cell. The x flow is unreliable at the last two depths."""
    y, x = (1.4 * (np.arange(n) - n // 2) for n in size)
    three = dict.fromkeys(("component", "flow_component", "map_component"), COMPONENTS)
    grid = axes.coordinates(**three, depth=depth, flow_depth=depth, target_depth=[1.0, 4.5], y=y, x=x)
    result = xr.Dataset(
        coords=grid, attrs={**stamp("result"), "method": "optimal", "warnings": json.dumps([])}
    )
    result["velocity"] = (CUBE_DIMS, CELL.velocity(depth, y, x).astype("f4"), axes.VELOCITY)
    values = {"noise": 2, "error": 3, "rms": 40, "sigma": 5, "doubts": 1, "gap": False, "near_edge": False}
    for name, spec in small_variables(result, error=True).items():
        shape = [result.sizes[d] for d in spec.dims]
        result[name] = (spec.dims, np.full(shape, values.get(name, 1), spec.dtype), spec.attrs)
    result.kernel_wavenumber[:], result.kernel_peak_depth[:] = 0, depth
    result.reliable[0, -2:] = False
    result.noise[:] = 2 + depth
    result.integrated_kernel[:] = np.einsum("cf,zd->czfd", np.eye(3), np.eye(depth.size))
    if names is None:
        return result
    result = result.expand_dims(member=names).copy(deep=True)
    result.velocity.values *= np.arange(1, len(names) + 1).reshape(-1, 1, 1, 1, 1)
    return result.assign(failure=("member", np.full(len(names), "", object)))


@cache
def cell_of_times():
    """A real result: one axisymmetric cell from travel times, held against a wrong model and the true one."""
    kernels, noise = daskrecon.synthetic_instrument("times", size=(24, 24), pixel=3.0, days=30)
    flows = []
    for cell in (Cell(outflow_depth=1, return_depth=3.5), CELL):
        flow = planted_flow([cell], [(36, 36)], (24, 24), kernels.depth.values, pixel=3.0)
        flows.append(flow[["velocity"]].assign_coords({d: flow[d].copy(data=flow[d] - 36) for d in "xy"}))
    times = daskrecon.synthetic_maps(flows[1], kernels, noise=noise).isel(channel=slice(18))
    models = xr.concat(flows, "model").assign_coords(model=["<u>shallow", "deep"])
    options = {"axisymmetric": True, "model": models, "depths": np.arange(0, 8.1, 0.5), "realisations": 2}
    return daskrecon.reconstruct(times, kernels, noise=noise, **options).compute()


def without_z(result):
    """As a reconstruction leaves a component that it could not recover."""
    result = result.copy(deep=True)
    for name, value in {"velocity": 0, "recovered": False, "reliable": False, "error": np.nan}.items():
        result[name].loc[{"component": "z"}] = value
    return result


def fail(result, place, reason):
    for variable in result.data_vars.values():
        variable.values[place] = {"f": np.nan, "O": reason}.get(variable.dtype.kind, 0)
