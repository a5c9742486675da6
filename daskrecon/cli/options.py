"""Options that several commands share."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from daskrecon.cli.console import Console


def add_output(parser: argparse.ArgumentParser, what: str, *, required: bool = True) -> None:
    parser.add_argument("-o", "--output", required=required, metavar="OUT", help=what)
    parser.add_argument("--overwrite", action="store_true", help="replace OUT once the new one is whole")


def add_cluster(parser: argparse.ArgumentParser) -> None:
    where = parser.add_argument_group(
        "where to run (default: the scheduler-address in Dask's configuration, or else threads)"
    )
    one_of = where.add_mutually_exclusive_group()
    one_of.add_argument("--workers", type=int, metavar="N", help="start N worker processes on loopback")
    one_of.add_argument(
        "--scheduler", metavar="ADDRESS", help="a running scheduler: address or scheduler file"
    )
    one_of.add_argument("--cluster", metavar="FILE", help="start SLURM or PBS workers as this YAML file says")


@contextmanager
def cluster(args: argparse.Namespace, console: Console) -> Iterator[None]:
    """Make the cluster that the options ask for Dask's default, for the length of the block."""
    from daskrecon.cluster.connect import connect

    where = {"workers": args.workers, "scheduler": args.scheduler, "cluster": args.cluster}
    with connect(**where, say=console.say) as client:
        if client is not None and client.dashboard_link:
            console.say(f"Dashboard: {client.dashboard_link}")
        yield


def add_grouping(add: Callable[..., object], choices: str) -> None:
    add("--group-by", metavar="WHAT", help=choices)
    add("--bins", type=_bins, metavar="N|EDGES", help="a number of equally filled bins, or edges: -30,0,30")


def _bins(text: str) -> int | list[str]:
    return int(text) if text.isdecimal() else [edge.strip() for edge in text.split(",")]
