"""The few storage operations that a catalogue needs, each atomic for one file, on any fsspec URL."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from wakeflow.errors import InputError, redact

Item = TypeVar("Item")
Result = TypeVar("Result")

TEMPORARY_SUFFIX = ".tmp"
_OBJECT_STORES = {"s3", "s3a", "gs", "gcs", "az", "abfs", "abfss", "memory"}
_PARALLEL_REQUESTS = 16
_READ_AHEAD_BYTES = 256 * 1024


@dataclass(frozen=True)
class StoredFile:
    key: str
    size_bytes: int
    modified_s: float
    """Seconds since 1970."""


class Store:
    """Files under one root, named by keys with forward slashes. Every failure is an ``OSError``."""

    def __init__(self, url: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None) -> None:
        url = os.fspath(url)
        if not url:
            raise InputError("the catalogue's path is empty")
        self.storage_options = dict(storage_options or {})
        self._uploads_whole = fsspec.core.split_protocol(url)[0] in _OBJECT_STORES
        # Other runs write here too, so a remembered listing is a wrong one.
        uncached = {"use_listings_cache": False} if self._uploads_whole else {}
        try:
            self._fs, root = fsspec.core.url_to_fs(url, **self.storage_options | uncached)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(f"{redact(url)}: {redact(error)}") from error
        self._root = root.rstrip("/")
        self._local = isinstance(self._fs, LocalFileSystem)
        # Workers have another working directory.
        self.url = self._root if self._local else url.rstrip("/")
        self.name = redact(self.url)

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.url, self.storage_options)

    def read(self, key: str) -> bytes:
        with self._explained("read", key):
            return bytes(self._fs.cat_file(self._path(key)))

    @contextmanager
    def open(self, key: str) -> Iterator[IO[bytes]]:
        """A seekable file, for reading parts."""
        with self._explained("read", key):
            file = self._fs.open(self._path(key), "rb", block_size=_READ_AHEAD_BYTES)
        with file:
            yield file

    def exists(self, key: str) -> bool:
        """Whether a small file is there. Unlike fsspec's own test, an outage does not pass for a no."""
        try:
            self.read(key)
        except FileNotFoundError:
            return False
        return True

    def names(self, folder: str = "") -> list[str]:
        """The files and folders directly in a folder."""
        path = self._path(folder)
        with suppress(FileNotFoundError), self._explained("list", folder):
            if self._local:
                return [child.name for child in Path(path).iterdir()]
            self._fs.invalidate_cache(path)
            children = {child.rstrip("/") for child in self._fs.ls(path, detail=False)}
            return [child.rpartition("/")[2] for child in children - {path}]
        return []

    def files(self, folder: str) -> list[StoredFile]:
        """Every file at any depth under a folder."""
        with self._explained("list", folder):
            self._fs.invalidate_cache(self._path(folder))
            found = self._fs.find(self._path(folder), detail=True)
            return [
                StoredFile(path[len(self._root) + 1 :], info["size"], self._modified_s(path, info))
                for path, info in found.items()
            ]

    def put(self, key: str, content: bytes) -> None:
        """Write or replace a file. A reader sees the old content or the new."""
        self._write(key, content, replace=True)

    def create(self, key: str, content: bytes) -> bool:
        """Write a file unless it exists. Of several writers, exactly one gets True."""
        try:
            self._write(key, content, replace=False)
        except FileExistsError:
            return False
        return True

    def remove(self, key: str) -> None:
        with suppress(FileNotFoundError), self._explained("remove", key):
            self._fs.rm_file(self._path(key))

    def remove_folder(self, folder: str) -> None:
        if self._local:
            shutil.rmtree(self._path(folder), ignore_errors=True)
        else:
            self.map(self.remove, [file.key for file in self.files(folder)])

    def map(self, request: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Make many small requests, side by side where each waits on a network."""
        if self._local:
            return [request(item) for item in items]
        with ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
            return list(pool.map(request, items))

    def _path(self, key: str) -> str:
        return f"{self._root}/{key}" if key else self._root

    def _write(self, key: str, content: bytes, replace: bool) -> None:
        path = self._path(key)
        with self._explained("write", key):
            if self._uploads_whole:
                self._fs.pipe_file(path, content, mode="overwrite" if replace else "create")
                return
            folder, _, name = path.rpartition("/")
            # The dot and the suffix keep Parquet readers away from it.
            temporary = f"{folder}/.{name}.{secrets.token_hex(4)}{TEMPORARY_SUFFIX}"
            try:
                self._fs.makedirs(folder, exist_ok=True)
            except FileExistsError as error:
                raise NotADirectoryError("a file stands where a folder is needed") from error
            try:
                if self._local:
                    _write_local(Path(temporary), Path(path), content, replace)
                else:
                    self._fs.pipe_file(temporary, content)
                    if not replace and self._fs.exists(path):
                        raise FileExistsError(path)
                    self._fs.mv(temporary, path)
            finally:
                with suppress(OSError):
                    self._fs.rm_file(temporary)

    def _modified_s(self, path: str, info: Mapping[str, Any]) -> float:
        modified = info.get("mtime") or info.get("LastModified") or self._fs.modified(path)
        return float(modified if isinstance(modified, int | float) else modified.timestamp())

    @contextmanager
    def _explained(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Cloud libraries raise their own types.
            kind = type(error) if type(error).__module__ == "builtins" else OSError
            cause = getattr(error, "strerror", None) or error
            message = f"cannot {verb} {self.name}/{key}: {redact(cause)}"
            explained = kind(message) if issubclass(kind, OSError) else OSError(message)
            explained.errno = getattr(error, "errno", None)
            raise explained from error


def _write_local(temporary: Path, target: Path, content: bytes, replace: bool) -> None:
    with temporary.open("wb") as file:
        file.write(content)
        file.flush()
        # Otherwise a power cut can leave the final name on an empty file.
        os.fsync(file.fileno())
    if replace:
        temporary.replace(target)
        return
    try:
        os.link(temporary, target)
    except OSError:
        if target.exists():
            raise FileExistsError(target) from None
        # FAT and some mounted shares have no hard links. One run at a time is still safe there.
        temporary.rename(target)
