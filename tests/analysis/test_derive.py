"""Derived quantities against analytic flows, and their error bars against repeated experiments."""

import json

import dask
import numpy as np
import pytest
import xarray as xr

from daskrecon import DataWarning, InputError, derive, save
from daskrecon.schema import axes
from daskrecon.schema.stamp import stamp
from daskrecon.synthetic.cells import Cell

DIMS = ("component", "depth", "y", "x")
K = 2 * np.pi / 42  # rad per Mm
A, B, C, D, E, F = 30, 70, 110, 13, 17, 19  # m/s


def cube(velocity, depth, y, x, periodic=0):
    coordinates = axes.coordinates(component=list("xyz"), depth=depth, y=y, x=x)
    dims = ("member", *DIMS)[-velocity.ndim :]
    return xr.Dataset({"velocity": (dims, velocity, axes.VELOCITY)}, coordinates, {"periodic": periodic})


def helical(periodic):
    """A right-handed ABC flow, whose curl is K times itself, plus a flow with divergence and no curl."""
    depth = 12 * np.linspace(0, 1, 30) ** 1.4
    y, x = (
        (1.5 * np.arange(28), 1.4 * np.arange(30)) if periodic else (1.5 * np.arange(21), 1.4 * np.arange(37))
    )
    kz, ky, kx = np.meshgrid(-K * depth, K * y, K * x, indexing="ij")  # z is height
    abc = np.stack(
        [A * np.sin(kz) + C * np.cos(ky), B * np.sin(kx) + A * np.cos(kz), C * np.sin(ky) + B * np.cos(kx)]
    )
    velocity = abc + np.stack([D * np.sin(kx), E * np.sin(ky), F * np.sin(kz)])
    k = K / 1e6
    density = 2e-4 * np.exp(depth / 1.5)
    horizontal = k * (D * np.cos(kx) + E * np.cos(ky))
    divergence = horizontal + k * F * np.cos(kz)
    helicity = k * (abc * velocity).sum(axis=0)
    expected = {
        "horizontal_divergence": horizontal,
        "divergence": divergence,
        "vorticity": k * abc,
        "kinetic_helicity": helicity,
        "mean_kinetic_helicity": helicity.mean(axis=(1, 2)),
        "mass_flux": density[:, None, None] * velocity,
        "mass_flux_divergence": density[:, None, None] * (divergence - velocity[2] / 1.5e6),
    }
    flow = cube(velocity, depth, y, x, int(periodic)).assign(density=("depth", density, {"units": "kg m-3"}))
    return flow, expected


@pytest.mark.parametrize("periodic", [True, False])
def test_derivatives_match_an_analytic_flow_out_to_the_edges(periodic):
    flow, expected = helical(periodic)
    derived = derive(flow).compute()
    for name, values in expected.items():
        scale = np.abs(values).max(axis=(-2, -1), keepdims=True) if values.ndim > 1 else np.abs(values)
        assert (np.abs(derived[name].values - values) / scale).max() < (1e-4 if periodic else 2e-3), name
    assert (derived.mean_kinetic_helicity > 0).all()
    assert derived.mass_flux.units == "kg m-3 m s-1"
    assert derived.mass_flux_divergence.units == "kg m-3 s-1"
    assert all("units" in variable.attrs for variable in derived.data_vars.values())


def test_the_reynolds_stress_leaves_out_the_mean_flow():
    stress = derive(helical(periodic=True)[0]).reynolds_stress
    expected = [[C**2 + D**2, B * D, 0], [B * D, B**2 + E**2, C * E], [0, C * E, B**2 + C**2]]
    np.testing.assert_allclose(stress.transpose("depth", ...), [np.divide(expected, 2)] * 30, atol=1e-2)


def swirling_cell(centre=(0.0, 0.0)):
    cell = Cell(swirl=0.4)
    depth, y, x = np.arange(0, 12, 0.2), 1.4 * np.arange(-18, 21), 1.2 * np.arange(-25, 24)
    flow = cube(cell.velocity(depth, y - centre[1], x - centre[0]), depth, y, x)
    return cell, flow.assign(density=("depth", cell.density(depth)))


@pytest.mark.parametrize("centre", [None, (3.3, -2.1)])
def test_azimuthal_means_match_a_cell(centre):
    cell, flow = swirling_cell(centre or (0, 0))
    flow.velocity.loc["x"] += 200  # a uniform flow has no part in them
    derived = derive(flow, centre=centre)
    along_x = cell.velocity(flow.depth, [0], derived.radius.values)[:, :, 0]
    for name, expected in zip(["radial_flow", "tangential_flow", "vertical_flow"], along_x, strict=True):
        assert derived[name].dims == ("depth", "radius")
        np.testing.assert_allclose(derived[name], expected, atol=0.2)
    assert derived.radius[-1] > 22


def test_a_cell_that_conserves_mass_has_no_divergence_of_its_mass_flux():
    derived = derive(swirling_cell()[1])
    assert derived.mass_flux.long_name == "mass flux, over the unit of the density"
    sideways = np.abs(derived.density * derived.horizontal_divergence).max()
    assert np.abs(derived.mass_flux_divergence).max() < 1e-3 * sideways
    assert np.abs(derived.divergence).max() > 0.1 * np.abs(derived.horizontal_divergence).max()


