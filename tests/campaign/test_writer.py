"""The writer with members of its own, and what makes two inputs the same."""

import json
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pytest
import xarray as xr
from dask import delayed

from daskrecon import InputError, run_campaign
from daskrecon.campaign.layout import Layout
from daskrecon.campaign.provenance import digest
from daskrecon.campaign.writer import Part, Writer
from daskrecon.schema.result import Spec

pytestmark = pytest.mark.filterwarnings("ignore::daskrecon.DataWarning")
OUTPUTS = ["out.nc", "out.zarr"]
FRAMES = np.arange(1, 4 * 5 * 2 + 1, dtype=np.float32).reshape(4, 5, 2)


@dataclass(frozen=True)
class Tiles:
    faults: dict = field(default_factory=dict)
    single: bool = False
    keep_going: bool = True

    def __len__(self):
        return len(FRAMES)

    def rejecting(self, faults):
        return replace(self, faults=self.faults | faults)


def pieces(index, frames):
    return [("doppler", (frames,), FRAMES[index, frames])]


def parts(index, frames, bad):
    if index == bad and frames.start:
        raise InputError("tile", "it is off the disc", "Move it.")
    return [Part(partial(pieces, index, frames), {"total": FRAMES[index].sum()})]


def write(output, *, bad=None, inputs=(), progress=lambda *stage: None, labels=range(4)):
    """Each tile comes in two parts. Return the tiles that were computed."""
    coords = {"member": list(labels), "time": np.arange(5.0), "x": [0.0, 1.0]}
    layout = Layout(
        xr.Dataset(coords=coords, attrs={"settings": json.dumps({"rate": 1})}),
        {"doppler": Spec(("time", "x"), np.float32)},
        {"total": Spec((), np.float32)},
    )
    writer = Writer(output, list(inputs), resume=True, overwrite=False, progress=progress)
    if writer.is_done(layout, Tiles()):
        return []
    with writer.draft(layout, Tiles(), "tiles") as draft:
        draft.open(layout, chunks={"time": 3})
        todo, halves = draft.todo, (slice(0, 3), slice(3, 5))
        draft.fill((([i], delayed(parts)(i, half, bad)) for i in todo for half in halves), parts=2)
        draft.seal([])
    return todo


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_member_that_fails_halfway_is_blank_throughout(tmp_path, name):
    write(tmp_path / name, bad=2)
    stored = xr.load_dataset(tmp_path / name)
    expected = np.where(np.arange(4)[:, None, None] == 2, np.nan, FRAMES)
    np.testing.assert_array_equal(stored.doppler, expected)
    np.testing.assert_array_equal(stored.total, expected.sum(axis=(1, 2)))
    assert ["off the disc" in text for text in stored.failure.values] == [False, False, True, False]


@pytest.mark.parametrize("name", OUTPUTS)
def test_each_member_is_computed_once_over_an_interruption(tmp_path, name):
    def stop(stage, done, total):
        if done == 3:
            raise KeyboardInterrupt

    days = np.arange("2020-01-01", "2020-01-05", dtype="M8[D]")
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / name, progress=stop, labels=days)
    assert len(write(tmp_path / name, labels=days)) == 1
    assert write(tmp_path / name, labels=days) == []
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / name).doppler, FRAMES)
    with pytest.raises(InputError, match="changed: member labels"):
        write(tmp_path / name, labels=days[::-1])


def test_a_store_that_loses_a_chunk_during_the_run_is_refused(tmp_path):
    (store := tmp_path / "frames.zarr").mkdir()
    (store / "0.0").write_text("values")

    def remove(stage, done, total):
        (store / "0.0").unlink(missing_ok=True)

    with pytest.raises(InputError, match=r"0\.0: the file is gone"):
        write(tmp_path / "out.nc", inputs=[store], progress=remove)
    assert not (tmp_path / "out.nc").exists()


@pytest.mark.parametrize("chunks", [None, {"x": 2}])
def test_a_digest_covers_every_attribute_in_any_order(chunks):
    def of(variable, coordinate, **attrs):
        x = xr.Variable("x", np.arange(4.0), coordinate)
        data = xr.Dataset({"velocity": ("x", np.ones(4), variable)}, {"x": x}, attrs)
        return digest(data.chunk(chunks) if chunks else data)

    ramp, bent = np.arange(5000), np.where(np.arange(5000) == 2500, 0, np.arange(5000))
    digests = [
        of({}, {}),
        of({}, {}, periodic=1),
        of({"missing_value": 1.0}, {}),
        of({}, {"positive": "up"}),
        of({}, {}, table=ramp),
        of({}, {}, table=bent),
    ]
    assert len(set(digests)) == len(digests)
    assert of({}, {}, a=1, b="two") == of({}, {}, b="two", a=1)


def test_a_result_is_not_handed_back_for_kernels_with_other_attributes(awkward, tmp_path):
    options = {"method": "lstsq", "depths": [1.0], "resume": True}
    for _ in range(2):
        run_campaign(awkward.maps, awkward.kernels, tmp_path / "out.nc", **options).close()
    guessed = awkward.kernels.assign_attrs(assumed_kernels=1)
    with pytest.raises(InputError, match="changed: kernels"):
        run_campaign(awkward.maps, guessed, tmp_path / "out.nc", **options)
