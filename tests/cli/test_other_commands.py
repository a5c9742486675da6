import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

from daskrecon.cli.main import COMMANDS, main


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)])
def test_help_needs_no_heavy_library(command):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "daskrecon", *command, "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert run.stdout.startswith("usage: daskrecon")
    assert "argparse" in imported
    lists_methods = "--kernel-error" in run.stdout  # Their flags are declared beside their mathematics.
    assert not imported & {"dask", "xarray", *["numpy"] * (not lists_methods)}


@pytest.mark.long
def test_demo_leaves_a_cube_and_a_picture(tmp_path, capsys):
    assert main(["demo", str(tmp_path / "demo")]) == 0
    result, truth = (
        xr.load_dataset(tmp_path / "demo" / f"{name}.nc").velocity for name in ("result", "truth")
    )
    output, warned = capsys.readouterr()
    lines = output.splitlines()
    assert not warned
    assert [line.split()[0] for line in lines[3:]] == [
        "Reliable:",
        "(reliable:",
        "Of",
        "Typical",
        "Typical",
        "Flow",
        "Fit:",
    ]
    printed = lines[0].split(": ")[-1]
    correlations = [
        np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in zip(result.values, truth.values, strict=True)
    ]
    assert printed == ", ".join(f"{value:.2f}" for value in correlations)
    baseline = [float(word) for word in lines[1].split(": ")[-1].split(", ")]
    assert (np.array(correlations) > np.array(baseline) + 0.1).all()
    assert imread(tmp_path / "demo" / "demo.png").std() > 0.1
    assert main(["demo", str(tmp_path / "demo")]) == 2


def test_synth_takes_a_users_cube_in_its_own_layout(paper, tmp_path):
    cube = xr.Dataset({f"v{c}": paper.truth.velocity.sel(component=c, drop=True) / 1000 for c in "xyz"})
    for variable in cube.data_vars.values():
        variable.attrs["units"] = "km/s"
    cube = cube.rename(depth="z").assign_coords(
        z=("z", -paper.truth.depth.values, {"units": "Mm", "positive": "up"})
    )
    cube.transpose("x", "y", "z").to_netcdf(tmp_path / "cube.nc")
    assert main(["synth", str(tmp_path / "case"), "--flow", str(tmp_path / "cube.nc"), "--seed", "2"]) == 0
    np.testing.assert_allclose(
        xr.load_dataset(tmp_path / "case" / "maps.nc").velocity, paper.maps.velocity, atol=1e-3
    )


@pytest.mark.parametrize(("variant", "couplings"), [("equal", np.ones((3, 3))), ("only", 1 - np.eye(3))])
def test_synth_writes_the_cross_talk_variants(tmp_path, variant, couplings):
    assert main(["synth", str(tmp_path), "--size", "8", "--cross-talk", variant]) == 0
    kernel = xr.load_dataset(tmp_path / "kernels.nc").kernel
    np.testing.assert_allclose(
        kernel.sum(["depth", "y", "x"]) * 0.2 * 1.4**2, np.broadcast_to(couplings, (7, 3, 3))
    )


def test_spectra_feed_reconstruct(awkward, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    awkward.write(tmp_path)
    awkward.with_velocity(np.random.default_rng(0).normal(size=awkward.maps.velocity.shape)).to_netcdf(
        "noise.nc"
    )
    assert main(["spectra", "--signal", "maps.nc", "--noise", "noise.nc", "-o", "spectra.nc"]) == 0
    options = ["--method", "wiener", "--spectra", "spectra.nc", "-o", "out.nc"]
    assert main(["reconstruct", "maps.nc", "--kernels", "kernels.nc", *options]) == 0
    assert main(["spectra", "--noise", "noi*.nc", "-o", "noise.nc", "--overwrite"]) == 2
    assert "spectrum was given" not in xr.load_dataset("out.nc").warnings


@pytest.mark.parametrize("folder", ["old", "new/deeper"])
def test_synth_that_fails_part_way_changes_nothing(tmp_path, monkeypatch, capsys, folder):
    def write(data, path):
        if "sigma" in data:
            raise OSError(28, "No space left on device")
        path.write_text("new")

    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "truth.nc").write_text("old")
    monkeypatch.setattr("daskrecon.io.save.write_netcdf", write)
    assert main(["synth", str(tmp_path / folder), "--size", "8", "--overwrite"]) == 1
    assert f"{folder}/maps.nc: No space" in capsys.readouterr().err
    assert [path.name for path in sorted(tmp_path.rglob("*"))] == ["old", "truth.nc"]
    assert (tmp_path / "old" / "truth.nc").read_text() == "old"
