"""The reference is current, links lead somewhere, the site stands alone, and the first examples run."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import xarray as xr

import daskrecon
from daskrecon.cli.main import COMMANDS, build_parser, main
from daskrecon.numerics.methods import METHODS
from workflows import readme_picture, supergranule_chain

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "deploy" / "README.md", *sorted(DOCS.glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.S | re.M)


def read(path):
    return path.read_text(encoding="utf-8")


def anchors(page):
    """As GitHub makes them. The site's own are checked when it is built."""
    titles = re.findall(r"^#+ (.*)", BLOCK.sub("", read(page)), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def commands(block):
    lines = block.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("daskrecon ")]


@pytest.mark.parametrize("columns", ["40", "200"])
def test_the_reference_is_current_in_any_terminal(monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", columns)
    for path, text in runpy.run_path(str(DOCS / "site" / "reference.py"))["pages"]().items():
        assert read(path) == text, "Run 'make reference'."


def test_the_reference_has_every_name_and_flag():
    names = {*daskrecon.__all__, *(f"plots{name}" for name in daskrecon.plots.__all__)}
    assert {name.lower() for name in names} <= anchors(DOCS / "python.md")
    parsers = build_parser()._subparsers._group_actions[0].choices
    for name in COMMANDS:
        section = read(DOCS / "commands.md").split(f"\n## `{name}`")[1].split("\n## ")[0]
        listed = set(re.findall(r"`(--?[\w-]+)", section))
        assert set(parsers[name]._option_string_actions) - listed == {"-h", "--help"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_resolve(page):
    broken = []
    for name, anchor in re.findall(r"\]\(([^#:)\s]*)(?:#([^)]+))?\)", BLOCK.sub("", read(page))):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{name}#{anchor}")
    assert not broken


def test_pages_that_the_source_names_exist():
    sources = [
        path
        for folder in ("daskrecon", "workflows", "deploy")
        for path in (ROOT / folder).rglob("*.*")
        if path.suffix in {".py", ".ipynb", ".yaml", ".sh", ".js", ".html"}
    ]
    named = {name for path in sources for name in re.findall(r"docs/(\w+\.md)", read(path))}
    assert named
    assert named <= {page.name for page in DOCS.iterdir()}


def test_every_command_that_is_shown_parses():
    parser = build_parser()
    pages = [page for page in PAGES if page.name != "commands.md"]
    shown = [words for page in pages for _, block in BLOCK.findall(read(page)) for words in commands(block)]
    assert len(shown) > 30
    for words in shown:
        if "--config" not in words:  # Its file would have to exist.
            assert callable(parser.parse_args(words).run), words


def test_the_site_builds_with_typeset_equations_and_fetches_nothing(tmp_path):
    build = ["build", "--strict", "--config-file", DOCS / "site" / "mkdocs.yml", "--site-dir", tmp_path]
    run = subprocess.run([sys.executable, "-m", "mkdocs", *build], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert read(tmp_path / "method.html").count('display="block"') >= 5
    for page in tmp_path.glob("*.html"):
        text = read(page)
        assert not re.search(r'<(script|link|img)\b[^>]*(src|href)="(https?:)?//', text), page.name
        assert "arithmatex" not in text, page.name
        assert not re.search(r"<m[io]>\\", text), f"{page.name} has TeX that was not understood"


@pytest.mark.long
def test_the_readme_leads_to_a_report_in_each_of_three_ways(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, block in BLOCK.findall(read(ROOT / "README.md")):
        if language == "python":
            exec(block, {})
        for script, *words in map(str.split, re.findall(r"^python (.*)", block, re.M)):
            subprocess.run([sys.executable, ROOT / script, *words], check=True)
        assert not any(main(words) for words in commands(block)), block
    plt.close("all")
    found, true = (
        xr.load_dataset(f"case/{name}.nc").velocity.sel(depth=1.0)[:2] for name in ("flow", "truth")
    )
    assert xr.corr(found, true.interp(x=found.x, y=found.y)) > 0.55
    cell, average, truth = (xr.load_dataset(f"case/{name}.nc") for name in ("cell", "average", "truth"))
    true = supergranule_chain.true_cell({"": truth}, average).radial_flow
    cell = cell[["radial_flow", "radial_flow_error"]].interp_like(true)
    assert (abs(cell.radial_flow - true) < 2 * cell.radial_flow_error).mean() > 0.85

    assert all(
        Path(page).stat().st_size > 10_000
        for page in ("case/cell.html", "case/report.html", "tile.html", "maps/report.html")
    )

    readme_picture.waves("case/times.nc", "waves.png")
    readme_picture.tile("tile_times.nc", "tile_flow.nc", "tile.png")
    for name in ("waves.png", "tile.png"):
        assert plt.imread(name).shape == plt.imread(DOCS / "images" / name).shape


@pytest.mark.long
def test_getting_started_leads_from_fits_files_to_a_report_and_a_tested_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, block in BLOCK.findall(read(DOCS / "start.md")):
        if language == "python":
            exec(block, names)
        elif language == "sh":
            assert {main(words) for words in commands(block)} == {0}, block
    plt.close("all")

    assert "deeper" in read(tmp_path / "tested.html")
    with xr.open_dataset("tested.nc") as tested:
        ratio = tested.model_chi_square / tested.model_degrees_of_freedom
        assert ratio.values == pytest.approx([1.00, 1.21], abs=0.02)

    try:
        for language, block in BLOCK.findall(read(DOCS / "code.md")):
            if language == "python":
                exec(block, names)
        own = daskrecon.reconstruct(
            "maps.nc", "demo/kernels.nc", noise="demo/noise.nc", method="weighted"
        ).compute()
    finally:
        METHODS.pop("weighted", None)
    usual = xr.load_dataset("flow.nc")
    assert names["smooth"].noise.mean() < usual.noise.mean()
    assert xr.corr(*(cube.velocity.sel(depth=1.0, component="x") for cube in (own, usual))) > 0.8

    readme_picture.main(["demo", "overview.png"])  # here, because it needs the demo's files
    assert plt.imread("overview.png").shape == plt.imread(DOCS / "images" / "overview.png").shape
