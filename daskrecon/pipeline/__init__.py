"""Dask graphs, Monte Carlo, campaigns and clusters."""
