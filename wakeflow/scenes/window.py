"""Rectangles of pixels."""

from typing import NamedTuple


class Window(NamedTuple):
    """Rows ``row0:row1`` and columns ``col0:col1``. It may reach beyond the raster."""

    row0: int
    row1: int
    col0: int
    col1: int

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.row1 - self.row0, 0), max(self.col1 - self.col0, 0)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.row0, self.row1), slice(self.col0, self.col1)

    def grown(self, margin_px: int) -> "Window":
        return Window(
            self.row0 - margin_px, self.row1 + margin_px, self.col0 - margin_px, self.col1 + margin_px
        )

    def clipped(self, shape: tuple[int, int]) -> "Window":
        """The part inside a raster of this shape."""
        rows = [min(max(row, 0), shape[0]) for row in (self.row0, self.row1)]
        cols = [min(max(col, 0), shape[1]) for col in (self.col0, self.col1)]
        return Window(rows[0], rows[1], cols[0], cols[1])
