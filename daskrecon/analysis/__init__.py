"""Supergranule averages, spectra and derived quantities."""
