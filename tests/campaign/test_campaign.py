import json
import re

import dask
import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon import InputError, run_campaign
from daskrecon.campaign import resources
from daskrecon.campaign.inputs import Given
from daskrecon.campaign.inspection import read_and_fit
from daskrecon.schema.settings import Settings
from tests import cases

OUTPUTS = ["out.nc", "out.zarr"]


def load(*args, **kwargs):
    with run_campaign(*args, **kwargs) as result:
        return result.load()


def stop_after(count):
    def progress(stage, done, total):
        if stage == "members" and done >= count:
            raise KeyboardInterrupt

    return progress


def interrupt(*args, after=2, **kwargs):
    with pytest.raises(KeyboardInterrupt):
        run_campaign(*args, progress=stop_after(after), **kwargs)


@pytest.mark.long
@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("count", [None, 3])
def test_the_file_holds_what_reconstruct_gives(awkward, tmp_path, name, count):
    maps = awkward.members(count) if count else awkward.maps
    maps = maps.assign(mask=maps.velocity.isel(target_depth=0, component=0, drop=True) > 0)
    inputs, options = awkward.write(tmp_path, maps), {"draws": 2, "residuals": True}
    run_campaign(*inputs, tmp_path / name, **options).close()
    stored = xr.load_dataset(tmp_path / name)
    xr.testing.assert_allclose(stored, daskrecon.reconstruct(*inputs, **options), atol=1e-3)
    np.testing.assert_array_equal(stored.mask, maps.mask)
    assert stored.reliable.dtype == bool
    assert stored.sel(component="x").velocity.units == "m s-1"
    assert stored.attrs["k_max"] > 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["kernels.nc", "maps.nc", name]


def test_many_files_become_labelled_members(awkward, tmp_path):
    members = awkward.members(20, own_sigma=True).drop_vars("member")
    for index in range(20):
        day = np.datetime64("2020-01-01", "ns") + np.timedelta64(index, "D")
        members.isel(member=index).assign_coords(time=day).to_netcdf(tmp_path / f"tile{index}.nc")
    options = {"prior": awkward.prior, "depths": [1, 2], "realisations": 1}
    result = load(str(tmp_path / "tile*.nc"), awkward.kernels, tmp_path / "out.nc", **options)
    assert result.member.values.tolist() == [f"tile{index}" for index in range(20)]
    assert result.time.dt.day.values.tolist() == list(range(1, 21))
    np.testing.assert_allclose(result.sigma, members.sigma, rtol=1e-6)
    np.testing.assert_allclose(result.velocity, awkward.solve(members, **options).velocity, atol=1e-3)


def test_another_grid_is_refused_by_name(awkward, tmp_path):
    awkward.maps.to_netcdf(tmp_path / "a.nc")
    awkward.maps.assign_coords(x=awkward.maps.x * 1.01).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(InputError, match=r"b\.nc: its grid differs in x from that of .*a\.nc"):
        run_campaign([tmp_path / "a.nc", tmp_path / "b.nc"], awkward.kernels, tmp_path / "out.nc")


@pytest.mark.parametrize("name", OUTPUTS)
def test_resume_does_only_what_is_left_and_gives_the_same_result(awkward, tmp_path, name):
    inputs, output = awkward.write(tmp_path, awkward.members(7)), tmp_path / name
    interrupt(*inputs, output, after=3)
    assert not output.exists()
    with pytest.raises(InputError, match="unfinished run"):
        run_campaign(*inputs, output)
    counts = []
    resumed = load(
        *inputs, output, resume=True, progress=lambda stage, done, total: counts.append((stage, done))
    )
    assert [done for stage, done in counts if stage == "members"] == [3, 4, 5, 6, 7]
    xr.testing.assert_identical(resumed, load(*inputs, tmp_path / f"whole-{name}"))
    xr.testing.assert_identical(load(*inputs, output, resume=True), resumed)


@pytest.mark.parametrize("name", OUTPUTS)
def test_resume_redoes_what_never_reached_the_disk(awkward, tmp_path, name):
    inputs, output = awkward.write(tmp_path, awkward.members(5)), tmp_path / name
    interrupt(*inputs, output, after=4, method="lstsq")
    folder = tmp_path / f"{name}.partial"
    with (folder / "journal").open("r+b") as journal:
        journal.truncate(journal.seek(0, 2) - 100)
    (draft,) = folder.glob("unfinished*")
    if draft.is_dir():
        for chunk in draft.glob("velocity/[01].1.*"):
            chunk.write_bytes(chunk.read_bytes()[: 64 * chunk.name.startswith("0")])
    else:
        with draft.open("r+b") as file:
            file.seek(-3 * 3 * 37 * 15 * 18 * 4, 2)
            file.write(bytes(200_000))
    resumed = load(*inputs, output, resume=True, method="lstsq")
    xr.testing.assert_identical(resumed, load(*inputs, tmp_path / f"whole-{name}", method="lstsq"))


