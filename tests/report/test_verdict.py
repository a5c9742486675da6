import dask.array
import numpy as np
import pytest
import xarray as xr

from daskrecon.report.verdict import RELIABLE, verdict


def result(count):
    """Members whose cubes cannot be read, and whose deepest layer is unreliable and far worse."""
    by_depth = ("member", "component", "depth")

    def profile(value):
        return by_depth, np.broadcast_to([value, value, 1e4], (count, 3, 3))

    cubes = dask.array.from_delayed(dask.delayed(pytest.fail)("read"), (count, 3, 3, 2, 2), "f4")
    return xr.Dataset(
        {
            "velocity": ((*by_depth, "y", "x"), cubes),
            "reliable": (by_depth, np.broadcast_to([[1, 1, 0], [1, 1, 0], [0, 0, 0]], (count, 3, 3)) > 0),
            "recovered": (by_depth[:2], np.ones((count, 3), bool)),
            "chi_square": (("member", "channel"), np.broadcast_to([0.91, np.nan, 1.32], (count, 3))),
            **{"rms": profile(342), "noise": profile(5), "error": profile(21.2)},
            **{"kernel_fwhm": profile(2.41), "kernel_horizontal_width": profile(12.2)},
            **{"kernel_peak_depth": profile(1.8), "kernel_vertical_width": profile(7)},
            "k_max": ("member", np.full(count, 0.8)),
            "failure": ("member", np.where(np.arange(count) == 1, "bad", "")),
        },
        {"component": list("xyz"), "depth": [1, 2.5, 4], "y": [0, 1], "x": [0, 1], "channel": list("abc")},
        {"warnings": '["Act.", "Note: Know."]'},
    )


def test_the_lines_give_the_figures_of_the_reliable_depths():
    assert verdict(result(1).isel(member=0)) == [
        "Reliable: x, y at 1 to 2.5 Mm; z nowhere",
        f"  ({RELIABLE})",
        "Typical resolution there, horizontal by vertical: x, y 12 by 2.4 Mm",
        "Typical error there: x, y 21 m/s in a flow of 340 m/s RMS",
        "Flow at wavelengths under 7.9 Mm is in neither the cube nor its error",
        "Fit: reduced chi-square 0.91 to 1.3 in the 2 travel times; at 1, only noise is left",
        "Note: Know.",
    ]


def test_the_width_of_a_peak_at_another_depth_is_no_resolution():
    spiked = result(1).isel(member=0)
    lines = verdict(spiked.assign(kernel_peak_depth=0 * spiked.rms - 0.4))
    assert lines[2] == "Of those, inferred from other depths: x, y at 1 to 2.5 Mm (kernels peak at -0.4)"
    assert "12 by 7 Mm" in lines[3]


@pytest.mark.parametrize(
    ("quantiles", "units", "text"),
    [
        ([-4.9, 0.0224, 5.21], "m s-1", "0 m/s (68%: -5 to 5)"),
        ([-1.9, -0.0224, 2.21], "m s-1", "0.0 m/s (68%: -1.9 to 2.2)"),
        ([9.3, 9.43506, 9.6049], "Mm", "9.44 Mm (68%: 9.30 to 9.60)"),
        ([294, 346, 407], "m s-1", "350 m/s (68%: 290 to 410)"),
        ([1.912e-5, 2.134e-5, 2.4e-5], "s-1", "2.13e-5 s-1 (68%: 1.91e-5 to 2.40e-5)"),
        ([7.12345] * 3, "Mm", "7.12 Mm (68%: 7.12 to 7.12)"),
    ],
)
@pytest.mark.parametrize("count", [1, 3])
def test_figures_are_rounded_to_their_errors(quantiles, units, text, count):
    figure = (("member", "quantile"), np.tile(np.float32(quantiles), (count, 1)), {"units": units})
    cells = (
        result(count).assign(peak_swirl=figure).assign_coords(quantile=[0.16, 0.5, 0.84], depth=[-0.0, 1, 2])
    )
    lines = verdict(cells)
    assert f"Peak swirl: {text}" in lines
    assert "Reliable: x, y at 0 to 1 Mm; z nowhere" in lines


def test_a_year_of_members_is_sampled():
    assert verdict(result(27_000)) == ["Medians of 32 of the 27,000 members:", *verdict(result(1))]
