"""Read and write files: our own, text tables, Dopplergrams and cubes with their headers, and the cache."""