def test_heights_other_units_and_another_order_give_the_same():
    flow = helical(periodic=False)[0].drop_vars("density")
    other = flow.isel(y=slice(None, None, -1), component=[1, 2, 0]).transpose("x", ...)
    other = other.assign_coords(depth=("depth", -1000 * flow.depth.values, {"units": "km", "positive": "up"}))
    other["velocity"] = (100 * other.velocity).assign_attrs(units="cm/s")
    np.testing.assert_allclose(derive(other).vorticity, derive(flow).vorticity, atol=1e-11)


def test_the_time_of_a_snapshot_may_be_an_axis_of_length_one():
    flow, day = helical(periodic=True)[0], np.datetime64("2020-01-01", "ns")
    derived = derive(flow.expand_dims(time=[day]))
    xr.testing.assert_equal(derived, derive(flow).assign_coords(time=day))


def noisy_experiments(kind, members, draws):
    """Estimates with draws, and the truths. The errors are helical, so they bias the helicity too."""
    rng = np.random.default_rng(0)
    flow = helical(periodic=True)[0].drop_vars("density").isel(depth=slice(0, 30, 6), y=slice(0, 28, 4))
    flow = flow.isel(x=slice(0, 30, 5))

    def errors(*lead):
        white = 60 * rng.standard_normal((*lead, *flow.velocity.shape))
        white[..., 1, :, :, :] += 2 * np.roll(white[..., 2, :, :, :], 1, axis=-1)
        return white

    known = np.broadcast_to(flow.velocity.values, (members, *flow.velocity.shape))
    estimate, truth = (known, known + errors(members))[:: 1 if kind == "posterior" else -1]
    result, truth = (flow.assign(velocity=(("member", *DIMS), v, axes.VELOCITY)) for v in (estimate, truth))
    samples = estimate[:, None] + errors(members, draws)
    return result.assign(velocity_draws=(("member", "draw", *DIMS), samples, {"kind": kind})), truth


def test_the_error_of_a_shear_stress_covers_any_correlation_of_the_unseen_flow():
    rng, correlations = np.random.default_rng(0), np.linspace(-1, 1, 21)
    flow = helical(periodic=True)[0].drop_vars("density").isel(depth=[0, 1])
    x, y, _ = 50 * rng.standard_normal(flow.velocity.shape)
    draws = 50 * rng.standard_normal((8, *flow.velocity.shape))
    blind = flow.assign(
        velocity=0 * flow.velocity, velocity_draws=(("draw", *DIMS), draws, {"kind": "posterior"})
    )
    blind.velocity.attrs = flow.velocity.attrs
    found = derive(blind, quantities="reynolds_stress").sel(component="x", other_component="y").compute()
    true = [np.mean(x * (c * x + np.sqrt(1 - c**2) * y)) for c in correlations]
    np.testing.assert_allclose(found.reynolds_stress_error, np.sqrt(np.mean(np.square(true))), rtol=0.12)
    assert (abs(found.reynolds_stress) < 0.1 * found.reynolds_stress_error).all()


@pytest.mark.long
@pytest.mark.parametrize("kind", ["posterior", "noise"])
def test_draws_remove_the_bias_of_quadratic_quantities_and_give_honest_errors(kind):
    result, truth = noisy_experiments(kind, members=40, draws=16)
    names = ["vorticity", "radial_flow", "kinetic_helicity", "mean_kinetic_helicity", "reynolds_stress"]
    derived, naive, true = (
        derive(data, quantities=names).compute()
        for data in (result, result.drop_vars("velocity_draws"), truth)
    )
    for name in names:
        miss, error = derived[name] - true[name], derived[f"{name}_error"]
        ratio = np.sqrt((miss**2).mean() / (error**2).mean())
        # These draws are exact, which a mean over the map may not count on.
        doubted = kind == "posterior" and f"{name}_prior_error" in derived
        assert ratio < 1 if doubted else ratio == pytest.approx(1, abs=0.1), name
    np.testing.assert_array_equal(derived.reynolds_stress_of_cube, naive.reynolds_stress)
    for pick in [
        lambda d: d.mean_kinetic_helicity,
        lambda d: d.reynolds_stress.sel(component="y", other_component="y"),
    ]:
        miss = pick(derived) - pick(true)
        chance = miss.std() / np.sqrt(miss.size)
        assert abs(miss.mean()) < 3 * chance
        assert abs((pick(naive) - pick(true)).mean()) > 6 * chance


def test_the_errors_of_a_quadratic_quantity_hold_where_there_is_only_noise():
    result, truth = noisy_experiments("noise", members=40, draws=16)
    result = result.assign({name: result[name] - truth.velocity for name in ("velocity", "velocity_draws")})
    result.velocity_draws.attrs["kind"] = "noise"
    derived = derive(result, quantities="reynolds_stress").compute()
    ratio = np.sqrt((derived.reynolds_stress**2).mean() / (derived.reynolds_stress_error**2).mean())
    assert 0.8 < ratio < 1.05


