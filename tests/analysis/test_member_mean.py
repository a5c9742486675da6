import csv

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import daskrecon
from daskrecon.cli.main import main
from tests.numerics.known_prior import known_prior, samples
from tests.report.cubes import cell_of_times


@pytest.mark.long
@pytest.mark.parametrize("flows", ["one", "different"])
def test_the_error_of_a_mean_is_its_distance_from_the_mean_flow(paper, flows):
    prior, count = known_prior(paper.prior), 6
    truths = samples(prior, daskrecon.synthetic_flow((30, 30)), count)
    truths = truths[:1] * count if flows == "one" else truths
    clean = xr.concat([daskrecon.synthetic_maps(flow, paper.kernels, snr=1e9) for flow in truths], "member")
    noisy = clean.velocity + 8 * np.random.default_rng(0).normal(size=clean.velocity.shape)
    maps = clean.assign(velocity=clean.velocity.copy(data=noisy), sigma=xr.full_like(clean.sigma, 8.0))
    result = daskrecon.reconstruct(maps, paper.kernels, prior=prior, depths=[2.0, 4.0], draws=4).compute()
    mean = daskrecon.member_mean(result).compute()
    truth = np.mean([flow.velocity.sel(depth=mean.depth, method="nearest") for flow in truths], axis=0)
    assert float((((mean.velocity - truth) / mean.error) ** 2).mean()) ** 0.5 == pytest.approx(1, abs=0.15)
    assert float((((mean.velocity_draws - mean.velocity) / mean.error) ** 2).mean()) ** 0.5 == pytest.approx(
        1, abs=0.25
    )
    np.testing.assert_allclose(mean.noise, result.noise[0] / np.sqrt(count), rtol=1e-5)
    assert (mean.error < result.error[0]).all()


def test_the_mean_of_stresses_keeps_the_error_that_rests_on_the_prior(awkward, tmp_path):
    result = awkward.solve(awkward.members(4), prior=awkward.prior, depths=[1.0, 3.0], draws=4)
    derived = daskrecon.derive(result, quantities="reynolds_stress").compute()
    daskrecon.save(derived, tmp_path / "stress.nc")
    assert main(["mean", str(tmp_path / "stress.nc"), "-o", str(tmp_path / "mean.nc")]) == 0
    mean = xr.load_dataset(tmp_path / "mean.nc")
    assert (mean.reynolds_stress_error > derived.reynolds_stress_prior_error.mean("member")).all()
    assert (mean.reynolds_stress_error < (derived.reynolds_stress_error**2).mean("member") ** 0.5).all()


def test_a_failed_member_is_left_out_and_cells_are_refused(awkward, tmp_path):
    maps = awkward.members(3)
    maps.velocity[1] = np.nan
    with daskrecon.run_campaign(
        maps, awkward.kernels, tmp_path / "r.nc", keep_going=True, depths=[2.0]
    ) as result:
        expected = result.velocity.mean("member")
    assert main(["mean", str(tmp_path / "r.nc"), "-o", str(tmp_path / "mean.nc")]) == 0
    mean = xr.load_dataset(tmp_path / "mean.nc")
    np.testing.assert_allclose(
        mean.velocity - mean.mean_flow, expected - expected.mean(["y", "x"]), atol=1e-3
    )
    assert main(["report", str(tmp_path / "mean.nc"), "-o", str(tmp_path / "mean.html")]) == 0
    with pytest.raises(daskrecon.InputError, match="cannot be averaged"):
        daskrecon.member_mean(xr.concat([cell_of_times()] * 2, "member"))


def test_the_table_has_each_members_figures_and_keeps_labels_as_text(tmp_path):
    cells = xr.concat([cell_of_times()] * 2, "member")
    cells = cells.assign_coords(
        member=["=1+1", "north"], latitude=("member", [-20.0, 20.0], {"units": "degree"})
    )
    cells.peak_outflow[1] = [290, 300, 315]
    daskrecon.save(cells, tmp_path / "cells.nc")
    paths = [str(tmp_path / name) for name in ("cells.nc", "t.csv", "t.png")]
    assert main(["table", paths[0], "-o", paths[1], "--plot", paths[2]]) == 0
    first, second = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    assert (first["member"], first["latitude [degree]"]) == ("'=1+1", "-20")
    assert [second[f"peak_outflow{end} [m s-1]"] for end in ("_low", "", "_high")] == ["290", "300", "315"]
    ax = daskrecon.plots.cell_figure(cells, ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.lines[0].get_xydata()[1].tolist()) == ("latitude (degree)", [20, 300])
