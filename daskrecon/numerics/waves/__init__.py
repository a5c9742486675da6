"""Time-distance helioseismology: travel times from solar waves, with their Born kernels and their noise.

A wave is ``exp(i (k·x - ω t))`` with ω > 0. Lengths are in Mm, times in s, k in rad Mm⁻¹ and ω in rad s⁻¹.
The background is horizontally uniform and isotropic, so every spectrum is a table over |k|.

    remapping.py        the geometry of a tile, and the remapping of the disc onto it
    cadence.py          the frames' times on an even grid
    frames.py           the spatial transform of the frames
    gaps.py             the effect of lost frames on the power spectrum
    local_power.py      the local power of the waves, and the gain that makes it uniform
    isotropy.py         the correction for the line of sight and for foreshortening
    modes.py            eigenmodes of a solar model, and the model power spectrum P(k, ω)
    power_spectrum.py   the Fourier transform and the power spectrum of a Doppler cube
    ridge_fit.py        the fit of P to observed modes and to a cube
    measurement.py      filters, annuli, time windows and the weight function
    times.py            travel times
    born_kernels.py     their sensitivity kernels for flows
    noise.py            their noise covariance
    scattering.py       synthetic waves in a known flow
    hankel.py           the Hankel transform

Travel times and noise follow Gizon & Birch (2004, ApJ 614, 472), and kernels Birch & Gizon (2007, AN 328,
228). A *bin* is an interval of |k|. An *annulus* surrounds a point on the Sun, and is made of thin *circles*.
"""
