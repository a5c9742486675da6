import numpy as np
import pytest

import daskrecon


def test_the_built_in_flow_conserves_mass():
    flow = daskrecon.synthetic_flow((20, 25), depths=np.arange(0, 6, 0.02))
    flux = (flow.velocity * flow.density).values
    k_y, k_x = (2j * np.pi * np.fft.fftfreq(n, 1.4) for n in (20, 25))
    horizontal = np.fft.ifft2(k_x * np.fft.fft2(flux[0]) + k_y[:, None] * np.fft.fft2(flux[1])).real
    upward = -np.gradient(flux[2], 0.02, axis=0, edge_order=2)
    assert np.std(horizontal + upward) < 1e-3 * np.std(horizontal)
    assert float(np.sqrt((flow.velocity[:2, 50] ** 2).mean())) == pytest.approx(300, rel=1e-3)


def test_the_papers_kernels_have_its_widths():
    kernel = daskrecon.gaussian_kernels(pixel=0.5).kernel.sel(
        target_depth=4.3, component="x", flow_component="x"
    )
    peak = kernel.interp(depth=4.3, method="cubic").sel(y=0)
    assert float(peak.sel(x=2.5) / peak.sel(x=0)) == pytest.approx(0.5)
    assert float(kernel.sel(y=0, x=0).interp(depth=6.45, method="cubic") / peak.sel(x=0)) == pytest.approx(
        0.5, rel=1e-3
    )
    assert kernel.depth.size == 53


def test_a_default_grid_resolves_thin_and_deep_kernels():
    kernel = (
        daskrecon.gaussian_kernels([0.5, 25], vertical_fwhm=[0.4, 10]).kernel[:, 0, 0].sum(["y", "x"])
        * 1.4**2
    )
    np.testing.assert_allclose((kernel * kernel.depth).integrate("depth"), [0.5, 25], rtol=0.02)
