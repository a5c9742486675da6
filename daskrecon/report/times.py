"""What was measured, and how well its kernels are known, in plain lines."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from daskrecon.report.rounding import span
from daskrecon.schema.measurement import description_of


def summary(times: xr.Dataset) -> Iterator[str]:
    """Of travel times that say how they were measured."""
    description = description_of(times, times.encoding.get("source", "times"))
    measurement = description.measurement
    radii = np.concatenate([annulus.radii for annulus in measurement.annuli])
    yield (
        f"{times.sizes['channel']} channels of {times.sizes['x']} x {times.sizes['y']} pixels: "
        f"filters {', '.join(measurement.filters)}; annuli of {span(radii, 3)} Mm"
    )
    if "sigma" in times:
        sigma = times["sigma"].values
        yield f"noise: {span(sigma[np.isfinite(sigma)], 2)} s"
    if "planted_ratio" in times and np.isfinite(ratios := times["planted_ratio"].values).any():
        ratios = ratios[np.isfinite(ratios)]
        yield (
            f"a planted uniform flow came back at {ratios.min():.2f} to {ratios.max():.2f} of what "
            "the kernels "
            f"predict, and {np.median(ratios):.2f} in the median"
        )
    yield f"by default the kernels are taken to be wrong by {description.kernel_error:.1%} (`kernel_error`)"
