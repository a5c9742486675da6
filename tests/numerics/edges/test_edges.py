"""Open edges and gaps."""

import pickle

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon.numerics.edges import fill, strip_solver
from daskrecon.numerics.edges.margin_transform import MarginTransform
from daskrecon.numerics.grid import Grid
from daskrecon.pipeline import build
from daskrecon.pipeline.build import filler_of
from tests import cases

WINDOW = {"y": slice(3, 58), "x": slice(9, 70)}


def kriged(method, values):
    """The whole box by a dense solve on the observed pixels, and the variance that it leaves at each."""
    box, count = method.box, len(values)
    modes = box.modes()
    spectrum = np.zeros((box.ny * box.columns, count, count), complex)
    colour = method.noise.root(modes).colour(np.tile(np.eye(count) + 0j, (len(modes), 1, 1)))
    spectrum[modes.index] = colour @ method.covariance(modes) @ colour.conj().swapaxes(1, 2)
    lagged = np.fft.irfft2(spectrum.reshape(box.ny, -1, count, count), box.shape, axes=(0, 1))
    shape, (n, j, i) = (count, *box.shape), np.nonzero(~np.isnan(values))
    m, y, x = np.indices(shape).reshape(3, -1, 1)
    covariance = lagged[y - j, x - i, m, n] / box.pixel_area
    root = np.linalg.inv(np.linalg.cholesky(covariance[np.ravel_multi_index((n, j, i), shape)]))
    weights = covariance @ root.T
    variance = lagged[0, 0, m, m].ravel() / box.pixel_area - (weights**2).sum(axis=1)
    return (weights @ root @ values[n, j, i]).reshape(shape), variance.reshape(shape)


