"""The paper's methods against dense matrices and its printed formulas."""

import numpy as np
import pytest

import daskrecon
from tests import cases

SHAPE = (6, 7)


@pytest.fixture(scope="module")
def maps(awkward):
    return cases.random_maps(awkward.kernels, SHAPE)


def cube(maps, kernels, **options):
    return daskrecon.reconstruct(maps, kernels, depths=kernels.depth, **options).velocity.values


def dense_lstsq(maps, kernels):
    """The flow of least ∫v² among those of least misfit."""
    rows = np.repeat(1 / maps.sigma.values.ravel(), 42)
    columns = np.repeat(np.tile(np.gradient(kernels.depth.values) ** -0.5, 3), 42)
    matrix = rows[:, None] * cases.dense_forward(kernels, SHAPE) * columns
    return (columns * np.linalg.lstsq(matrix, rows * maps.velocity.values.ravel(), rcond=1e-11)[0]).reshape(
        3, -1, *SHAPE
    )


def test_lstsq_equals_a_dense_solve(maps, awkward):
    assert (
        cases.distance(cube(maps, awkward.kernels, method="lstsq"), dense_lstsq(maps, awkward.kernels)) < 1e-5
    )


def test_lstsq_weights_repeated_kernels_by_their_sigma(maps, awkward):
    kernels = awkward.kernels.copy(deep=True)
    kernels.kernel[1] = kernels.kernel[0].values
    assert cases.distance(cube(maps, kernels, method="lstsq"), dense_lstsq(maps, kernels)) < 1e-5


def test_cutoff_keeps_the_lowest_wavenumbers_of_lstsq(maps, awkward):
    k = np.hypot(np.fft.fftfreq(6)[:, None], np.fft.fftfreq(7))
    expected = np.fft.ifft2(
        np.fft.fft2(dense_lstsq(maps, awkward.kernels)) * (k <= 0.4 * np.hypot(0.5, 0.5))
    ).real
    assert cases.distance(cube(maps, awkward.kernels, method="cutoff", fraction=0.4), expected) < 1e-5


@pytest.fixture(scope="module")
def printed(maps, awkward):
    """Kernels on even depths, and for each wavevector: k, and the paper's A and y."""
    kernels = awkward.kernels.assign_coords(depth=("depth", 0.7 * np.arange(10), cases.MM))
    k_y, k_x = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, cases.PIXEL) for n in SHAPE), indexing="ij")
    waves = np.exp(
        -1j
        * (
            np.multiply.outer(k_y, kernels.y.values)[..., None]
            + np.multiply.outer(k_x, kernels.x.values)[..., None, :]
        )
    )
    transform = (
        np.einsum("tcfzyx,abyx->abtcfz", kernels.kernel.values, waves) * cases.PIXEL**2 / (2 * np.pi) ** 2
    )
    variance = maps.sigma.values.ravel() ** 2
    data = np.moveaxis(np.fft.fft2(maps.velocity.values.reshape(9, *SHAPE)), 0, -1) / variance
    return kernels, np.hypot(k_y, k_x), transform.conj().reshape(*SHAPE, 9, 30) / variance[:, None], data


def solved(matrix, data, factor=1):
    modes = np.einsum("abfm,abm->fab", np.linalg.pinv(matrix), data) * factor / ((2 * np.pi) ** 2 * 0.7)
    return np.fft.ifft2(modes).real.reshape(3, 10, *SHAPE)


def test_regularised_is_the_printed_matrix(maps, printed):
    kernels, k, matrix, data = printed
    blocks = np.kron(np.tile(np.eye(3), (3, 1)), np.ones(10))
    expected = solved(matrix + 3e-4 * k[..., None, None] ** 2 * blocks, data)
    assert cases.distance(cube(maps, kernels, method="regularised", epsilon=3e-4), expected) < 1e-5
    assert cases.distance(solved(matrix, data), expected) > 0.1


def test_wiener_is_the_filtered_and_renormalised_pseudoinverse(maps, printed):
    kernels, k, matrix, data = printed
    spectra = cases.coloured_spectra(kernels)[["noise_power"]]
    spectra["signal_power"] = np.exp(-2 * spectra.k)
    noise, signal = (np.interp(k, spectra.k, spectra[name]) for name in ("noise_power", "signal_power"))
    signal *= float((maps.velocity.var(["y", "x"]) / maps.sigma**2).mean()) * noise.mean() / signal.mean()
    norm = np.linalg.norm(matrix, axis=(2, 3))
    factor = np.where(k > 0, norm / (norm + norm[0, 0] * 30 * noise / signal), 1)
    integral = np.einsum("czcd->cz", (np.linalg.pinv(matrix[0, 0]) @ matrix[0, 0]).real.reshape(3, 10, 3, 10))
    expected = solved(matrix, data, factor) / np.where(abs(integral) > 0.01, integral, 1)[..., None, None]
    assert cases.distance(cube(maps, kernels, method="wiener", balance=30, spectra=spectra), expected) < 1e-5


def test_wiener_does_not_depend_on_the_unit_of_speed(awkward):
    scaled = awkward.maps.assign(velocity=awkward.maps.velocity * 1e-3, sigma=awkward.maps.sigma * 1e-3)
    found, expected = (awkward.solve(m, method="wiener").velocity for m in (scaled, awkward.maps))
    assert cases.distance(found * 1e3, expected) < 1e-5


@pytest.mark.parametrize("periodic", [0, 1])
def test_interpolate_is_linear_between_the_target_depths(awkward, periodic):
    result = awkward.solve(awkward.maps.assign_attrs(periodic=periodic), method="interpolate")
    expected = awkward.maps.velocity.interp(target_depth=result.depth.clip(0.8, 5.0).values)
    assert cases.distance(result.velocity, expected.transpose("component", ...)) < 1e-5


@pytest.mark.parametrize("method", ["lstsq", "cutoff", "regularised", "wiener", "interpolate", "optimal"])
def test_the_public_gain_is_the_one_that_is_applied(awkward, method):
    gain = daskrecon.gain(awkward.maps, awkward.kernels, method=method, chunks={"k_y": 8, "k_x": 7})
    assert gain.chunksizes["k_x"] == (7, 7, 4)
    spectra = np.fft.fftshift(np.fft.fft2(awkward.maps.velocity.values), (2, 3))
    flow = np.fft.ifft2(np.fft.ifftshift(np.einsum("yxfztc,tcyx->fzyx", gain.values, spectra), (2, 3)))
    assert abs(flow.imag).max() < 1e-6 * abs(flow.real).max()
    assert cases.distance(awkward.solve(method=method).velocity, flow.real) < 1e-5


def test_regularised_does_not_amplify_the_rounding_of_its_own_term(awkward):
    """Its term is up to 10¹² times A. A gain that added the two directly would move by about 10⁻⁴ here."""
    method = cases.method(awkward.maps, awkward.kernels, method="regularised")
    modes = method.box.modes()
    transfer = method.forward.transfer(modes)
    first, second = (method.gain(transfer * factor, modes) for factor in (1, 1 + 1e-9))
    assert abs(first - second).max() < 1e-6 * abs(first).max()