def test_resume_refuses_changed_settings_and_inputs_and_loses_nothing(awkward, tmp_path):
    members = awkward.members(5)
    inputs, output = awkward.write(tmp_path, members), tmp_path / "out.nc"
    interrupt(*inputs, output, method="lstsq")
    with pytest.raises(InputError, match="changed: seed"):
        run_campaign(*inputs, output, resume=True, method="lstsq", seed=1)
    members.velocity[4, 0, 0, 0, 0] += 1
    awkward.write(tmp_path, members)
    with pytest.raises(InputError, match="changed: maps"):
        run_campaign(*inputs, output, resume=True, method="lstsq")
    assert (tmp_path / "out.nc.partial" / "journal").stat().st_size > 0
    assert load(*inputs, output, overwrite=True, method="lstsq").sizes["member"] == 5


def test_two_runs_cannot_write_one_output(awkward, tmp_path):
    inputs, refusals = awkward.write(tmp_path, awkward.members(2)), []

    def second_run(stage, done, total):
        if stage == "members":
            with pytest.raises(InputError, match="another run is writing it") as refusal:
                run_campaign(*inputs, tmp_path / "out.nc", overwrite=True, method="lstsq")
            refusals.append(refusal)

    assert (
        load(*inputs, tmp_path / "out.nc", method="interpolate", progress=second_run).method == "interpolate"
    )
    assert refusals


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_old_output_stays_until_the_new_one_is_whole(awkward, tmp_path, name):
    inputs, output = awkward.write(tmp_path, awkward.members(4)), tmp_path / name
    old = load(*inputs, output, method="interpolate")
    with pytest.raises(InputError, match="exists already"):
        run_campaign(*inputs, output)
    interrupt(*inputs, output, method="lstsq", overwrite=True)
    xr.testing.assert_equal(xr.load_dataset(output), old)
    assert load(*inputs, output, method="lstsq", overwrite=True, resume=True).method == "lstsq"


@pytest.mark.parametrize("name", OUTPUTS)
def test_keep_going_records_each_bad_member_and_finishes_the_rest(awkward, tmp_path, name):
    members = awkward.members(12).drop_vars("member")
    members.velocity[[0, 5]] = np.nan
    members.sigma[2, 0, 0] = -1
    paths = [tmp_path / f"{index}é.nc" for index in range(12)]
    for index, path in enumerate(paths):
        members.isel(member=index).to_netcdf(path)
    paths[7].write_bytes(paths[7].read_bytes()[:3000])
    with pytest.raises(InputError, match=r"2é\.nc: sigma"):
        run_campaign(paths, awkward.kernels, tmp_path / name)
    result = load(paths, awkward.kernels, tmp_path / name, keep_going=True, save_prior=tmp_path / "prior.nc")

    reasons = {0: "all gaps", 2: "sigma holds -1", 5: "all gaps", 7: "7é.nc: it cannot be read"}
    good = [index for index in range(12) if index not in reasons]
    assert all(reason in result.failure.values[index] for index, reason in reasons.items())
    assert not any(result.failure.values[good])
    assert result.velocity[list(reasons)].isnull().all()
    assert not result.reliable[list(reasons)].any()
    expected = awkward.solve(members.isel(member=good), prior=tmp_path / "prior.nc")
    np.testing.assert_allclose(result.velocity[good], expected.velocity, atol=1e-3)
    assert "4 of 12 members failed" in json.loads(result.warnings)[-1]


def test_a_result_larger_than_the_disk_is_refused_before_the_work(awkward, tmp_path, monkeypatch):
    usage = resources.shutil.disk_usage(tmp_path)
    monkeypatch.setattr(resources.shutil, "disk_usage", lambda path: usage._replace(free=10_000))
    with pytest.raises(InputError, match=r"needs 0\.\d+ MB more"):
        run_campaign(awkward.maps, awkward.kernels, tmp_path / "out.nc")
    assert not list(tmp_path.iterdir())


def test_a_folder_in_the_way_is_not_deleted(awkward, tmp_path):
    (tmp_path / "out.nc.partial").mkdir()
    (tmp_path / "out.nc.partial" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="in the way"):
        run_campaign(awkward.maps, awkward.kernels, tmp_path / "out.nc", overwrite=True)
    assert (tmp_path / "out.nc.partial" / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("options", [{"draws": 1, "fit": "each"}, {"method": "wiener"}])
def test_keep_going_with_members_that_have_gains_of_their_own(awkward, tmp_path, options):
    members = awkward.members(3)
    members.velocity[1] = np.nan
    members.sigma[2] = 0
    result = load(members, awkward.kernels, tmp_path / "out.nc", keep_going=True, **options)
    assert [bool(reason) for reason in result.failure.values] == [False, True, True]


def test_the_odd_grid_fails_even_if_it_comes_first(awkward, tmp_path):
    for index, maps in enumerate([awkward.maps.isel(x=slice(9)), awkward.maps, awkward.maps]):
        maps.to_netcdf(tmp_path / f"{index}.nc")
    result = load(tmp_path / "?.nc", awkward.kernels, tmp_path / "out.nc", keep_going=True, method="lstsq")
    assert [bool(reason) for reason in result.failure.values] == [True, False, False]


@pytest.mark.parametrize("spoil", ["fill value", "unit"])
def test_one_odd_member_does_not_spoil_the_shared_prior(paper, tmp_path, spoil):
    members = paper.members(4)
    if spoil == "unit":
        members.velocity[2], members.sigma[2] = members.velocity[2] * 100, members.sigma[2] * 100
    else:
        members.velocity[2, ..., 5, 5] -= 9876
    result = load(members, paper.kernels, tmp_path / "out.nc")
    assert re.search('member m2: [^"]* a shared prior ignores it', result.warnings)
    assert cases.distance(result.velocity[0], paper.result.velocity) < 0.15
    assert cases.distance(result.error[0], paper.result.error) < 0.25


def test_resume_neither_replaces_a_prior_nor_forgets_one(awkward, tmp_path):
    inputs, prior = (*awkward.write(tmp_path), tmp_path / "out.nc"), tmp_path / "prior.nc"
    prior.write_text("precious")
    with pytest.raises(InputError, match="exists already"):
        run_campaign(*inputs, resume=True, save_prior=prior)
    load(*inputs)
    load(*inputs, resume=True, save_prior=tmp_path / "late.nc")
    assert prior.read_text() == "precious"
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "late.nc").power, awkward.prior.power)


