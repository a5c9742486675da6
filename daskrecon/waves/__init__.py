"""Doppler cubes to travel times, and the kernels and noise of travel times that say how they were measured."""
