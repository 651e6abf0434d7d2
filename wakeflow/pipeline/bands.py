"""Read each stored pixel once.

Blocks overlap by their halos, and tiles lie inside blocks. Read one by one, they would fetch and decode a
strip or a COG tile several times. Instead a raster is read in bands that follow its storage layout. Bands
stay on the workers, and a task gets the cut-outs of its windows. A band goes with the last task to need it.
Uncompressed files on a disk need no bands: there, any window costs only its own bytes.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely
import xarray as xr
from dask.delayed import Delayed

from wakeflow.geometry.grid import Window
from wakeflow.io.rasters.raster import Raster
from wakeflow.pipeline.cluster.workers import Graph, beside_other_tasks

Piece = tuple[Window, np.ndarray]

_MIN_CELL_PX = 128
_PART_ROW_CELL = (32, 256)
_BAND_PX, _PART_PX = 28_000_000, 8_000_000
# Over the sea part of a scene's rasters: the most that is read to save requests.
_ALLOWANCE = 1.28
_RECTANGLES_AT_ONCE = 8
_FEW = 0.25


@dataclass(frozen=True)
class Layout:
    """How a raster is stored."""

    shape: tuple[int, int]
    block_shape: tuple[int, int]
    reads_part_rows: bool
    is_local: bool = False

    @classmethod
    def of(cls, scene: xr.Dataset) -> "Layout":
        product = scene.wakeflow.product
        return cls(product.shape, product.native_block_shape, product.reads_part_rows, _is_local(scene))

    @property
    def is_read_in_place(self) -> bool:
        """Whether any window costs only its own bytes, so that bands would save nothing."""
        return self.reads_part_rows and self.is_local

    @property
    def cell_shape(self) -> tuple[int, int]:
        """The least that is read: whole stored blocks, and not too few."""
        if self.reads_part_rows:
            return _PART_ROW_CELL
        height, width = self.block_shape
        return height * -(-_MIN_CELL_PX // height), width * -(-_MIN_CELL_PX // width)

    def cells(self, windows: Iterable[Window]) -> np.ndarray:
        """Which cells the windows touch."""
        height, width = self.cell_shape
        touched = np.zeros((-(-self.shape[0] // height), -(-self.shape[1] // width)), bool)
        for row0, row1, col0, col1 in windows:
            touched[row0 // height : -(-row1 // height), col0 // width : -(-col1 // width)] = True
        return touched

    def sea_cells(self, windows: Iterable[Window], land: shapely.Geometry) -> np.ndarray:
        """Which cells the windows touch, less those that are all land."""
        cells = self.cells(windows)
        if not land.is_empty:
            first = np.argwhere(cells) * self.cell_shape
            (top, left), (bottom, right) = (
                first.T - 0.5,
                np.minimum(first + self.cell_shape, self.shape).T - 0.5,
            )
            shapely.prepare(land)
            cells[cells.copy()] = ~shapely.covers(land, shapely.box(left, top, right, bottom))
        return cells

    def sea_count(self, windows: Iterable[Window], land: shapely.Geometry) -> int:
        """How many of the cells that the windows touch have their middle at sea."""
        rows, cols = ((np.argwhere(self.cells(windows)) + 0.5) * self.cell_shape).T
        return int(np.count_nonzero(~shapely.contains_xy(land, cols, rows)))

    def block_rows(self, block_px: int) -> int:
        """How high the blocks of a search are: whole bands, so that only halos travel between workers."""
        rows = self._band_rows(block_px)
        return block_px if self.is_read_in_place or rows > block_px else rows * (block_px // rows)

    def _band_rows(self, max_rows: int) -> int:
        return max(1, min(max_rows, _BAND_PX // self.shape[1]) // self.cell_shape[0]) * self.cell_shape[0]

    def bands(self, wanted: np.ndarray, max_rows: int) -> list[list[Window]]:
        """Rectangles that cover the wanted cells and do not overlap, band by band."""
        count = self._band_rows(max_rows) // self.cell_shape[0]
        bands = [self._rectangles(wanted[top : top + count], top) for top in range(0, len(wanted), count)]
        return [band for band in bands if band]

    def _rectangles(self, wanted: np.ndarray, top: int) -> list[Window]:
        height, width = self.cell_shape
        by_columns: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
        for row, cells in enumerate(wanted, top):
            edges = np.flatnonzero(np.diff(cells, prepend=False, append=False)).tolist()
            for columns in zip(edges[::2], edges[1::2], strict=True):
                runs = by_columns[columns]
                if runs and runs[-1][1] == row:
                    runs[-1][1] += 1
                else:
                    runs.append([row, row + 1])
        return [
            Window(row0 * height, row1 * height, col0 * width, col1 * width).clipped(self.shape)
            for (col0, col1), runs in by_columns.items()
            for row0, row1 in runs
        ]


class Allowance:
    """What a scene may still read. Part of a strip costs a request a row, and whole strips one for all."""

    def __init__(self, sea_count: int, polarisations: int) -> None:
        self._cells = _ALLOWANCE * polarisations * sea_count

    def widened(self, wanted: np.ndarray) -> np.ndarray:
        """The cells, with as many of their rows made whole as it pays for, the least wasteful first."""
        self._cells -= wanted.sum()
        rows = np.flatnonzero(wanted.any(axis=1))
        waste = np.count_nonzero(~wanted[rows], axis=1)
        order = np.argsort(waste, kind="stable")
        paid = order[waste[order].cumsum() <= self._cells]
        self._cells -= waste[paid].sum()
        widened = wanted.copy()
        widened[rows[paid]] = True
        return widened


class Bands:
    """The lazy tasks that read one polarisation of a scene."""

    def __init__(
        self, graph: Graph, scene: Any, polarisation: str, layout: Layout, allowance: Allowance, max_rows: int
    ) -> None:
        self._graph = graph
        self._scene = scene
        self._polarisation = polarisation
        self._layout = layout
        self._allowance = allowance
        self._max_rows = max_rows
        self.forget()

    def forget(self) -> None:
        """Let go of the bands so far. What is wanted from here on is read again."""
        self._covered = self._layout.cells([])
        self._rectangles: list[list[Window]] = []
        self.reads: list[Any] = []
        """A task for each band. Its future can be put in its place."""

    @property
    def size_px(self) -> int:
        return sum(math.prod(window.shape) for band in self._rectangles for window in band)

    def cover(self, cells: np.ndarray) -> None:
        """Add bands for those of the cells that no band holds yet."""
        wanted = cells & ~self._covered
        if self._layout.reads_part_rows:
            wanted = self._allowance.widened(wanted)
        for rectangles in self._layout.bands(wanted, self._max_rows):
            read = partial(_read_band, self._polarisation, rectangles)
            self.reads.append(self._graph.task("read", read, self._scene))
            self._rectangles.append(rectangles)
            self._covered |= self._layout.cells(rectangles)

    def cover_windows(self, windows: Iterable[Window]) -> None:
        if not self._layout.is_read_in_place:
            self.cover(self._layout.cells(windows))

    def cut(self, windows: Sequence[Window]) -> list[Delayed]:
        """Tasks whose results give ``with_cut_outs`` these windows."""
        return [
            self._graph.task("cut", partial(_cut_band, tuple(windows)), read)
            for rectangles, read in zip(self._rectangles, self.reads, strict=True)
            if any(_overlap(window, rectangle) for window in windows for rectangle in rectangles)
        ]


@dataclass(frozen=True)
class Pixels:
    """Stored values of one band, by the window that they were read or cut for."""

    polarisation: str
    pieces: Mapping[Window, list[Piece]]

    def __sizeof__(self) -> int:
        """Dask places, moves and spills results by their size."""
        return sum(values.nbytes for pieces in self.pieces.values() for _, values in pieces)

    def __reduce__(self) -> tuple[Any, ...]:
        """Cut-outs are views. Only contiguous arrays travel between workers without being copied again."""
        return Pixels, (self.polarisation, self.contiguous(np.ascontiguousarray).pieces)

    def contiguous(self, copy: Callable[[np.ndarray], np.ndarray]) -> "Pixels":
        pieces = {
            window: [(part, copy(values)) for part, values in parts] for window, parts in self.pieces.items()
        }
        return replace(self, pieces=pieces)


@contextmanager
def with_cut_outs(scene: xr.Dataset, cut_outs: Sequence[Pixels]) -> Iterator[xr.Dataset]:
    """The scene, reading from the cut-outs what they hold. Cells that no band covers are zero."""
    if not cut_outs:
        yield scene
        return
    product = scene.wakeflow.product
    held: dict[str, dict[Window, list[Piece]]] = defaultdict(lambda: defaultdict(list))
    for cut_out in cut_outs:
        for window, pieces in cut_out.pieces.items():
            held[cut_out.polarisation][window] += pieces
    bands = {
        name: replace(band, raster=_HeldRaster(band.raster, held[name]))
        for name, band in product.bands.items()
    }
    try:
        yield scene.wakeflow.with_backend(replace(product, bands=bands))
    finally:
        # A dataset and its accessor refer to each other, and would keep whole bands until a full collection.
        for by_window in held.values():
            by_window.clear()


class _HeldRaster:
    def __init__(self, stored: Raster, held: Mapping[Window, list[Piece]]) -> None:
        self._stored = stored
        self._held = held

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stored, name)

    def read(self, window: Window) -> np.ndarray:
        holders = (held for held, pieces in self._held.items() if pieces and _overlap(held, window) == window)
        if (holder := window if self._held.get(window) else next(holders, None)) is None:
            return self._stored.read(window)
        whole = np.zeros(window.shape, self._held[holder][0][1].dtype)
        for piece, values in self._held[holder]:
            if part := _overlap(piece, window):
                whole[_within(part, window)] = values[_within(part, piece)]
        return whole


def _is_local(scene: xr.Dataset) -> bool:
    return all(file.is_local for file in scene.wakeflow.files)


def _read_band(polarisation: str, rectangles: list[Window], scene: xr.Dataset) -> Pixels:
    product = scene.wakeflow.product
    read = partial(product.read_raw, polarisation=polarisation)
    if _is_local(scene):
        values = list(map(read, rectangles))
    else:
        rectangles = [part for whole in rectangles for part in _parts(whole, product.native_block_shape[0])]
        with beside_other_tasks(), ThreadPoolExecutor(_RECTANGLES_AT_ONCE) as threads:
            # Fetches the calibration's tables, for which the next task would otherwise hold up its worker.
            is_denoised = polarisation == product.co_pol
            tables = threads.submit(
                product.calibrate, np.ones((1, 1)), Window(0, 1, 0, 1), polarisation, is_denoised
            )
            values = list(threads.map(read, rectangles))
            tables.result()
    return Pixels(polarisation, {piece[0]: [piece] for piece in zip(rectangles, values, strict=True)})


def _parts(window: Window, block_rows: int) -> list[Window]:
    """Pieces of whole blocks that take a request each, whose answers then need no joining."""
    rows = max(_PART_PX // window.shape[1] // block_rows, 1) * block_rows
    tops = range(window.row0, window.row1, rows)
    return [window._replace(row0=top, row1=min(top + rows, window.row1)) for top in tops]


def _cut_band(windows: Sequence[Window], band: Pixels) -> Pixels:
    pieces = {
        window: [
            (part, values[_within(part, rectangle)])
            for [(rectangle, values)] in band.pieces.values()
            if (part := _overlap(window, rectangle))
        ]
        for window in windows
    }
    cut = replace(band, pieces=pieces)
    # A view keeps its whole band in memory, which a halo is not worth.
    return cut.contiguous(np.array) if cut.__sizeof__() < _FEW * band.__sizeof__() else cut


def _overlap(a: Window, b: Window) -> Window | None:
    both = Window(max(a.row0, b.row0), min(a.row1, b.row1), max(a.col0, b.col0), min(a.col1, b.col1))
    return None if 0 in both.shape else both


def _within(part: Window, whole: Window) -> tuple[slice, slice]:
    top, left = whole.row0, whole.col0
    return slice(part.row0 - top, part.row1 - top), slice(part.col0 - left, part.col1 - left)
