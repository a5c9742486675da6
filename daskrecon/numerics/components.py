"""The components of the flow. Every array with an axis over them takes its length from here."""

COMPONENTS = ("x", "y", "z")  # z is positive upward
N_COMPONENTS = len(COMPONENTS)
