import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon.cli.main import command_parsers, main

FILES = ["maps.nc", "--kernels", "kernels.nc"]


@pytest.fixture(autouse=True)
def folder(awkward, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    awkward.write(tmp_path)
    return tmp_path


def test_it_takes_the_arguments_of_reconstruct():
    check, reconstruct = (command_parsers()[name]._option_string_actions for name in ("check", "reconstruct"))
    assert list(check) == list(reconstruct)


def test_it_says_how_a_foreign_file_was_understood_and_writes_nothing(folder, awkward, capsys):
    maps = awkward.maps
    flows = {f"v{c}": maps.velocity.sel(component=c, drop=True) / 1000 for c in "xyz"}
    foreign = xr.Dataset({n: v.assign_attrs(units="km/s") for n, v in flows.items()} | {"sigma": maps.sigma})
    foreign["vz"] = (-foreign.vz).assign_attrs(units="km/s", positive="down")
    foreign.vx[0, :, :3] = np.nan
    foreign = foreign.rename(target_depth="height")
    foreign["height"] = ("height", -1000 * foreign.height.values, {"units": "km"})
    foreign.to_netcdf("maps.nc")
    assert main(["check", *FILES, "-o", "out.nc", "--depths", "1,2"]) == 0
    said = capsys.readouterr().out
    for words in (
        "vx(height, y, x) in km/s, multiplied by 1000 to give m s-1\n",
        "multiplied by -1000 to give m s-1, which turns its sign",
        "target_depth: 0.8, 2.5, 5 Mm (in the file: height, -800 to -5000 km)",
        "edges: open",
        "in 1 of 1 set; 1.9% of the pixels",
        "integrals: x 1; y 1; z 1",
        "the noise looks white",
        "1 cube of 18 x 15 pixels and 2 depths from 1 to 2 Mm",
        "The run can start.",
    ):
        assert words in said
    assert sorted(path.name for path in folder.iterdir()) == ["kernels.nc", "maps.nc"]


@pytest.mark.parametrize(
    "options",
    [
        "--kernels maps.nc",
        "--depths 0:30:1",
        "--balance 3",
        "--save-prior p.nc --fit each",
        "-o maps.nc --overwrite",
        "-o taken.nc",
        "--cluster absent.yaml",
    ],
)
def test_it_refuses_what_reconstruct_refuses(folder, capsys, options):
    (folder / "taken.nc.partial").write_text("mine")
    refusals = []
    for command in ("check", "reconstruct"):
        assert main([command, *FILES, "-o", "out.nc", *options.split()]) == 2
        refusals.append(capsys.readouterr().err.splitlines()[-1])
    assert refusals[0] == refusals[1]


def test_it_knows_whether_a_run_can_be_resumed(capsys):
    words = [*FILES, "-o", "out.nc", "--method", "wiener", "--resume"]
    assert [main([command, *words]) for command in ("reconstruct", "check")] == [0, 0]
    assert main(["check", *words, "--seed", "1"]) == 2
    assert "changed: seed" in capsys.readouterr().err


def test_it_lists_every_bad_member(folder, awkward, capsys):
    members = awkward.members(4)
    members.velocity[1::2] = np.nan
    awkward.write(folder, members)
    assert main(["check", *FILES, "-o", "check.html"]) == 2
    assert capsys.readouterr().out.count("unusable: maps.nc, member m") == 2
    assert not (folder / "check.html").exists()
    assert main(["check", *FILES, "--keep-going"]) == 0


def test_the_page_stands_alone_and_escapes_names(folder, awkward):
    members = awkward.members(2).isel(target_depth=[0], component=[0, 1])
    awkward.write(folder, members.assign_coords(member=["<script>$^$", "b"]))
    assert main(["check", *FILES, "-o", "check.html"]) == 0
    page = (folder / "check.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert page.count("src=") == page.count('src="data:image/png') == 6
    assert main(["check", *FILES, "-o", "check.html"]) == 2


def test_the_cost_on_disk_is_that_of_the_result(folder, capsys):
    assert main(["check", *FILES, "--draws", "4"]) == 0
    stated = float(capsys.readouterr().out.split("disk: about ")[1].split(" MB")[0])
    with daskrecon.run_campaign("maps.nc", "kernels.nc", "out.nc", draws=4) as result:
        assert stated == pytest.approx(result.nbytes / 1e6, rel=0.05)
