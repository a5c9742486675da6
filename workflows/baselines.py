#!/usr/bin/env python3
"""Other ways to solve the periodic case of `benchmark.py`, on one core. Prints seconds and relative error."""

import sys
import time
from pathlib import Path

import netCDF4
import numpy as np
import scipy.fft
import xarray as xr
from threadpoolctl import threadpool_limits


def relative_error(velocity: np.ndarray, truth: np.ndarray) -> float:
    """RMS error over RMS flow, averaged over the components."""
    return float(
        np.mean(np.sqrt(((velocity - truth) ** 2).mean(axis=(1, 2, 3)) / (truth**2).mean(axis=(1, 2, 3))))
    )


def factors(maps: xr.Dataset, kernels: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The paper's kernels separate: A(k) is a matrix (map, flow) times one blur (k_y, k_x)."""
    pixel = float(kernels.x[1] - kernels.x[0])
    columns = kernels.kernel.sum(["y", "x"]).values * pixel**2 * np.gradient(kernels.depth.values)
    spot = kernels.kernel[0, 0, 0].sum(["depth", "y"]).values
    size = maps.sizes["x"]
    blur = np.cos(2 * np.pi * np.outer(np.fft.fftfreq(size, pixel), kernels.x.values)) @ spot / spot.sum()
    return columns.reshape(maps.sigma.size, -1), np.outer(blur, blur[: size // 2 + 1])


def loop(maps: xr.Dataset, kernels: xr.Dataset, truth: np.ndarray) -> tuple[float, float]:
    """One pseudoinverse for each wavevector, as the paper states the method, without a filter."""
    columns, blur = factors(maps, kernels)
    start = time.perf_counter()
    spectra = scipy.fft.rfft2(maps.velocity.values.reshape(-1, *truth.shape[2:]))
    flow = np.empty((columns.shape[1], *blur.shape), complex)
    for j, i in np.ndindex(blur.shape):
        flow[:, j, i] = np.linalg.pinv(columns * complex(blur[j, i])) @ spectra[:, j, i]
    velocity = scipy.fft.irfft2(flow).reshape(truth.shape)
    return time.perf_counter() - start, relative_error(velocity, truth)


def lsqr(maps: xr.Dataset, kernels: xr.Dataset, truth: np.ndarray) -> tuple[float, float]:
    """PyLops' damped LSQR. The damping is picked with the truth in hand, and only the best run is timed."""
    import pylops

    columns, blur = factors(maps, kernels)
    sigma, shape = maps.sigma.values.reshape(-1, 1), truth.shape[2:]

    def blurred(planes: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(scipy.fft.rfft2(planes.reshape(-1, *shape)) * blur).ravel()

    size = sigma.size * shape[0] * shape[1]
    depth_sum = pylops.MatrixMult(columns / sigma, otherdims=(shape[0] * shape[1],))
    operator = pylops.FunctionOperator(blurred, blurred, size, size) @ depth_sum
    data = (maps.velocity.values.reshape(sigma.size, -1) / sigma).ravel()
    runs = []
    for damping in np.array([0.1, 0.3, 1]) / truth.std():
        start = time.perf_counter()
        found = pylops.optimization.basic.lsqr(
            operator, data, damp=damping, niter=150, atol=1e-4, btol=1e-4, calc_var=False
        )[0]
        runs.append((time.perf_counter() - start, relative_error(found.reshape(truth.shape), truth)))
    return min(runs, key=lambda run: run[1])


def floor(folder: Path, truth: np.ndarray) -> tuple[float, float]:
    """What any method must do: an inverse FFT for each plane of the cube, and the write."""
    modes, times = scipy.fft.rfft2(truth), []
    for _ in range(5):
        start = time.perf_counter()
        with netCDF4.Dataset(folder / "floor.nc", "w") as file:
            dims = [file.createDimension(name, size) for name, size in zip("czyx", truth.shape, strict=True)]
            file.createVariable("velocity", "f4", dims, fill_value=False)[:] = scipy.fft.irfft2(modes)
        (folder / "floor.nc").unlink()
        times.append(time.perf_counter() - start)
    return min(times), np.nan


if __name__ == "__main__":
    which, folder = sys.argv[1], Path(sys.argv[2])
    maps, kernels, truth = (xr.load_dataset(folder / f"{name}.nc") for name in ("maps", "kernels", "truth"))
    with threadpool_limits(1):
        if which == "floor":
            print(*floor(folder, truth.velocity.values))
        else:
            print(*{"loop": loop, "lsqr": lsqr}[which](maps, kernels, truth.velocity.values))
