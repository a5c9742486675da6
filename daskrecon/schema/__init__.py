"""Validation and units, done once at the door."""
