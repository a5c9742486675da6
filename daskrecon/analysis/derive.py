"""Derivatives, stresses and azimuthal means of a flow cube, with error bars."""

import json
from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr

from daskrecon.analysis.flow_cubes import Cubes, by_member, read_cubes
from daskrecon.analysis.quantities import QUANTITIES, coherent_error, propagated
from daskrecon.errors import InputError, collect_notices, note, notify
from daskrecon.io.datasets import PathLike
from daskrecon.io.solar_model import read_density
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.components import COMPONENTS, N_COMPONENTS
from daskrecon.numerics.derived import flow_quantities as of
from daskrecon.schema import axes
from daskrecon.schema.density import standard_density
from daskrecon.schema.result import CUBE_DIMS
from daskrecon.schema.stamp import stamp
from daskrecon.schema.units import LENGTH

_BESIDE = {
    "_prior_error": "part of the error of the {} that rests on the prior",
    "_of_cube": "{} of the cube as it is, with no correction",
}
_CARRIED = ("reliable", "recovered", "near_edge", "gap", "converged", "doubts", "failure")
_CARRIED_ATTRIBUTES = (
    "method",
    "mass_conservation",
    "assumed_kernels",
    "k_max",
    "seed",
    "versions",
    "inputs",
)


def derive(
    result: xr.Dataset | PathLike,
    *,
    quantities: str | Sequence[str] | None = None,
    density: xr.Dataset | PathLike | None = None,
    centre: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Lazy derived quantities of a flow, each with ``NAME_error`` if the flow has ``velocity_draws``.

    Parameters
    ----------
    result
        A result or its path, or any dataset with ``velocity([member,] component, depth, y, x)``. If its
        attribute ``periodic`` is 1, horizontal derivatives are spectral: set it to 0 on a cropped cube.
    quantities
        Names from the list below. By default, all that the flow allows.
    density
        A dataset, a path or ``"model-s"``, for the mass flux. By default, the result's own.
    centre
        (x, y) in Mm of the azimuthal means. By default x = y = 0, or the middle of a cube that does not
        surround that point.

    Notes
    -----
    (x, y, z) is right-handed with z up, so ∂/∂z = -∂/∂depth. With ⟨⟩ the mean over x and y:

    - ``divergence`` ∇·v, ``horizontal_divergence`` ∂vx/∂x + ∂vy/∂y and ``vorticity`` ω = ∇ × v, in s-1;
    - ``kinetic_helicity`` v·ω and ``mean_kinetic_helicity`` ⟨v·ω⟩, in m s-2;
    - ``reynolds_stress`` ⟨(vi - ⟨vi⟩)(vj - ⟨vj⟩)⟩, in m2 s-2;
    - ``mass_flux`` ρv and ``mass_flux_divergence`` ∇·(ρv);
    - ``radial_flow``, ``tangential_flow`` and ``vertical_flow``, means over circles, in m s-1.

    Helicity and stress are quadratic, so errors of the flow bias them. With posterior draws they are the
    posterior means for the true flow up to ``k_max``, and ``NAME_prior_error`` is the part of their error
    that rests on the prior. With the draws of other methods they are figures of the flow as the cube's
    kernels blur it, without noise. ``NAME_of_cube`` is the cube's own value. `flow_spectrum` measures both
    without a prior.

    For an average cell that was not reconstructed as ``axisymmetric``, the errors of the azimuthal
    means also hold the error of the resolution in depth, which is the same at all its wavevectors and which
    the draws therefore understate.
    """
    with collect_notices() as notices:
        cubes = read_cubes(result)
        data = cubes.data
        profile, density_units = _density(cubes, density)
        names = _possible(cubes, quantities, profile is not None)
        middle, radii = _circles(cubes, centre)
        depth, y, x = (data[name].values for name in CUBE_DIMS[1:])
        box = of.Box(depth, y, x, cubes.periodic, np.ones(0) if profile is None else profile, middle, radii)
        _caution(cubes, names)

    variables: dict[str, xr.Variable] = {}
    sizes = {**data.sizes, "component": N_COMPONENTS, "other_component": N_COMPONENTS, "radius": radii.size}
    for name in names:
        quantity = QUANTITIES[name]
        attrs = {"units": quantity.units.format(density_units).strip(), "long_name": quantity.long_name}
        if "{}" in quantity.units and not density_units:
            attrs["long_name"] += ", over the unit of the density"
        found = propagated(quantity, cubes, box, [sizes[d] for d in quantity.dims])
        dims = ("member", *quantity.dims)
        variables[name] = xr.Variable(dims, found[""], attrs)
        for ending in (ending for ending in _BESIDE if ending in found):
            meaning = _BESIDE[ending].format(attrs["long_name"])
            variables[name + ending] = xr.Variable(dims, found[ending], {**attrs, "long_name": meaning})
        if (error := found.get("_error")) is not None:
            meaning = f"{'posterior error' if cubes.posterior else 'noise'} of the {attrs['long_name']}"
            if "radius" in dims and _is_average_cell(cubes):
                coherent = coherent_error(variables[name], data, quantity.needs).transpose(*dims)
                error = da.hypot(error, coherent.data).astype(np.float32)
            variables[f"{name}_error"] = xr.Variable(dims, error, {**attrs, "long_name": meaning})
            variables[name].attrs["ancillary_variables"] = f"{name}_error"
    derived = xr.Dataset(variables)
    derived = derived if "member" in data["velocity"].dims else derived.squeeze("member")

    settings = {
        "quantities": names,
        "centre": middle[::-1],
        "draws": 0 if cubes.draws is None else sizes["draw"],
    }
    derived = _described(derived, cubes, box)
    if profile is not None:
        derived["density"] = (
            "depth",
            profile,
            {
                "units": density_units or "1",
                "long_name": "density" if density_units else "density, over its unit",
            },
        )
    return derived.assign_attrs(
        {
            **stamp("derived"),
            **{name: data.attrs[name] for name in _CARRIED_ATTRIBUTES if name in data.attrs},
        },
        periodic=int(cubes.periodic),
        settings=json.dumps(settings),
        warnings=json.dumps(list(dict.fromkeys([*_recorded_warnings(data), *notices]))),
    )


def _density(cubes: Cubes, given: xr.Dataset | PathLike | None) -> tuple[Array | None, str]:
    """The density at the depths of the flow, and its unit."""
    data = cubes.data
    if given is not None:
        data = read_density(given)
        profile = standard_density(data, cubes.data["depth"].values)
    elif "density" in data:
        own = data["density"].variable
        profile = axes.small_values(own, "density", cubes.source) if own.dims == ("depth",) else np.zeros(1)
        if not (np.isfinite(profile) & (profile > 0)).all():
            raise InputError(
                cubes.source, "its density is not one positive number for each depth", "Give `density`."
            )
    else:
        return None, ""
    units = str(data[axes.find(data.variables, "density", "rho")].attrs.get("units", ""))
    return profile, "" if units == "1" else units


def _possible(cubes: Cubes, wanted: str | Sequence[str] | None, has_density: bool) -> list[str]:
    """The quantities to give. One that was asked for by name and cannot be had is refused."""
    names = list(
        QUANTITIES if wanted is None else dict.fromkeys([wanted] if isinstance(wanted, str) else wanted)
    )
    if not names or set(names) - set(QUANTITIES):
        unknown = ", ".join(repr(name) for name in names if name not in QUANTITIES) or "none"
        raise InputError("`quantities`", f"got {unknown}", f"Choose from {', '.join(QUANTITIES)}.")
    if not cubes.known:
        raise InputError(cubes.source, "no component was recovered", "Check the maps and the kernels.")
    left_out: dict[tuple[str, str], list[str]] = {}
    for name in names:
        quantity = QUANTITIES[name]
        if absent := [c for c in quantity.needs if c not in cubes.known]:
            reason = f"the flow along {', '.join(absent)} is not known", "Add maps of it."
        elif quantity.vertical and cubes.data.sizes["depth"] < 2:
            reason = "there is only one depth", "Reconstruct more depths."
        elif "{}" in quantity.units and not has_density:
            reason = "there is no density", "Give a file as `density`, or `density='model-s'`."
        else:
            continue
        left_out.setdefault(reason, []).append(name)
    for (fault, remedy), lost in left_out.items():
        if wanted is not None:
            raise InputError(cubes.source, f"{lost[0]} cannot be derived: {fault}", remedy)
        note(f"{cubes.source}: {fault}, so these are left out: {', '.join(lost)}. {remedy}")
    return [name for name in names if not any(name in lost for lost in left_out.values())]


def _circles(cubes: Cubes, centre: tuple[float, float] | None) -> tuple[tuple[float, float], Array]:
    """The centre (y, x), and radii a pixel apart out to the last circle that lies within the cube."""
    y, x = cubes.data["y"].values, cubes.data["x"].values
    step = min(axes.spacing(y), axes.spacing(x))

    def room(point: Sequence[float]) -> float:
        return float(np.min([point[0] - y[0], y[-1] - point[0], point[1] - x[0], x[-1] - point[1]]))

    if centre is None:
        point = (0.0, 0.0) if room((0, 0)) >= step else (float(y[y.size // 2]), float(x[x.size // 2]))
    elif np.shape(centre) == (2,) and room(centre[::-1]) >= 0:
        point = (float(centre[1]), float(centre[0]))
    else:
        raise InputError(
            cubes.source,
            f"the centre {centre} is not in the cube",
            f"Give x from {x[0]:g} to {x[-1]:g} and y from {y[0]:g} to {y[-1]:g} Mm.",
        )
    return point, np.round(step * np.arange(int(room(point) / step + 1e-6) + 1), 9)


def _is_average_cell(cubes: Cubes) -> bool:
    """Whether the cubes are average cells, under a stationary prior, whose errors understate for those."""
    described = {"cell_count", "error", "noise", "rms"} <= set(cubes.data.variables)
    described = described and "x" not in cubes.data["error"].dims
    return described and cubes.posterior and cubes.draws is not None


def _caution(cubes: Cubes, names: list[str]) -> None:
    data = cubes.data
    if _is_average_cell(cubes) and any("x" in QUANTITIES[name].dims for name in names):
        notify(
            f"{cubes.source}: within an average cell, the errors of single pixels understate what the "
            "resolution in depth costs, several times over. Those of the azimuthal means allow for it. "
            "Reconstruct with `axisymmetric=True` for errors that hold everywhere."
        )
    if cubes.draws is None and data.attrs.get("daskrecon_kind") == "result":
        biased = ", ".join(name for name in names if QUANTITIES[name].quadratic)
        notify(
            f"{cubes.source}: without draws there are no error bars"
            + (f", and the errors of the flow bias {biased}" if biased else "")
            + ". Reconstruct with `draws=32`."
        )
    if "rounding_share" in data["velocity"].attrs:
        notify(
            f"{cubes.source}: the cube was rounded at each depth apart, so its derivatives in depth may hold "
            "more rounding than noise. For those, reconstruct without `compress`."
        )
    if data.attrs.get("mass_conservation") and {"divergence", "mass_flux_divergence"} & set(names):
        notify(
            f"{cubes.source}: the reconstruction favoured flows that conserve mass, so a small divergence of "
            "the mass flux is no evidence that the Sun's do. To test that, reconstruct without `density`."
        )


def _described(derived: xr.Dataset, cubes: Cubes, box: of.Box) -> xr.Dataset:
    """`derived` with its coordinates, and the result's flags and descriptions of members."""
    data = cubes.data
    for name in _CARRIED:
        if name in data:
            flags = (
                by_member(data[name].reset_coords(drop=True)) if data[name].dtype.kind == "b" else data[name]
            )
            filled = {"component": list(COMPONENTS)} if "component" in flags.dims else {}
            derived[name] = flags.reindex(filled, fill_value=False).variable
    labels = list(COMPONENTS)
    centre = {"centre_x": box.centre[1], "centre_y": box.centre[0]}
    coordinates = {
        **{n: c.variable for n, c in data.coords.items() if c.dims in ((), ("member",))},
        **axes.coordinates(component=labels, depth=box.depth, y=box.y, x=box.x),
        "other_component": xr.Variable("other_component", labels, axes.ATTRIBUTES["component"]),
        "radius": xr.Variable("radius", box.radii, {"units": LENGTH, "long_name": "radius", **centre}),
    }
    return derived.assign_coords({n: c for n, c in coordinates.items() if set(c.dims) <= set(derived.dims)})


def _recorded_warnings(data: xr.Dataset) -> list[str]:
    text = str(data.attrs.get("warnings", "[]"))
    try:
        recorded = json.loads(text)
    except ValueError:
        return [text]
    return [str(warning) for warning in recorded] if isinstance(recorded, list) else [text]
