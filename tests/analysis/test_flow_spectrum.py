"""Spectra of known flows, against their Fourier transforms and against the scatter of their noise."""

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon.cli.main import main
from tests import cases

SIZE, PIXEL = 40, 2.4
BINS = [50, 100, 150, 220]


@pytest.fixture(scope="module")
def instrument():
    return daskrecon.synthetic_instrument("times", size=(SIZE, SIZE), pixel=PIXEL)


def flow_of(kernels, wave):
    """The same `wave` (component, y, x) at all depths."""
    flow = daskrecon.synthetic_flow((SIZE, SIZE), pixel=PIXEL, depths=kernels.depth.values)[["velocity"]]
    flow.velocity[:] = wave[:, None]
    return flow


def observe(instrument, flow, seeds):
    return xr.concat(
        [daskrecon.synthetic_maps(flow, instrument[0], noise=instrument[1], seed=s) for s in seeds], "member"
    )


def test_plane_waves_have_their_variance_in_the_right_part_component_and_bin(instrument):
    phase = 2 * np.pi * np.arange(SIZE) / SIZE
    wave = np.zeros((3, SIZE, SIZE))
    wave[0], wave[1] = 400 * np.cos(3 * phase), 200 * np.sin(4 * phase)  # degrees 137 and 182, both along x
    flow = flow_of(instrument[0], wave)
    found = daskrecon.flow_spectrum(
        observe(instrument, flow, [0]), instrument[0], noise=instrument[1], model=flow, depths=[2], bins=BINS
    )
    widths = np.diff(found.k_bounds)[:, 0]
    expected = np.array([[0, 400**2 / 2, 0], [0, 0, 200**2 / 2]])
    np.testing.assert_allclose(found.part_model_power[0, :, 0] * widths, expected, atol=0.03 * expected.max())
    np.testing.assert_allclose(found.model_power[0, :2, 0] * widths, expected, atol=0.03 * expected.max())
    assert (abs(found.power - found.model_power[0]) < 4 * found.power_error).all()
    assert found.part_detected[:, 0].values.tolist() == (expected > 0).tolist()
    np.testing.assert_allclose(
        found.part_kernel[0] @ xr.DataArray(np.gradient(found.flow_depth), dims="flow_depth"), 1, rtol=0.01
    )


@pytest.mark.long
@pytest.mark.parametrize("edges", ["periodic", "open"])
def test_pure_noise_of_any_level_has_no_power_and_error_bars_that_fall_with_the_members(instrument, edges):
    times = observe(instrument, flow_of(instrument[0], np.zeros((3, SIZE, SIZE))), range(12))
    level = xr.DataArray(np.geomspace(0.6, 1.8, 12), dims="member")
    times = times.assign(
        {name: times[name].copy(data=(times[name] * level).values) for name in ("travel_time", "sigma")}
    )
    times = times if edges == "periodic" else cases.as_open(times, x=slice(36), y=slice(36))
    options = {"noise": instrument[1], "depths": [1, 2, 4], "bins": [75, 130, 190, 260], "noise_error": 0}
    many, one = (
        daskrecon.flow_spectrum(data, instrument[0], **options) for data in (times, times.isel(member=7))
    )
    misses = (many.power / many.power_error).values
    assert abs(misses.mean()) < 0.8
    assert 0.5 < np.sqrt(np.mean(misses**2)) < 1.5
    assert not many.detected.any()
    assert 2 < (one.power_error / many.power_error).median() < 5
    assert (many.upper_limit > 0).equals(many.localised)


@pytest.mark.parametrize("twisted", [False, True])
def test_the_stress_and_the_helicity_of_a_wave_are_its_means_in_real_space(instrument, twisted):
    """The first wave is the same at all depths. The second has next to no upflow, and turns with depth."""
    depth, phase = instrument[0].depth.values[:, None, None], 2 * np.pi * np.arange(SIZE) / SIZE
    flow, along = flow_of(instrument[0], np.zeros((3, SIZE, SIZE))), 3 * phase + phase[:, None]
    flow.velocity[0] = 300 * np.cos(along)
    flow.velocity[1] = 200 * np.cos(along) + 300 * np.sin(along)
    flow.velocity[2] = 100 * np.cos(along)
    if twisted:
        turned = np.array([np.cos(depth / 5), np.sin(depth / 5), 1e-3 + 0 * depth]) * np.exp(
            -((depth - 3) ** 2) / 30
        )
        flow.velocity[:] = 300 * turned * np.cos(along)
    kernels = daskrecon.gaussian_kernels(depths=flow.depth.values, pixel=PIXEL)
    maps = daskrecon.synthetic_maps(flow, kernels, snr=1e6)
    maps.sigma[:] = [2.0, 3.0, 2.0]  # This mixes the divergent and the swirling flow, unless that is undone.
    maps.velocity[:] += maps.sigma * maps.velocity.copy(
        data=np.random.default_rng(0).normal(size=maps.velocity.shape)
    )
    found = daskrecon.flow_spectrum(maps, kernels, model=flow, depths=[3], bins=BINS).squeeze()
    true = daskrecon.derive(flow).interp(depth=3).compute()
    # The kernels average the second over some Mm.
    np.testing.assert_allclose(
        found.model_stress, true.reynolds_stress, rtol=0.35 if twisted else 0.02, atol=100
    )
    assert (0.35 if twisted else 0.98) < found.model_helicity / true.mean_kinetic_helicity < 1.02
    assert (abs(found.stress - found.model_stress) <= 4 * found.stress_error).all()
    assert abs(found.helicity - found.model_helicity) < 4 * found.helicity_error < abs(found.helicity)


