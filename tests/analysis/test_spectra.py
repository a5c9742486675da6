import numpy as np
import pytest
import xarray as xr

import daskrecon
from tests import cases


def noise_maps(awkward, count, size=(24, 30)):
    """Noise of RMS 3, Gaussian in k over a floor, correlated by 0.6 between the first two depths."""
    k = 2 * np.pi * np.hypot(*np.meshgrid(*(np.fft.fftfreq(n, cases.PIXEL) for n in size), indexing="ij"))
    shape = 0.1 + np.exp(-(k**2))
    white = np.random.default_rng(0).normal(size=(count, 3, 3, *size))
    white[:, 1] = 0.6 * white[:, 0] + 0.8 * white[:, 1]
    values = 3 * np.fft.ifft2(np.fft.fft2(white) * np.sqrt(shape / shape.mean())).real
    maps = cases.random_maps(awkward.kernels, size).drop_vars("sigma").expand_dims(member=count)
    return maps.assign(
        velocity=maps.velocity.copy(data=values)
    ), lambda k: 9 * cases.PIXEL**2 * (0.1 + np.exp(-(k**2))) / shape.mean()


def test_1100_maps_give_the_spectral_density_and_the_correlation(awkward):
    maps, density = noise_maps(awkward, 1100, (12, 14))
    steps = []
    spectra = daskrecon.estimate_spectra(noise=maps, progress=lambda *step: steps.append(step))
    np.testing.assert_allclose(spectra.noise_power / density(spectra.k), 1, atol=0.1)
    np.testing.assert_allclose(spectra.noise_correlation, [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]], atol=0.01)
    assert steps[-1] == ("noise maps", 1100, 1100)


def test_a_trend_and_the_edges_of_open_maps_do_not_leak(awkward):
    maps, density = noise_maps(awkward, 60, (48, 48))
    tilted = cases.as_open(maps.assign(velocity=maps.velocity + 40 * maps.x), y=slice(40), x=slice(40))
    power = daskrecon.estimate_spectra(signal=tilted).signal_power.mean(["target_depth", "component"])[2:]
    np.testing.assert_allclose(power / density(power.k), 1, atol=0.12)


def test_files_give_what_a_dataset_gives(awkward, tmp_path):
    maps, _ = noise_maps(awkward, 20)
    for index in range(20):
        maps.isel(member=index).to_netcdf(tmp_path / f"{index}.nc")
    xr.testing.assert_allclose(
        *(daskrecon.estimate_spectra(signal=m, noise=m) for m in (maps, str(tmp_path / "*.nc")))
    )


def test_sets_of_other_maps_are_refused(awkward):
    with pytest.raises(daskrecon.InputError, match="same target depths"):
        daskrecon.estimate_spectra(signal=awkward.maps, noise=awkward.maps.isel(target_depth=[0, 1]))


@pytest.mark.parametrize(("factor", "said"), [(15, "so it is left out"), (1, "counts once")])
def test_an_odd_or_repeated_member_of_noise_is_named_and_left_out(awkward, factor, said):
    sound = noise_maps(awkward, 12)[0].assign(sigma=0 * awkward.maps.sigma + 3)
    extra = sound.isel(member=[0])
    listed = xr.concat([sound, extra.assign(velocity=factor * extra.velocity)], "member", data_vars="minimal")
    with pytest.warns(daskrecon.DataWarning, match=said):
        spectra = daskrecon.estimate_spectra(noise=listed)
    xr.testing.assert_allclose(spectra, daskrecon.estimate_spectra(noise=sound))
    with pytest.warns(daskrecon.DataWarning, match=said):
        found = daskrecon.reconstruct(awkward.maps, awkward.kernels, noise=listed).noise.values
    np.testing.assert_allclose(found, daskrecon.reconstruct(awkward.maps, awkward.kernels, noise=sound).noise)
