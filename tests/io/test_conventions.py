"""Every kind of file that we write follows CF, as its checker reads it."""

import re
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from compliance_checker.suite import CheckSuite

import daskrecon
from daskrecon import run_campaign, save
from daskrecon.synthetic.dopplergrams import write_dopplergrams
from tests.io.foreign import DEPTHS, velocity, write_hmi
from tests.report.cubes import cell_of_times
from workflows.simulated_tiles import write_tile

pytestmark = pytest.mark.long
DAYS = np.array(["2020-01-01", "2020-01-02", "2020-01-03"], "M8[ns]")
QUICK = {"realisations": 2, "depths": [1, 2, 3]}


def of_maps(case, folder):
    members = case.members(3).assign_coords(time=("member", DAYS), tile=("member", [4, 7, 9]))
    members.velocity[2] = np.nan
    sound, model = members.isel(member=[0, 1]), case.truth
    stored = {"save_prior": folder / "prior.nc", "save_operator": folder / "operator.nc"}
    options = {"prior": case.prior, "draws": 2, "residuals": True, "model": model, "keep_going": True}
    run_campaign(members, case.kernels, folder / "result.nc", **stored, **options, **QUICK).close()
    derived = daskrecon.derive(folder / "result.nc", density="model-s").compute()
    inverted = daskrecon.invert_to_maps(case.maps, case.kernels, depths=[1, 3])
    cells = xr.Dataset({d: ("cell", [10.0, 20.0], {"units": "Mm"}) for d in "xy"})
    estimator = daskrecon.build_estimator(case.maps, case.kernels, prior=case.prior, **QUICK)
    return dict(zip(("inverted_maps", "inverted_kernels", "inverted_noise"), inverted, strict=True)) | {
        "flow": case.truth,
        "maps": sound,
        "kernels": daskrecon.gaussian_kernels([1.0, 2.0]),
        "derived": derived,
        "mean": daskrecon.member_mean(folder / "result.nc"),
        "derived_mean": daskrecon.member_mean(derived),
        "spectra": daskrecon.estimate_spectra(noise=sound),
        "power": daskrecon.flow_spectrum(sound, case.kernels, depths=[1, 3], model=model),
        "resolution": daskrecon.averaging_kernels(case.maps, case.kernels, depths=[2], prior=case.prior),
        "average": daskrecon.average(sound, catalogue=cells, width=16, group_by="time"),
        "lags": daskrecon.average(sound, catalogue=cells, width=16, lags=[0, 1]),
        # NetCDF, which alone the checker reads, has no complex numbers.
        "estimator": estimator.map(np.real, keep_attrs=True),
        "cell": cell_of_times(),
    }


def of_waves(folder):
    flow = daskrecon.synthetic_flow((40, 40), pixel=2.0, depths=np.arange(-2, 41) / 5)
    cube = daskrecon.synthetic_doppler(flow, hours=2.5)
    frames = write_dopplergrams(cube.isel(time=slice(4)), folder / "frames")
    tile = {"latitude": [14, 15], "longitude": 140, "size": 20, "pixel": 4}
    daskrecon.track(frames, folder / "tracked.nc", **tile).close()
    daskrecon.track(frames, folder / "tracked_twice.nc", hours=cube.time.values[2] / 3600, **tile).close()
    dated = cube.assign_coords(time=DAYS[0] + (1e9 * cube.time.values).astype("m8[ns]"), latitude=10.0)
    cubes = [dated, dated.isel(x=slice(4))]
    daskrecon.measure(cubes, folder / "measured.nc", filters="f@7", keep_going=True).close()
    options = {"method": "rls", "keep_going": True, **QUICK}
    run_campaign(folder / "measured.nc", None, folder / "of_times.nc", **options).close()
    times = xr.load_dataset(folder / "measured.nc").isel(member=0)
    kernels, noise = daskrecon.born_kernels(times)
    return {"doppler": cube, "born": kernels, "born_noise": noise, "waves": daskrecon.wave_model(times)}


def of_other_formats(folder):
    times = np.random.default_rng(0).normal(size=(1, 3, 48, 48))
    kernels, noise = daskrecon.synthetic_instrument("times", size=(16, 16), pixel=3.0)
    maps = write_hmi(folder / "vx.fits", velocity()[:, 0])
    return {
        "converted": daskrecon.convert(maps, target_depths=DEPTHS, sigma=1),
        "hmi": daskrecon.convert(write_tile(folder / "tile.fits", times)),
        "sensitivity": kernels.isel(channel=[0]),
        "noise": noise.isel(channel=[0], other_channel=[0]),
    }


@pytest.fixture(scope="module")
def written(awkward, tmp_path_factory):
    folder = tmp_path_factory.mktemp("written")
    with warnings.catch_warnings(action="ignore", category=daskrecon.DataWarning):
        for name, data in (of_maps(awkward, folder) | of_waves(folder) | of_other_formats(folder)).items():
            save(data, folder / f"{name}.nc")
    return folder


@pytest.mark.filterwarnings("ignore")
def test_every_kind_of_file_follows_cf(written):
    suite, faults, kinds = CheckSuite(), {}, set()
    suite.load_all_available_checkers()
    for path in written.glob("*.nc"):
        with netCDF4.Dataset(path) as file:
            # The check of map projections, which we never declare, takes longer than all others.
            results, errors = suite.run_all(file, ["cf:1.11"], skip_checks=["check_grid_coordinates"])[
                "cf:1.11"
            ]
            kinds.add(file.daskrecon_kind)
            # CF only recommends an order of dimensions, and ours are those of the documented formats.
            allowed = ["recommended order"]
            if "time" in file.dimensions and file["time"].units == "s":
                allowed.append("standard_name='time'")  # That would claim a date for seconds within a cube.
        failed = [r for r in results if r.value is False or np.ptp(np.int_(r.value))]
        texts = [text for r in failed for text in r.msgs if not any(part in text for part in allowed)]
        if found := [*errors, *texts]:
            faults[path.name] = found
    assert faults == {}
    source = "".join(path.read_text("utf-8") for path in Path(daskrecon.__file__).parent.rglob("*.py"))
    assert kinds >= set(re.findall(r'\bstamp\("([^"]+)"\)', source))


@pytest.mark.parametrize("name", ["measured.nc", "of_times.nc"])
def test_a_failed_cube_has_no_time_for_any_reader(written, name):
    with netCDF4.Dataset(written / name) as file:
        assert np.ma.getmaskarray(file["time"][:]).tolist() == [False, True]
    with xr.open_dataset(written / name) as data:
        assert data.time.dt.date.values[0].isoformat() == "2020-01-01"
        assert data.time[1].isnull()


@pytest.mark.parametrize("name", ["result.nc", "result.zarr"])
def test_the_coordinates_of_members_are_linked_and_may_be_unknown(awkward, tmp_path, name):
    days = np.array([DAYS[0], "NaT"], "M8[ns]")
    members = awkward.members(2).assign_coords(time=("member", days), tile=("member", [4, 7]))
    run_campaign(members, awkward.kernels, tmp_path / name, method="interpolate", **QUICK).close()
    with xr.open_dataset(tmp_path / name, decode_coords=False, decode_times=False) as stored:
        assert sorted(stored.velocity.coordinates.split()) == ["tile", "time"]
        assert stored.time.isnull().values.tolist() == [False, True]
