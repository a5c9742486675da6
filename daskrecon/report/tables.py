"""The report's tables, as rows of text: members, figures of cells, travel times and models."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.analysis.grouping import told_apart
from daskrecon.numerics.cells.figures import FIGURES, QUANTILES
from daskrecon.report.contents import Roster, clipped, grouping_of
from daskrecon.report.rounding import rounded, to_error, typeset
from daskrecon.report.selection import labels

MOST_ROWS = 1000  # of the table of members
_MOST_COLUMNS = 6  # of the members' own coordinates
_CHOSEN_DIGITS = 5  # A coordinate with no more digits was chosen, and not measured.

Table = dict[str, list[Any]]  # columns under their headings


def listed_members(roster: Roster) -> NDArray[np.intp]:
    """Their places in order. If they are too many, the failed and doubtful ones stay."""
    return np.sort(np.lexsort([~roster.doubtful, ~roster.failed])[:MOST_ROWS])


def _heading(array: xr.DataArray) -> str:
    units = typeset(clipped(array.attrs.get("units", "1"), 30)).replace("_", " ").replace(" ", "\xa0")
    return clipped(str(array.name).replace("_", " "), 60) + ("" if units == "1" else f" ({units})")


def _names(data: xr.Dataset, roster: Roster, places: NDArray[np.intp]) -> Table:
    grouping = grouping_of(data)
    return {f"member, by {grouping}" if grouping else "member": [roster.names[place] for place in places]}


def _coordinate_texts(values: NDArray[Any]) -> list[str]:
    if values.dtype.kind != "f":
        return [clipped(text, 60) for text in labels(values)]
    known = values[np.isfinite(values)]
    chosen = np.allclose([float(rounded(value, _CHOSEN_DIGITS)) for value in known], known, 1e-7, 0)
    texts = told_apart(values, _CHOSEN_DIGITS if chosen else 3)
    return [text if np.isfinite(value) else "" for text, value in zip(texts, values, strict=True)]


def member_table(data: xr.Dataset, roster: Roster, places: NDArray[np.intp]) -> Table:
    own = [c for n, c in data.coords.items() if c.dims == ("member",) and n != "member"]
    own = sorted(own, key=lambda coordinate: coordinate.name not in ("lag", "latitude"))[:_MOST_COLUMNS]
    return {
        **_names(data, roster, places),
        **{_heading(coordinate): _coordinate_texts(coordinate.values[places]) for coordinate in own},
        "reliable depths": ["" if np.isnan(v) else f"{v:.0%}" for v in roster.reliable[places]],
        "worst reduced χ²": ["" if np.isnan(v) else f"{v:.3g}" for v in roster.chi_square[places]],
        "remarks": ["; ".join(roster.remarks(place)) for place in places],
    }


def figures_of(data: xr.Dataset) -> xr.Dataset:
    """The figures of fitted cells with their limits, in memory; none if the quantiles were selected."""
    whole = data.sizes.get("quantile") == len(QUANTILES)
    return data[[name for name in data if whole and str(name).removesuffix("_limit") in FIGURES]].compute()


def figure_table(figures: xr.Dataset, roster: Roster, places: NDArray[np.intp]) -> Table:
    """Each entry is a median and its interval."""
    table = _names(figures, roster, places)
    for name in (name for name in FIGURES if name in figures):
        table[_heading(figures[name])] = [
            ("", "") if roster.failures[place] else figure_texts(figures.isel(member=place), name)
            for place in places
        ]
    return table


def figure_rows(member: xr.Dataset) -> list[list[str]]:
    """The name, median and interval of each figure of one cell."""
    figures = figures_of(member)
    return [[_heading(figures[name]), *figure_texts(figures, name)] for name in FIGURES if name in figures]


def figure_texts(member: xr.Dataset, name: str, unit: str = "") -> tuple[str, str]:
    """A cell's figure and its 68% interval, or its limit. The figure or the limit is followed by `unit`."""
    quantiles = member[name].values
    if not np.isfinite(quantiles[1]):
        limit = float(member[f"{name}_limit"]) if f"{name}_limit" in member else np.nan
        side = "deeper than" if name.endswith("depth") else "in size under"
        return "not bounded", f"{side} {rounded(limit)}{unit} at 95%" if np.isfinite(limit) else ""
    low, median, high = to_error(quantiles, np.ptp(quantiles) / 2)
    return median + unit, f"{low} to {high}"


def channel_rows(member: xr.Dataset) -> list[list[str]]:
    """The label, noise and reduced chi-square of each travel time, the worst fit first."""
    if "channel" not in member.dims or not {"sigma", "chi_square"} <= set(member):
        return []
    rows = zip(
        labels(member["channel"].values), member["sigma"].values, member["chi_square"].values, strict=True
    )
    return [
        [clipped(name, 60), *(["missing", ""] if np.isnan(sigma) else [rounded(sigma), f"{fit:.3g}"])]
        for name, sigma, fit in sorted(rows, key=lambda row: -np.nan_to_num(row[2], nan=np.inf))
    ]


def model_rows(member: xr.Dataset) -> list[list[str]]:
    """Each model's label, chi-square, degrees of freedom, and excess over the best model."""
    if not {"model_chi_square", "model_degrees_of_freedom"} <= set(member):
        return []
    misfits, freedom = member["model_chi_square"].values.round(), float(member["model_degrees_of_freedom"])
    return [
        [clipped(name, 60), *(f"{value:,.0f}" for value in (misfit, freedom, misfit - misfits.min()))]
        for name, misfit in zip(labels(member["model"].values), misfits, strict=True)
    ]
