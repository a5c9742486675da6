"""Simulated tiles in the layout of HMI's travel times, for trying the workflow without downloading any."""

import argparse
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from astropy.io import fits

import daskrecon
from daskrecon.synthetic.cells import Cell, planted_flow, scattered_centres

DEGREES, PIXEL = 0.12, 696 * np.radians(0.12)
# Radii in degrees and phase speeds in µHz, after Zhao et al. (2012), Solar Physics 275, 375. The widths
# are our own.
RADII = (
    (0.54, 0.78, 1.08, 1.44, 1.92, 2.4, 3.12, 4.08, 5.04, 6.24, 7.68),
    (0.78, 1.02, 1.32, 1.8, 2.4, 2.88, 3.84, 4.8, 6, 7.68, 9.12),
)
SPEEDS = (3.4, 4.0, 4.9, 6.59, 8.34, 9.29, 10.82, 12.79, 14.85, 17.0, 19.13)
PLANES = ("mean (outgoing,ingoing)", "outgoing-ingoing", "west-east", "north-south")


def write_tile(
    path: Path, seconds: np.ndarray, latitude: float = 0.0, day: int = 1, **changes: object
) -> Path:
    """From the three planes of differences, (annulus, 3, y, x). A keyword of None is left out."""
    count, _, ny, nx = seconds.shape
    keys: dict[str, object] = {
        "MIDTIME": f"2021.05.{day:02}_12:00:00_TAI",
        "COVERAGE": 1.0,
        "MAPSCALE": DEGREES,
    }
    keys |= {
        "LATHG": latitude,
        "LONHG": 150.0,
        "LONCM": 0.0,
        "CRPIX1": nx // 2 + 1.0,
        "CRPIX2": ny // 2 + 1.0,
    }
    keys |= {f"TTDIFF_{n}": plane for n, plane in enumerate(PLANES, 1)}
    for n, row in enumerate(zip(*RADII, SPEEDS[:count], strict=False), 1):
        keys |= {
            f"{key}{n:02}": value
            for key, value in zip(("ANNMIN", "ANNMAX", "PHSVEL", "FLTWID"), (*row, 1.5), strict=True)
        }
    planes = np.concatenate([np.ones((count, 1, ny, nx)), seconds / 60], axis=1).astype("f4")
    fits.writeto(path, planes, fits.Header({k: v for k, v in (keys | changes).items() if v is not None}))
    return path


def instrument(annuli: int, size: int) -> tuple[xr.Dataset, xr.Dataset, float]:
    """The kernels and the noise of 8 hours for tiles of this `size`, and the smoothing's wavenumber."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        anything = np.random.default_rng(0).normal(size=(annuli, 3, size, size))
        times = daskrecon.convert(write_tile(Path(folder, "GB.fits"), anything)).drop_vars("sigma")
    coarse = {d: (d, 2 * PIXEL * np.arange(times.sizes[d]), {"units": "Mm"}) for d in "yx"}
    return *daskrecon.born_kernels(times.assign_coords(coarse)), json.loads(times.measurement)["smoothing"]


def observed(
    flow: xr.Dataset, kernels: xr.Dataset, noise: xr.Dataset, smoothing: float, seed: int
) -> np.ndarray:
    """Noisy times of a periodic `flow`, on pixels half as large and with most of the smoothing undone."""
    times = daskrecon.synthetic_maps(flow, kernels, noise=noise, seed=seed).travel_time.values
    size = times.shape[-1]
    k = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(size, 2 * PIXEL))
    spectra = np.fft.fftshift(np.fft.fft2(times), (1, 2)) * np.exp(
        np.minimum((np.hypot(k[:, None], k) / smoothing) ** 4, 3)
    )
    finer = np.fft.ifftshift(np.pad(spectra, [(0, 0), *[(size // 2, size // 2)] * 2]), (1, 2))
    return 4 * np.fft.ifft2(finer).real.reshape(-1, 3, 2 * size, 2 * size)


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description="Write a tile of supergranules: 128 × 128 pixels, five annuli."
    )
    parser.add_argument("tile", type=Path, help="the FITS file to write")
    tile = parser.parse_args(words).tile
    if tile.exists():
        parser.error(f"{tile} exists")
    kernels, noise, smoothing = instrument(annuli=5, size=128)
    rng = np.random.default_rng(0)
    centres = scattered_centres((128 * PIXEL,) * 2, 24, 30.0, rng)
    cells = [Cell(rng.uniform(300, 500), rng.uniform(7, 11), 0.5, 2.0) for _ in centres]
    flow = planted_flow(cells, centres, (64, 64), kernels.depth.values, pixel=2 * PIXEL)
    write_tile(tile, observed(flow, kernels, noise, smoothing, seed=0))


if __name__ == "__main__":
    main()
