"""How often the 68% intervals of a cell's figures, and the error bars of its flow, hold the truth.

    python workflows/cell_intervals.py
    python workflows/cell_intervals.py --families wedge --kind times --cells 100

Each trial observes another simulated cell through the made-up instrument, with another realisation of its
noise. The cells come from nine families. The last, "shoulder", took no part in choosing any constant.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import RegularGridInterpolator
from scipy.special import j1

import daskrecon

PIXEL, SIZE = 2.0, 44
NAMES = (
    "peak_outflow",
    "peak_outflow_radius",
    "peak_upflow",
    "peak_upflow_depth",
    "reversal_depth",
    "peak_swirl",
)
DRIFTED = ("peak_divergence", "peak_divergence_x", "peak_divergence_y")
DEPTH, RADIUS = np.linspace(-0.4, 14, 721), np.linspace(0, 70, 701)  # Mm
SCORED = {"depth": np.arange(0, 8.1, 0.5), "radius": np.arange(1.0, 19)}  # where the flow is compared
DENSITY = (1 + (DEPTH + 0.4) / 2.5) ** 1.5
Profile = Callable[[np.ndarray], np.ndarray]


def bell(centre: float, width: float) -> Profile:
    return lambda depth: np.exp(-0.5 * ((depth - centre) / width) ** 2)


def ring(q: np.ndarray) -> np.ndarray:
    return q * np.exp(-(q**2) / 2)


class Family(NamedTuple):
    outflow: Profile  # against depth in Mm
    return_flow: Profile
    shape: Profile  # the radial flow against radius over about 8 Mm
    flare: float = 0.0  # the share by which the cell widens in each Mm of depth


FAMILIES = {
    "layers": Family(bell(2, 1.2), bell(6, 1.6), ring),
    "broad": Family(bell(2, 2.5), bell(9, 2.5), lambda q: j1(1.1 * q) * np.exp(-((q / 3.5) ** 2))),
    "surface": Family(
        lambda d: np.exp(-d / 2), bell(7, 3), lambda q: j1(1.5 * q) * np.exp(-q / 2 - (q / 5) ** 4)
    ),
    "jet": Family(bell(1.4, 0.8), bell(3.4, 0.9), ring),
    "plateau": Family(
        lambda d: 1 - np.tanh(d - 3), bell(6.5, 2), lambda q: q / (1 + q**4 / 3) * np.exp(-((q / 4) ** 4))
    ),
    "deep": Family(bell(4, 1.6), bell(8.5, 1.8), lambda q: ring(q / 1.2)),
    "flared": Family(bell(1, 1.8), bell(5.5, 2), lambda q: ring(q) * (1 - q**2 / 8), flare=0.05),
    "wedge": Family(
        lambda d: np.maximum(1 - np.abs(d - 1.2) / 3.2, 0),
        lambda d: np.maximum(1 - np.abs(d - 5.5) / 2.8, 0),
        lambda q: np.sin(1.3 * q) * np.exp(-((q / 2.4) ** 2)),
        flare=0.02,
    ),
    "shoulder": Family(
        lambda d: bell(0.8, 1.1)(d) + 0.5 * bell(3.2, 1.3)(d),
        lambda d: np.maximum(d - 3, 0) ** 2 * np.exp(-d / 1.8),
        lambda q: np.tanh(1.2 * q) * np.exp(-((q / 1.9) ** 3)),
        flare=-0.02,
    ),
}


@dataclass(frozen=True)
class RoundCell:
    """A flow that conserves mass. Its parts are on (DEPTH, RADIUS), in m s⁻¹."""

    radial: np.ndarray
    divergence: np.ndarray  # in m s⁻¹ Mm⁻¹
    swirl: float
    centre: tuple[float, float]  # (x, y) in Mm

    @classmethod
    def random(cls, name: str, rng: np.random.Generator, drift: float) -> "RoundCell":
        speed, radius, upper, lower = rng.uniform(0.8, 1.2, 4)
        family = FAMILIES[name]
        out, back = family.outflow(DEPTH / upper), family.return_flow(DEPTH / lower)
        carried = cumulative_trapezoid(
            DENSITY * (out - back * (out @ DENSITY) / (back @ DENSITY)), DEPTH, initial=0
        )
        stream = carried[:, None] * family.shape(RADIUS / (8 * radius * (1 + family.flare * DEPTH[:, None])))
        radial = np.gradient(stream, DEPTH, axis=0) / DENSITY[:, None]
        radial *= 350 * speed / radial[DEPTH >= 0].max()
        divergence = np.gradient(radial, RADIUS, axis=1) + radial / np.maximum(RADIUS, RADIUS[1])
        divergence[:, 0] *= 2
        return cls(radial, divergence, rng.uniform(-0.2, 0.2), tuple(drift * rng.uniform(-1, 1, 2)))

    @property
    def vertical(self) -> np.ndarray:
        return (
            cumulative_trapezoid(DENSITY[:, None] * self.divergence, DEPTH, axis=0, initial=0)
            / DENSITY[:, None]
        )

    def at(self, depth: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """The radial and the vertical flow, as (2, depth, ...)."""
        flows = np.stack([self.radial, self.vertical], axis=-1)
        lookup = RegularGridInterpolator((DEPTH, RADIUS), flows, bounds_error=False, fill_value=0)
        return np.moveaxis(lookup((depth.reshape(-1, *[1] * radius.ndim), radius)), -1, 0)

    def figures(self) -> dict[str, float]:
        """Below the surface."""
        depth, radial, upflow = DEPTH[DEPTH >= 0], self.radial[DEPTH >= 0], self.vertical[DEPTH >= 0, 0]
        row, column = np.unravel_index(radial.argmax(), radial.shape)
        reversal = depth[row + np.argmax(radial[row:, column] < 0)]
        peaks = radial.max(), RADIUS[column], upflow.max(), depth[upflow.argmax()]
        values = (
            *peaks,
            reversal,
            self.swirl * radial.max(),
            self.divergence[DEPTH >= 0].max() / 1e6,
            *self.centre,
        )
        return dict(zip(NAMES + DRIFTED, values, strict=True))

    def flow(self, depth: np.ndarray) -> xr.Dataset:
        axis = PIXEL * (np.arange(SIZE) - SIZE // 2)
        y, x = np.meshgrid(axis - self.centre[1], axis - self.centre[0], indexing="ij")
        radial, vertical = self.at(depth, radius := np.hypot(y, x))
        outward = radial / np.maximum(radius, 1e-9)
        velocity = np.array([outward * (x - self.swirl * y), outward * (y + self.swirl * x), vertical])
        lengths = {
            d: (d, values, {"units": "Mm"}) for d, values in (("depth", depth), ("y", axis), ("x", axis))
        }
        variables = {"velocity": (("component", *lengths), velocity, {"units": "m s-1"})}
        return xr.Dataset(variables, {"component": list("xyz"), **lengths}, {"periodic": 1})


def reconstructed(
    cells: list[RoundCell], kernels: xr.Dataset, noise: xr.Dataset, seed: int, args: argparse.Namespace
) -> xr.Dataset:
    """The figures and profiles of the `cells`, each observed with noise of its own."""
    flows = (cell.flow(kernels.depth.values) for cell in cells)
    data = [
        daskrecon.synthetic_maps(flow, kernels, noise=noise, seed=seed + n) for n, flow in enumerate(flows)
    ]
    density = xr.Dataset({"density": ("depth", DENSITY)}, {"depth": ("depth", DEPTH, {"units": "Mm"})})
    with warnings.catch_warnings(action="ignore", category=daskrecon.DataWarning):
        result = daskrecon.reconstruct(
            xr.concat(data, "member"),
            kernels,
            noise=noise,
            density=density if args.density else None,
            axisymmetric=True,
            azimuthal_orders=2 * bool(args.drift),
            depths=SCORED["depth"],
        )
        return result.drop_dims(["y", "x"]).compute()


def columns_of(cells: list[RoundCell], result: xr.Dataset, names: tuple[str, ...]) -> list[str]:
    """A row of the table."""
    truth = np.array([[cell.figures()[name] for cell in cells] for name in names])
    low, median, high = result[list(names)].to_dataarray().transpose("quantile", ...).values
    bounded, inside = np.isfinite(median).sum(axis=1), ((low <= truth) & (truth <= high)).sum(axis=1)
    miss = np.nansum(2 * (median - truth) / (high - low), axis=1) / np.maximum(bounded, 1)
    columns = [f"{a} of {b}, {m:+.1f}" for a, b, m in zip(inside, bounded, miss, strict=True)]
    if names == DRIFTED:
        return columns
    true = np.array([cell.at(*SCORED.values()) for cell in cells]).swapaxes(0, 1)
    found, error = (
        result[[f"radial_flow{end}", f"vertical_flow{end}"]]
        .interp(radius=SCORED["radius"])
        .to_dataarray()
        .values
        for end in ("", "_error")
    )
    relative = np.sqrt(((found - true) ** 2).sum(axis=(1, 2, 3)) / (true**2).sum(axis=(1, 2, 3)))
    held = (np.abs(found - true) < error).mean(axis=(1, 2, 3))
    return [*columns, f"{relative[0]:.2f}, {relative[1]:.2f}", f"{held[0]:.0%}, {held[1]:.0%}"]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--trials", type=int, default=30, metavar="N", help="of each family (default: 30)")
    parser.add_argument("--cells", type=float, default=1000, help="in each average (default: 1000)")
    parser.add_argument("--kind", choices=["maps", "times"], default="maps", help="of the data")
    parser.add_argument(
        "--drift",
        type=float,
        default=0,
        metavar="MM",
        help="move cells by up to this along x and y, and fit two azimuthal orders",
    )
    parser.add_argument("--density", action="store_true", help="let the prior conserve mass")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the cells and their noise")
    args = parser.parse_args(argv)
    if args.trials < 1 or args.seed < 0 or not 0 < args.cells < np.inf:
        parser.error("--trials and --cells must be positive, and --seed at least 0")

    kernels, noise = daskrecon.synthetic_instrument(
        args.kind, size=(SIZE, SIZE), pixel=PIXEL, days=args.cells
    )
    names = DRIFTED if args.drift else NAMES
    rng, start = np.random.default_rng(args.seed), time.perf_counter()
    print("Intervals that hold the truth, of those that are bounded; and the mean miss in half widths.\n")
    headings = [*(f"`{name}`" for name in names), *["relative error", "within one error"] * (not args.drift)]
    print(f"| family | {' | '.join(headings)} |\n" + "| --- " * (len(headings) + 1) + "|")
    for family in args.families:
        cells = [RoundCell.random(family, rng, args.drift) for _ in range(args.trials)]
        result = reconstructed(cells, kernels, noise, int(rng.integers(2**30)), args)
        print(f"| {family} | {' | '.join(columns_of(cells, result, names))} |", flush=True)
    print(f"\nOne cell took {(time.perf_counter() - start) / args.trials / len(args.families):.1f} s.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
