"""One cell at x = y = 0, estimated from the same A(k) and N(k) as any other flow.

A stationary prior spreads a cell's power over the whole box, and so understates the error inside it.
Here the flow is a sum of a few radial modes and azimuthal orders (`radial.py`), each with a profile in depth.
All wavevectors of a ring then measure the same numbers, which `posterior.py` estimates and `fit.py` fits to
one member's data. `cell.py` turns them into a cube with its errors, and `figures.py` into what a paper
quotes.
"""
