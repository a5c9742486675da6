"""The studies run, at a small size. Nothing here judges a time."""

import subprocess
import sys
from pathlib import Path

import daskrecon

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
    assert 0.05 < float(table["2 of 64 × 64, one sigma"][-1]) < 2
