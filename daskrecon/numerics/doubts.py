"""Reasons to doubt one member's cube, each with the figures behind it."""

from enum import IntFlag
from typing import Any

import numpy as np

from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.cells.figures import DETECTED, FIGURES
from daskrecon.numerics.edges.box import SEAM
from daskrecon.numerics.grid import Modes, finest
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.prior.covariance import SIGNIFICANT
from daskrecon.numerics.resolution import Record, covered

_NOISE_FREE = 100.0  # chi-square, against the least noise that the solve can work with
_HUGE = 5.0  # RMS of the cube over that of the flow which its data show directly
FEW_PERCENT = 0.03  # by which real kernels are wrong at the least
_ASYMMETRY = 0.25
_CELL_MISFIT = 2.0  # reduced chi-square of the means over circles
_FINE_NOISE = 1e-3  # of white noise; with less at the finest scales, they cannot judge sigma


class Doubt(IntFlag):
    """The bits of a result's `doubts`. Their values are part of the file format."""

    unreliable_depths = 1
    unrecovered_component = 2
    missing_maps = 4
    no_signal = 8
    sigma_disagrees = 16
    poor_fit = 32
    noise_amplified = 64
    seam = 128
    not_converged = 256
    noise_assumed = 512
    kernels_matter = 1024
    off_centre = 2048
    not_axisymmetric = 4096
    unbounded_figures = 8192


FATAL = Doubt.no_signal | Doubt.noise_amplified | Doubt.seam  # These leave no depth reliable.
Evidence = dict[Doubt, dict[str, Any]]


def judge(method: Method, record: Record, kernel_error: float) -> Evidence:
    """The doubts about the cube that has this `record`."""
    noise = method.true_noise
    present = noise.present
    doubts = _judge_fit(method, record) if method.declared.sigma[present].any() else {}
    # In m s⁻¹ of flow, so that no verdict depends on the scale of the kernels.
    data_rms = (np.sqrt(record["data_power"]) / method.forward.strength)[present].max()
    reached = covered(method.forward, present, method.depths)
    inside = record["rms"][:, reached]
    typical = np.sqrt(ratio((inside**2).sum(axis=1), inside.shape[1]).max())
    faint = (record["data_power"] < 1.1 * noise.rms**2)[present].all()
    belied = not method.declared.sigma[present].any() and np.nanmedian(record["chi_square"]) > _NOISE_FREE
    if method.prior.evidence < SIGNIFICANT if method.uses_prior and method.prior else faint:
        doubts[Doubt.no_signal] = {}
    elif belied and method.uses_prior:
        doubts[Doubt.noise_amplified] = {}
    elif np.median(record["noise"], axis=1).max() > data_rms > 0 or typical > _HUGE * data_rms:
        doubts[Doubt.noise_amplified] = {
            "cube": record["rms"].max(),
            "data": data_rms,
            "uses_prior": method.uses_prior,
        }
    if record["seam"] > SEAM:
        doubts[Doubt.seam] = {}
    if "error" in record:
        shifted = ratio(
            FEW_PERCENT * record["kernel_leverage"] * record["concentration"], np.nan_to_num(record["error"])
        )
        doubts |= _judge_kernels(shifted[:, reached], kernel_error, method.forward.assumed)
    return _with_general_doubts(doubts, record, noise)


def judge_cell(record: Record, noise: Noise, kernel_error: float, assumed_kernels: bool) -> Evidence:
    """The doubts about the axisymmetric cell that has this `record`."""
    detected, is_round = record["log_likelihood"] > DETECTED, "peak_divergence" not in record
    checks = {
        Doubt.off_centre: detected and is_round and record["off_centre"],
        Doubt.not_axisymmetric: record["asymmetry"] > _ASYMMETRY,
        Doubt.unbounded_figures: any(np.isnan(record[name]).any() for name in FIGURES if name in record),
    }
    doubts: Evidence = {doubt: {} for doubt, holds in checks.items() if holds}
    if not detected:
        doubts[Doubt.no_signal] = {"cell": True}
    if record["misfit"] > _CELL_MISFIT and noise.rms.any():
        doubts[Doubt.poor_fit] = {"cell": True, "chi_square": float(record["misfit"])}
    moves = FEW_PERCENT * record["kernel_leverage"][:, record["reliable"].any(axis=0)]
    doubts |= _judge_kernels(moves, kernel_error, assumed_kernels)
    return _with_general_doubts(doubts, record, noise)


