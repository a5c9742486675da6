"""One reconstruction, as labelled arrays that are chunked over wavevectors.

`estimator.py` makes the gain and applies it, `wavevectors.py` maps a function of `numerics/` over the chunks,
and `matrices.py` expands the arrays for a user to look at. A single cell has `cell_estimator.py` instead.
"""
