"""Turn tomographic maps or travel times into a regular 3D flow cube, with its noise and resolution."""

import argparse

from daskrecon.cli import options
from daskrecon.cli.config import add_config
from daskrecon.cli.console import Console
from daskrecon.cli.method_options import add_flags, keywords

_MANNER = ("save_prior", "save_operator", "resume", "overwrite", "keep_going")


def add_arguments(
    parser: argparse.ArgumentParser,
    output: str = "the result: OUT.nc or OUT.zarr",
    output_required: bool = True,
) -> None:
    parser.add_argument(
        "maps", nargs="+", metavar="MAPS", help="files of maps or travel times, or quoted patterns"
    )
    options.add_output(parser, output, required=output_required)
    add_config(parser)
    usual = "in Mm, or a list such as 1,2.5,4 (default: every 0.2 Mm in the kernels' range)"
    add_flags(parser, depths={"help": usual})
    add = parser.add_argument_group("the run").add_argument
    add("--save-prior", metavar="FILE", help="keep the fitted prior, for --prior")
    add("--save-operator", metavar="FILE", help="keep the factored kernels; --kernels reads them quickly")
    add("--resume", action="store_true", help="finish an interrupted run")
    add("--keep-going", action="store_true", help="record bad members, finish the rest and exit with 1")
    options.add_cluster(parser)


def run(args: argparse.Namespace, console: Console) -> int:
    from daskrecon.campaign.inputs import Given
    from daskrecon.campaign.run import check_first_file, run_campaign
    from daskrecon.io.save import check_dataset_name, check_output
    from daskrecon.report.verdict import verdict
    from daskrecon.schema.settings import Settings

    for output in filter(
        None, (args.output, args.save_prior, args.save_operator)
    ):  # before a cluster is started
        check_dataset_name(output)
        check_output(output, overwrite=args.overwrite or args.resume)
    if (args.cluster or args.scheduler) and not args.keep_going:
        chosen = keywords(args)
        check_first_file(args.maps, Given.taken_from(chosen), Settings.of(**chosen))
    chosen = keywords(args) | {name: getattr(args, name) for name in _MANNER}
    with (
        options.cluster(args, console),
        run_campaign(args.maps, output=args.output, progress=console.progress, **chosen) as result,
    ):
        failed = "failure" in result and any(result.failure.values)
        lines = verdict(result)
    console.say("\n".join([f"Wrote {args.output}", *lines]))
    return int(failed)
