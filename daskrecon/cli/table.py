"""List the figures of average cells, or the rotation and meridional flow, as a CSV table and a plot."""

import argparse

from daskrecon.cli import options
from daskrecon.cli.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="RESULT", help="a result of 'reconstruct' for cells, or of 'mean'")
    options.add_output(parser, "the table: OUT.csv")
    add("--plot", metavar="FILE", help="also draw the figures: FILE.png, .pdf or .svg")
    add(
        "--against",
        metavar="NAME",
        help="a coordinate of the members (default: the one that they were grouped by)",
    )


def run(args: argparse.Namespace, console: Console) -> None:
    from daskrecon.io.save import check_name, check_output
    from daskrecon.report import cell_table, mean_flow, selection, statistics

    check_name(args.output, (".csv", ".txt"), "a CSV table")
    check_output(args.output, overwrite=args.overwrite, inputs=[args.result])
    statistics.check_picture(args.plot, args.overwrite, [args.result])
    with selection.dataset(args.result) as result:
        of_cells = "quantile" in result.dims
        table = cell_table.cell_table(result) if of_cells else mean_flow.mean_flow_table(result)
    if args.plot:
        draw = statistics.cell_figures if of_cells else mean_flow.both_flows
        statistics.save_picture(draw(table, args.against), args.plot, args.overwrite)
    cell_table.write_csv(table, args.output, args.overwrite)
    what, remark = ("figures", "") if of_cells else ("mean flow", f"\n{mean_flow.LIMB}")
    console.say(f"Wrote {args.output}: the {what} of {table.sizes['member']:,} members.{remark}")
