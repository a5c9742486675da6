"""Find supergranules and average the maps or travel times around them."""

import argparse

from daskrecon.cli import options
from daskrecon.cli.console import Console
from daskrecon.cli.method_options import number_list

_SEARCH = ("catalogue", "detect_on", "detection_depth", "inflows", "band", "threshold", "separation")
_PASSED_ON = (
    *_SEARCH,
    "detection_channel",
    "width",
    "group_by",
    "bins",
    "lags",
    "frame",
    "covariance",
    "allow_bias",
    "least_wave_power",
)


def _band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH, such as 50:200") from None
    return low, high


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "maps", nargs="+", metavar="MAPS", help="files of maps or travel times, or quoted patterns"
    )
    options.add_output(parser, "the averaged maps, .nc or .zarr")
    parser.add_argument("--width", type=float, metavar="MM", help="side of the average (default: 90)")
    parser.add_argument(
        "--covariance",
        action=argparse.BooleanOptionalAction,
        help="measure the noise from the scatter between cells (default: if there are enough of them)",
    )
    cells = parser.add_argument_group("which cells")
    cells.add_argument(
        "--catalogue",
        metavar="FILE",
        action="append",
        help="your cells: NetCDF or a table of x, y, member; repeat it, or quote a pattern, for several",
    )
    cells.add_argument(
        "--detect-on", nargs="+", metavar="MAPS", help="search these maps, whose noise is independent"
    )
    cells.add_argument(
        "--detection-depth",
        type=float,
        metavar="MM",
        help="target depth to search (default: the shallowest where cells stand clear of the noise)",
    )
    cells.add_argument(
        "--detection-channel",
        metavar="LABEL",
        help="out-in travel time to search, negative in an outflow (default: the clearest labelled oi)",
    )
    cells.add_argument(
        "--allow-bias",
        action="store_true",
        help="keep the measured times that share the noise of the searched one",
    )
    cells.add_argument(
        "--least-wave-power",
        type=float,
        metavar="SHARE",
        help="leave out magnetic regions, where wave_power is under this share, such as 0.6",
    )
    cells.add_argument("--inflows", action="store_true", help="seek convergence, not divergence")
    cells.add_argument(
        "--band", type=_band, metavar="LOW:HIGH", help="band-pass in angular degree (default: 50:200)"
    )
    cells.add_argument(
        "--threshold", type=float, metavar="N", help="least peak, in standard deviations (default: 2)"
    )
    cells.add_argument(
        "--separation", type=float, metavar="MM", help="least distance between centres (default: 15)"
    )
    members = parser.add_argument_group("members of the average (default: one, of all cells)")
    options.add_grouping(
        members.add_argument,
        "file, member, time, latitude, size, strength, random, or another coordinate or column",
    )
    members.add_argument(
        "--lags", type=number_list, metavar="DAYS,...", help="the cells so long after they were found"
    )
    members.add_argument(
        "--frame",
        metavar="carrington|snodgrass|tracked|M/S",
        help="how their place moves between tiles (default: carrington)",
    )
    options.add_cluster(parser)


def run(args: argparse.Namespace, console: Console) -> None:
    from daskrecon.analysis.average import average
    from daskrecon.analysis.detection import searched_in
    from daskrecon.io.files import expand
    from daskrecon.io.save import check_dataset_name, check_output, save

    inputs = [
        path for given in (args.maps, args.detect_on, args.catalogue) if given for path in expand(given)
    ]
    check_dataset_name(args.output)
    check_output(args.output, overwrite=args.overwrite, inputs=inputs)
    given = {name: getattr(args, name) for name in _PASSED_ON if getattr(args, name) is not None}
    with options.cluster(args, console):
        result = average(args.maps, progress=console.progress, **given)
    save(result, args.output, overwrite=args.overwrite)
    cells, members = result.sizes["cell"], result.sizes["member"]
    found = f", found {searched_in(result)}," if args.catalogue is None else ""
    counted = f"{cells:,} cell{'s' * (cells != 1)}{found} in {members:,} member{'s' * (members != 1)}"
    console.say(f"Wrote {args.output}: {counted}.")
