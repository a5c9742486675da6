"""Say how 'reconstruct' would read its inputs, what it would cost and what it would refuse. Solve nothing."""

import argparse
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from daskrecon.cli import options, reconstruct
from daskrecon.cli.console import Console
from daskrecon.cli.method_options import keywords
from daskrecon.errors import NOTE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    output = "OUT.html gets plots of the inputs or of tracked cubes; a result's name is only checked"
    reconstruct.add_arguments(parser, output, output_required=False)


def run(args: argparse.Namespace, console: Console) -> None:
    from daskrecon.campaign.inputs import Given, read_inputs
    from daskrecon.campaign.members import find_members
    from daskrecon.campaign.prior import with_prior
    from daskrecon.campaign.provenance import input_files
    from daskrecon.campaign.reading import reading_inputs
    from daskrecon.campaign.resources import check_memory
    from daskrecon.campaign.run import rehearse
    from daskrecon.cluster.settings import read_cluster_file
    from daskrecon.io.files import expand
    from daskrecon.io.save import check_output
    from daskrecon.report import findings
    from daskrecon.report.inputs_page import write_inputs_page
    from daskrecon.schema.settings import Settings

    chosen, paths = keywords(args), expand(args.maps)
    given = Given.taken_from(chosen)
    settings, manner = Settings.of(**chosen), {"resume": args.resume, "overwrite": args.overwrite}
    page = args.output if Path(args.output or "").suffix.lower() in (".html", ".htm") else None
    output = None if page or args.output is None else Path(args.output)
    if page:
        check_output(page, overwrite=args.overwrite, inputs=[*paths, *given.by_role.values()])
    if _check_cubes(paths, page, args, console):
        return
    if args.cluster:  # A check should neither wait in a queue nor spend an allocation.
        read_cluster_file(args.cluster)
        console.say(f"{args.cluster} is in order. No job is submitted, and the check runs on this machine.")
        args.cluster = None
    found: dict[str, list[str]] = {}

    def tell(heading: str, lines: Iterable[str]) -> None:
        found[heading] = list(map(console.in_flags, lines))
        console.say("\n  ".join([heading, *found[heading]]))

    with options.cluster(args, console), reading_inputs(input_files(paths, given)) as notices:
        # Keep going, so that all bad members are listed, and not only the first.
        members = find_members(
            paths, need_sigma=args.noise is None, keep_going=True, progress=console.progress
        )
        tell("Data", findings.of_data(members))
        inputs, members = read_inputs(members, given, settings, console.progress)
        for heading, lines in findings.of_inputs(inputs, members, given).items():
            tell(heading, lines)
        replace(members, keep_going=args.keep_going).rejecting({})
        check_memory(inputs, members.source)
        inputs = with_prior(inputs, members, console.progress)  # Its fit finds a sigma of 0 that is false.
        check_memory(inputs, members.source)
        tell("Run", [*findings.of_run(inputs, members, given), *(n for n in notices if n.startswith(NOTE))])
        rehearse(inputs, members, given, output, args.save_prior, args.save_operator, **manner)
        if page:
            warnings = [console.in_flags(notice) for notice in notices if not notice.startswith(NOTE)]
            write_inputs_page(inputs, members, found, warnings, page, overwrite=args.overwrite)
    console.say("The run can start." + f" Wrote {page}" * bool(page))


def _check_cubes(paths: list[str], page: str | None, args: argparse.Namespace, console: Console) -> bool:
    """Describe the cubes of 'track', if that is what `paths` holds."""
    from daskrecon.errors import InputError
    from daskrecon.io.datasets import engine_for, opened
    from daskrecon.report import cubes
    from daskrecon.report.inputs_page import write_cubes_page

    with ExitStack() as stack:
        try:
            data = stack.enter_context(opened(paths[0])) if engine_for(paths[0]) else None
        except InputError:  # It is listed among the bad members.
            return False
        if data is None or not cubes.is_tracked(data):
            return False
        if len(paths) > 1:
            raise InputError(paths[0], "it holds Doppler cubes", "Check such files one at a time.")
        lines = list(cubes.summary(data))
        if page:
            write_cubes_page(data, lines, page, overwrite=args.overwrite)
    console.say("\n  ".join(["Doppler cubes", *lines]))
    console.say("`daskrecon.measure` turns them into travel times." + f" Wrote {page}" * bool(page))
    return True