@pytest.mark.long
def test_the_errors_of_stress_and_helicity_are_their_scatter(instrument):
    flow = daskrecon.synthetic_flow((SIZE, SIZE), pixel=PIXEL, depths=instrument[0].depth.values)[
        ["velocity"]
    ]
    flow.velocity[:] *= 0.3
    times, stress, helicity = observe(instrument, flow, range(6)), [], []
    options = {"noise": instrument[1], "model": flow, "depths": [1, 2.5, 5], "noise_error": 0}
    prior_free = (daskrecon.flow_spectrum(times.isel(member=n), instrument[0], **options) for n in range(6))
    for found in prior_free:
        stress.append((found.stress - found.model_stress[0]) / found.stress_error)
        helicity.append((found.helicity - found.model_helicity[0]) / found.helicity_error)
    assert np.sqrt(np.nanmean(np.square(stress))) == pytest.approx(1, abs=0.25)
    assert np.sqrt(np.nanmean(np.square(helicity))) == pytest.approx(1, abs=0.45)


@pytest.mark.long
def test_a_shallow_flow_is_not_detected_at_depth_even_with_gaps(instrument):
    flow = daskrecon.synthetic_flow((SIZE, SIZE), pixel=PIXEL, depths=instrument[0].depth.values)[
        ["velocity"]
    ]
    flow.velocity[:] *= 10 * (flow.depth < 2.5)
    times = observe(instrument, flow, [1, 2])
    times.travel_time[..., 5:8, 9:12] = np.nan
    found = daskrecon.flow_spectrum(times, instrument[0], noise=instrument[1], depths=[1, 7], bins=BINS)
    assert found.part_detected.sel(part="divergent", depth=1).all()
    assert not found.detected.sel(depth=7).any()


def test_a_component_that_no_map_sees_has_no_figure(paper):
    found = daskrecon.flow_spectrum(paper.maps.sel(component=["x", "y"]), paper.kernels, depths=[2.9])
    assert found.power.isnull().all("k")[:, 0].values.tolist() == [False, False, True]
    assert found.stress.isnull()[0, :, 0].values.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bins": [5, 60]}, "resolves the angular degrees"),
        ({"bins": [60, 70]}, "at least 51 wide"),
        ({"bins": [90, 60]}, "rising"),
        ({"noise": None}, "must be known"),
        ({"noise_error": 2}, "out of range"),
    ],
)
def test_refusals(inverted, options, words):
    with pytest.raises(daskrecon.InputError, match=words):
        daskrecon.flow_spectrum(inverted.maps, inverted.kernels, **({"noise": inverted.noise} | options))


def test_the_command_writes_the_spectrum_and_its_plot(paper, tmp_path, capsys):
    maps, kernels = map(str, paper.write(tmp_path))
    out, plot = tmp_path / "power.nc", tmp_path / "power.png"
    assert (
        main(["power", maps, "--kernels", kernels, "--depths", "2,4", "-o", str(out), "--plot", str(plot)])
        == 0
    )
    assert "divergent flow is detected at 2 Mm for degrees" in capsys.readouterr().out
    assert xr.load_dataset(out).power.dims == ("component", "depth", "k")
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_data_that_are_falsely_periodic_give_what_open_ones_give_also_for_a_model(instrument):
    kernels, noise = instrument
    flow = daskrecon.synthetic_flow((SIZE, SIZE), pixel=PIXEL, depths=kernels.depth.values)
    cut = observe(instrument, flow.assign(velocity=10 * flow.velocity), [0]).isel(x=slice(30), y=slice(30))
    options = {"noise": noise, "model": flow, "depths": [2]}
    expected = daskrecon.flow_spectrum(cut.assign_attrs(periodic=0), kernels, **options)
    with pytest.warns(daskrecon.DataWarning, match="has a seam"):
        found = daskrecon.flow_spectrum(cut, kernels, **options)
    xr.testing.assert_allclose(found[["power", "model_power"]], expected[["power", "model_power"]])
