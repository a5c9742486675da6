"""One reconstruction: `build.py` makes an estimator, and `apply.py` turns data into a cube with it.

Both work on plain arrays, in blocks of wavevectors, and know nothing of Dask. `matrices.py` shows the blocks
as labelled arrays that are chunked over wavevectors, and takes such arrays apart again.
"""
