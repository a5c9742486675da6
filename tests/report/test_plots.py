import io

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

import daskrecon
from daskrecon import InputError, plots
from daskrecon.schema import axes
from tests.report.cubes import CELL, DEPTH, cell_of_times, fail, made_result, without_z

POWER = xr.Dataset(
    {"signal_power": (("target_depth", "k"), [[9.0, 4, 1], [8, 3, 0]]), "noise_power": ("k", [1.0, 2, 2])},
    axes.coordinates(target_depth=[1.0, 4.0], k=[0, 0.5, 1]),
)
EVERY_PLOT = {
    "flow_map": lambda result, **more: plots.flow_map(result, depth=2, **more),
    "vertical_cut": lambda result, **more: plots.vertical_cut(result, y=0, **more),
    "average_cell": lambda result, **more: plots.average_cell(daskrecon.derive(result), **more),
    "kernels": plots.kernels,
    "profile": lambda result, **more: plots.profile(result, component="x", x=7, y=0, **more),
    "noise": plots.noise,
    "azimuthal_means": lambda result, **more: plots.azimuthal_means(with_means(result), **more),
    "spectra": lambda result, member, **more: plots.spectra(POWER, **more),
}


def with_means(result):
    means = (("member", "profile", "distance"), np.arange(1.0, 13).reshape(2, 2, 3), {"units": "s"})
    return result.assign({f"azimuthal_mean{end}": means for end in ("", "_error", "_fit")}).assign_coords(
        profile=["f oi", r"$\frac$"],
        profile_kind=("profile", ["scalar"] * 2),
        distance=("distance", [0.0, 2, 4], {"units": "Mm"}),
    )


@pytest.fixture
def ax():
    return Figure().subplots()


def only(ax, kind):
    (artist,) = (c for c in ax.collections if type(c) is kind)
    return artist


def line(ax, label):
    (found,) = (drawn for drawn in ax.lines if drawn.get_label() == label)
    return found


def shaded(ax):
    return [patch.get_bbox() for patch in ax.patches if patch.get_hatch()]


@pytest.mark.parametrize(
    "name", [name for name in plots.__all__ if getattr(plots, name).__module__ == plots.__name__]
)
def test_every_plot_has_units_and_changes_nothing_else(ax, name):
    result = made_result([r"$\frac$ <b>", "other"])
    before = result.copy(deep=True)
    settings = mpl.rcParams.copy()
    assert EVERY_PLOT[name](result, member=0, ax=ax) is ax
    ax.figure.savefig(io.BytesIO())  # This would raise if the name were taken for a formula.
    assert all("(" in text for text in (ax.get_xlabel(), ax.get_ylabel()))
    assert all(bar.get_ylabel().endswith("(m s⁻¹)") for bar in ax.figure.axes[1:])
    assert dict.__eq__(mpl.rcParams, settings)
    xr.testing.assert_identical(result, before)


def test_without_axes_a_figure_is_made():
    from matplotlib import pyplot

    ax = plots.noise(made_result())
    assert pyplot.fignum_exists(ax.figure.number)
    pyplot.close(ax.figure)


def test_a_map_shows_the_chosen_slice_of_a_file_centred_on_zero(ax, tmp_path):
    result = made_result(["a", "b"])
    daskrecon.save(result.isel(y=slice(None, None, -1)), tmp_path / "result.nc")
    plots.flow_map(tmp_path / "result.nc", depth=2.2, member="b", ax=ax)
    mesh, arrows = only(ax, QuadMesh), only(ax, Quiver)
    expected = result.velocity.sel(member="b", depth=2)
    np.testing.assert_array_equal(mesh.get_array(), expected.sel(component="z"))
    assert mesh.norm(0) == 0.5
    assert ax.get_title("left") == "b, depth = 2 Mm"
    under = expected.sel(x=xr.DataArray(arrows.X), y=xr.DataArray(arrows.Y))
    np.testing.assert_allclose([arrows.U, arrows.V], under[:2])
    assert not shaded(ax)


def test_input_maps_are_converted(ax):
    flow = made_result().velocity.rename(depth="target_depth")
    maps = (flow / 1000).assign_attrs(units="km/s").to_dataset()
    plots.flow_map(maps, depth=3, component="y", ax=ax)
    np.testing.assert_allclose(only(ax, QuadMesh).get_array(), flow.sel(component="y", target_depth=3), 1e-5)
    assert "target depth = 3" in ax.get_title("left")


def test_an_upflow_points_up_the_page_and_unreliable_depths_are_shaded(ax):
    plots.vertical_cut(made_result(), y=0, ax=ax)
    arrows = only(ax, Quiver)
    core = np.argmin(np.hypot(arrows.X, arrows.Y - 3))
    tail = np.array([arrows.X[core], arrows.Y[core]])
    start, end = ax.transData.transform([tail, tail + [arrows.U[core], arrows.V[core]] / np.array(1e3)])
    assert CELL.velocity([3], [0], [0])[2].item() > 0
    assert arrows.angles == "xy"
    assert end[1] > start[1]
    (band,) = shaded(ax)
    assert (band.y0, band.y1) == (5.5, 10.25)


def test_streamlines_run_along_the_stream_function_in_the_right_sense(ax):
    depth = np.linspace(0, 10, 41)
    plots.average_cell(daskrecon.derive(made_result(size=(33, 33), depth=depth)), ax=ax)
    start, end = np.moveaxis(only(ax, LineCollection).get_segments(), 1, 0)
    radius, middle = ((start + end) / 2).T
    flow = np.array([CELL.velocity([d], [0], [r])[:, 0, 0, 0] for r, d in zip(radius, middle, strict=True)])
    direction, step = flow[:, [0, 2]] * [1, -1], end - start
    lengths = np.linalg.norm(direction, axis=1) * np.linalg.norm(step, axis=1)
    assert np.percentile((direction * step).sum(axis=1)[lengths > 0] / lengths[lengths > 0], 10) > 0.99


