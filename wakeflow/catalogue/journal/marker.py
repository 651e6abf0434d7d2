"""The file that makes a folder a catalogue and states its format version."""

import json
import logging

from wakeflow.errors import InputError
from wakeflow.io.store import Store

FORMAT_VERSION = 1
_MARKER = "wakeflow-catalogue.json"

logger = logging.getLogger("wakeflow")


def require_catalogue(store: Store) -> None:
    """Refuse anything but a catalogue that this version understands."""
    if not _has_marker(store):
        raise InputError(f"{store.name} is not a wakeflow catalogue: it has no {_MARKER}")
    # A plain web server may serve files but list none, and the catalogue would then seem empty.
    if _MARKER not in store.names():
        raise InputError(f"{store.name} cannot be listed: open the catalogue as a folder or a bucket")


def create_catalogue(store: Store) -> None:
    """Make an empty folder a catalogue, accept an existing one, and refuse anything else."""
    if _has_marker(store):
        return
    others = sorted(name for name in store.names() if not name.startswith(".") and name != "lost+found")
    # Another run may have made the catalogue since the first look.
    if others and not _has_marker(store):
        raise InputError(
            f"{store.name} is not a wakeflow catalogue and is not empty (it holds {others[0]}): "
            "choose a new or empty folder"
        )
    content = json.dumps({"format": "wakeflow catalogue", "format_version": FORMAT_VERSION}).encode() + b"\n"
    if store.create(_MARKER, content) and store.create(_MARKER, content):
        logger.warning(
            "%s ignores create-only writes: let only one command write to it at a time", store.name
        )


def _has_marker(store: Store) -> bool:
    try:
        version = int(json.loads(store.read(_MARKER))["format_version"])
    except FileNotFoundError:
        return False
    except NotADirectoryError as error:
        raise InputError(f"{store.name} is a file, and a catalogue is a folder") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{store.name}/{_MARKER} is damaged: it states no format_version") from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{store.name} has catalogue format version {version}, and this wakeflow reads up to "
            f"version {FORMAT_VERSION}: upgrade wakeflow"
        )
    return True
