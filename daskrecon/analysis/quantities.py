"""The derived quantities: what each one needs, and the Dask graph of its value and error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskrecon.analysis.flow_cubes import Cubes, by_member
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.derived import flow_quantities as of
from daskrecon.numerics.derived import propagation
from daskrecon.schema.result import CUBE_DIMS
from daskrecon.schema.units import SPEED


@dataclass(frozen=True)
class Quantity:
    function: Callable[..., Array]  # of a flow and its box
    dims: tuple[str, ...]
    units: str  # {} stands for the unit of the density
    long_name: str
    needs: str  # the components without which no part of it is known
    vertical: bool = False  # whether it also needs a derivative in depth
    quadratic: bool = False
    product: propagation.Product | None = None


_CUBE, _RADIAL, _TENSOR = CUBE_DIMS[1:], ("depth", "radius"), ("component", "other_component", "depth")
QUANTITIES = {
    quantity.function.__name__: quantity
    for quantity in [
        Quantity(of.divergence, _CUBE, "s-1", "divergence", "xyz", True),
        Quantity(of.horizontal_divergence, _CUBE, "s-1", "horizontal divergence", "xy"),
        Quantity(of.vorticity, CUBE_DIMS, "s-1", "vorticity", "xy"),
        Quantity(of.kinetic_helicity, _CUBE, "m s-2", "kinetic helicity", "xyz", True, True),
        Quantity(
            of.mean_kinetic_helicity,
            ("depth",),
            "m s-2",
            "mean kinetic helicity",
            "xyz",
            True,
            True,
            propagation.HELICITY,
        ),
        Quantity(
            of.reynolds_stress,
            _TENSOR,
            "m2 s-2",
            "Reynolds stress per unit density",
            "",
            False,
            True,
            propagation.STRESS,
        ),
        Quantity(of.mass_flux, CUBE_DIMS, "{} m s-1", "mass flux", ""),
        Quantity(of.mass_flux_divergence, _CUBE, "{} s-1", "divergence of the mass flux", "xyz", True),
        Quantity(of.radial_flow, _RADIAL, SPEED, "radial flow, positive outward", "xy"),
        Quantity(of.tangential_flow, _RADIAL, SPEED, "tangential flow, anticlockwise from above", "xy"),
        Quantity(of.vertical_flow, _RADIAL, SPEED, "vertical flow, positive upward", "z"),
    ]
}


def _value(quantity: Quantity, box: of.Box, flow: Array) -> Array:
    return quantity.function(flow[0].astype(float), box)[None].astype(np.float32)


def _moments(quantity: Quantity, box: of.Box, flow: Array, draws: Array) -> Array:
    function = partial(quantity.function, box=box)
    product = quantity.product and replace(
        quantity.product, factors=partial(quantity.product.factors, box=box)
    )
    return propagation.moments(function, flow[0].astype(float), draws[0], quantity.quadratic, product)[
        None, None
    ]


def _linear(count: int, sums: Array) -> Array:
    return propagation.linear(sums[0], count)[None].astype(np.float32)


def _quadratic(
    quantity: Quantity, box: of.Box, count: int, posterior: bool, flow: Array, sums: Array
) -> Array:
    at_flow = quantity.function(flow[0].astype(float), box)
    return propagation.quadratic(at_flow, sums[0], count, posterior)[None].astype(np.float32)


def propagated(quantity: Quantity, cubes: Cubes, box: of.Box, shape: list[int]) -> dict[str, da.Array]:
    """A quantity and its errors as (member, ...), under the endings of their names.

    A task holds one member and at most one batch of its draws.
    """
    own = "ABCD"[: len(shape)]  # index letters of the quantity; m is the member, d the draw, s the moment
    lengths = dict(zip(own, shape, strict=True))

    def blocks(function: Any, index: str, *arguments: Any, dtype: type = np.float32, **options: Any) -> Any:
        meta: Array = np.empty((0,) * len(index), dtype)
        return da.blockwise(function, index, *arguments, concatenate=True, meta=meta, **options)

    value = blocks(partial(_value, quantity, box), f"m{own}", cubes.flow, "mczyx", new_axes=lengths)
    if cubes.draws is None:
        return {"": value}
    count = cubes.draws.shape[1]
    sums = blocks(
        partial(_moments, quantity, box),
        f"mds{own}",
        *(cubes.flow, "mczyx", cubes.draws, "mdczyx"),
        dtype=float,
        new_axes={"s": 1 + 2 * quantity.quadratic + bool(quantity.product), **lengths},
        adjust_chunks={"d": 1},
    ).sum(axis=1, split_every=2)
    if not quantity.quadratic:
        return {"": value, "_error": blocks(partial(_linear, count), f"m{own}", sums, f"ms{own}")}
    endings = ("", "_error", "_prior_error")
    function = partial(_quadratic, quantity, box, count, cubes.posterior)
    figures = blocks(
        function, f"mf{own}", cubes.flow, "mczyx", sums, f"ms{own}", new_axes={"f": len(endings)}
    )
    found = {ending: figures[:, n] for n, ending in enumerate(endings[: 2 + bool(quantity.product)])}
    return found | ({"_of_cube": value} if quantity.product else {})


def coherent_error(mean: xr.Variable, result: xr.Dataset, components: str) -> xr.Variable:
    """The error that finite resolution in depth leaves in an azimuthal `mean` of an average cell.

    Posterior draws take each wavevector's error for independent of the others', and so spread it over
    the map. An average cell has one profile in depth at all wavevectors: their errors add up where its
    flow does. So the part of the result's ``error`` that is not ``noise`` is scaled by the size of the
    profile at each radius over that of the cube's ``rms``, both as norms over depth.
    """
    error, noise, rms = (
        (by_member(result[name]).sel(component=list(components)).variable ** 2).mean("component")
        for name in ("error", "noise", "rms")
    )
    total = rms.sum("depth")
    contrast = (mean**2).sum("depth") / total.where(total > 0)
    return (contrast * (error - noise).clip(0)) ** 0.5
