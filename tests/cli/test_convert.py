import argparse
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import daskrecon
from daskrecon.cli import convert as command
from daskrecon.cli.main import main
from daskrecon.conversion.layer_tables import read_widths
from tests.io.foreign import velocity, write_hmi

PAGE = (Path(__file__).parents[2] / "docs" / "hmi.md").read_text(encoding="utf-8")
RECIPE = PAGE.split("\n## The pipeline's flow maps")[1].split("\n## ")[0]
OPTIONS = "--axes depth,component,y,x --depths -0.2,2,4,6 --pixel 1.5"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", velocity())
    return tmp_path


def run(words):
    return main(["convert", *shlex.split(words)])


@pytest.mark.long
def test_the_manual_leads_from_hmi_files_to_the_true_flow(folder):
    rows = [f"{depth}, 10, {8 + n}, {1 + n / 2}" for n, depth in enumerate([0.5, 2, 4, 6, 8.5, 11.5, 15, 19])]
    heads = "depth [Mm], sigma [m/s], horizontal_fwhm [Mm], vertical_fwhm [Mm]"
    (folder / "layers.csv").write_text("\n".join([heads, *rows]))
    kernels = daskrecon.gaussian_kernels(**read_widths("layers.csv"))
    flow = daskrecon.synthetic_flow((48, 48), pixel=0.12 * 696 * np.pi / 180, depths=kernels.depth.values)
    maps = daskrecon.synthetic_maps(flow, kernels, snr=100).velocity
    for component in "xyz":
        unscaled = np.ones((3, 48, 48))
        write_hmi(folder / f"v{component}.fits", np.concatenate([maps.sel(component=component), unscaled]))

    commands = re.search(r"```text\n(.*?)```", RECIPE, re.S)[1].replace("\\\n", " ").splitlines()
    assert [main(shlex.split(line)[1:]) for line in commands] == [0] * 3
    assert run("cube.nc -o cube.fits") == 0

    with fits.open("cube.fits") as cube:
        assert cube[0].header["ASSUMEDK"] == 1
        assert "assumed" in " ".join(cube["WARNINGS"].data["TEXT"])
        assert {"NOISE", "RELIABLE"} <= set(cube["DEPTHS"].columns.names)
        found = cube["VX"].data[abs(xr.load_dataset("cube.nc").depth.values - 2).argmin()]
    true = flow.velocity.sel(component="x").interp(depth=2.0)
    assert np.corrcoef(found.ravel(), true.values.ravel())[0, 1] > 0.7


def test_the_command_and_the_function_have_the_same_options():
    command.add_arguments(parser := argparse.ArgumentParser())
    flags = set(vars(parser.parse_args([]))) - {"output", "overwrite", "gaussian_kernels"}
    assert flags == set(inspect.signature(daskrecon.convert).parameters)


def test_listing_and_rehearsal_write_nothing(folder, capsys):
    assert run("a.npy") == 0
    assert "array (4, 3, 6, 7) float32" in capsys.readouterr().out
    assert run(f"a.npy {OPTIONS}") == 0
    assert "this writes maps of x, y, z at -0.2, 2, 4, 6 Mm, 7 x 6 pixels" in capsys.readouterr().out
    assert [path.name for path in folder.iterdir()] == ["a.npy"]


def test_conversion_prints_its_assumptions(capsys):
    assert run(f"'a*.npy' {OPTIONS} --sigma 5 --periodic --fill-value -9999 -o maps.nc") == 0
    assert "assuming m s-1" in capsys.readouterr().err
    maps = xr.load_dataset("maps.nc")
    np.testing.assert_array_equal(maps.velocity, velocity())
    assert maps.periodic == 1


def test_gaussian_kernels_have_the_widths_of_the_table(folder):
    (folder / "w.txt").write_text("depth;horizontal_fwhm [km];vertical_fwhm [Mm]\n5;8000;1\n2,5;4000;2\n")
    assert run("--gaussian-kernels w.txt --pixel 1 --depths 0:10:0.5 -o k.nc") == 0
    kernel = xr.load_dataset("k.nc").kernel.sel(target_depth=5, component="x", flow_component="x", y=0)
    for half in (kernel.sel(depth=5.5, x=0), kernel.sel(depth=5, x=4)):
        assert half.item() == pytest.approx(kernel.max().item() / 2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "needs files"),
        ("absent.fits", "no such file"),
        (". -o out.nc", "not a FITS"),
        ("a.npy -o out.nc", "--axes"),
        (f"a.npy {OPTIONS} -o a.npy --overwrite", "replace an input"),
        (f"a.npy {OPTIONS} -o out.mat", "under another name"),
        (f"a.npy {OPTIONS} -o out.fits", "no meaning for an export"),
        ("a.npy -o out.fits", "neither a NetCDF"),
        ("--gaussian-kernels a.npy -o out.nc", "not a text table"),
        ("--gaussian-kernels w.csv --sigma 1 -o out.nc", "no meaning for Gaussian kernels"),
    ],
)
def test_refusals_are_one_line_and_leave_nothing(folder, capsys, words, message):
    assert run(words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in folder.iterdir()] == ["a.npy"]
