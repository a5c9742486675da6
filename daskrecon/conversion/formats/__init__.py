"""One reader for each format that `convert` takes."""
