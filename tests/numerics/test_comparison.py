"""Model flows held against the data, and kernels that are a little wrong."""

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon import DataWarning, InputError
from tests import cases


def models(truth):
    return xr.concat(
        [truth[["velocity"]], truth[["velocity"]].copy(data={"velocity": 0.9 * truth.velocity})], "model"
    ).assign_coords(model=["true", "slow"])


def test_chi_square_and_the_shown_model_equal_sums_in_real_space(awkward):
    result = awkward.solve(model=models(awkward.truth), method="lstsq", depths=[2.0])
    seen = (cases.dense_forward(awkward.kernels, (15, 18)) @ awkward.truth.velocity.values.ravel()).reshape(
        3, 3, 15, 18
    )
    for label, factor in (("true", 1), ("slow", 0.9)):
        misfit = ((awkward.maps.velocity - factor * seen) / awkward.maps.sigma).var(["y", "x"]).sum() * 270
        assert float(result.model_chi_square.sel(model=label)) == pytest.approx(float(misfit), rel=1e-4)
    assert float(result.model_degrees_of_freedom) == pytest.approx(9 * 269)
    shown = awkward.solve(model=awkward.truth, prior=awkward.prior).model_velocity[0]
    assert (
        cases.distance(shown, awkward.solve(awkward.with_velocity(seen), prior=awkward.prior).velocity) < 1e-4
    )


@pytest.mark.parametrize("window", [{}, {"y": slice(6, 30), "x": slice(7, 33)}])
def test_the_true_model_fits_real_noise_and_another_does_not(inverted, window, tmp_path):
    maps = cases.as_open(inverted.maps, **window) if window else inverted.maps
    options = {
        "noise": inverted.noise,
        "prior": inverted.prior,
        "model": models(inverted.truth),
        "depths": [2.0],
    }
    with daskrecon.run_campaign(maps, inverted.kernels, tmp_path / "out.nc", **options) as result:
        (true, slow), freedom = result.model_chi_square.values, float(result.model_degrees_of_freedom)
        assert true / freedom == pytest.approx(1, abs=0.3 if window else 0.1)
        assert slow > true + 50
        # Each model's edges are filled to 1% of their uncertainty, by an iteration of its own.
        assert cases.distance(result.model_velocity[1], 0.9 * result.model_velocity[0]) < 5e-3


def test_a_model_on_finer_pixels_gives_the_same_data(paper):
    spectrum = np.pad(
        np.fft.fftshift(np.fft.fft2(paper.truth.velocity), (2, 3)), [(0, 0), (0, 0), (20, 20), (23, 22)]
    )
    fine = paper.truth[["velocity"]].isel(y=np.arange(80) // 2, x=np.arange(90) // 2)
    fine = fine.copy(data={"velocity": 4 * np.fft.ifft2(np.fft.ifftshift(spectrum, (2, 3))).real})
    fine = fine.assign_coords({d: (d, 0.7 * np.arange(fine.sizes[d]), cases.MM) for d in "yx"})
    found, expected = (
        paper.solve(model=m, prior=paper.prior, depths=[2.0]).model_chi_square for m in (fine, paper.truth)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("words", "part"),
    [("while it still flows", {"depth": slice(15)}), ("the model covers x", {"x": slice(20)})],
)
def test_a_model_that_ends_too_soon_is_refused(paper, words, part):
    with pytest.raises(InputError, match=words):
        paper.solve(model=paper.truth.isel(part))


@pytest.fixture(scope="module")
def miscalibrated(paper):
    """Maps of high SNR, each from a kernel that is 5% off."""
    factors = 1 + 0.05 * np.random.default_rng(0).normal(size=(7, 3, 1, 1, 1, 1))
    return daskrecon.synthetic_maps(
        paper.truth, paper.kernels.copy(data={"kernel": factors * paper.kernels.kernel}), snr=1000
    )


def test_kernel_error_saves_the_cube_and_its_error_bars(paper, miscalibrated):
    with pytest.warns(DataWarning, match="`kernel_error`"):
        trusting = paper.solve(miscalibrated)
    result = paper.solve(miscalibrated, kernel_error=0.05)
    assert (cases.misses(result, paper.truth) < 0.8 * cases.misses(trusting, paper.truth)).all()
    k = 2 * np.pi * np.hypot(np.fft.fftfreq(40, 1.4)[:, None], np.fft.fftfreq(45, 1.4))
    resolved = np.fft.ifft2(np.fft.fft2(paper.truth.velocity) * (k <= result.attrs["k_max"])).real
    assert 0.6 < float((abs(result.velocity - resolved) < result.error).mean()) < 0.95
    assert not cases.doubts(result)


def test_assumed_kernels_are_always_doubted(paper):
    kernels = paper.kernels.assign_attrs(assumed_kernels=1)
    assert cases.doubts(daskrecon.reconstruct(paper.maps, kernels, prior=paper.prior).compute()) == {
        "kernels_matter"
    }


@pytest.mark.parametrize(
    "options", [{"kernel_error": 1.5}, {"kernel_error": -0.1}, {"kernel_error": 0.1, "method": "wiener"}]
)
def test_a_share_that_cannot_be_used_is_refused(paper, options):
    with pytest.raises(InputError, match="kernel_error"):
        paper.solve(**options)


def test_with_kernel_error_the_true_model_fits_wrong_kernels(paper, miscalibrated):
    exact, allowing = (
        paper.solve(miscalibrated, model=paper.truth, kernel_error=share, depths=[2.0]) for share in (0, 0.05)
    )
    before, after = (float(r.model_chi_square[0] / r.model_degrees_of_freedom) for r in (exact, allowing))
    assert before > 100
    assert 0.3 < after < 2
