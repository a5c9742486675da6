"""The whole chain, from noisy tiles of a known cell to its figures and the test of models."""

import contextlib
import io
import re

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import daskrecon
from workflows import cell_intervals, error_bars, supergranule_lags
from workflows import supergranule_ensembles as workflow

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    with contextlib.redirect_stdout(io.StringIO()) as printed, pytest.MonkeyPatch.context() as patch:
        for name, coarse in {"PIXEL": 4.0, "BOX": 48, "TILE": 40}.items():
            patch.setattr(workflow, name, coarse)
        with contextlib.redirect_stderr(io.StringIO()) as warned:
            assert workflow.main([str(folder), "--tiles", "3", "--draws", "8"]) == 0
    # On these coarse pixels the kernels outreach the models, as they do not in the tutorial.
    assert [line for line in warned.getvalue().splitlines() if "kernels reach further" not in line] == []
    return folder, printed.getvalue()


def reversal(printed):
    return [float(n) for n in re.search(r"reversal_depth: (\S+) \((\S+) to (\S+)\)", printed).groups()]


def test_the_reversal_is_found_within_an_interval_that_is_tight(study):
    median, low, high = reversal(study[1])
    planted = brentq(lambda depth: workflow.PLANTED.profiles(depth)[0], 1, 5)
    assert abs(median - planted) < high - low < 0.8


def test_the_deep_model_is_told_from_the_shallow_one(study):
    with xr.open_dataset(study[0] / "cube.nc") as cube:
        shallow, deep = cube.model_chi_square.sel(model=["shallow", "deep"]).values[0]
        assert shallow < 1.2 * cube.model_degrees_of_freedom.item()
    assert deep > shallow + 50
    assert f"| {deep - shallow:.0f} |" in study[1]
    assert "too few for a covariance" in study[1]


def test_the_sigma_of_the_average_is_what_the_reconstruction_leaves_unexplained(study):
    with xr.open_dataset(study[0] / "cube.nc") as cube:
        assert np.median(cube.chi_square) == pytest.approx(1, abs=0.35)


def test_it_ends_with_a_picture_and_a_report_and_does_not_replace_them(study, capsys):
    folder = study[0]
    assert (folder / "average_cell.png").read_bytes().startswith(b"\x89PNG")
    assert "<html" in (folder / "report.html").read_text(encoding="utf-8")
    assert workflow.main([str(folder)]) == 2
    assert "exists already" in capsys.readouterr().err


def test_the_user_s_own_maps_take_the_same_path(study, tmp_path, capsys):
    maps, kernels, other = (str(study[0] / name) for name in ("maps/*.nc", "kernels.nc", "independent/*.nc"))
    own = ["--maps", maps, "--kernels", kernels, "--detect-on", other]
    assert workflow.main([str(tmp_path), *own, "--draws", "2"]) == 0
    printed = capsys.readouterr().out
    assert reversal(printed) == pytest.approx(reversal(study[1]), abs=0.02)
    assert "chi-square" not in printed


def test_the_study_of_intervals_counts_those_that_hold_the_truth(capsys, monkeypatch):
    monkeypatch.setattr(cell_intervals, "SIZE", 32)
    monkeypatch.setattr(cell_intervals, "PIXEL", 2.8)
    assert cell_intervals.main(["--trials", "3", "--families", "broad"]) == 0
    held = np.array(re.findall(r"(\d) of (\d),", capsys.readouterr().out), int).sum(axis=0)
    assert held[1] == 18
    assert held[0] >= 9


def test_a_planted_drift_and_decay_are_recovered_from_tiles_that_are_tracked_at_other_rates(tmp_path, capsys):
    assert supergranule_lags.main([str(tmp_path), "--places", "8"]) == 0
    figures = np.array(re.findall(r"(\S+) ± (\S+) .* planted (\S+)", capsys.readouterr().out), float)
    assert len(figures) == 2
    for found, error, planted in figures:
        assert abs(found - planted) < 2.5 * error < planted
    assert (tmp_path / "figures.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("kind", "title"), [("sheared", "xy"), ("opposed", "xz"), ("helical", "helicity")])
def test_the_error_bars_of_a_shear_stress_and_of_the_helicity_hold(kind, title):
    kernels, noise = daskrecon.synthetic_instrument(size=(48, 48), pixel=error_bars.PIXEL)
    flow = error_bars.flow_of(kind, kernels.depth.values, 7, 48)
    figures = error_bars.quadratic_figures(flow, kernels, noise, 7)
    for command in ("power", "derive"):
        value, error, truth = figures[command, title]
        assert (abs(value - truth) < 3 * error).all(), command
    _, error, truth = figures["power", title]
    assert (abs(truth) > 3 * error).any()
