"""Find the scenes under a folder, a bucket prefix or a glob, without opening them."""

import glob
import hashlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any
from urllib.parse import urlsplit

from wakeflow.errors import InputError, redact
from wakeflow.io.http import is_http
from wakeflow.io.storage import Location, resolve
from wakeflow.scenes.identity import scene_id_from_name
from wakeflow.scenes.open import is_product

_MAX_DEPTH = 16
_PARTIAL_SUFFIXES = (".part", ".partial", ".crdownload", ".filepart", ".download", ".tmp", ".aria2")
_CATALOGUE_MARKER = "wakeflow-catalogue.json"

Found = tuple[str, Mapping[str, Any] | Exception]
"""A scene's URL with fsspec's description of it, or a folder's URL with the reason it cannot be listed."""


class NothingFoundError(InputError):
    """A folder, prefix or glob holds no scene."""


@dataclass(frozen=True)
class FileSurvey:
    """Enough about some files to tell whether they are still being written."""

    stamp: str
    """Changes whenever a file's name, size or time does."""
    size_bytes: int
    changed_s: float | None
    """The latest change, in seconds since 1970."""
    is_partial: bool
    """Whether a download's temporary file is among them."""


def find_scenes(url: str, storage_options: Mapping[str, Any] | None) -> Iterator[Found]:
    """In order of name. A file named outright is always yielded, so that opening it says what is wrong."""
    root = resolve(url, storage_options)
    # Listings are remembered by default, and a watched prefix changes.
    root.fs.invalidate_cache()
    info = root.info()
    if info is None and glob.has_magic(root.path):
        matches = root.fs.glob(root.path, detail=True)
        found = _among(root, [{**matches[path], "name": path} for path in sorted(matches)], 0, set())
    elif info is None and not is_http(url):
        # In a bucket, a prefix exists only while something is under it.
        bucket = replace(root, path=root.path.partition("/")[0])
        is_empty_prefix = (
            bucket.path not in ("", root.path) and not root.is_local and bucket.info() is not None
        )
        raise (NothingFoundError if is_empty_prefix else InputError)(f"{root}: no such file or folder")
    elif info is not None and _is_folder(root, info) and not _is_scene(root):
        found = _inside(root, 0, set())
    else:
        found = iter([(root, {} if info is None or _is_folder(root, info) else info)])
    for location, description in found:
        yield _url_of(location, url), description


def glob_files(url: str, storage_options: Mapping[str, Any] | None) -> list[str]:
    """The URLs that match a pattern; just the URL if it is not one."""
    root = resolve(url, storage_options)
    if not glob.has_magic(root.path) or root.info() is not None:
        return [url]
    root.fs.invalidate_cache()
    return [_url_of(replace(root, path=path), url) for path in sorted(root.fs.glob(root.path))]


def survey_files(url: str, storage_options: Mapping[str, Any] | None) -> FileSurvey:
    """Look at a file, at all the files under a folder, or at those that match a glob."""
    try:
        files = _files_at(url, storage_options)
    except InputError:
        raise
    except Exception as error:  # Cloud libraries raise types of their own.
        raise OSError(redact(f"{url}: cannot be listed: {error}")) from None
    facts = [(path, info.get("size") or 0, _modified_s(info)) for path, info in sorted(files.items())]
    # Copying can keep a file's old modification time, but not the time its inode last changed.
    times = [max(_modified_s(info), _seconds(info.get("created"))) for info in files.values()]
    return FileSurvey(
        stamp=hashlib.sha256(repr(facts).encode()).hexdigest()[:16],
        size_bytes=sum(size for _, size, _ in facts),
        changed_s=max(times, default=0) or None,
        is_partial=any(path.lower().endswith(_PARTIAL_SUFFIXES) for path in files),
    )


def _files_at(url: str, storage_options: Mapping[str, Any] | None) -> dict[str, Mapping[str, Any]]:
    files: dict[str, Mapping[str, Any]] = {}
    for match in glob_files(url, storage_options):
        location = resolve(match, storage_options)
        location.fs.invalidate_cache(location.path)
        info = location.info()
        if info is not None and info["type"] == "directory":
            files |= location.fs.find(location.path, detail=True)
        elif info is not None:
            files[location.path] = info
    return files


def _modified_s(info: Mapping[str, Any]) -> float:
    return max(_seconds(info.get(key)) for key in ("mtime", "LastModified", "last_modified"))


def _seconds(moment: object) -> float:
    if isinstance(moment, datetime):
        return moment.timestamp()
    return float(moment) if isinstance(moment, int | float) else 0.0


def _inside(folder: Location, depth: int, seen: set[Any]) -> Iterator[tuple[Location, Any]]:
    if depth > _MAX_DEPTH:
        yield folder, InputError(f"{folder}: folders are nested more than {_MAX_DEPTH} deep")
        return
    try:
        entries = folder.fs.ls(folder.path, detail=True)
    except FileNotFoundError:
        return
    except OSError as error:
        yield folder, OSError(f"{folder}: cannot be listed: {redact(error.strerror or error)}")
        return
    entries = [entry for entry in entries if entry["name"].rstrip("/") != folder.path.rstrip("/")]
    if not any(entry["name"].endswith(f"/{_CATALOGUE_MARKER}") for entry in entries):
        yield from _among(folder, sorted(entries, key=lambda entry: entry["name"]), depth, seen)


def _among(
    root: Location, entries: list[Mapping[str, Any]], depth: int, seen: set[Any]
) -> Iterator[tuple[Location, Any]]:
    taken: set[str] = set()
    for entry in entries:
        location = replace(root, path=entry["name"].rstrip("/"))
        # Hidden names are copies in progress and other programs' litter.
        if location.name.startswith((".", "__MACOSX")) or _has_ancestor_in(location.path, taken):
            continue
        info = (location.info() or entry) if entry.get("islink") else entry
        is_folder = info["type"] == "directory"
        if _is_scene(location):
            yield location, {} if is_folder else info
        elif is_folder and (identity := _identity(location)) not in seen:
            seen.add(identity)
            yield from _inside(location, depth + 1, seen)
        if is_folder:
            taken.add(location.path)


def _is_scene(location: Location) -> bool:
    # A product that has lost its manifest must fail as one, not pass as a folder of uncalibrated TIFFs.
    if location.suffix == ".safe" or is_product(location.fs, location.path):
        return True
    return scene_id_from_name(location.name) is not None and "measurement" in location.names()


def _is_folder(location: Location, info: Mapping[str, Any]) -> bool:
    return info["type"] == "directory" or (is_http(location.path) and info.get("mimetype") == "text/html")


def _identity(folder: Location) -> str:
    """The same for every symbolic link to a folder."""
    return os.path.realpath(folder.path) if folder.is_local else folder.path


def _has_ancestor_in(path: str, folders: set[str]) -> bool:
    return any(path[:index] in folders for index, letter in enumerate(path) if letter == "/")


def _url_of(location: Location, root_url: str) -> str:
    """A URL that another process can resolve to this location, with the root's credentials."""
    if location.is_local:
        return location.path
    if is_http(root_url):
        return urlsplit(root_url)._replace(path=urlsplit(location.path).path).geturl()
    first, chain, rest = root_url.partition("::")
    if "://" not in first:  # a cache in front of the store
        return first + chain + _url_of(location, rest)
    # Each filesystem strips a different part of a URL: the protocol, or the user and host too.
    root_path = location.fs._strip_protocol(first)
    prefix = first[: first.rindex(root_path)] if root_path and root_path in first else first.rstrip("/") + "/"
    return prefix + location.path + chain + rest
