"""Draw the README's picture of maps, cube and truth from the files of the demo.

daskrecon demo demo
python workflows/readme_picture.py demo docs/images/overview.png
"""

import argparse
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from daskrecon import plots

DEPTH, CUT = 2.0, 105.0  # Mm: of the view from above, and the y of the vertical cut
LIMIT = 500.0  # m/s, for all panels
COLUMNS = {"maps": "In: noisy maps at six depths", "result": "Out: the cube", "truth": "The true flow"}


def draw(folder: Path) -> Figure:
    figure = Figure(figsize=(11, 5), layout="constrained")
    panels = figure.subplots(2, 3, height_ratios=(2, 1.2), sharex=True, sharey="row")
    style = {"component": "x", "limit": LIMIT, "arrows": False, "colorbar": False}
    for (name, title), (above, aside) in zip(COLUMNS.items(), panels.T, strict=True):
        with xr.open_dataset(folder / f"{name}.nc") as data:
            plots.flow_map(data.sel(y=slice(30, None)), depth=DEPTH, ax=above, **style)
            plots.vertical_cut(data, y=CUT, ax=aside, **style)
        above.axhline(CUT, color="black", linewidth=0.7, linestyle=":")
        above.set_title(f"{title}\n", fontweight="bold", fontsize=13)
        above.label_outer()
        aside.label_outer()
    panels[1, 0].set(ylim=(12, -0.4), ylabel="depth (Mm)")
    figure.colorbar(panels[0, 2].collections[0], ax=panels, label="flow along x (m s⁻¹)", aspect=30, pad=0.02)
    return figure


def waves(times: str, picture: str) -> None:
    """The picture of docs/waves.md, from the times of that page's example."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    spectrum, diagram, planted, measured = figure.subplots(2, 2).ravel()
    plots.wave_spectrum(times, ax=spectrum)
    plots.time_distance(times, filter="p1", ax=diagram)
    plots.planted_flow(times, ax=planted)
    plots.input_map(times, channel="f_oi_10", ax=measured)
    figure.savefig(picture, dpi=80)


def tile(times: str, flow: str, picture: str) -> None:
    """The README's picture of a tile in HMI's layout, from the files of its example."""
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    measured, found = figure.subplots(1, 2)
    plots.input_map(times, channel="a02_oi", ax=measured)
    plots.flow_map(flow, depth=1, component="x", ax=found)
    figure.savefig(picture, dpi=80)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("demo", type=Path, help="the folder that 'daskrecon demo' wrote")
    parser.add_argument("picture", type=Path, help="the PNG file to write")
    args = parser.parse_args(argv)
    draw(args.demo).savefig(args.picture, dpi=100)


if __name__ == "__main__":
    main()
