"""The steps of `convert`: select arrays, name their axes, stack them, and assemble the dataset."""
