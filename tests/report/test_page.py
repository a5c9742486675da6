import json
import re

import dask.array as da
import numpy as np
import pytest

import daskrecon
from daskrecon import InputError, write_report
from daskrecon.cli.main import main
from tests.report.cubes import cell_of_times, fail, made_result


def report(result, folder, **options):
    """The page, and the data that its script is given."""
    write_report(result, folder / "page.html", overwrite=True, **options)
    page = (folder / "page.html").read_text(encoding="utf-8")
    data = re.search(r'<script id="data"[^>]*>(.*?)</script>', page)
    return page, data and json.loads(data[1])


def test_a_thousand_members_stay_small_and_only_the_drawn_cubes_are_read(tmp_path):
    depth, read = np.linspace(0, 10, 53), []

    def cube(block_id=None):
        read.append(block_id[0])
        return np.random.default_rng(block_id[0]).standard_normal((1, 3, 53, 64, 64), np.float32)

    one = made_result(size=(64, 64), depth=depth)
    result = one.expand_dims(member=[f"cube-{n}" for n in range(1000)])
    cubes = da.map_blocks(cube, chunks=((1,) * 1000, 3, 53, 64, 64), meta=np.empty((0,) * 5, "f4"))
    result["velocity"] = result.velocity.copy(data=cubes)
    result["doubts"] = ("member", np.where(np.arange(1000) == 321, 32, 1))
    page, data = report(result, tmp_path)
    assert [member["name"] for member in data["members"]] == [f"cube-{n}" for n in read]
    assert {0, 321, 999} <= set(read)
    assert len(page.encode()) < 6e6  # White noise is the worst case: it does not deflate.
    assert f"Pictures show {len(read)} of the 1,000 members" in page
    assert "1 of 1,000 members: the cube does not explain the data (cube-321)" in page
    assert len(re.findall("<tr[^>]*><td>", page)) == 1000


def test_a_long_table_keeps_the_failed_members(tmp_path):
    result = made_result(list(range(1200)), size=(3, 3))
    fail(result, 1199, "truncated")
    page, _ = report(result, tmp_path, members=[7])
    assert "lists 1,000 of 1,200" in page
    assert "failed: truncated" in page


def test_large_maps_are_thinned_and_say_so(tmp_path):
    result = made_result(size=(6, 261), depth=np.linspace(0, 9, 70))
    result.reliable[:, 8:] = False
    page, data = report(result, tmp_path)
    assert "blocks of 3 × 1 pixels" in page
    assert "64 of 70 depths, and 8 of the 8 reliable ones" in page
    assert data["grid"]["x"] == pytest.approx({"count": 87, "from": -182.7, "to": 182.7})
    expected = abs(result.velocity.isel(depth=-1).coarsen(x=3).mean()).max(["y", "x"])
    np.testing.assert_allclose(np.array(data["members"][0]["velocity"]["peaks"])[:, -1], expected, 1e-3)


@pytest.mark.parametrize("others", [0, 290])
def test_thinning_keeps_the_surface_and_the_few_reliable_depths_of_any_member(tmp_path, others):
    depth = np.arange(-7, 293) / 10
    result = made_result(["a", "b"], size=(3, 3), depth=depth)
    result.reliable[:] = False
    result.reliable[1, 0, 20:28], result.reliable[0, 2, :others] = True, True
    kept = report(result, tmp_path)[1]["grid"]["depth"]
    assert {0, *depth[19:29], *depth[[0, -1]]} <= set(kept)
    assert 64 <= len(kept) < 128


@pytest.mark.parametrize("where", [{"member": "b"}, {"component": "y"}, {"depth": 2.0}, {"member": ["b"]}])
def test_selections_of_a_result(tmp_path, where):
    result = made_result(["a", "b"]).sel(where)
    last = result.isel(member=-1, missing_dims="ignore")
    _, data = report(result, tmp_path)
    assert data["members"][-1]["name"] == "b"
    peaks = np.squeeze(data["members"][-1]["velocity"]["peaks"])
    np.testing.assert_allclose(peaks, abs(last.velocity).max(["y", "x"]), 1e-3)


def test_one_component_of_a_cell_keeps_its_figures(tmp_path):
    _, data = report(cell_of_times().drop_dims("model").sel(component="z"), tmp_path)
    assert len(data["members"][0]["figures"]) == 6


def test_when_every_member_failed_the_page_says_why(tmp_path):
    result = made_result(["a", "b"])
    fail(result, slice(None), "all gaps")
    page, data = report(result, tmp_path)
    assert data is None
    assert page.count("failed: all gaps") == 2


def test_the_command_draws_the_chosen_members_of_a_store(tmp_path, capsys):
    daskrecon.save(made_result([10, 20, 30]), tmp_path / "result.zarr")
    words = ["report", str(tmp_path / "result.zarr"), "-o", str(tmp_path / "page.html"), "--members", "30"]
    assert main(words) == 0
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert re.findall(r"<button[^>]*>(\w+)", page) == ["30"]
    assert main(words) == 2
    assert "exists already" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (
            lambda r: r.drop_vars("target_depth").drop_dims("target_depth").rename(depth="target_depth"),
            "maps",
        ),
        (lambda r: r.drop_vars("velocity"), "no velocity"),
        (lambda r: r.assign_attrs(daskrecon_kind="kernels"), "kernels file"),
        (lambda r: r.assign_attrs(format_version=99), "Upgrade"),
        (lambda r: r.assign(noise=r.gap), "noise has the dimensions"),
        (lambda r: r.isel(depth=[]), "empty"),
    ],
)
def test_other_data_is_refused_and_leaves_no_file(tmp_path, change, fault):
    with pytest.raises(InputError, match=fault):
        report(change(made_result()), tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_result_is_never_replaced_by_its_report(tmp_path):
    daskrecon.save(made_result(), tmp_path / "result.nc")
    with pytest.raises(InputError, match="replace an input"):
        write_report(tmp_path / "result.nc", tmp_path / "result.nc", overwrite=True)
