"""Byte ranges from disk and from object stores."""

import copy
import io
from collections.abc import Callable

import fsspec
import numpy as np

# A gap between two ranges is fetched too if it is this small: a request costs more than it does.
_FREE_GAP_BYTES, _WASTE_SHARE = 64, 0.1
_PAGE_BYTES = 1 << 14
# Longer reads are pixels, which nobody asks for twice.
_MAX_KEPT_BYTES = 1 << 17


def _joined(starts: np.ndarray, stops: np.ndarray, max_gap: np.ndarray | int) -> np.ndarray:
    """The first of each run of ranges that follow one another closely, and then the number of ranges."""
    gaps = starts[1:] - stops[:-1]
    return np.flatnonzero(np.r_[True, (gaps < 0) | (gaps > max_gap), True])


def read_local_ranges(path: str, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Read straight into the result, with no buffer between."""
    out = np.empty(int(lengths.sum()), np.uint8)
    view, done = out.data, 0
    runs = _joined(starts, starts + lengths, 0)
    starts, stops = starts[runs[:-1]], (starts + lengths)[runs[1:] - 1]
    with io.FileIO(path) as file:
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
            file.seek(start)
            end = done + stop - start
            while done < end:
                count = file.readinto(view[done:end])
                if not count:
                    raise EOFError
                done += count
    return out


def fetch_ranges(
    fs: fsspec.AbstractFileSystem, path: str, starts: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Fetch side by side, one request for each run of ranges that lie close together."""
    stops = starts + lengths
    runs = _joined(starts, stops, np.maximum(lengths[1:] * _WASTE_SHARE, _FREE_GAP_BYTES))
    firsts, lasts = starts[runs[:-1]].tolist(), stops[runs[1:] - 1].tolist()
    answers = fs.cat_ranges([path] * len(firsts), firsts, lasts, on_error="return")
    pieces = []
    for k, answer in enumerate(answers):
        if isinstance(answer, BaseException):
            raise answer
        if len(answer) != lasts[k] - firsts[k]:
            raise ConnectionError("the answer was cut short, or the file has changed")
        run, view = slice(runs[k], runs[k + 1]), memoryview(answer)
        pieces += [view[a:b] for a, b in zip(starts[run] - firsts[k], stops[run] - firsts[k], strict=True)]
    return np.frombuffer(bytearray().join(pieces), np.uint8)


class PagedFile(io.RawIOBase):
    """A seekable file over ranged reads, for parsers that hop about a header."""

    def __init__(self, read_range: Callable[[int, int], bytes], size: int) -> None:
        self._read_range = read_range
        self._size = size
        self._position = 0
        self._pages: dict[int, bytes] = {}
        self.failure: OSError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("seek before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: object) -> int:
        view = memoryview(buffer).cast("B")  # type: ignore[arg-type]
        count = min(len(view), self._size - self._position)
        if count <= 0:
            return 0
        if count > _MAX_KEPT_BYTES:
            view[:count] = self._fetch(self._position, count)
            self._position += count
            return count
        first, skip = divmod(self._position, _PAGE_BYTES)
        pages = range(first, (self._position + count - 1) // _PAGE_BYTES + 1)
        if missing := [page for page in pages if page not in self._pages]:
            self._load(missing[0], missing[-1] + 1)
        view[:count] = b"".join(self._pages[page] for page in pages)[skip : skip + count]
        self._position += count
        return count

    def _load(self, first: int, stop: int) -> None:
        start = first * _PAGE_BYTES
        data = self._fetch(start, min(stop * _PAGE_BYTES, self._size) - start)
        for page in range(stop - first):
            self._pages[first + page] = data[page * _PAGE_BYTES : (page + 1) * _PAGE_BYTES]

    def _fetch(self, start: int, length: int) -> bytes:
        try:
            return self._read_range(start, length)
        except OSError as error:
            # A copy: the traceback would keep HDF5's handles alive, which crashes it at exit.
            self.failure = copy.copy(error)
            raise
