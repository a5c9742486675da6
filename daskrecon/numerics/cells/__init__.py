"""The average supergranule: finding and averaging cells, and the flow of the one cell in an average.

`peaks.py` finds cells, `stacking.py` averages them, and `scatter.py` measures how they differ.

A stationary prior would spread the average cell's power over the whole box, so the cell is a small dense
problem of its own. `circles.py` reduces the data to means over circles, `radial_modes.py` holds the flow, and
`forward.py` joins the two. `fit.py` solves for one member with `prior.py` and `posterior.py`. `cell.py` turns
the solution into a cube with its errors and kernels, and `figures.py` into what a paper quotes.
"""
