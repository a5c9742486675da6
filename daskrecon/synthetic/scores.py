"""How close a cube is to the flow that it was made from."""

import numpy as np
import xarray as xr


def scores(result: xr.Dataset, truth: xr.Dataset) -> xr.Dataset:
    """`correlation` and `relative_error` (RMS) of each component, over the depths that both cubes cover."""
    depths = result.depth[(result.depth >= truth.depth[0] - 1e-3) & (result.depth <= truth.depth[-1] + 1e-3)]
    found = result.velocity.sel(depth=depths).astype(float).compute()
    true = truth.velocity.sel(x=found.x, y=found.y, method="nearest")
    true = found.copy(
        data=true.interp(depth=depths.clip(truth.depth[0], truth.depth[-1]).values)
        .transpose(*found.dims)
        .values
    )
    space = ["depth", "y", "x"]
    error = np.sqrt(((found - true) ** 2).mean(space) / (true**2).mean(space))
    return xr.Dataset({"correlation": xr.corr(found, true, space), "relative_error": error})
