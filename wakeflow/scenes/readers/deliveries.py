"""Which files of a folder make up one scene, judging by their names alone."""

from collections.abc import Iterable


def group_files(names: Iterable[str]) -> dict[str, list[str]]:
    """The files of each scene in one folder, under the name that opens it."""
    return {name: [name] for name in names}
