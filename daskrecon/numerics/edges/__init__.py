"""Open edges and gaps: a periodic box around the data, and the most probable values where they are unknown.

`box.py` chooses the box and `trend.py` takes out what is not periodic. `fill.py` then solves for the unknown
pixels under `inverse_covariance.py`; `strip_solver.py` and `gap_solver.py` only make that solve quick.
"""
