"""`wakeflow review`: bring the verdicts saved from a report into its catalogue."""

import argparse
import sys

from wakeflow.cli.catalogue_arguments import add_catalogue, add_period, period, printable, storage_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_catalogue(parser)
    parser.add_argument("files", nargs="+", metavar="FILE", help="a review.json that a report saved")
    add_period(parser.add_argument_group("take only some scenes' verdicts"))


def main(args: argparse.Namespace) -> int:
    from wakeflow.catalogue.reviews import import_reviews, read_reviews
    from wakeflow.catalogue.write import CatalogueWriter

    options = storage_options(args)
    writer = CatalogueWriter(args.catalogue, options, create=False)
    reviews = [review for file in args.files for review in read_reviews(file, options)]
    done = import_reviews(writer, reviews, period(args))
    print(f"Reviews stored: {done.stored:,} of {len(reviews):,}")
    if done.known:
        print(f"Already there, or overtaken by later ones: {done.known:,}")
    if done.without_ship:
        print(f"Waiting for a run to find their ship again: {done.without_ship:,}")
    if done.without_scene:
        print(
            f"wakeflow: not stored, because {writer.store.name} lacks their scene: "
            f"{len(done.without_scene):,}, such as those of {printable(done.without_scene[0])[:200]}",
            file=sys.stderr,
        )
    return 1 if done.without_scene else 0
