"""A result in a few plain lines: its reliable depths, resolution, error and fit."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.numerics.cells.figures import FIGURES
from daskrecon.report import contents
from daskrecon.report.selection import fwhm_at_depth, runs

RELIABLE = (
    "reliable: the kernels are known and reach the depth, and the flow found there stands above its error bar"
)
_SAMPLE = 32  # members; the lines cost the same for any number of them
_MOST_MODELS = 5
_KERNEL = ("kernel_peak_depth", "kernel_fwhm", "kernel_vertical_width", "kernel_horizontal_width")
_USED = (
    *("reliable", "recovered", "rms", "noise", "error", "chi_square", "k_max", *_KERNEL),
    *("model_chi_square", "model_degrees_of_freedom", *FIGURES, *(f"{name}_limit" for name in FIGURES)),
)


def verdict(result: xr.Dataset) -> list[str]:
    """For many members, the lines give the medians of an even sample. No cube is read."""
    data = contents.standard_result(result)
    count = data.sizes.get("member", 1)
    good = np.flatnonzero(data["failure"].values == "") if "failure" in data else range(count)
    places = contents.evenly(good, _SAMPLE)
    if not places or not {"reliable", "recovered", "rms", "noise"} <= set(data):
        return []
    sample = contents.of_members(data[[name for name in _USED if name in data]], places)
    sample = sample.isel(member=sample["rms"].notnull().any(["component", "depth"]).values)
    if not (used := sample.sizes["member"]):
        return []
    which = f"{used} of the" if used < count else "the"
    heading = [f"Medians of {which} {count:,} members:"] * (count > 1)
    return [*heading, *_cube(sample), *_fit(sample), *contents.notes_of(data)]


def rounded(value: Any, digits: int = 2) -> str:
    """Without the exponent that 340 would get."""
    return f"{float(f'{float(value):.{digits}g}'):g}"


def span(values: Any, digits: int = 2) -> str:
    """From the least to the most, or one number if those are alike."""
    return " to ".join(dict.fromkeys(rounded(end, digits) for end in (np.min(values), np.max(values))))


def _by_component(describe: Callable[[str], str], components: Any) -> str:
    """Such as ``x, y 3 Mm; z 4 Mm``."""
    alike: dict[str, list[str]] = {}
    for component in map(str, components):
        alike.setdefault(describe(component), []).append(component)
    return "; ".join(f"{', '.join(names)} {text}" for text, names in alike.items())


def _spans(depths: NDArray[Any], flags: NDArray[np.bool_]) -> str:
    spans = [f"{depths[a]:g}" + (f" to {depths[b - 1]:g}" if b - a > 1 else "") for a, b in runs(flags)]
    return f"at {' and '.join(spans)} Mm" if spans else "nowhere"


def _cube(sample: xr.Dataset) -> Iterator[str]:
    reliable = sample["reliable"].astype(bool)
    usual = reliable.mean("member") >= 0.5
    yield "Reliable: " + _by_component(
        lambda c: _spans(usual["depth"].values, usual.sel(component=c).values), usual["component"].values
    )
    yield f"  ({RELIABLE})"
    trusted = usual["component"].values[usual.any("depth").values]
    if not trusted.size:
        return

    def typical(name: str, component: str) -> str:
        values = sample[name].where(reliable).sel(component=component).values
        return rounded(np.nanmedian(values)) if np.isfinite(values).any() else "?"

    if set(_KERNEL) <= set(sample):
        sample = sample.assign(width=fwhm_at_depth(sample).fillna(sample["kernel_vertical_width"]))
        yield "Typical resolution there, horizontal by vertical: " + _by_component(
            lambda c: f"{typical('kernel_horizontal_width', c)} by {typical('width', c)} Mm", trusted
        )
    kind = "error" if "error" in sample else "noise"
    where = "there, inside the cell" if "peak_outflow" in sample else "there"
    yield f"Typical {kind} {where}: " + _by_component(
        lambda c: f"{typical(kind, c)} m/s in a flow of {typical('rms', c)} m/s RMS", trusted
    )
    if "k_max" in sample:
        shortest = rounded(2 * np.pi / np.nanmedian(sample["k_max"]))
        yield f"Flow at wavelengths under {shortest} Mm is in neither the cube nor its error"


def _fit(sample: xr.Dataset) -> Iterator[str]:
    def median(name: str) -> NDArray[Any]:
        """Over the members. `np.nanmedian` would warn of a map that all of them lack."""
        return np.ma.median(np.ma.masked_invalid(sample[name].values.astype(float)), axis=0)

    for name in (name for name in FIGURES if name in sample):
        low, middle, high = np.ma.filled(median(name), np.nan)
        units = str(sample[name].attrs.get("units", "")).replace("m s-1", "m/s")
        value = f"{rounded(middle, 3)} {units} (68%: {rounded(low, 3)} to {rounded(high, 3)})"
        bounded, count = int(np.isfinite(sample[name].values[:, 1]).sum()), sample.sizes["member"]
        value += f", from the {bounded} of {count} members that bound it" * (bounded < count)
        if not bounded:
            value = (
                "not bounded"
                if count > 1
                else ", ".join(filter(None, contents.figure_texts(sample.isel(member=0), name)))
            )
        yield f"{name.replace('_', ' ').capitalize()}: {value}"
    if "chi_square" in sample and (fits := np.ma.compressed(median("chi_square"))).size:
        data = "travel times" if "channel" in sample.dims else "maps"
        yield f"Fit: reduced chi-square {span(fits)} in the {fits.size} {data}; at 1, only noise is left"
    if {"model_chi_square", "model_degrees_of_freedom"} <= set(sample) and sample["model_chi_square"].count():
        misfits, names = median("model_chi_square"), sample["model"].values
        best = [f"{misfits[m]:.0f} for '{contents.clipped(names[m], 60)}'" for m in np.argsort(misfits)]
        listed = ", ".join(best[:_MOST_MODELS] + ["..."] * (len(best) > _MOST_MODELS))
        freedom = median("model_degrees_of_freedom")
        yield f"Models: chi-square {listed}; the true flow would have about {freedom:.0f}"
