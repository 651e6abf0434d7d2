"""`wakeflow report`: a static page that works offline."""

import argparse

from wakeflow.cli.catalogue_arguments import add_catalogue, add_filters, open_filtered


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_catalogue(parser)
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="the folder for index.html and its pictures"
    )
    parser.add_argument("--knots", action="store_true", help="open with speeds in knots, not m/s")
    add_filters(parser)


def main(args: argparse.Namespace) -> int:
    from wakeflow.report.page import write_report

    print(f"Wrote {write_report(open_filtered(args), args.out, knots=args.knots, progress=True)}")
    return 0