def cut_short(values, insets):
    """Each channel without its own number of rows and columns, which is less on the last side."""
    values = values.copy()
    for plane, inset in zip(values, insets, strict=True):
        plane[:inset] = plane[len(plane) - inset :] = plane[:, :inset] = np.nan
        plane[:, plane.shape[1] - inset // 2 :] = np.nan
    return values


@pytest.mark.parametrize("coloured", [False, True])
@pytest.mark.parametrize("insets", [[0] * 6, [0, 0, 1, 1, 2, 0]])
def test_the_fill_equals_dense_kriging(awkward, coloured, insets):
    maps = cases.as_open(awkward.maps, y=slice(5), x=slice(6)).isel(target_depth=[0, 2])
    spectra = cases.coloured_spectra(awkward.kernels) if coloured else None
    method = cases.method(maps, awkward.kernels, prior=awkward.prior, spectra=spectra)
    values = cut_short(maps.velocity.values.reshape(6, 5, 6), insets)
    values[:, 2, 3] = values[1, :3, :2] = np.nan
    filled, convergence = filler_of(method)(values)
    expected, variance = kriged(method, values)
    assert convergence.converged
    assert np.linalg.norm(filled - expected) < 0.01 * np.sqrt(variance.sum())


def test_the_cube_of_annuli_that_are_cut_short_is_that_of_a_dense_solve(timed):
    """No value may move by 5% of its error, with correlated noise, nested edges and a hole."""
    some = {"channel": slice(9)}
    times = cases.as_open(timed.maps, y=slice(9), x=slice(10), **some)
    noise = timed.noise.isel(some | {"other_channel": slice(9)})
    values = cut_short(times.travel_time.values, np.repeat([0, 1, 3], 3))
    values[:3, 4:6, 5] = np.nan
    times = times.assign(travel_time=times.travel_time.copy(data=values))
    options = {"noise": noise, "prior": timed.prior, "depths": [1.0, 3.0], "realisations": 1}
    method = cases.method(times, timed.kernels.isel(some), **options)
    error = daskrecon.reconstruct(times, timed.kernels.isel(some), **options).error.values

    modes, expected = method.box.modes(method.k_max), kriged(method, values)[0]
    gain = method.gain(method.forward.transfer(modes), modes)

    def largest_change(filled):
        flow = np.zeros((gain.shape[1], method.box.ny * method.box.columns), complex)
        change = method.box.transform(filled - expected)[:, modes.index]
        flow[:, modes.index] = np.einsum("kpc,ck->pk", gain, change)
        fields = method.box.restore(flow)[:, :9, :10].reshape(3, -1, 90)
        return np.abs(method.cube_profiles @ fields / error[..., None]).max()

    filled, convergence = filler_of(method)(values)
    assert convergence.converged
    assert largest_change(filled) < 0.05
    filled[:, :9, :10] = np.nan_to_num(values)
    assert largest_change(filled) > 0.5


def test_tightly_coupled_maps_with_edges_of_their_own_are_solved_together(paper, monkeypatch):
    maps = cases.as_open(paper.maps, y=slice(20), x=slice(20))
    values = cut_short(maps.velocity.values.reshape(21, 20, 20), np.arange(21) // 7)
    filler = filler_of(cases.method(maps, paper.kernels, prior=paper.prior))
    together = filler(values)[1].iterations
    monkeypatch.setattr(strip_solver, "_JOINT_ENTRIES", 0)
    assert together < filler(values)[1].iterations / 2


def test_a_filler_follows_each_members_edges_and_leaves_those_solvers_behind(awkward):
    maps = cases.as_open(awkward.maps)
    method = cases.method(maps, awkward.kernels, prior=awkward.prior)
    filler = filler_of(method)
    for inset in (0, 1, 2, 0, 2):
        values = cut_short(maps.velocity.values.reshape(9, 15, 18), [inset] * 3 + [0] * 6)
        np.testing.assert_array_equal(filler(values)[0], pickle.loads(pickle.dumps(filler))(values)[0])
    assert len(pickle.dumps(filler)) < 1.1 * len(pickle.dumps(filler_of(method)))


@pytest.fixture(scope="module")
def patch(paper):
    """A window of a larger box, with dead pixels and a hole; and the case of the whole box."""
    truth = daskrecon.synthetic_flow((80, 80), seed=6)
    maps = daskrecon.synthetic_maps(truth, paper.kernels)
    gapped = cases.as_open(maps, **WINDOW).copy(deep=True)
    gapped.velocity.values[..., np.random.default_rng(0).random((55, 61)) < 0.01] = np.nan
    gapped.velocity[..., 30:36, 20:25] = np.nan
    return cases.Case(paper.kernels, truth.isel(WINDOW), gapped), cases.Case(paper.kernels, truth, maps)


def rms_miss(result, truth, where):
    return np.sqrt(((result.velocity - truth.velocity.values) ** 2).where(where).mean(["y", "x"])).sel(
        depth=slice(0.4, None)
    )


def test_away_from_edges_and_gaps_the_error_is_that_of_a_periodic_box(patch):
    case, whole = patch
    inside, periodic = ~case.result.near_edge, whole.result.isel(WINDOW)
    assert float(inside.mean()) > 0.6
    least = rms_miss(periodic, case.truth, inside)
    assert (rms_miss(case.solve(prior=whole.prior), case.truth, inside) < 1.03 * least).all()
    # A prior from the tapered window rests on a seventh of the box's modes.
    assert ((rms_miss(case.result, case.truth, inside) / least).mean("depth") < 1.1).all()
    assert rms_miss(case.result, case.truth, ~inside).mean() > rms_miss(periodic, case.truth, ~inside).mean()


def test_the_result_has_the_grid_and_the_gaps_of_the_maps(patch):
    case, _ = patch
    np.testing.assert_array_equal(case.result.x, case.maps.x)
    np.testing.assert_array_equal(
        case.result.gap, case.maps.velocity.isnull().any(["target_depth", "component"])
    )
    assert case.result.near_edge.where(case.result.gap, True).all()
    assert case.result.near_edge[[0, -1]].all()
    assert np.isfinite(case.result.velocity).all()
    assert not cases.doubts(case.result)


def test_rotation_and_its_trend_do_not_spoil_the_cube(patch):
    case, _ = patch
    rotation = (1900 - 6 * case.maps.y + 2 * case.maps.x) * (case.maps.component == "x")
    result = case.solve(case.with_velocity(case.maps.velocity + rotation))
    assert cases.distance(result.velocity - rotation, case.result.velocity) < 5e-3


def test_a_linear_flow_is_recovered_through_off_centre_kernels(awkward):
    kernels, maps = awkward.kernels, cases.as_open(awkward.maps)
    slopes = xr.DataArray([[3.0, -1], [0.5, 2], [1, 0]], {"flow_component": cases.XYZ, "axis": ["x", "y"]})

    def flow(x, y):
        return 100 + slopes.sel(axis="x", drop=True) * x + slopes.sel(axis="y", drop=True) * y

    offsets = kernels.kernel.rename(x="s", y="t") * np.gradient(kernels.depth)[:, None, None] * cases.PIXEL**2
    seen = (offsets * flow(maps.x + offsets.s, maps.y + offsets.t)).sum(["flow_component", "depth", "s", "t"])
    result = awkward.solve(maps.assign(velocity=seen.assign_attrs(units="m s-1")), prior=awkward.prior)
    assert abs(result.velocity - flow(maps.x, maps.y).rename(flow_component="component")).max() < 0.01


@pytest.mark.parametrize("method", ["wiener", "cutoff", "interpolate"])
def test_the_other_methods_see_no_seam(paper, method):
    maps, window = (
        daskrecon.synthetic_maps(paper.truth, paper.kernels, snr=1000),
        {"y": slice(34), "x": slice(37)},
    )
    result, periodic = (
        paper.solve(cases.as_open(maps, **window), method=method),
        paper.solve(maps, method=method),
    )
    truth, inside = paper.truth.isel(window), ~result.near_edge
    assert (
        rms_miss(result, truth, inside).mean() < 1.1 * rms_miss(periodic.isel(window), truth, inside).mean()
    )


def test_draws_are_wider_in_a_hole(patch):
    case, _ = patch
    result = case.solve(prior=case.prior, draws=6, depths=[2.0])
    spread = ((result.velocity_draws - result.velocity) ** 2).mean("draw").sel(component=["x", "y"])
    assert (
        spread[..., 32:34, 21:24].mean(["y", "x"]) > 1.3 * spread.where(~result.near_edge).mean(["y", "x"])
    ).all()


def test_gaps_may_differ_from_map_to_map(paper):
    values = paper.maps.velocity.values.copy()
    values[np.random.default_rng(1).random(values.shape) < 0.03] = np.nan
    values[0, 1, :, :9] = np.nan
    result = paper.solve(paper.with_velocity(values), prior=paper.prior, residuals=True)
    assert cases.distance(result.velocity, paper.truth.velocity) < 1.05 * cases.distance(
        paper.result.velocity, paper.truth.velocity
    )
    np.testing.assert_array_equal(np.isnan(result.residual), np.isnan(values))


@pytest.mark.parametrize("method", ["optimal", "wiener", "interpolate"])
def test_a_map_that_is_all_gaps_is_left_out(awkward, method):
    options = {"method": method, "prior": awkward.prior, "spectra": cases.coloured_spectra(awkward.kernels)}
    maps = awkward.maps.where(awkward.maps.target_depth != 2.5).assign(sigma=awkward.maps.sigma)
    with pytest.warns(daskrecon.DataWarning, match="all gaps: the maps x at 2.5 Mm"):
        result = awkward.solve(maps, **options)
    assert (
        cases.distance(
            result.velocity, awkward.solve(awkward.maps.isel(target_depth=[0, 2]), **options).velocity
        )
        < 3e-3
    )


def test_a_solve_that_does_not_converge_says_so(awkward, monkeypatch):
    monkeypatch.setattr(fill, "MAX_ITERATIONS", 1)
    with pytest.warns(daskrecon.DataWarning, match="did not converge"):
        result = awkward.solve(cases.as_open(awkward.maps))
    assert not result.converged
    assert "not_converged" in cases.doubts(result)


def test_a_seam_in_periodic_maps_is_reported(paper):
    with pytest.warns(daskrecon.DataWarning, match="marked periodic, but have a seam"):
        result = paper.solve(paper.maps.isel(x=slice(33)))
    assert not result.reliable.any()


@pytest.mark.long
@pytest.mark.parametrize("periodic", [0, 1])
@pytest.mark.parametrize("side", [8, 24, 34])
def test_a_map_that_is_mostly_gaps_does_not_spoil_the_others(paper, periodic, side):
    maps = paper.maps.assign_attrs(periodic=periodic).copy(deep=True)
    whole = cases.distance(paper.solve(maps).velocity[0], paper.truth.velocity[0])
    maps.velocity[2, 0, side:] = maps.velocity[2, 0, :, side:] = np.nan
    assert cases.distance(paper.solve(maps).velocity[0], paper.truth.velocity[0]) < 1.15 * whole


def test_a_filler_made_in_parts_equals_one_made_whole(patch, monkeypatch):
    case, _ = patch
    method = cases.method(case.maps, case.kernels, prior=case.prior)
    values = cut_short(case.maps.velocity.values.reshape(-1, 55, 61), [0] * 20 + [2])
    whole, same = filler_of(method)(values)
    filler = pickle.loads(pickle.dumps(build._filler_in_steps(method, 3, np.isnan(values), build.at_once)))
    monkeypatch.delattr(fill, "strip_solvers")  # It brings its own.
    joined, steps = filler(values)
    assert abs(steps.iterations - same.iterations) <= 1
    assert cases.distance(joined, whole) < 1e-3


@pytest.mark.parametrize("shape", [(10, 12), (11, 9)])
def test_the_transforms_of_a_margin_are_those_of_the_box(shape):
    grid, rng = Grid(*shape, 1.0, 2.0), np.random.default_rng(0)
    margin, fields = MarginTransform(grid, (7, 5), np.float64), rng.normal(size=(2, *shape))
    restored = margin.restore(grid.transform(fields))
    fields[:, :7, :5] = 0
    np.testing.assert_allclose(restored, fields, atol=1e-12)
    np.testing.assert_allclose(margin.transform(fields), grid.transform(fields), atol=1e-12)
