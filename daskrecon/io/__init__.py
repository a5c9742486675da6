"""Read and write our own files, and the small text tables and FITS cubes that a run takes as they are."""
