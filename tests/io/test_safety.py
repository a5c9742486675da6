"""Nothing of the user's is deleted, and each failure gives one message."""

import errno
import fcntl
import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon import InputError, run_campaign, save
from daskrecon.campaign.workspace import claim
from daskrecon.cli.main import main
from daskrecon.io.datasets import files_of, open_dataset, reading
from tests.io.foreign import maps

QUICK = {"method": "interpolate", "realisations": 2, "depths": [1, 2, 3]}


def contents(folder):
    return {path: path.read_bytes() for path in files_of(folder)}


def interrupted(case, output):
    def stop(stage, done, total):
        if stage == "members" and done == 2:
            raise KeyboardInterrupt

    arguments = case.members(3), case.kernels, output
    with pytest.raises(KeyboardInterrupt):
        run_campaign(*arguments, progress=stop, **QUICK)
    return arguments, next(Path(f"{output}.partial").glob("unfinished*"))


@pytest.mark.parametrize("kind", ["foreign", "with a group", "with notes"])
def test_only_our_own_store_is_replaced(tmp_path, kind):
    path = tmp_path / "a.zarr"
    if kind == "foreign":
        maps().to_zarr(path, zarr_format=2)
    else:
        save(maps(), path)
        save(maps(), path, overwrite=True)
    if kind == "with a group":
        maps().to_zarr(path, group="mine", mode="a", zarr_format=2)
    if kind == "with notes":
        (path / "velocity" / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="only what daskrecon wrote"):
        save(maps(), path, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["prior.nc", ".hidden", "journal", "unfinished-maps.nc"])
def test_a_folder_of_the_users_is_not_taken_for_a_run(tmp_path, name):
    (tmp_path / "a.nc.partial").mkdir()
    (tmp_path / "a.nc.partial" / name).write_text("mine")
    before = contents(tmp_path)
    with (
        pytest.raises(InputError, match="in the way"),
        claim(tmp_path / "a.nc", resume=False, overwrite=True),
    ):
        pass
    assert contents(tmp_path) == before


def test_what_was_put_into_an_unfinished_run_outlives_it(awkward, tmp_path):
    arguments, draft = interrupted(awkward, tmp_path / "a.nc")
    awkward.kernels.to_netcdf(kept := draft.with_name(".kernels.nc"))
    with pytest.raises(InputError, match="replace an input"):
        run_campaign(arguments[0], kept, arguments[2], overwrite=True, **QUICK)
    run_campaign(*arguments, overwrite=True, **QUICK).close()
    assert files_of(tmp_path) == [tmp_path / "a.nc", kept]


@pytest.mark.parametrize(
    "words",
    ["derive in.nc -o a.vtk", "average in.nc -o a.txt", "report in.nc -o a.nc", "convert in.nc -o a.csv"],
)
def test_a_name_of_another_format_is_refused_before_the_input_is_read(tmp_path, monkeypatch, capsys, words):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    assert "under another name" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["a", "run_0.5", "A.NC", "a.h5"])
def test_names_that_promise_no_other_format(tmp_path, name):
    save(maps(), tmp_path / name)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name, engine="netcdf4"), maps())


def limited(limit, size, commands, folder):
    """The exit codes and the messages of commands in one process under a limit."""
    program = f"from daskrecon.cli.main import main; print([main(c.split()) for c in {commands}])"
    run = subprocess.run(
        [sys.executable, "-c", program],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=100,
        preexec_fn=lambda: resource.setrlimit(limit, (size, size)),
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout.splitlines()[-1]), run.stderr.splitlines()


def test_a_failed_write_gives_one_message_and_keeps_the_old_file(awkward, tmp_path):
    awkward.write(tmp_path)
    daskrecon.synthetic_flow((48, 48)).to_netcdf(tmp_path / "flow.nc")
    (tmp_path / "old.nc").write_text("old")
    before = contents(tmp_path)
    commands = {
        "old.nc": "derive flow.nc -o old.nc --overwrite",
        "new.zarr": "derive flow.nc -o new.zarr",
        "truth.nc": "synth . --size 16 --overwrite",
        "new.nc": "kernels maps.nc --kernels kernels.nc --method lstsq --depths 1,2 -o new.nc",
    }
    codes, lines = limited(resource.RLIMIT_FSIZE, 30_000, list(commands.values()), tmp_path)
    assert codes == [1] * 4
    assert [line.partition("error: ")[2].partition(":")[0] or line for line in lines] == list(commands)
    assert contents(tmp_path) == before


def test_damage_that_is_read_late_is_blamed_on_the_input(awkward, tmp_path):
    path = tmp_path / "flow.nc"
    awkward.truth.to_netcdf(path, encoding={"velocity": {"zlib": True}})
    content = bytearray(path.read_bytes())
    content[-9000:-8000] = bytes(1000)
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"flow\.nc: it cannot be read"):
        save(daskrecon.derive(path), tmp_path / "derived.nc")


