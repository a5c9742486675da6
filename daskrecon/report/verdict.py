"""A result in a few plain lines: its reliable depths, resolution, error and fit."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.numerics.cells.figures import FIGURES
from daskrecon.report import contents
from daskrecon.report.rounding import rounded, span
from daskrecon.report.selection import fwhm_at_depth, inferred, runs
from daskrecon.report.tables import figure_texts, figures_of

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
    grouping = contents.grouping_of(data)
    heading = [f"Medians of {which} {count:,} members{f', grouped by {grouping}' * bool(grouping)}:"] * (
        count > 1
    )
    return [*heading, *_cube(sample), *_figures(figures_of(sample)), *_fit(sample), *contents.notes_of(data)]


def _by_component(describe: Callable[[str], str], components: Any) -> str:
    """Such as ``x, y 3 Mm; z 4 Mm``."""
    alike: dict[str, list[str]] = {}
    for component in map(str, components):
        alike.setdefault(describe(component), []).append(component)
    return "; ".join(f"{', '.join(names)} {text}" for text, names in alike.items())


def _spans(depths: NDArray[Any], flags: NDArray[np.bool_]) -> str:
    spans = [span(depths[start:stop], 4) for start, stop in runs(flags)]
    return f"at {' and '.join(spans)} Mm" if spans else "nowhere"


def _median(values: xr.DataArray) -> Any:
    """Over the members, as a masked array. `np.nanmedian` would warn of a map that all of them lack."""
    return np.ma.median(np.ma.masked_invalid(values.values.astype(float)), axis=0)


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

    remote = usual & (inferred(sample).sum("member") >= 0.5 * reliable.sum("member"))

    def sources(component: str) -> str:
        flags = remote.sel(component=component).values
        peaks = np.ma.compressed(_median(sample["kernel_peak_depth"].sel(component=component))[flags])
        whence = f" (kernels peak at {span(peaks.round(1))})" if peaks.size else ""
        return _spans(remote["depth"].values, flags) + whence

    if remote.any():
        yield "Of those, inferred from other depths: " + _by_component(
            sources, remote["component"].values[remote.any("depth").values]
        )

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


def _figures(sample: xr.Dataset) -> Iterator[str]:
    for name in (name for name in FIGURES if name in sample):
        unit = " " + contents.clipped(sample[name].attrs.get("units", ""), 20).replace("m s-1", "m/s")
        bounded, count = int(np.isfinite(sample[name].values[:, 1]).sum()), sample.sizes["member"]
        if count > 1:
            typical = xr.Dataset({name: ("quantile", np.ma.filled(_median(sample[name]), np.nan))})
        value, more = figure_texts(typical if count > 1 else sample.isel(member=0), name, unit)
        text = f"{value} (68%: {more})" if bounded else ", ".join(filter(None, (value, more)))
        text += f", from the {bounded} of {count} members that bound it" * (0 < bounded < count)
        yield f"{name.replace('_', ' ').capitalize()}: {text}"


def _fit(sample: xr.Dataset) -> Iterator[str]:
    if "chi_square" in sample and (fits := np.ma.compressed(_median(sample["chi_square"]))).size:
        data = "travel times" if "channel" in sample.dims else "maps"
        yield f"Fit: reduced chi-square {span(fits)} in the {fits.size} {data}; at 1, only noise is left"
    if {"model_chi_square", "model_degrees_of_freedom"} <= set(sample) and sample["model_chi_square"].count():
        misfits, names = _median(sample["model_chi_square"]), sample["model"].values
        best = [f"{misfits[m]:.0f} for '{contents.clipped(names[m], 60)}'" for m in np.argsort(misfits)]
        listed = ", ".join(best[:_MOST_MODELS] + ["..."] * (len(best) > _MOST_MODELS))
        freedom = _median(sample["model_degrees_of_freedom"])
        yield f"Models: chi-square {listed}; the true flow would have about {freedom:.0f}"
