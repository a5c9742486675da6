"""Runs that could end with a plausible but wrong result, or lose something on the way."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon import DataWarning, InputError
from daskrecon.cluster.jobqueue import _whole_options
from daskrecon.report.verdict import verdict
from daskrecon.schema.axes import layer_variables
from daskrecon.synthetic.cells import Cell, planted_flow
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::daskrecon.DataWarning")


def joined(*sets):
    return xr.concat(sets, "member", data_vars="all").assign_coords(member=np.arange(len(sets)))


def turned(times):
    return times.assign(
        travel_time=times.travel_time.where(times.channel != "f_oi_6", -times.travel_time.values)
    )


@pytest.mark.long
def test_every_member_has_its_signs_judged_under_every_method(timed, tmp_path):
    three = joined(timed.maps, turned(timed.maps), timed.maps)
    options = {"noise": timed.noise, "depths": [1.0]}
    for data in (three, three.chunk(member=1)):
        with pytest.raises(InputError, match="member 1: the sign of f_oi_6"):
            daskrecon.reconstruct(data, timed.kernels, method="sola", prior=timed.prior, **options).compute()
    with daskrecon.run_campaign(
        three, timed.kernels, tmp_path / "out.nc", keep_going=True, **options
    ) as result:
        assert [bool(text) for text in result.failure.values] == [False, True, False]
        assert verdict(result)[0] == "Medians of 2 of the 3 members:"


def test_a_small_gap_hardly_moves_the_damping(timed):
    gapped = timed.maps.copy(deep=True)
    gapped.travel_time[:, 9:13, 9:13] = np.nan
    whole, holed = (
        daskrecon.reconstruct(
            data, timed.kernels, noise=timed.noise, method="rls", depths=[1.0]
        ).damping.compute()
        for data in (timed.maps, gapped)
    )
    assert 0.6 < holed / whole < 1.7


def test_invert_writes_gaps_and_only_what_it_saw_and_that_reads_back(paper):
    maps = paper.maps.sel(component=["x", "y"]).copy(deep=True)
    maps.velocity[..., 5:9, 5:9] = np.nan
    inverted, kernels, noise = daskrecon.invert_to_maps(maps, paper.kernels, depths=[1.0, 3.0])
    assert inverted.component.values.tolist() == ["x", "y"]
    assert inverted.velocity.isnull().sum() == 4 * 16
    again = daskrecon.reconstruct(inverted, kernels, noise=noise, depths=[1.0]).velocity[:2, 0]
    assert xr.corr(again, paper.truth.velocity.sel(depth=1.0)[:2]) > 0.6

    noisier = paper.maps.assign(sigma=paper.maps.sigma.copy(data=2 * paper.maps.sigma))
    with pytest.raises(InputError, match="one member at a time"):
        daskrecon.invert_to_maps(joined(paper.maps, noisier), paper.kernels, depths=[1.0], method="optimal")


def test_lazy_members_of_one_sigma_are_inverted_together(awkward):
    members = awkward.members(2)
    lazy, loaded = (
        daskrecon.invert_to_maps(maps, awkward.kernels, depths=[1.0])[0]
        for maps in (members.chunk(member=1), members)
    )
    xr.testing.assert_allclose(lazy, loaded)


def test_a_model_is_wrapped_round_a_periodic_box_and_may_have_many_depths(paper):
    truth = paper.truth[["velocity"]]
    rolled = truth.roll(x=-7).assign_coords(x=truth.x.copy(data=truth.x + 7 * 1.4))
    fine = rolled.interp(depth=np.linspace(*truth.depth.values[[0, -1]], 200), method="cubic")
    own, moved = (paper.solve(model=model, depths=[1.0]).model_chi_square.item() for model in (truth, fine))
    assert moved == pytest.approx(own, rel=0.01)
    exact = daskrecon.synthetic_maps(paper.truth, paper.kernels, snr=np.inf)
    assert np.isnan(paper.solve(exact, model=truth, method="lstsq", depths=[1.0]).model_chi_square.item())


def test_each_tile_is_held_against_the_model_at_its_own_place(paper, tmp_path):
    paths = [tmp_path / "east.nc", tmp_path / "west.nc"]
    for path, columns in zip(paths, (slice(5, 25), slice(20, 40)), strict=True):
        daskrecon.save(paper.maps.isel(x=columns, y=slice(8, 32)).assign_attrs(periodic=0), path)
    result = daskrecon.reconstruct(paths, paper.kernels, model=paper.truth, depths=[1.0]).compute()
    assert (result.model_chi_square / result.model_degrees_of_freedom).max() < 3
    assert xr.corr(result.velocity, result.model_velocity, ["component", "y", "x"]).min() > 0.95


def test_chunks_do_not_change_whose_noise_is_taken_for_white(inverted):
    white = daskrecon.synthetic_maps(inverted.truth, inverted.kernels, snr=3)
    three = joined(inverted.maps, white, white)
    whole, lazy = (
        daskrecon.reconstruct(data, inverted.kernels, method="sola", depths=[2.0]).compute()
        for data in (three, three.chunk(member=1))
    )
    assert whole.doubts[0] != whole.doubts[1]
    assert cases.distance(lazy.velocity, whole.velocity) < 1e-5


def test_a_second_covariance_file_is_refused(inverted, tmp_path):
    for name in "ab":
        daskrecon.save(inverted.noise, tmp_path / f"{name}.nc")
    with pytest.raises(InputError, match="first of 2 noise files"):
        daskrecon.reconstruct(inverted.maps, inverted.kernels, noise=str(tmp_path / "?.nc"))


def test_warnings_travel_with_an_operator_and_with_the_data(paper, tmp_path):
    strong = paper.kernels.assign(kernel=paper.kernels.kernel.copy(data=3 * paper.kernels.kernel))
    saving = {"depths": [1.0], "save_operator": tmp_path / "operator.nc"}
    daskrecon.run_campaign(paper.maps, strong, tmp_path / "a.nc", **saving).close()
    with pytest.warns(DataWarning) as warned:
        daskrecon.run_campaign(paper.maps, strong, tmp_path / "a.nc", resume=True, **saving).close()
    assert any("exists and is left as it is" in str(w.message) for w in warned)

    biased = paper.maps.assign_attrs(warnings=json.dumps(["Selection bias: much."]))
    said = daskrecon.reconstruct(biased, tmp_path / "operator.nc", depths=[1.0]).warnings
    assert "integrals run from 3 to 3" in said
    assert "Selection bias: much." in said
    for cut in ({"depth": slice(2, None)}, {"flow_component": [0, 1]}, {"x": [0, 1, 5]}):
        with pytest.raises(InputError, match="cut or reordered"):
            daskrecon.reconstruct(paper.maps, xr.load_dataset(tmp_path / "operator.nc").isel(cut))


def test_kernels_on_layers_are_weighed_by_their_bounds(paper, tmp_path):
    edges = np.array([0, 1, 3, 6.0])
    middle, bounds = (edges[1:] + edges[:-1]) / 2, np.stack([edges[:-1], edges[1:]], axis=1)
    one = paper.kernels.isel(target_depth=[0, 1, 2], depth=[0, 1, 2]).assign(layer_variables(middle, bounds))
    spot = paper.kernels.kernel[0, 0, 0].sum("depth").values
    area = float((one.x[1] - one.x[0]) * (one.y[1] - one.y[0]))
    values = np.einsum("tz,cf,yx->tcfzyx", np.diag(1 / np.diff(edges)), np.eye(3), spot / spot.sum() / area)
    kernels = one.assign(kernel=one.kernel.copy(data=values))
    maps = paper.maps.isel(target_depth=[0, 1, 2])
    maps["velocity"] = maps.velocity.copy(data=np.full(maps.velocity.shape, 100.0))
    options = {"method": "lstsq", "depths": middle, "overwrite": True}
    for given, saving in ((kernels, tmp_path / "operator.nc"), (tmp_path / "operator.nc", None)):
        with daskrecon.run_campaign(
            maps, given, tmp_path / "out.nc", save_operator=saving, **options
        ) as result:
            assert result.velocity.mean(["y", "x"]).values == pytest.approx(np.full((3, 3), 100), rel=1e-4)
    with pytest.raises(InputError, match="does not hold layers"):
        daskrecon.reconstruct(maps, kernels.assign(depth_bounds=kernels.depth_bounds * 1000))


def test_guessed_kernels_vouch_for_no_depth(paper):
    assert paper.solve().reliable.any()
    assert not daskrecon.reconstruct(paper.maps, paper.kernels.assign_attrs(assumed_kernels=1)).reliable.any()


@pytest.mark.long
def test_a_map_that_its_cell_fills_keeps_the_outflow_within_a_wider_interval():
    kernels, noise = daskrecon.synthetic_instrument(size=(32, 32), pixel=2.0, days=300)
    flow = planted_flow([Cell(radius=8)], [(64, 64)], (64, 64), kernels.depth.values, pixel=2.0)
    maps = daskrecon.synthetic_maps(flow, kernels, noise=noise).assign_attrs(periodic=0)
    maps = maps.assign_coords({d: maps[d].copy(data=maps[d] - 64) for d in "yx"})

    def cell(reach):
        window = maps.sel(x=slice(-reach, reach), y=slice(-reach, reach))
        return daskrecon.reconstruct(window, kernels, noise=noise, axisymmetric=True, depths=[2.0]).compute()

    intervals = np.array([cell(reach).peak_outflow.values for reach in (30, 20, 12)])
    low, median, high = intervals.T
    assert median[1] == pytest.approx(350, rel=0.1)
    assert (abs(median - 350) < 1.25 * (high - low)).all()
    assert high[2] - low[2] > 1.5 * (high[0] - low[0])


def test_average_refuses_another_unit_and_another_place_and_groups_by_words(paper, tmp_path):
    (tmp_path / "cells.csv").write_text("x [Mm],y [Mm],kind\n10,10,big\n35,35,small\n")
    options = {"width": 20, "covariance": False}
    named = paper.maps.assign_coords(pixel_count=5)
    grouped = daskrecon.average(named, catalogue=tmp_path / "cells.csv", group_by="kind", **options)
    assert grouped.member.values.tolist() == ["big", "small"]

    small = paper.maps.copy(data={name: values / 1000 for name, values in paper.maps.data_vars.items()})
    with pytest.raises(InputError, match=r"member 1: its RMS is 0\.001 times"):
        daskrecon.average(joined(paper.maps, small, paper.maps), catalogue=tmp_path / "cells.csv", **options)
    tiles = joined(paper.maps, paper.maps).assign_coords(latitude=("member", [0.0, 24.0]))
    with pytest.raises(InputError, match="its latitude is 24"):
        daskrecon.average(tiles, detect_on=tiles.assign_coords(latitude=("member", [24.0, 0.0])), **options)


def test_a_skipped_directive_takes_no_other_along():
    lines = [
        "#SBATCH -n 1",
        "#SBATCH -p gpu-node",
        "#SBATCH --mem=1G",
        "#SBATCH --mem-bind=local",
        "#PBS -l select=1",
    ]
    skipped = _whole_options(["-n", "--mem", "select"])
    assert [line for line in lines if not any(text in line for text in skipped)] == [lines[1], lines[3]]


def test_a_gap_does_not_make_a_member_look_noisy(timed):
    times = timed.members(3)
    times.travel_time[1, :, 10:16, 10:16] = np.nan
    with warnings.catch_warnings(action="error", category=daskrecon.DataWarning):
        prior = daskrecon.fit_prior(times, timed.kernels, noise=timed.noise)
    assert prior.sizes["fitted_member"] == 3
