"""Turn tomographic maps into a regular 3D flow cube."""

import argparse

from daskrecon.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_cluster(parser)


run = None
