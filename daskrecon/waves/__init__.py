"""Doppler cubes to travel times, and the kernels and noise of times that say how they were measured."""
