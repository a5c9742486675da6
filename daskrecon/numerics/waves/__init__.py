"""From solar waves to travel times, and to the kernels and the noise of those times.

A wave is ``exp(i (k·x - ω t))`` with ω > 0. Lengths are in Mm, times in s and ω in rad s⁻¹. The Sun is
taken to be plane and the same in every horizontal direction, so all that depends on k is a table over |k|.

The times are the linear ones of Gizon & Birch (2004, ApJ 614, 472), and so is their noise. The kernels
follow Birch & Gizon (2007, AN 328, 228), in a sum over normal modes.
"""