def test_batches_of_draws_change_nothing(monkeypatch):
    result, _ = noisy_experiments("noise", members=2, draws=5)
    whole = derive(result).compute()
    monkeypatch.setattr("daskrecon.analysis.flow_cubes._DRAW_BYTES", 5500)
    xr.testing.assert_allclose(derive(result).compute(), whole, atol=1e-12)


def as_result(flow, recovered=(True, True, True), **attrs):
    flags = {
        "recovered": ("component", list(recovered)),
        "reliable": (("component", "depth"), np.outer(recovered, flow.depth < 8)),
        "near_edge": (("y", "x"), np.add.outer(flow.y.values, flow.x.values) < 5),
    }
    return flow.assign(flags).assign_attrs(stamp("result"), **attrs)


def test_nothing_is_computed_until_it_is_asked_for():
    result = as_result(noisy_experiments("noise", members=3, draws=2)[0]).chunk(member=2, x=3)

    def refuse(*args, **kwargs):
        raise AssertionError("derive computed something")

    with dask.config.set(scheduler=refuse):
        derived = derive(result)
    assert derived.divergence_error.chunksizes["member"] == (1, 1, 1)


@pytest.mark.parametrize("lazy", [False, True])
def test_what_needs_an_unrecovered_component_is_not_given(lazy):
    flow, expected = helical(periodic=True)
    flow.velocity.loc["z"] = 0
    result = as_result(flow, (True, True, False))
    derived = derive(result.chunk() if lazy else result).compute()
    for name in ("divergence", "kinetic_helicity", "mass_flux_divergence", "vertical_flow"):
        assert derived[name].isnull().all() if lazy else name not in derived
    assert derived.vorticity.sel(component=["x", "y"]).isnull().all()
    np.testing.assert_allclose(derived.vorticity.sel(component="z"), expected["vorticity"][2], atol=1e-10)
    assert derived.reynolds_stress.notnull().all("depth").values.tolist() == [[1, 1, 0], [1, 1, 0], [0, 0, 0]]


def test_a_cube_with_two_components_or_one_depth_gives_what_it_can():
    flow, expected = helical(periodic=True)
    assert "divergence" not in (derived := derive(flow.isel(depth=[3])))
    assert "only one depth" in derived.warnings
    derived = derive(flow.sel(component=["x", "y"]).isel(depth=[3]))
    np.testing.assert_allclose(
        derived.horizontal_divergence, expected["horizontal_divergence"][[3]], atol=1e-10
    )


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_flags_members_and_warnings_are_carried_through_files(tmp_path, suffix):
    result = as_result(noisy_experiments("posterior", 2, 3)[0], warnings='["old doubt"]', mass_conservation=1)
    result = result.assign_coords(member=["a", "b"], cell_count=("member", [5, 9]))
    save(result.assign(failure=("member", ["", ""])), tmp_path / f"result{suffix}")
    with pytest.warns(DataWarning) as caught:
        save(derive(tmp_path / f"result{suffix}"), tmp_path / f"derived{suffix}")
    assert any("no evidence" in str(warning.message) for warning in caught)
    derived = xr.load_dataset(tmp_path / f"derived{suffix}")
    xr.testing.assert_equal(
        derived[["reliable", "near_edge"]].reset_coords(drop=True), result[["reliable", "near_edge"]]
    )
    assert derived.cell_count.sel(member="b") == 9
    assert derived.daskrecon_kind == "derived"
    assert json.loads(derived.warnings)[0] == "old doubt"
    np.testing.assert_allclose(derived.radial_flow_error, derive(result).radial_flow_error)


def test_a_result_without_draws_says_what_it_lacks():
    with pytest.warns(DataWarning, match="no error bars, and the errors of the flow bias kinetic_helicity"):
        derived = derive(as_result(helical(periodic=True)[0]))
    assert not [name for name in derived if name.endswith("_error")]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.rename(depth="target_depth"), {}, "holds maps"),
        (lambda f: f.isel(depth=0), {}, "select with a list"),
        (lambda f: f.expand_dims(time=2), {}, "may have member"),
        (lambda f: f.drop_vars("velocity").assign_attrs(stamp("kernels")), {}, "kernels file"),
        (lambda f: f.isel(x=[0, 1, 5]), {}, "unevenly spaced"),
        (lambda f: f.assign(velocity_draws=f.velocity.expand_dims(draw=2)), {}, "attribute kind"),
        (lambda f: f, {"quantities": ["curl"]}, "got 'curl'"),
        (lambda f: f, {"centre": (-5, 3)}, "not in the cube"),
        (lambda f: f.drop_vars("density"), {"quantities": "mass_flux"}, "there is no density"),
        (lambda f: as_result(f, (True, True, False)), {"quantities": "divergence"}, "along z is not known"),
    ],
)
def test_what_cannot_be_derived_is_refused(change, options, message):
    with pytest.raises(InputError, match=message):
        derive(change(helical(periodic=True)[0]), **options)
