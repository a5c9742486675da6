"""Tables that are kept on disk for later runs."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from daskrecon.io import cache
from daskrecon.numerics.waves import born_kernels, noise
from daskrecon.schema.measurement import description_of
from daskrecon.waves import sensitivity


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


def fetch(key, value):
    """The first value that was stored under the key, if it is still there."""
    large, small = cache.cached(key, lambda: [np.full(300, value), np.array([value])])
    assert (large == small).all()
    return small[0]


def test_an_entry_is_found_only_under_its_own_key(folder):
    assert [fetch([b"ab", b"c"], 1), fetch([b"a", b"bc"], 2), fetch([b"ab", b"c"], 3)] == [1, 2, 1]


def test_a_damaged_entry_is_made_again(folder):
    fetch([b"a"], 1)
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    for place in range(0, len(whole), 23):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :])
        assert fetch([b"a"], 1) == 1
    path.write_bytes(whole[:-30])
    assert [fetch([b"a"], 2), fetch([b"a"], 3)] == [2, 2]


def test_the_entries_used_longest_ago_go_first_and_other_files_stay(folder, monkeypatch):
    for age, key in enumerate([b"a", b"b", b"c"]):
        before = set(folder.glob("*"))
        fetch([key], 1)
        (path,) = set(folder.glob("*")) - before
        os.utime(path, (age, age))
    (folder / "notes.npz").write_bytes(bytes(10**5))
    monkeypatch.setattr(cache, "MOST_BYTES", 3.5 * path.stat().st_size)
    fetch([b"a"], 2), fetch([b"d"], 1)
    assert [fetch([key], 2) for key in (b"a", b"c", b"d", b"b")] == [1, 1, 1, 2]
    monkeypatch.setattr(cache, "MOST_ENTRIES", 1)
    fetch([b"e"], 1)
    assert len(list(folder.iterdir())) == 2
    assert (folder / "notes.npz").exists()


def test_runs_may_write_one_entry_at_once(folder):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: fetch([bytes(n // 8)], n), range(64)))
    assert [path.suffix for path in folder.iterdir()] == [".npz"] * 8


@pytest.mark.parametrize(
    ("name", "value"), [(cache.VARIABLE, "off"), (cache.VARIABLE, "{}/file/below"), ("HOME", "{}/absent")]
)
def test_without_a_folder_nothing_is_kept(tmp_path, monkeypatch, name, value):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    for variable in (cache.VARIABLE, "XDG_CACHE_HOME"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv(name, value.format(tmp_path))
    assert [fetch([b"a"], 1), fetch([b"a"], 2)] == [1, 2]
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_kernels_and_noise_are_made_once_for_each_measurement(folder, monkeypatch):
    times = xr.load_dataset(Path(__file__).parents[1] / "released/measured-1/times.nc")
    description = description_of(times.isel(channel=slice(3)), "times")

    def tables(description):
        return (
            sensitivity.forward_of(description).weights,
            sensitivity.noise_of(description, (6.0, 6.0)).tables[0].matrices,
        )

    first, measurement = tables(description), description.measurement
    monkeypatch.delattr(born_kernels, "kernel_tables")
    monkeypatch.delattr(noise, "noise_tables")
    for found, expected in zip(tables(description), first, strict=True):
        np.testing.assert_array_equal(found, expected)
    waves = replace(measurement.waves, shift=measurement.waves.shift + 1e-9)
    for other in (replace(measurement, waves=waves), replace(measurement, duration=1e4)):
        with pytest.raises(AttributeError, match="kernel_tables"):
            tables(replace(description, measurement=other))
