"""The mathematics, on NumPy and SciPy arrays only. Nothing here reads a file or words a message.

For each horizontal wavevector k the data are ``y = A x + n``, as in the paper, and the estimate of the
flow x is ``G y``. Data are a flat list of *channels*: maps, or kinds of travel time. A *mode* is one
wavevector, and arrays list their modes first. Lengths are in Mm and flows in m s⁻¹; depth is positive
downward and the z flow upward.

Read `forward.py` for A, `noise/` for N, `prior/` for C and `methods/` for G. `edges/` fills margins and gaps,
`resolution.py` gives the averaging kernels G A, and `doubts.py` judges the result.
"""