def hollow(path, name, **sizes):
    """A small file that declares a variable and holds none of it."""
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in sizes.items():
            file.createDimension(dim, size)
            values = np.array(list("xyz")) if dim.endswith("component") else np.arange(size, dtype="f4")
            file.createVariable(dim, values.dtype, dim, zlib=values.dtype == "f4")[:] = values
        file.createVariable(name, "f4", tuple(sizes), zlib=True).units = (
            "Mm-3" if name == "kernel" else "m s-1"
        )
        file.createVariable("sigma", "f4")[...] = 1
    return path


def test_a_small_file_that_declares_a_huge_variable(awkward, tmp_path):
    awkward.write(tmp_path)
    hollow(tmp_path / "cube.nc", "velocity", component=3, depth=900, y=4000, x=4000)
    hollow(tmp_path / "wide.nc", "velocity", target_depth=2, component=3, y=10, x=90_000)
    hollow(tmp_path / "many.nc", "velocity", member=90_000, target_depth=3, component=3, y=64, x=64)
    hollow(tmp_path / "rho.nc", "density", depth=40_000, other=40_000)
    hollow(tmp_path / "power.nc", "noise_power", k_y=40_000, k_x=40_000)
    hollow(tmp_path / "kernel.nc", "kernel", target_depth=3, component=3, depth=2000, y=4000, x=4000)
    run = "reconstruct maps.nc --kernels kernels.nc -o out.nc"
    commands = [
        *("derive cube.nc -o out.nc", "report cube.nc -o out.html", "average many.nc -o out.nc"),
        *("spectra --noise wide.nc -o out.nc", "kernels maps.nc --kernels kernel.nc --depths 1 -o out.nc"),
        *(f"{run} --density rho.nc", f"{run} --spectra power.nc"),
    ]
    codes, lines = limited(resource.RLIMIT_AS, 4 * 10**9, commands, tmp_path)
    assert codes == [2] * len(commands) == [2 * ("over the limit" in line) for line in lines]


def test_huge_kernels_open_and_are_read_only_in_pieces(tmp_path, monkeypatch):
    path = hollow(tmp_path / "a.nc", "kernel", channel=128, depth=64, y=512, x=512)
    free = daskrecon.schema.limits.psutil.virtual_memory()._replace(available=10**9)
    monkeypatch.setattr("psutil.virtual_memory", lambda: free)
    with open_dataset(path) as kernels:
        assert kernels.kernel[5, 0].isnull().all()
        with pytest.raises(InputError, match=r"needs 17\.2 GB of memory"):
            kernels.load()


def test_running_out_of_memory_is_not_called_damage():
    with pytest.raises(InputError, match="does not fit in memory"), reading("a.nc"):
        np.empty(2**60, "u1")


@pytest.mark.parametrize(
    "part", ["velocity/.zarray", "member/0", "x/0", ".zattrs", "cut", "replaced", "gone"]
)
def test_a_damaged_draft_is_not_resumed(awkward, tmp_path, part):
    arguments, draft = interrupted(awkward, tmp_path / ("a.nc" if part.isalpha() else "a.zarr"))
    if part == "replaced":
        other = awkward.members(3).assign_coords(member=list("abc"))
        run_campaign(other, awkward.kernels, tmp_path / "other.nc", **QUICK).close()
        shutil.move(tmp_path / "other.nc", draft)
    elif part == "gone":
        draft.unlink()
    else:
        cut = draft if part == "cut" else draft / part
        os.truncate(cut, cut.stat().st_size // 2)
    with pytest.raises(InputError, match=r"damaged or replaced.*`overwrite=True`"):
        run_campaign(*arguments, resume=True, **QUICK)
    with run_campaign(*arguments, overwrite=True, **QUICK) as result:
        assert result.member.values.tolist() == ["m0", "m1", "m2"]


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_names_that_are_not_utf_8(awkward, tmp_path, name):
    (folder := tmp_path / os.fsdecode(b"donn\xe9es")).mkdir()
    paths = [folder / os.fsdecode(stem + b".nc") for stem in (b"\xe9t\xe9", b"hiver", b"vide\xff")]
    for path in paths[:2]:
        save(awkward.maps, path)
    paths[2].touch()
    with run_campaign(paths, awkward.kernels, folder / name, keep_going=True, **QUICK) as result:
        assert result.member.values.tolist() == [r"\udce9t\udce9", "hiver", r"vide\udcff"]
        assert [bool(reason) for reason in result.failure.values] == [False, False, True]
    daskrecon.write_report(folder / name, folder / "a.html")
    assert "hiver" in (folder / "a.html").read_text()


def test_a_file_that_may_not_be_read(tmp_path, monkeypatch):
    def refuse(path, *args, **kwargs):
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    save(maps(), tmp_path / "a.nc")
    for method in ("open", "is_dir"):  # the file's own permissions, and then its folder's
        with monkeypatch.context() as patch:
            patch.setattr(Path, method, refuse)
            with pytest.raises(InputError, match=r"a\.nc: permission denied"):
                open_dataset(tmp_path / "a.nc")


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_flock(tmp_path, monkeypatch, code):
    def flock(*args):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    with (
        claim(tmp_path / "a.nc", resume=False, overwrite=False),
        pytest.raises(InputError, match=r"another run is writing it.*was killed.* delete .*partial/lock"),
        claim(tmp_path / "a.nc", resume=False, overwrite=False),
    ):
        pass
    assert not list(tmp_path.iterdir())
