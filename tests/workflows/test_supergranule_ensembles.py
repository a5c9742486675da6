"""The whole chain, from noisy tiles of a known cell to its depths."""

import contextlib
import io
import re

import numpy as np
import pytest
import xarray as xr

from daskrecon import DataWarning, derive
from workflows import supergranule_ensembles as workflow


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert workflow.main([str(folder), "--tiles", "3", "--draws", "8"]) == 0
    return folder, printed.getvalue()


@pytest.mark.parametrize(("flow", "layer"), [("outflow", 2.0), ("return flow", 6.5)])
def test_the_depths_are_recovered_within_error_bars_that_are_tight(study, flow, layer):
    line = re.search(rf"{flow} at (\S+) ± (\S+) Mm .* planted at (\S+) Mm", study[1])
    found, error, planted = map(float, line.groups())
    assert planted == pytest.approx(layer, abs=0.25)
    assert abs(found - planted) < error < 0.25


def test_the_error_band_of_the_radial_flow_holds_the_planted_profile(study):
    with xr.open_dataset(study[0] / "cube.nc") as cube:
        with pytest.warns(DataWarning) as caught:
            derived = derive(cube).isel(member=0).sel(radius=7)
        assert any("errors of single pixels understate" in str(warning.message) for warning in caught)
        found, error = derived.radial_flow.values, derived.radial_flow_error.values
    planted = workflow.TRUE_CELL.profiles(derived.depth.values)[0]
    miss = found - planted * (found @ planted) / (planted @ planted)  # the cells' speeds are random
    assert 0.3 < np.sqrt(np.mean((miss / error) ** 2)) < 1.2


def test_the_sigma_of_the_average_is_what_the_reconstruction_leaves_unexplained(study):
    with xr.open_dataset(study[0] / "cube.nc") as cube:
        np.testing.assert_allclose(cube.chi_square, 1, atol=0.2)


def test_it_ends_with_a_picture_and_a_report_and_does_not_replace_them(study, capsys):
    folder = study[0]
    assert (folder / "average_cell.png").read_bytes().startswith(b"\x89PNG")
    assert "<html" in (folder / "report.html").read_text(encoding="utf-8")
    assert workflow.main([str(folder)]) == 2
    assert "exists already" in capsys.readouterr().err


def test_the_user_s_own_maps_take_the_same_path(study, tmp_path, capsys):
    own = ["--maps", str(study[0] / "maps" / "*.nc"), "--kernels", str(study[0] / "kernels.nc")]
    assert workflow.main([str(tmp_path), *own, "--draws", "2"]) == 0
    line = re.search(r"outflow at (\S+) ± .*", capsys.readouterr().out)
    assert float(line[1]) == pytest.approx(2, abs=0.25)
    assert "planted" not in line[0]
