"""`wakeflow compact`: merge small files and clear abandoned attempts."""

import argparse
import sys

from wakeflow.cli.catalogue_arguments import add_catalogue, add_period, period, storage_options
from wakeflow.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_catalogue(parser)
    parser.add_argument(
        "--older-than",
        type=float,
        default=6.0,
        metavar="HOURS",
        help="remove only what has lain unused this long (default 6); 0 if the catalogue is not in use",
    )
    add_period(parser.add_argument_group("merge only some scenes' files"))


def main(args: argparse.Namespace) -> int:
    from wakeflow.catalogue.compact import compact
    from wakeflow.catalogue.write import CatalogueWriter

    if not args.older_than >= 0:
        raise InputError(f"--older-than must be 0 or more hours, not {args.older_than:g}")
    done = compact(
        CatalogueWriter(args.catalogue, storage_options(args), create=False),
        args.older_than * 3600,
        period(args),
    )
    print(f"Small files merged: {done.files_merged:,}, into {done.packs_written:,}")
    print(f"Abandoned or replaced attempts cleared: {done.attempts_cleared:,}")
    print(f"Files removed: {done.files_removed:,}")
    if done.bytes_waiting:
        print(
            f"{done.bytes_waiting / 1e6:,.1f} MB stay for runs and readers that may be using them.\n"
            f"To free them, compact again in {args.older_than:g} hours, or now with --older-than 0."
        )
    for error in done.errors:
        print(f"wakeflow: not merged: {error}", file=sys.stderr)
    return 1 if done.errors else 0
