"""How often the 68% intervals of a cell's figures hold the truth, and what one cell costs.

    python workflows/cell_intervals.py
    python workflows/cell_intervals.py --families plateau --kind times --cells 100

Each trial observes another simulated cell through the made-up instrument, with another realisation of its
noise. The cells come from five families. The last, "plateau", took no part in choosing any constant.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid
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
DEPTH, RADIUS = np.linspace(-0.4, 14, 2881), np.linspace(0, 130, 2601)  # Mm
DENSITY = (1 + (DEPTH + 0.4) / 2.5) ** 1.5
Profile = Callable[[np.ndarray], np.ndarray]


def bell(centre: float, width: float) -> Profile:
    return lambda depth: np.exp(-0.5 * ((depth - centre) / width) ** 2)


def ring(q: np.ndarray) -> np.ndarray:
    return q * np.exp(-(q**2) / 2)


# The outflow and the return flow against depth in Mm, and the radial flow against radius over about 8 Mm.
FAMILIES: dict[str, tuple[Profile, Profile, Profile]] = {
    "layers": (bell(2, 1.2), bell(6, 1.6), ring),
    "broad": (bell(2, 2.5), bell(9, 2.5), lambda q: j1(1.1 * q) * np.exp(-((q / 3.5) ** 2))),
    "surface": (lambda d: np.exp(-d / 2), bell(7, 3), lambda q: j1(1.5 * q) * np.exp(-q / 2 - (q / 5) ** 4)),
    "jet": (bell(1.4, 0.8), bell(3.4, 0.9), ring),
    "plateau": (
        lambda d: 1 - np.tanh(d - 3),
        bell(6.5, 2),
        lambda q: q / (1 + q**4 / 3) * np.exp(-((q / 4) ** 4)),
    ),
}


@dataclass(frozen=True)
class RoundCell:
    """A flow that conserves mass: its radial flow is `outflow` (DEPTH) times `shape` (RADIUS)."""

    outflow: np.ndarray
    shape: np.ndarray
    swirl: float
    centre: tuple[float, float]  # (x, y) in Mm

    @classmethod
    def random(cls, family: str, rng: np.random.Generator, drift: float) -> "RoundCell":
        speed, radius, upper, lower = rng.uniform(0.8, 1.2, 4)
        out, back, radial = FAMILIES[family]
        flows = out(DEPTH / upper), back(DEPTH / lower)
        outflow, shape = (
            flows[0] - flows[1] * (flows[0] @ DENSITY) / (flows[1] @ DENSITY),
            radial(RADIUS / 8 / radius),
        )
        return cls(
            350 * speed * outflow / outflow[DEPTH >= 0].max(),
            shape / shape.max(),
            rng.uniform(-0.2, 0.2),
            tuple(drift * rng.uniform(-1, 1, 2)),
        )

    def upflow(self) -> tuple[np.ndarray, np.ndarray]:
        """Its factors against depth and against radius."""
        spreading = np.gradient(self.shape, RADIUS) + self.shape / np.maximum(RADIUS, RADIUS[1])
        spreading[0] *= 2
        return cumulative_trapezoid(DENSITY * self.outflow, DEPTH, initial=0) / DENSITY, spreading

    def figures(self) -> dict[str, float]:
        """Below the surface."""
        below = DEPTH >= 0
        outflow, (carried, spreading) = self.outflow[below], self.upflow()
        reversal = DEPTH[below][outflow.argmax() + np.argmax(outflow[outflow.argmax() :] < 0)]
        peaks = (
            outflow.max(),
            RADIUS[self.shape.argmax()],
            carried.max() * spreading[0],
            DEPTH[carried.argmax()],
        )
        values = (
            *peaks,
            reversal,
            self.swirl * outflow.max(),
            outflow.max() * spreading[0] / 1e6,
            *self.centre,
        )
        return dict(zip(NAMES + DRIFTED, values, strict=True))

    def flow(self, depth: np.ndarray) -> xr.Dataset:
        axis = PIXEL * (np.arange(SIZE) - SIZE // 2)
        y, x = np.meshgrid(axis - self.centre[1], axis - self.centre[0], indexing="ij")
        radius, (carried, spreading) = np.hypot(y, x), self.upflow()
        outward = np.interp(radius, RADIUS, self.shape) / np.maximum(radius, 1e-9)
        planes = (
            outward * (x - self.swirl * y),
            outward * (y + self.swirl * x),
            np.interp(radius, RADIUS, spreading),
        )
        profiles = [
            np.interp(depth, DEPTH, one)[:, None, None] for one in (self.outflow, self.outflow, carried)
        ]
        lengths = {
            d: (d, values, {"units": "Mm"}) for d, values in (("depth", depth), ("y", axis), ("x", axis))
        }
        velocity = np.multiply(profiles, np.array(planes)[:, None])
        variables = {"velocity": (("component", *lengths), velocity, {"units": "m s-1"})}
        return xr.Dataset(variables, {"component": list("xyz"), **lengths}, {"periodic": 1})


def trial(
    cell: RoundCell, kernels: xr.Dataset, noise: xr.Dataset, seed: int, args: argparse.Namespace
) -> np.ndarray:
    """The quantiles (figure, 3) that the reconstruction gives."""
    data = daskrecon.synthetic_maps(cell.flow(kernels.depth.values), kernels, noise=noise, seed=seed)
    given = xr.Dataset({"density": ("depth", DENSITY)}, {"depth": ("depth", DEPTH, {"units": "Mm"})})
    options = {
        "density": given if args.density else None,
        "seed": seed,
        "depths": [2.0],
        "azimuthal_orders": 2 * bool(args.drift),
    }
    result = daskrecon.reconstruct(data, kernels, noise=noise, axisymmetric=True, **options)
    return result[list(DRIFTED if args.drift else NAMES)].compute().to_dataarray().values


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
    print(f"| family | {' | '.join(f'`{name}`' for name in names)} |\n" + "| --- " * (len(names) + 1) + "|")
    for family in args.families:
        cells = [RoundCell.random(family, rng, args.drift) for _ in range(args.trials)]
        with warnings.catch_warnings(action="ignore", category=daskrecon.DataWarning):
            found = np.array([trial(c, kernels, noise, int(rng.integers(2**31)), args) for c in cells])
        truth, (low, median, high) = (
            np.array([[cell.figures()[name] for name in names] for cell in cells]),
            found.transpose(2, 0, 1),
        )
        bounded, inside = np.isfinite(median).sum(axis=0), ((low <= truth) & (truth <= high)).sum(axis=0)
        miss = np.nansum(2 * (median - truth) / (high - low), axis=0) / np.maximum(bounded, 1)
        columns = [f"{a} of {b}, {m:+.1f}" for a, b, m in zip(inside, bounded, miss, strict=True)]
        print(f"| {family} | {' | '.join(columns)} |", flush=True)
    print(f"\nOne cell took {(time.perf_counter() - start) / args.trials / len(args.families):.1f} s.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
