"""The studies run, at a small size. Nothing here judges a time."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon.synthetic.cells import Cell, planted_flow, scattered_centres
from daskrecon.synthetic.flows import in_model_s
from workflows import simulated_tiles, supergranule_chain, unlike_flows

pytestmark = pytest.mark.long
WORKFLOWS = Path(__file__).parents[2] / "workflows"


def table_of(script, *arguments):
    run = subprocess.run(
        [sys.executable, WORKFLOWS / script, *map(str, arguments)], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in run.stdout.splitlines()
        if line.startswith("|")
    ]
    return {row[0]: row[1:] for row in rows}


def test_reproduce_paper(tmp_path):
    daskrecon.save(daskrecon.synthetic_flow((24, 24)), tmp_path / "cube.nc")
    table = table_of("reproduce_paper.py", tmp_path / "cube.nc", "--picture", tmp_path / "paper.png")
    _, wiener, interpolate, optimal = (float(cell.split(",")[0]) for cell in table["10"][:4])
    assert wiener < interpolate < optimal
    assert "zero diagonal" in table
    assert (tmp_path / "paper.png").stat().st_size > 50_000


def test_scaling():
    table = table_of("scaling.py", "--members", 2, "--large")
    assert 0.05 < float(table["2 of 64 × 64"][-1]) < 2


def test_compare_methods(timed, tmp_path):
    names = [tmp_path / f"{name}.nc" for name in ("times", "kernels", "noise", "truth")]
    for data, name in zip((timed.maps, timed.kernels, timed.noise, timed.truth), names, strict=True):
        daskrecon.save(data, name)
    table = table_of("compare_methods.py", *names, names[-1])
    optimal, rls = (float(table[f"`{method}`"][1].split(",")[0]) for method in ("optimal", "rls"))
    assert optimal < rls < 1


def test_many_channels():
    assert 0.05 < float(table_of("many_channels.py", "--channels", 30, "--size", 24)["30"][-1]) < 2


def test_the_default_method_beats_zeros_on_flows_that_were_kept_aside():
    found = np.array(list(unlike_flows.main(["--kept-aside", "--size", "48"]).values()))
    assert found[:, :2].max() < 0.9
    assert found[:, 2].max() < 1.15
    assert 0.55 < found[:, 3:6].mean() < 0.8


def test_doppler_cubes_lead_to_the_average_of_their_cells(tmp_path):
    scores = supergranule_chain.main([str(tmp_path), "--seed", "6"])
    assert scores["relative error of radial_flow"] < 0.6
    # One cell has only a few independent misses, so its share within one error scatters widely about 68%.
    assert scores["radial_flow within two errors"] > 0.85


def test_wave_costs():
    assert (
        0.1
        < float(table_of("wave_costs.py", "--tiles", 2, "--annuli", 2, "--size", 64)["reconstruct"][-1])
        < 2
    )


def test_hmi_tiles_lead_to_an_average_supergranule_in_each_band(tmp_path):
    kernels, noise, smoothing = simulated_tiles.instrument(4, 128)
    # Less noise than that of 8 hours stands in for more tiles.
    noise = noise.assign(noise_covariance=noise.noise_covariance.copy(data=noise.noise_covariance / 6))
    pixel, rng = 2 * simulated_tiles.PIXEL, np.random.default_rng(0)
    for n, (latitude, speed) in enumerate([(-24, 250), (24, 400)] * 4):
        centres = scattered_centres((64 * pixel, 64 * pixel), 14, 36, rng)
        cells = [Cell(speed=speed, radius=9, outflow_depth=1, scale_height=2)] * len(centres)
        flow = in_model_s(planted_flow(cells, centres, (64, 64), kernels.depth.values, pixel=pixel))
        times = simulated_tiles.observed(flow, kernels, noise, smoothing, n)
        simulated_tiles.write_tile(tmp_path / f"{n}.GB.fits", times, latitude, day=n + 1)
    simulated_tiles.write_tile(tmp_path / "8.GB.fits", 0 * times)

    words = [
        WORKFLOWS / "hmi_supergranules.py",
        tmp_path / "*.GB.fits",
        tmp_path / "study",
        "--edges",
        -40,
        0,
        40,
    ]
    run = subprocess.run([sys.executable, *map(str, words)], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    # Four annuli do not resolve the top 2 Mm, so only the mean over them can be right.
    top = xr.load_dataset(tmp_path / "study/cells.nc").radial_flow.sel(depth=slice(0, 2))
    true = np.array([250, 400]) / 400 * cells[0].profiles(top.depth)[0].mean()
    assert top.sel(radius=9, method="nearest").mean("depth").values == pytest.approx(true, rel=0.3)
    assert "8.GB.fits" in run.stderr
    assert (tmp_path / "study/report.html").exists()
