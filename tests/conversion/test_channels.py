"""Travel times and sensitivity kernels, from one file for each channel."""

import json
import tracemalloc

import numpy as np
import pytest
import scipy.io
import xarray as xr

import daskrecon
from daskrecon import DataWarning, InputError, convert
from daskrecon.cli.main import main
from tests.io.foreign import KERNEL_DEPTHS, kernel, write_fits, write_matlab_hdf5

TIMES = {"kind": "times", "pixel": 1.5, "units": "s"}
KERNELS = {"kind": "sensitivity", "pixel": 1.5, "depths": KERNEL_DEPTHS, "axes": "depth,y,x"}


def image(seed=0):
    return np.random.default_rng(seed).normal(size=(6, 7)).astype("f4")


def times(folder, *names):
    folder.mkdir(exist_ok=True)
    return [write_fits(folder / name, image(seed)) for seed, name in enumerate(names)]


def test_converted_files_give_the_cube_of_the_originals(tmp_path, monkeypatch):
    """The out-in kernels have the other sign and z points down; the times are in minutes, with x first."""
    monkeypatch.chdir(tmp_path)
    kernels, noise = daskrecon.synthetic_instrument("times", size=(24, 32), pixel=2.0, days=100)
    flow = daskrecon.synthetic_flow((24, 32), pixel=2.0, depths=kernels.depth.values)
    data = daskrecon.synthetic_maps(flow, kernels, noise=noise)
    for label in data.channel.values:
        minutes = data.travel_time.sel(channel=label).values.T / 60
        scipy.io.savemat(f"tt_{label}.mat", {"tau": minutes, "units": "min"})
        weights = kernels.kernel.sel(channel=label).values * (-1000 if "_oi_" in label else 1000)
        for name, values in zip("xyz", weights * np.reshape([1, 1, -1], (3, 1, 1, 1)), strict=True):
            write_fits(f"born_K{name}_{label}.fits", values, BUNIT="s/(km/s)/Mm^3")
    np.savetxt("depths.txt", kernels.depth)
    daskrecon.save(noise, "noise.nc")
    for command in (
        "convert tt_*.mat --kind times --axes x,y --pixel 2 --periodic -o times.nc",
        "convert born_*.fits --kind sensitivity --prefix born --axes depth,y,x --depths depths.txt --pixel 2 "
        "--components x,y,-z --flip *_oi_* -o kernels.nc",
        "reconstruct times.nc --kernels kernels.nc --noise noise.nc --depths 1:5:2 -o cube.nc",
    ):
        assert main(command.split()) == 0
    direct = daskrecon.reconstruct(
        data, kernels, noise=noise, depths=[1, 3, 5], realisations=1
    ).velocity.values
    assert direct.std() > 10
    np.testing.assert_allclose(xr.load_dataset("cube.nc").velocity, direct, atol=0.01 * direct.std())


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("tt_p1_cos_m1_14.fits", "p1_cos_m1_14"),
        ("Travel_Times-f_oi_7.5.fits.gz", "f_oi_7.5"),
        ("f_oi_7.5", "f_oi_7.5"),
        ("td1_we_6.fits", "td1_we_6"),
    ],
)
def test_a_label_depends_on_its_own_name_alone(tmp_path, name, label):
    assert convert(times(tmp_path, name), **TIMES).channel.values.tolist() == [label]


@pytest.mark.parametrize("form", ["kernel_p1_14_v{}", "K{}_p1_14", "kernel_u_{}_p1_14", "p1_v{}_14"])
def test_the_flow_component_is_no_part_of_a_label(tmp_path, form):
    values = kernel()[0, 0]
    files = [
        write_fits(tmp_path / f"{form.format(c)}.fits", v) for c, v in zip("zyx", values[::-1], strict=True)
    ]
    np.testing.assert_array_equal(convert(files, **KERNELS).kernel.sel(channel="p1_14"), values)


def test_kernels_as_three_arrays_or_on_an_axis(tmp_path):
    values = kernel()[0, 0]
    apart = write_matlab_hdf5(tmp_path / "kernel_a.mat", dict(zip(["Kx", "Ky", "Kz"], values, strict=True)))
    whole = write_matlab_hdf5(tmp_path / "kernel_b.mat", {"K": values[::-1]})
    np.testing.assert_array_equal(convert(apart, **KERNELS).kernel.sel(channel="a"), values)
    found = convert(whole, **KERNELS | {"axes": "component,depth,y,x", "components": "z,y,x"})
    np.testing.assert_array_equal(found.kernel.sel(channel="b"), values)