def _judge_kernels(moves: Array, kernel_error: float, assumed: bool) -> Evidence:
    """`moves` (component, depth): by how many error bars a few percent in the kernels move the cube."""
    most = float(np.median(moves, axis=1).max()) if moves.size else 0.0
    return {Doubt.kernels_matter: {"moves": most}} if not kernel_error and (most > 1 or assumed) else {}


def _with_general_doubts(doubts: Evidence, record: Record, noise: Noise) -> Evidence:
    checks = {
        Doubt.unrecovered_component: not record["recovered"].all(),
        Doubt.missing_maps: not noise.present.all(),
        Doubt.not_converged: not record["converged"],
        Doubt.noise_assumed: noise.origin == "cautious",
        Doubt.unreliable_depths: sum(doubts) & FATAL or not record["reliable"][record["recovered"]].all(),
    }
    return doubts | {doubt: {} for doubt, holds in checks.items() if holds}


def _judge_fit(method: Method, record: Record) -> Evidence:
    """Whether the residuals are noise, and if not, whether the noise or the kernels are to blame."""
    noise = method.true_noise
    box, forward, modes = method.box, method.forward, finest(method.box)
    chi_square = np.nan_to_num(record["chi_square"], nan=1.0)
    shape = np.average(method.declared.shape(modes), 0, modes.multiplicity)
    white = noise.rms**2 * modes.multiplicity.sum() / (box.ny * box.nx)
    telling = shape > _FINE_NOISE
    fine = np.where(telling, ratio(record["fine_power"], white * shape, 1.0), 1.0)
    limit = 2 + 8 / np.sqrt(len(modes))
    if method.uses_prior:
        # A guessed shape cannot say how much noise should be left, so only a gross excess counts.
        least, most = (0, 5 * limit) if noise.origin == "cautious" else (1 / limit, limit)
        most *= method.allowance.power[1:].max(initial=1)  # The first is that of the mean flow.
        suspects, factor = (chi_square > most) | (chi_square < least), chi_square
        # A wrong sigma shows alike at the finest scales; a wrong kernel cannot show there.
        wrong = suspects & ((chi_square < 1) | (fine > chi_square / 2))
        poor = suspects & ~wrong
    else:
        # These methods misfit by design, so sigma is judged only where the kernels leave no signal.
        nearest = forward.transfer(Modes(box, np.zeros(1, int), modes.waves_x[:1]))[0]
        leak = record["data_power"] * ratio(squared(nearest).sum(axis=1), (forward.envelope**2).sum(axis=1))
        wrong, factor = (fine < 1 / limit) | ((fine > limit) & (leak < 0.3 * record["fine_power"])), fine
        wrong &= noise.origin != "cautious"
        # Kernels that integrate to zero make maps that are far from the flow, which is no fault of theirs.
        allowed = 0.0 if method.fits_exactly else 0.8 * record["data_power"]
        excused = (forward.reference_k[method.channels.component] > 0) & (not method.fits_exactly)
        poor = (
            (chi_square > limit)
            & (record["misfit"] > allowed)
            & (record["freedom"] > 0.01)
            & ~wrong
            & ~excused
        )
    doubts: Evidence = {}
    if (wrong := wrong & noise.present).any():
        doubts[Doubt.sigma_disagrees] = {
            "channels": wrong,
            "white": noise.origin == "white",
            "factor": np.sqrt(_furthest_from_one(factor[wrong])),
        }
    if (poor := poor & noise.present).any():
        doubts[Doubt.poor_fit] = {
            "channels": poor,
            "chi_square": chi_square[poor].max(),
            "filtered": not (method.uses_prior or method.fits_exactly),
            "uses_prior": method.uses_prior,
            "gain_is_given": method.given_mean_gain is not None,
        }
    return doubts


def _furthest_from_one(factors: Array) -> float:
    return factors[np.abs(np.log(np.maximum(factors, 1e-30))).argmax()]
