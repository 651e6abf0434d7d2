"""`wakeflow report`: a static page that works offline."""

import argparse

from wakeflow.cli.catalogue_arguments import add_catalogue, add_filters, open_filtered


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_catalogue(parser)
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="the folder for index.html and its pictures"
    )
    add_filters(parser)


def main(args: argparse.Namespace) -> int:
    from rich.console import Console
    from rich.progress import track

    from wakeflow.report.page import write_report

    console = Console(stderr=True)
    page = write_report(
        open_filtered(args),
        args.out,
        lambda scenes: track(
            scenes, "Tiles", console=console, transient=True, disable=not console.is_terminal
        ),
    )
    print(f"Wrote {page}")
    return 0
