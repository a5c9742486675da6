"""Reasons to doubt one member's cube, each with its likely cause."""

from enum import IntFlag

import numpy as np

from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.grid import fine_columns
from daskrecon.numerics.problem import Inversion
from daskrecon.numerics.resolution import Record, covered

_SEAM = 2.0
_NOISE_FREE = 100.0  # chi-square, against the least noise that the solve can work with
_HUGE = 5.0  # RMS of the cube over that of its maps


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


# Doubts that leave no depth reliable.
FATAL = Doubt.no_signal | Doubt.noise_amplified | Doubt.seam


def judge(inversion: Inversion, record: Record) -> dict[Doubt, str]:
    problem, present = inversion.problem, inversion.noise.present
    doubts = _judge_fit(inversion, record)
    if lost := ["xyz"[c] for c in range(3) if not record["recovered"][c]]:
        doubts[Doubt.unrecovered_component] = (
            f"The maps, or those that the prior was fitted to, say nothing about the {' and '.join(lost)} "
            "flow: "
            "its values in the cube are not a measurement."
        )
    if places := _unreliable(problem.depths, record):
        doubts[Doubt.unreliable_depths] = (
            f"The cube is not reliable for {places}: the kernels do not resolve those depths, "
            "or the flow there is lost in its error."
        )
    if not present.all():
        doubts[Doubt.missing_maps] = (
            f"Left out, as they are all gaps: the maps {_named(inversion, ~present)}."
        )
    map_rms = np.sqrt(record["map_power"][present].max())
    inside = record["rms"][:, covered(inversion)]
    typical = np.sqrt(ratio((inside**2).sum(axis=1), inside.shape[1]).max())
    faint = (record["map_power"] < 1.1 * inversion.noise.sigma**2)[present].all()
    if inversion.method.k_max == 0 if problem.method == "optimal" else faint:
        doubts[Doubt.no_signal] = (
            "The maps can hardly be told from pure noise: the cube shows no real structure."
        )
    elif np.median(record["noise"], axis=1).max() > map_rms > 0 or typical > _HUGE * map_rms:
        doubts[Doubt.noise_amplified] = (
            f"The cube is mostly amplified noise: its RMS reaches {record['rms'].max():.3g} m s-1, from "
            "maps of "
            f"{map_rms:.3g} m s-1. "
            + ("Check sigma and the kernels." if problem.method == "optimal" else "Use the method 'optimal'.")
        )
    if record["seam"] > _SEAM:
        doubts[Doubt.seam] = (
            f"The maps are marked periodic, but have a seam {record['seam']:.1f} times as rough as their "
            "inside, "
            "which spoils the cube. Set their attribute periodic to 0."
        )
    if not record["converged"]:
        doubts[Doubt.not_converged] = (
            f"Filling the edges and gaps did not converge in {record['iterations']} iterations: distrust the "
            "cube near them. Large gaps or a very small sigma are the usual cause."
        )
    if sum(doubts) & FATAL:
        doubts[Doubt.unreliable_depths] = "No depth of the cube is reliable."
    return doubts


def _judge_fit(inversion: Inversion, record: Record) -> dict[Doubt, str]:
    problem, sigma = inversion.problem, inversion.conditions.sigma
    present = inversion.noise.present
    if not sigma[present].any():
        belied = problem.method == "optimal" and np.nanmedian(record["chi_square"]) > _NOISE_FREE
        return (
            {Doubt.noise_amplified: "sigma is 0, but the maps hold noise: give their RMS noise."}
            if belied
            else {}
        )
    box, chi_square = problem.box, np.nan_to_num(record["chi_square"], nan=1.0)
    modes = box.modes((slice(None), fine_columns(box)))
    expected = (
        modes.multiplicity
        @ problem.noise(np.where(present, inversion.noise.sigma, np.inf)).amplitude(modes) ** 2
        / box.area
    )
    fine = ratio(record["fine_power"], expected, 1.0)
    limit = 2 + 8 / np.sqrt(len(modes))
    if problem.method == "optimal":
        suspects, factor = (chi_square > limit) | (chi_square < 1 / limit), chi_square
        # A wrong sigma shows alike at the finest scales; a wrong kernel cannot show there.
        blame_sigma = (chi_square < 1) | (fine > chi_square / 2)
        poor = suspects & ~blame_sigma
    else:
        # These methods misfit by design, so sigma is judged only where the kernels leave no signal.
        leak = record["map_power"] * inversion.fine_response
        suspects, factor = (fine < 1 / limit) | ((fine > limit) & (leak < 0.3 * record["fine_power"])), fine
        blame_sigma = suspects
        allowed = 0.0 if problem.method == "lstsq" else 0.8 * record["map_power"]
        poor = (chi_square > limit) & (record["misfit"] > allowed) & (record["freedom"] > 0.01) & ~suspects
    doubts = {}
    if (wrong := suspects & blame_sigma & present).any():
        worst = factor[wrong][np.abs(np.log(np.maximum(factor[wrong], 1e-30))).argmax()]
        cause = "sigma is wrong" + (
            ", or the noise is not white: give its spectrum"
            if problem.spectrum is None
            else ", or the noise spectrum"
        )
        doubts[Doubt.sigma_disagrees] = (
            f"The noise seen in the maps {_named(inversion, wrong)} is as far off as {np.sqrt(worst):.2g} "
            "times "
            f"their sigma. Probably {cause}."
        )
    if (poor := poor & present).any():
        doubts[Doubt.poor_fit] = (
            f"The cube does not explain the maps {_named(inversion, poor)}: reduced chi-square up to "
            f"{chi_square[poor].max():.3g}. Probably the kernels are not those of these maps"
            + (
                ", or the noise spectrum or prior is wrong."
                if problem.method == "optimal"
                else ", or the filter is too strong."
            )
        )
    return doubts


def _named(inversion: Inversion, which: Array) -> str:
    problem = inversion.problem
    if which.sum() > 4:
        return f"({which.sum()} of {which.size})"
    depths = np.repeat(problem.target_depths, which.size // problem.target_depths.size)
    return ", ".join(
        f"{'xyz'[c]} at {d:g} Mm" for c, d in zip(problem.components[which], depths[which], strict=True)
    )


def _unreliable(depths: Array, record: Record) -> str:
    """Such as ``x, y at -0.4 to 0.2 Mm; z at 9.8 to 10 Mm``."""
    components: dict[str, list[str]] = {}
    for component, reliable, recovered in zip("xyz", record["reliable"], record["recovered"], strict=True):
        runs = np.flatnonzero(np.diff(np.concatenate([[True], reliable, [True]]))).reshape(-1, 2)
        spans = [f"{depths[a]:g}" + (f" to {depths[b - 1]:g}" if b - a > 1 else "") for a, b in runs]
        if spans and recovered:
            components.setdefault(" and ".join(spans), []).append(component)
    return "; ".join(f"{', '.join(names)} at {spans} Mm" for spans, names in components.items())
