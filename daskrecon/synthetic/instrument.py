"""A made-up instrument with the habits of a real one. It is no model of solar waves.

Each of three ridges feels the flow around its own depths, through annuli of three radii. Each annulus gives
a west-east, a north-south and an out-in travel time. Kernels and noise end at the waves' scale, the noise of
a ridge's annuli is correlated differently at each wavenumber, and a uniform upflow changes no time.
"""

import warnings

import numpy as np
import scipy.fft
import xarray as xr
from scipy.special import jv

from daskrecon.campaign.inspection import invert_to_maps
from daskrecon.errors import DataWarning, InputError
from daskrecon.numerics.arrays import Array, adjoint, centred
from daskrecon.numerics.components import COMPONENTS
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.noise.full import FullNoise, unit_table
from daskrecon.schema import axes, limits
from daskrecon.schema.kernels import FLOW_DIMS, SENSITIVITY_ATTRIBUTES
from daskrecon.schema.noise import covariance_variable
from daskrecon.schema.stamp import stamp
from daskrecon.synthetic.gaussian_kernels import PAPER_TARGET_DEPTHS

_RIDGES = {"f": (0.9, 2.6), "p1": (2.6, 3.0), "p2": (5.2, 3.6)}  # the depth that each feels, and its blur, Mm
_RADII = (6.0, 11.0, 18.0)  # Mm
_GEOMETRIES = ("we", "ns", "oi")
_DEPTHS = np.round(-0.4 + 12.4 * np.linspace(0, 1, 28) ** 1.4, 4)
_SECONDS_PER_SPEED = 0.1
_DAY_NOISE = 3.0  # s
_TITLE = "A made-up instrument for tests, not kernels or noise of the Sun"


def synthetic_instrument(
    kind: str = "maps", *, size: tuple[int, int] = (64, 64), pixel: float = 1.4, days: float = 1.0
) -> tuple[xr.Dataset, xr.Dataset]:
    """The kernels and the noise covariance of a made-up instrument, for `synthetic_maps` and `reconstruct`.

    Parameters
    ----------
    kind
        ``times`` for 27 channels of travel times. ``maps`` for what a SOLA inversion makes of those at six
        depths: kernels with sidelobes and cross-talk, and noise that is neither white nor independent.
    size, pixel
        The periodic box on which both are given: (ny, nx) pixels of `pixel` Mm.
    days
        The days of observation, or the cells in an average. The noise of the times falls as its root,
        and that of the maps as its cube root, since their inversion also gets sharper.
    """
    if kind not in ("maps", "times") or min(size) < 16 or not (0 < pixel <= 4 and 0 < days < np.inf):
        fault = "its kind, grid or days are out of range"
        raise InputError(
            "synthetic instrument",
            fault,
            "Give maps or times, 16 pixels or more of up to 4 Mm, and positive days.",
        )
    limits.check_size(max(size), 512, "pixels along a side", "synthetic instrument")
    grid = Grid(*size, pixel, pixel)
    labels = [
        f"{ridge}_{geometry}_{radius:g}" for ridge in _RIDGES for radius in _RADII for geometry in _GEOMETRIES
    ]
    coords = axes.coordinates(
        channel=labels,
        flow_component=COMPONENTS,
        depth=_DEPTHS,
        y=pixel * centred(grid.ny),
        x=pixel * centred(grid.nx),
    )
    values = np.concatenate(
        [_kernels(grid, *ridge, radius) for ridge in _RIDGES.values() for radius in _RADII]
    )
    kernels = xr.Dataset(
        {"kernel": (("channel", *FLOW_DIMS), values, SENSITIVITY_ATTRIBUTES)}, coords, stamp("kernels")
    )
    covariance = covariance_variable(_noise(grid, days), kernels, ("y", "x"))
    noise = xr.Dataset({"noise_covariance": covariance}, attrs=stamp("noise"))
    if kind == "maps":
        times = xr.Dataset(
            {"travel_time": xr.zeros_like(kernels["kernel"][:, 0, 0]).reset_coords(drop=True)},
            attrs={"periodic": 1},
        )
        times["travel_time"].attrs = {"units": "s"}
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # There is no flow in them.
            _, kernels, noise = invert_to_maps(
                times,
                kernels,
                noise=noise,
                depths=PAPER_TARGET_DEPTHS[:-1],
                wanted_noise=20 / np.cbrt(days),
                realisations=1,
            )
    return kernels.assign_attrs(title=_TITLE), noise.assign_attrs(title=_TITLE)


