"""The covariance C(k) of the flow, and how it is learnt from the data.

`covariance.py` is the prior itself, a sum of the `shapes.py` in each bin of |k|. To learn it, `survey.py`
samples each member's modes in `bins.py`, `bin_fit.py` weighs the shapes of one bin, and `fit.py` goes
through the bins and decides where the signal ends.
"""