@pytest.mark.parametrize("change", ["drop the missing name", "rename"])
def test_resume_never_puts_a_cube_under_another_label(awkward, tmp_path, change):
    paths = [tmp_path / f"{name}.nc" for name in "abcde"]
    for index in (0, 2, 3, 4):
        awkward.maps.roll(x=index).to_netcdf(paths[index])
    options = {"method": "lstsq", "keep_going": True}
    interrupt(paths, awkward.kernels, tmp_path / "out.nc", after=3, **options)
    if change == "rename":
        paths[0] = paths[0].rename(tmp_path / "other.nc")
    else:
        del paths[1]
    with pytest.raises(InputError, match="changed: member labels"):
        run_campaign(paths, awkward.kernels, tmp_path / "out.nc", resume=True, **options)


@pytest.mark.parametrize("lost", [0, 3])
def test_a_member_that_is_lost_during_the_run_fails_alone(awkward, tmp_path, lost):
    """Not its batch with it, nor, if it is the first, all that share its gain."""
    paths = [tmp_path / f"{n}.nc" for n in range(5)]
    for index, path in enumerate(paths):
        awkward.maps.roll(x=index).to_netcdf(path)

    def lose(stage, done, total):
        if stage == "members":
            paths[lost].unlink(missing_ok=True)

    options = {"prior": awkward.prior, "depths": [2.0], "draws": 1}
    whole = load(paths, awkward.kernels, tmp_path / "whole.nc", **options).drop_isel(member=lost)
    with dask.config.set(num_workers=1):
        result = load(paths, awkward.kernels, tmp_path / "out.nc", keep_going=True, progress=lose, **options)
    assert np.flatnonzero(result.failure != "").tolist() == [lost]
    assert f"{lost}.nc" in str(result.failure.values[lost])
    for name in ("velocity", "velocity_draws"):
        assert cases.distance(result[name].drop_isel(member=lost), whole[name]) < 1e-5


def test_an_input_that_is_replaced_during_the_run_is_refused(awkward, tmp_path):
    inputs = awkward.write(tmp_path, awkward.members(3))
    awkward.members(3).roll(x=1).to_netcdf(tmp_path / "other.nc")

    def replace(stage, done, total):
        if (stage, done) == ("members", 0):
            (tmp_path / "other.nc").replace(inputs[0])

    with pytest.raises(InputError, match="changed during the run"):
        run_campaign(*inputs, tmp_path / "out.nc", method="lstsq", progress=replace)
    assert not (tmp_path / "out.nc").exists()


def test_every_output_is_judged_before_any_work(awkward, tmp_path):
    with pytest.raises(InputError, match=r"p\.fits"):
        run_campaign(
            awkward.maps, tmp_path / "no kernels.nc", tmp_path / "out.nc", save_prior=tmp_path / "p.fits"
        )


def test_the_smallest_of_many_workers_is_found(awkward, tmp_path, monkeypatch):
    class Client:
        def scheduler_info(self, n_workers=5):
            limits = [10**10] * 7 + [1000]
            return {
                "workers": {
                    n: {"memory_limit": m}
                    for n, m in enumerate(limits if n_workers < 0 else limits[:n_workers])
                }
            }

    monkeypatch.setattr(resources, "active_client", Client)
    monkeypatch.setattr(resources, "check_workers_see", lambda *arguments: None)
    with pytest.raises(daskrecon.ClusterError, match=r"a worker has 0\.001 MB"):
        run_campaign(awkward.maps, awkward.kernels, tmp_path / "out.nc")


def test_the_prior_rests_on_as_many_members_as_its_sparsest_bin_needs(awkward):
    prior = read_and_fit(awkward.members(40), Given(awkward.kernels), Settings())[0].prior
    # The innermost bin of a small map holds four modes, and a full sample is 128.
    assert len(prior.fitted_sigma) == 32
