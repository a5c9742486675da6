"""Dopplergrams to tiles, Doppler cubes to travel times, and the kernels and noise of measured times."""
