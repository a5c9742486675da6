"""The effect of lost frames on a power spectrum."""

import numpy as np
import scipy.fft

from daskrecon.numerics.arrays import Array, squared

_MOST_GAIN = 4.0  # at a lag that hardly any pair of frames spans


def without_gaps(kept: Array, length: int, cycles: Array) -> Array:
    """The matrix (ω, ω) from the expected power of a series with gaps to that of the whole series.

    Gaps multiply the covariance at each lag by the number of pairs of `kept` frames that are so far apart,
    over that number without gaps. The series is padded to `length` frames, and `cycles` are the Fourier
    indices of its frequencies.
    """
    windows = scipy.fft.rfft([kept * 1.0, np.ones(kept.size)], length)
    pairs, whole = np.rint(scipy.fft.irfft(squared(windows), length))
    gain = np.where(whole > 0, np.minimum(whole / np.maximum(pairs, 1e-9), _MOST_GAIN), 1)
    return scipy.fft.ifft(gain).real[np.abs(cycles[:, None] - cycles)]
