"""One file for each method. A method supplies the gain for a block of wavevectors, and nothing else."""