def test_a_flow_component_may_be_absent_from_all_channels_but_not_from_one(tmp_path):
    names = ["K_a_vx", "K_a_vy", "K_b_vx", "K_b_vy", "K_b_vz"]
    files = [write_fits(tmp_path / f"{name}.fits", kernel()[0, 0, 0]) for name in names]
    with pytest.raises(InputError, match="no array holds channel a, flow_component z"):
        convert(files, **KERNELS)
    with pytest.warns(DataWarning) as caught:
        assert not convert(files[:-1], **KERNELS).kernel.sel(flow_component="z").any()
    assert any("No kernel weighs the z flow" in str(w.message) for w in caught)
    with pytest.raises(InputError, match="cannot reorder"):
        convert(files[:-1], components="y,x", **KERNELS)
    with pytest.raises(InputError, match="which component of the flow"):
        convert(write_fits(tmp_path / "K_a.fits", kernel()[0, 0, 0]), **KERNELS)


def test_kernels_are_held_once(tmp_path):
    bell = np.exp(-(np.arange(-32.0, 32) ** 2) / 50)
    values = (np.ones((5, 1, 1)) * np.outer(bell, bell)).astype("f4")
    for n in range(40):
        np.savez(tmp_path / f"K_{n}.npz", Kx=values, Ky=values, Kz=values)
    convert(tmp_path / "K_0.npz", **KERNELS)
    tracemalloc.start()
    found = convert(sorted(tmp_path.glob("*.npz")), flip="*", **KERNELS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * found.kernel.nbytes


def test_each_folder_is_a_member_and_sigma_follows_the_labels(tmp_path):
    files = times(tmp_path / "day1", "tt_a.fits", "tt_b.fits") + times(
        tmp_path / "day2", "tt_b.fits", "tt_a.fits"
    )
    (table := tmp_path / "sigma.csv").write_text("channel,sigma [ms],note\nc,1,x\nb,2000,x\na,3000,x\n")
    found = convert(files, members=True, sigma=table, flip="b", **TIMES).sel(member="day2")
    np.testing.assert_array_equal(found.travel_time.sel(channel=["a", "b"]), [image(1), -image(0)])
    assert found.sigma.values.tolist() == [3, 2]
    assert convert(files[0], sigma="500 ms", **TIMES).sigma.item() == 0.5
    assert json.loads(found.flipped_channels) == ["b"]
    assert "same channels flipped" in found.warnings
    with pytest.raises(InputError, match="channel b is repeated"):
        convert(files, **TIMES)
    with pytest.raises(InputError, match="no array holds member day2, channel a"):
        convert(files[:-1], members=True, **TIMES)


def test_netcdf_passes_through(tmp_path):
    kernels, noise = daskrecon.synthetic_instrument("times", size=(16, 16), pixel=4.0)
    flow = daskrecon.synthetic_flow((16, 16), pixel=4.0, depths=kernels.depth.values)
    data = daskrecon.synthetic_maps(flow, kernels, noise=noise)
    for name, original in {"times.nc": data, "kernels.nc": kernels}.items():
        daskrecon.save(original, tmp_path / name)
        xr.testing.assert_allclose(convert(tmp_path / name), original)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flip": "a,c*"}, "no channel is called 'c\\*'"),
        ({"prefix": "hmi_"}, "does not begin with 'hmi_'"),
        ({"prefix": "tt_a"}, "leaves no label"),
        ({"sigma": "1,2"}, "which number is for which channel"),
        ({"sigma": 2, "units": "min"}, "could be in s or in the maps' min"),
        ({"units": "m/s"}, "cannot be read as s"),
        ({"target_depths": [1, 2]}, "it is for maps or kernels, and these are times"),
    ],
)
def test_refusals(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        convert(times(tmp_path, "tt_a.fits"), **TIMES | options)


def test_channels_in_one_array_need_labels(tmp_path):
    arrays = {"tt": np.stack([image(0), image(1)])}
    scipy.io.savemat(tmp_path / "bare.mat", arrays)
    scipy.io.savemat(tmp_path / "named.mat", arrays | {"channel": ["p1_oi", "f_we"]})
    with pytest.raises(InputError, match="never matched by their order"):
        convert(tmp_path / "bare.mat", axes="channel,y,x", **TIMES)
    found = convert(tmp_path / "named.mat", axes="channel,y,x", **TIMES)
    np.testing.assert_array_equal(found.travel_time.sel(channel="f_we"), image(1))
