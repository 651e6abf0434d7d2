"""`wakeflow info`: a catalogue's counts, coverage and failures."""

import argparse
import json

from wakeflow.cli.catalogue_arguments import add_catalogue, add_filters, open_filtered

_ERRORS_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_catalogue(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, with every error")
    add_filters(parser)


def main(args: argparse.Namespace) -> int:
    from wakeflow.catalogue.summary import summary_lines

    summary = open_filtered(args)._summary()
    if args.json:
        print(json.dumps(summary, indent=2))
        return 0
    for heading, text in summary_lines(summary).items():
        print(f"{heading:<14}{_one_line(text)}")
    if len(summary["settings_hashes"]) > 1:
        print("\nThe scenes were not all processed with the same settings.")
    errors = sorted(summary["errors"], key=lambda scene: scene["status"], reverse=True)
    if errors:
        print("\nErrors")
    for scene in errors[:_ERRORS_SHOWN]:
        print(" ", _one_line("{scene_id} ({status}): {error}".format(**scene)))
    if len(errors) > _ERRORS_SHOWN:
        print(f"  and {len(errors) - _ERRORS_SHOWN:,} more: see --json")
    return 0


def _one_line(text: str) -> str:
    """File names can hold line breaks and terminal control codes."""
    return "".join(character if character.isprintable() else " " for character in text)
