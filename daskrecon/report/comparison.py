"""Truth, input and result side by side."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daskrecon.report import plots


def comparison_figure(truth: xr.Dataset, maps: xr.Dataset, result: xr.Dataset, depth: float) -> Figure:
    """The x flow at `depth` (Mm) from above, and in a vertical cut; each row has one colour scale."""
    figure = Figure(figsize=(13, 7), layout="constrained")
    above, aside = figure.subplots(2, 3, height_ratios=(3, 2))
    y = float(truth.y[truth.sizes["y"] // 2])
    flow = abs(truth.velocity.sel(component="x"))
    limits = [
        float(np.quantile(part, 0.995)) for part in (flow.sel(depth=depth, method="nearest"), flow.sel(y=y))
    ]
    for column, (title, data) in enumerate(
        {"True flow": truth, "Input maps": maps, "Result": result}.items()
    ):
        last = column == 2
        plots.flow_map(data, depth=depth, component="x", limit=limits[0], colorbar=last, ax=above[column])
        plots.vertical_cut(
            data, y=y, component="x", limit=limits[1], colorbar=last, arrows=False, ax=aside[column]
        )
        above[column].set_title(f"{title}\n{above[column].get_title()}")
        aside[column].set_ylim(float(truth.depth[-1]), float(truth.depth[0]))
    return figure
