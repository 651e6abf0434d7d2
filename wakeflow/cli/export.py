"""`wakeflow export`: a catalogue, or part of it, in another format."""

import argparse

from wakeflow.cli.catalogue_arguments import add_catalogue, add_filters, open_filtered
from wakeflow.errors import redact


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_catalogue(parser)
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a .csv, .geojson, .gpkg, .kml or .parquet; NAME.tif writes each tile into the folder NAME",
    )
    parser.add_argument(
        "--table",
        choices=["ships", "wakes", "scenes"],
        help="default: ships, or all three in GeoPackage and KML",
    )
    add_filters(parser)


def main(args: argparse.Namespace) -> int:
    counts = open_filtered(args).export(args.file, args.table)
    place = args.file.rpartition(".")[0] + "/" if "tiles" in counts else args.file
    print(f"Wrote {redact(place)} ({', '.join(f'{name}: {count:,}' for name, count in counts.items())})")
    return 0
