"""Test flows, Gaussian kernels and synthetic maps."""