def test_an_unrecovered_component_is_never_drawn_as_zero():
    result, (top, cut, cell, curve) = without_z(made_result()), Figure().subplots(4)
    plots.flow_map(result, depth=2, component="z", ax=top)
    plots.vertical_cut(result, y=0, ax=cut)
    plots.average_cell(daskrecon.derive(result), ax=cell)
    plots.profile(result, component="z", x=0, y=0, ax=curve)
    assert only(top, QuadMesh).get_array().mask.all()
    assert [ax.texts[0].get_text()[:6] for ax in (top, cell, curve)] == ["not me", "no str", "not me"]
    assert {type(c) for c in [*cut.collections, *cell.collections]} == {QuadMesh}


def test_old_and_new_kernels_share_a_unit(ax):
    depth = np.linspace(-2, 9, 56)
    old = daskrecon.gaussian_kernels([3.0], vertical_fwhm=2.0, depths=depth)
    plots.kernels(made_result(), old, depths=[3], ax=ax)
    assert np.trapezoid(line(ax, "input kernels").get_ydata(), depth) == pytest.approx(1, abs=0.01)
    np.testing.assert_array_equal(line(ax, "result at 3 Mm").get_ydata(), DEPTH == 3)


@pytest.mark.parametrize(("dropped", "band", "width"), [([], "error", 3.0), (["error"], "noise", 4.0)])
def test_a_profile_says_what_its_band_is(ax, dropped, band, width):
    plots.profile(made_result().drop_vars(dropped), component="x", x=7, y=0, ax=ax)
    (area,) = ax.collections
    corners = area.get_paths()[0].vertices
    centre = CELL.velocity([2], [0], [7])[0].item()
    assert area.get_label() == f"±1σ {band}"
    np.testing.assert_allclose(
        np.unique(corners[corners[:, 0] == 2, 1]), [centre - width, centre + width], 1e-5
    )


def test_a_derived_quantity_is_shaded_by_the_components_in_it():
    derived, pair = daskrecon.derive(made_result()), Figure().subplots(2)
    for ax, component in zip(pair, "xz", strict=True):
        plots.profile(derived, "vorticity", component=component, x=0, y=0, ax=ax)
    assert [len(shaded(ax)) for ax in pair] == [0, 1]


def test_noise_and_spectra_show_their_values():
    first, second = Figure().subplots(2)
    plots.noise(made_result(), ax=first)
    plots.spectra(POWER, target_depth=4, ax=second)
    np.testing.assert_array_equal(line(first, "noise").get_ydata(), 2 + DEPTH)
    np.testing.assert_array_equal(line(second, "signal").get_xydata(), [[0.5, 3], [1, np.nan]])


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"member": None}, "2 members.*'a', 'b'"),
        ({"member": "c"}, "no member 'c'"),
        ({"member": "b"}, "failed .*all gaps"),
        ({"depth": 30}, "no depth 30.*from 0 to 9"),
        ({"component": "r"}, "one of x, y, z"),
        ({"variable": "speed"}, "no variable 'speed'"),
        ({"variable": "noise"}, "no axis y"),
        ({"limit": -1}, "positive"),
    ],
)
def test_what_cannot_be_shown_is_refused(ax, options, fault):
    result = made_result(["a", "b"])
    fail(result, 1, "all gaps")
    with pytest.raises(InputError, match=fault):
        plots.flow_map(result, **{"depth": 2, "member": "a", **options}, ax=ax)


def test_a_cell_and_its_models_are_drawn():
    result, (left, middle, right) = cell_of_times(), Figure().subplots(1, 3)
    plots.flow_map(result, depth=2, component="x", model="deep", ax=left)
    shown = result.model_velocity.sel(model="deep", component="x", depth=2)
    np.testing.assert_array_equal(only(left, QuadMesh).get_array(), shown)
    plots.average_cell(result, ax=middle)
    np.testing.assert_array_equal(only(middle, QuadMesh).get_array(), result.radial_flow)
    plots.noise(result, ax=right)
    np.testing.assert_array_equal(line(right, "noise").get_ydata(), result.noise.sel(component="x"))
    with pytest.raises(InputError, match="no model 'other'"):
        plots.flow_map(result, depth=2, model="other", ax=left)


def test_a_kernel_that_integrates_to_zero_is_shown_at_its_wavenumber(ax):
    result = made_result()
    result.kernel_wavenumber[2], result.kernel_profile[2] = 0.25, DEPTH
    plots.kernels(result, depths=[2], component="z", ax=ax)
    np.testing.assert_array_equal(line(ax, "result at 2 Mm").get_ydata(), DEPTH)
    assert "k = 0.25" in ax.get_ylabel()


@pytest.mark.parametrize(
    ("flagged", "method", "count"),
    [(22, "optimal", 0), (22, "wiener", 1), (10, "optimal", 1), (slice(15, 30), "optimal", 1)],
)
def test_a_mere_reversal_is_not_hatched(ax, flagged, method, count):
    result = made_result(depth=np.arange(45) / 5).assign_attrs(method=method)
    result.reliable[:] = True
    result.reliable[0, flagged] = False
    plots.vertical_cut(result, y=0, ax=ax)
    assert sum(bool(patch.get_hatch()) for patch in ax.patches) == count


def test_the_legend_stays_off_the_curves(ax):
    plots.noise(made_result(), ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.transData.transform((0, 40))[1] < ax.get_legend().get_window_extent().y0
