"""The file that makes a folder a catalogue and states its format version."""

import json
import logging

from wakeflow.errors import InputError
from wakeflow.io.storage import Store

FORMAT_VERSION = 2
_MARKER = "wakeflow-catalogue.json"
_CONTENT = json.dumps({"format": "wakeflow catalogue", "format_version": FORMAT_VERSION}).encode() + b"\n"

logger = logging.getLogger("wakeflow")


def require_catalogue(store: Store) -> None:
    """Refuse anything but a catalogue that this version understands."""
    if not _stated_version(store):
        raise InputError(f"{store.name} is not a wakeflow catalogue: it has no {_MARKER}")
    # A plain web server may serve files but list none, and the catalogue would then seem empty.
    if _MARKER not in store.names():
        raise InputError(f"{store.name} cannot be listed: open the catalogue as a folder or a bucket")


def create_catalogue(store: Store) -> None:
    """Make an empty folder a catalogue, accept an existing one, and refuse anything else."""
    if _stated_version(store):
        return
    others = sorted(name for name in store.names() if not name.startswith(".") and name != "lost+found")
    # Another run may have made the catalogue since the first look.
    if others and not _stated_version(store):
        raise InputError(
            f"{store.name} is not a wakeflow catalogue and is not empty (it holds {others[0]}): "
            "choose a new or empty folder"
        )
    if store.create(_MARKER, _CONTENT) and store.create(_MARKER, _CONTENT):
        logger.warning(
            "%s ignores create-only writes: let only one command write to it at a time", store.name
        )


def raise_version(store: Store) -> None:
    """From here on, an older wakeflow refuses the catalogue."""
    if _stated_version(store) != FORMAT_VERSION:
        store.put(_MARKER, _CONTENT)


def _stated_version(store: Store) -> int | None:
    try:
        version = int(json.loads(store.read(_MARKER))["format_version"])
    except FileNotFoundError:
        return None
    except NotADirectoryError as error:
        raise InputError(f"{store.name} is a file, and a catalogue is a folder") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{store.name}/{_MARKER} is damaged: it states no format_version") from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{store.name} has catalogue format version {version}, and this wakeflow reads up to "
            f"version {FORMAT_VERSION}: upgrade wakeflow"
        )
    return version
