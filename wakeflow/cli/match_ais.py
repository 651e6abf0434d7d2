"""`wakeflow match-ais`: match a catalogue's ships to AIS reports."""

import argparse

from wakeflow.cli.catalogue_arguments import add_catalogue, storage_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_catalogue(parser)
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="CSV or Parquet, plain, compressed or zipped; a folder; a glob",
    )
    parser.add_argument("--config", metavar="F", help="a configuration file, for its ais section")
    parser.add_argument(
        "--date-order",
        choices=["day-first", "month-first"],
        help="how to read dates like 01/02/2024, where the file does not show it",
    )


def main(args: argparse.Namespace) -> int:
    from wakeflow.ais.match import match_ais
    from wakeflow.catalogue.write import CatalogueWriter
    from wakeflow.config.load import load_config

    config, given = load_config(args.config), storage_options(args)
    settings = config.ais.model_copy(update={"date_order": args.date_order or config.ais.date_order})
    writer = CatalogueWriter(args.catalogue, {**(config.catalogue_options or {}), **given}, create=False)
    print(match_ais(writer, args.files, settings, storage_options={**config.storage_options, **given}))
    return 0
