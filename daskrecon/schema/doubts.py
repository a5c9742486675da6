"""What the user is told about each doubt."""

import numpy as np
from numpy.typing import NDArray

from daskrecon.numerics.channels import Channels
from daskrecon.numerics.components import COMPONENTS
from daskrecon.numerics.doubts import FATAL, FEW_PERCENT, Doubt, Evidence
from daskrecon.numerics.resolution import Record

# A sound run has these too, and its variables show them: in `reliable`, and as a figure that is NaN.
EXPECTED = Doubt.unreliable_depths | Doubt.unbounded_figures
NOISE_ASSUMED = (
    "The noise of the data is not white, so a cautious shape is assumed for it. For a sharper cube and true "
    "error bars, give its covariance or members of pure noise with `noise`."
)


def describe(doubts: Evidence, record: Record, channels: Channels, assumed_kernels: bool) -> dict[Doubt, str]:
    """One message for each doubt that needs action, with its likely cause."""
    useless = sum(doubts) & FATAL or (_nowhere_reliable(record) and not assumed_kernels)
    unsaid = EXPECTED & ~Doubt.unreliable_depths if useless else EXPECTED
    said = (doubt for doubt in doubts if doubt not in unsaid)
    return {doubt: _message(doubt, doubts, record, channels, assumed_kernels) for doubt in said}


def _nowhere_reliable(record: Record) -> list[str]:
    return np.array(COMPONENTS)[record["recovered"] & ~record["reliable"].any(axis=1)].tolist()


def _message(
    doubt: Doubt, doubts: Evidence, record: Record, channels: Channels, assumed_kernels: bool
) -> str:
    figures, data = doubts[doubt], "maps" if channels.are_maps else "travel times"
    match doubt:
        case Doubt.unreliable_depths if sum(doubts) & FATAL:
            return "No depth of the cube is reliable."
        case Doubt.unreliable_depths:
            return (
                f"No depth of the cube is reliable for {', '.join(_nowhere_reliable(record))}: the kernels "
                "do not resolve these depths, or the flow there is lost in its error."
            )
        case Doubt.unrecovered_component:
            lost = " and ".join(np.array(COMPONENTS)[~record["recovered"]])
            return (
                f"The {data}, or those that the prior was fitted to, say nothing about the {lost} flow: "
                "its values in the cube are not a measurement."
            )
        case Doubt.missing_maps:
            return (
                f"Left out, as they are all gaps: the {data} {_named(channels, np.isnan(record['sigma']))}."
            )
        case Doubt.no_signal if figures.get("cell"):
            return f"The {data} show no cell at x = y = 0 above their noise, so its figures are upper limits."
        case Doubt.no_signal:
            return (
                f"Apart from their means, the {data} can hardly be told from pure noise. Take the cube's "
                "structure for unproven, and any error for an upper limit on the flow."
            )
        case Doubt.sigma_disagrees:
            cause = "the noise is not white: give `noise`" if figures["white"] else "its shape"
            return (
                f"The noise seen in the {data} {_named(channels, figures['channels'])} is as far off as "
                f"{figures['factor']:.2g} times their sigma. Probably sigma is wrong, or {cause}."
            )
        case Doubt.poor_fit if figures.get("cell"):
            return (
                f"No cell explains the {data}: their means over circles keep a reduced chi-square of "
                f"{figures['chi_square']:.3g}, and the noise is raised to match. "
                "Probably sigma is too small, or the kernels are wrong."
            )
        case Doubt.poor_fit:
            cause = "the noise or the prior is wrong" if figures["uses_prior"] else "the filter is too strong"
            cause = "the gain was changed" if figures["gain_is_given"] else cause
            how = "even a fifth of the power of " if figures["filtered"] else ""
            return (
                f"The cube does not explain {how}the {data} {_named(channels, figures['channels'])}: their "
                f"reduced chi-square reaches {figures['chi_square']:.3g}. Probably the kernels are not those "
                f"of these {data}, or {cause}."
            )
        case Doubt.noise_amplified if not figures:
            return f"sigma is 0, but the {data} hold noise: give their RMS noise."
        case Doubt.noise_amplified:
            remedy = "Check sigma and the kernels." if figures["uses_prior"] else "Use the default method."
            return (
                f"The cube is mostly amplified noise: its RMS reaches {figures['cube']:.3g} m s-1, from "
                f"{data} that show {figures['data']:.3g} m s-1. {remedy}"
            )
        case Doubt.seam:
            return (
                f"The {data} are marked periodic, but have a seam {record['seam']:.1f} times as rough as "
                "their inside, which spoils the cube. Set their attribute periodic to 0."
            )
        case Doubt.not_converged:
            return (
                f"Filling the edges and gaps did not converge in {record['iterations']} iterations: distrust "
                "the cube near them. Large gaps or a very small sigma are the usual cause."
            )
        case Doubt.noise_assumed:
            return NOISE_ASSUMED
        case Doubt.kernels_matter:
            cause = (
                f"An error of {FEW_PERCENT:.0%} in the kernels would move the cube by about "
                f"{figures['moves']:.1f} times its error"
            )
            cause = "The kernels are only assumed" if assumed_kernels else cause
            return (
                f"{cause}, and error takes them for exact. Say how well they are known with `kernel_error`."
            )
        case Doubt.off_centre:
            return (
                f"The cell seems to lie at x = {record['centre_x']:.1f}, y = {record['centre_y']:.1f} Mm, "
                "so it is blurred. Shift the coordinates to put its centre at 0."
            )
        case Doubt.not_axisymmetric:
            return (
                f"{record['asymmetry']:.0%} of the signal in the {data} varies "
                "around the cell, and is left out. "
                "More `azimuthal_orders` would take it in."
            )
    raise ValueError(doubt)


def _named(channels: Channels, which: NDArray[np.bool_]) -> str:
    if which.sum() > 4:
        return f"({which.sum()} of {which.size})"
    return ", ".join(np.array(channels.names)[which])
