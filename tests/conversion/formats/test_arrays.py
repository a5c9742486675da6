"""MATLAB, IDL and NumPy files, none of which names its axes."""

import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from daskrecon import InputError, convert
from daskrecon.conversion.contents import describe, read_contents
from tests.io.foreign import DEPTHS, OPTIONS, velocity, write_idl, write_matlab_hdf5

WRITERS = {
    "v5": scipy.io.savemat,
    "v7": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v7.3": write_matlab_hdf5,
    "idl": write_idl,
    "idl compressed": lambda path, variables: write_idl(path, variables, compressed=True),
}
MATLAB_SAMPLES = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
SCIPY_SAMPLES = Path(scipy.io.__file__).parent / "tests" / "data"


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    def written(variables):
        WRITERS[request.param](tmp_path / "flows.dat", variables)
        return tmp_path / "flows.dat"

    return written


def test_axes_are_in_the_order_of_the_program_that_wrote_them(write):
    path = write({"flow": velocity().transpose(3, 2, 0, 1)})
    assert "flow (7, 6, 4, 3) float32" in describe(read_contents(path))[1]
    with pytest.raises(InputError, match=r"\(7, 6, 4, 3\).*`axes`"):
        convert(path, **OPTIONS)
    np.testing.assert_array_equal(convert(path, axes="x,y,depth,component", **OPTIONS).velocity, velocity())


def test_structure_with_its_own_coordinates_and_noise(write):
    fields = {f"v{c}": velocity()[:, i].T for i, c in enumerate("xyz")}
    fields |= {"x": 1e3 * np.arange(7), "y": -2e3 * np.arange(6), "z": -1e3 * np.array(DEPTHS)}
    maps = convert(write({"inv": fields | {"sigma": np.array([4.0, 3, 2, 1])}}), length_units="km")
    np.testing.assert_array_equal(maps.velocity, velocity()[:, :, ::-1])
    assert maps.target_depth.values.tolist() == DEPTHS
    assert maps.y.values.tolist() == [-10, -8, -6, -4, -2, 0]
    assert maps.sigma.sel(component="y").values.tolist() == [4, 3, 2, 1]


def test_square_maps_are_never_guessed(write):
    path = write({"vx": velocity()[:, 0, :, :6], "x": np.arange(6.0), "y": np.arange(6.0), "depth": DEPTHS})
    with pytest.raises(InputError, match=r"\(target_depth, \?, \?\)"):
        convert(path)


def test_choice_between_arrays(write):
    path = write({"a": velocity(), "b": velocity(1)})
    options = {"axes": "depth,component,y,x", **OPTIONS}
    with pytest.raises(InputError, match=r"a \(4, 3, 6, 7\), b .*`variable`"):
        convert(path, **options)
    with pytest.raises(InputError, match="no arrays are called 'c'"):
        convert(path, variable="c", **options)
    np.testing.assert_array_equal(convert(path, variable="B", **options).velocity, velocity(1))


@pytest.mark.parametrize("writer", ["v5", "v7.3"])
@pytest.mark.parametrize("value", [np.ones((6, 7)) * 1j, "some text"])
def test_only_real_numbers_are_maps(tmp_path, writer, value):
    WRITERS[writer](tmp_path / "a.mat", {"vx": value})
    with pytest.raises(InputError, match=r"real|complex"):
        convert(tmp_path / "a.mat", variable="vx", axes="y,x", target_depths=1, pixel=1)


@pytest.mark.skipif(not SCIPY_SAMPLES.is_dir(), reason="SciPy is installed without its samples")
def test_files_written_by_idl_itself():
    assert read_contents(SCIPY_SAMPLES / "array_float32_3d.sav").arrays[0].shape == (12, 22, 11)
    arrays = {array.name: array for array in read_contents(SCIPY_SAMPLES / "struct_arrays.sav").arrays}
    assert arrays["arrays.b"].load().tolist() == [4, 5, 6, 7]


@pytest.mark.skipif(not MATLAB_SAMPLES.is_dir(), reason="SciPy is installed without its samples")
@pytest.mark.parametrize("name", ["testdouble_6.1_SOL2", "testdouble_7.4_GLNX86", "testhdf5_7.4_GLNX86"])
def test_files_written_by_matlab_itself(name):
    (array,) = read_contents(MATLAB_SAMPLES / f"{name}.mat").arrays
    np.testing.assert_allclose(array.load(), [np.arange(9) * np.pi / 4])


@pytest.mark.parametrize("layout", [np.asfortranarray, lambda v: v.astype(">f8")])
def test_npy(tmp_path, layout):
    np.save(tmp_path / "a.npy", layout(velocity()))
    maps = convert(tmp_path / "a.npy", axes="depth,component,y,x", **OPTIONS)
    np.testing.assert_array_equal(maps.velocity, velocity())
    assert maps.velocity.dtype.isnative


def test_npz_with_labels_and_a_pixel_size(tmp_path):
    np.savez(tmp_path / "a.npz", v=velocity(), component=["vz", "vx", "vy"], depths=DEPTHS, dx=2.0)
    maps = convert(tmp_path / "a.npz", axes="depth,component,y,x")
    np.testing.assert_array_equal(maps.velocity.sel(component=list("zxy")), velocity())
    assert (maps.x[1], maps.y[1]) == (2, 2)


@pytest.mark.parametrize("variable", [None, "array"])
def test_nothing_is_unpickled(tmp_path, monkeypatch, variable):
    objects = np.full((6, 7), None)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", array=objects)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(velocity()))
    calls = []
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *args, **kwargs: calls.append(args))
    for name in ("a.npy", "a.npz", "a.pkl"):
        with pytest.raises(InputError, match=r"never loaded|real numbers|not a FITS"):
            convert(tmp_path / name, variable=variable, axes="y,x", components="x", target_depths=1, pixel=1)
    assert not calls


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ((4, 9000, 9000), "over the limit"),
        ((200, 8, 8), "over the limit"),
        ((99999, 4, 8192, 8192), "GB of memory"),
    ],
)
def test_sizes_are_refused_from_the_header(tmp_path, shape, words):
    with (tmp_path / "vx.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"shape": shape, "descr": "<f8", "fortran_order": False})
    with h5py.File(write_matlab_hdf5(tmp_path / "vx.mat", {}), "r+") as file:
        file.create_dataset("flow", shape[::-1], "f8", chunks=True)
    for name in ("vx.npy", "vx.mat"):
        with pytest.raises(InputError, match=words):
            convert(tmp_path / name, axes=["member", "depth", "y", "x"][-len(shape) :], **OPTIONS)


def test_missing_h5py_names_its_extra(tmp_path, monkeypatch):
    path = write_matlab_hdf5(tmp_path / "a.mat", {"vx": velocity()})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"pip install h5py.*\[matlab\]"):
        convert(path)
