"""Kernels, spectra, densities and priors in other layouts, and their faults."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrecon
from daskrecon import InputError
from daskrecon.numerics.grid import Grid
from daskrecon.schema.density import standard_density
from daskrecon.schema.kernels import standard_kernels
from daskrecon.schema.spectra import standard_spectra
from tests import cases


def in_km(kernels):
    lengths = {
        d: (kernels[d] * 1000).assign_attrs(kernels[d].attrs, units="km")
        for d in ("x", "depth", "target_depth")
    }
    return kernels.assign_coords(lengths).assign(
        kernel=lambda k: (k.kernel * 1e-9).assign_attrs(units="1/km^3")
    )


def in_fft_order_from_zero(kernels):
    rolled = kernels.roll(y=-3)
    return rolled.assign_coords(y=rolled.y - rolled.y[0])


HABITS = [  # in an order in which all can be combined
    in_fft_order_from_zero,
    in_km,
    lambda k: k.roll(x=-4, roll_coords=True),
    lambda k: k.assign_coords(depth=k.depth.astype("f4"), target_depth=k.target_depth.astype("f4")),
    lambda k: k.isel(target_depth=[2, 0, 1], flow_component=[2, 1, 0], depth=slice(None, None, -1)),
    lambda k: k.assign_coords(component=[f"V{c}".upper() for c in k.component.values]),
    lambda k: k.assign_coords(depth=(-k.depth).assign_attrs(k.depth.attrs, positive="up")).rename(depth="z"),
    lambda k: k.transpose("x", "flow_component", ...),
    lambda k: k.rename(kernel="KERNEL"),
]


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.sets(st.integers(0, len(HABITS) - 1)))
def test_no_layout_changes_the_kernels(awkward, chosen):
    kernels = awkward.kernels
    for index in sorted(chosen):
        kernels = HABITS[index](kernels)
    xr.testing.assert_allclose(
        standard_kernels(kernels, awkward.maps), standard_kernels(awkward.kernels), rtol=1e-9
    )


def test_kernels_without_flow_components_have_no_cross_talk(paper):
    diagonal = paper.kernels.kernel.sum("flow_component").assign_attrs(units="Mm-3")
    with pytest.warns(daskrecon.DataWarning, match="assuming no cross-talk"):
        xr.testing.assert_equal(standard_kernels(diagonal), standard_kernels(paper.kernels))


def test_an_integral_that_is_not_one_is_reported_and_kept(awkward):
    doubled = awkward.kernels.assign(kernel=awkward.kernels.kernel * 2)
    with pytest.warns(daskrecon.DataWarning, match="integrals run from 2 to 2"):
        np.testing.assert_array_equal(standard_kernels(doubled).kernel, doubled.kernel)


@pytest.mark.parametrize("part", [{}, {"k_x": slice(0, None)}, {"k_y": slice(0, None)}])
def test_a_spectrum_on_the_plane_or_half_of_it(awkward, part):
    k = xr.DataArray(np.arange(-80, 81) / 40, dims="k_x", attrs={"units": "rad/Mm"})
    k_x, k_y = k.assign_coords(k_x=k), k.assign_coords(k_x=k).rename(k_x="k_y")
    spectra = xr.Dataset({"noise_power": (k_x + 0.5 * k_y) ** 2 + 1}).sel(part)
    modes = Grid(15, 17, 2.0, 2.0).modes()
    found = standard_spectra(spectra, awkward.maps).noise(modes)
    np.testing.assert_allclose(found[:, 0], (modes.k_x + 0.5 * modes.k_y) ** 2 + 1, rtol=1e-3)


def test_spectra_of_each_map_are_matched_by_label(awkward):
    coords = {"component": ["z", "x", "y"], "k": ("k", [0, 1e-3, 3e-3], {"units": "1/km"})}
    spectra = xr.Dataset({"signal_power": (("component", "k"), np.outer([3, 1, 2], [1, 1, 1]))}, coords)
    signal = standard_spectra(spectra, awkward.maps).signal
    np.testing.assert_allclose(signal.axes[0], [0, 1, 3])
    np.testing.assert_array_equal(signal.power[0], [1, 2, 3] * 3)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda s: s.assign(noise_power=np.log(s.noise_power)), "negative"),
        (lambda s: s.assign(noise_correlation=s.noise_correlation * 0 + 1), "positive definite"),
        (lambda s: s.isel(target_depth=[0, 1]), "target depth 5"),
        (lambda s: s.assign_coords(k=s.k * 696), "angular degree"),
    ],
)
def test_bad_spectra_are_refused(awkward, spoil, words):
    with pytest.raises(InputError, match=words):
        standard_spectra(spoil(cases.coloured_spectra(awkward.kernels)), awkward.maps)


def test_the_density_is_interpolated_in_its_logarithm_and_must_cover_the_kernels():
    table = xr.Dataset({"rho": ("depth", np.exp([8.0, 0, 2]))}, {"depth": ("depth", [8.0, 0, 2], cases.MM)})
    with pytest.warns(daskrecon.DataWarning, match="scale height"):
        np.testing.assert_allclose(standard_density(table, np.array([-0.3, 1, 5])), np.exp([-0.3, 1, 5]))
    with pytest.raises(InputError, match="covers 0 to 8 Mm"):
        standard_density(table, np.array([0.0, 20]))
    with pytest.raises(InputError, match="falls with depth"):
        standard_density(1 / table, np.array([1.0, 2]))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda p: p.assign_attrs(format_version=2), "Upgrade"),
        (lambda p: p.drop_vars("weight"), "not a whole prior"),
        (lambda p: p.assign(weight=-p.weight), "negative"),
        (lambda p: p.assign_coords(depth=p.depth / 2), "Fit a prior with these kernels"),
    ],
)
def test_bad_priors_are_refused(awkward, spoil, words):
    with pytest.raises(InputError, match=words):
        awkward.solve(prior=spoil(awkward.prior))