def _frame(modes: Modes) -> Array:
    """(mode, 3, 3): from parts along and across k and a scalar, all real, to x, y and that scalar."""
    angle = np.arctan2(modes.k_y, modes.k_x)
    cos, sin, zero = np.cos(angle), np.sin(angle), np.zeros(len(modes))
    return np.array([[cos, -sin, zero], [sin, cos, zero], [zero, zero, zero + 1j]]).transpose(2, 0, 1)


def _blur(modes: Modes, width: float) -> Array:
    return np.exp(-0.5 * (modes.k * width) ** 2) * ~(modes.nyquist_x | modes.nyquist_y)


def _kernels(grid: Grid, depth: float, width: float, radius: float) -> Array:
    """(geometry, flow component, depth, y, x) of one annulus. Wider annuli dive deeper."""
    modes, turning = grid.modes(), depth * (0.6 + radius / 25)
    below = (_DEPTHS + 0.6) / (turning + 0.6)
    profile = below**3 * np.exp(-1.5 * below**2) + 0.15 * np.exp(-(_DEPTHS + 0.4) / 0.6)
    profile /= profile @ np.gradient(_DEPTHS)
    # A path runs level where it turns, and steeply above, so the upflow is felt above the turning point.
    steep = 0.5 * profile * np.exp(-below / 2)
    j0, j1, j2 = (jv(order, modes.k[:, None] * radius * (0.35 + 0.2 * np.tanh(below))) for order in range(3))
    table = np.array(
        [
            [(j0 - j2) * profile, 0 * j0, j1 * steep],
            [0 * j0, (j0 + j2) * profile, 0 * j0],
            [2 * j1 * profile, 0 * j0, (j0 - 1) * steep],
        ]
    )
    frame = _frame(modes)
    transfer = np.einsum("kap,pqkz,kfq->kafz", frame, table, frame.conj(), optimize=True)
    transfer *= -_SECONDS_PER_SPEED * _blur(modes, width)[:, None, None, None] / grid.area
    fields = grid.synthesise(transfer.conj().reshape(grid.ny, grid.columns, -1), grid.shape)
    return scipy.fft.fftshift(fields, axes=(1, 2)).reshape(3, 3, -1, *grid.shape)


def _noise(grid: Grid, days: float) -> FullNoise:
    """The annuli of a ridge sample the same few random waves, and each has a little noise of its own."""
    modes, tables, count = grid.modes(), [], len(_RADII) * len(_GEOMETRIES)
    frame = np.array([np.kron(np.eye(len(_RADII)), one) for one in _frame(modes)])
    for ridge, (_, width) in enumerate(_RIDGES.values()):
        j0, j1, j2, j3 = (jv(order, np.outer(modes.k, _RADII) / 2) for order in range(4))
        waves = np.array([[j0 - j2, 0 * j0, j1 - j3], [0 * j0, j0 + j2, 0 * j0], [1.5 * j1, 0 * j0, j2]])
        shared = frame @ waves.transpose(2, 3, 0, 1).reshape(len(modes), count, 3)
        matrices = (shared @ adjoint(shared) + 0.15 * np.eye(count)) * _blur(modes, width)[:, None, None] ** 2
        channels = ridge * count + np.arange(count)
        tables.append(unit_table(channels, grid, matrices.reshape(grid.ny, -1, count, count))[0])
    return FullNoise(sigma=np.full(count * len(_RIDGES), _DAY_NOISE / np.sqrt(days)), tables=tuple(tables))
