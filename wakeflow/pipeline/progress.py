"""Show how far a run is: a line for each scene and, on a terminal, a bar below them."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from wakeflow.pipeline.summary import counted


class Progress:
    def __init__(self, total: int, is_shown: bool) -> None:
        self._total = total
        self._is_shown = is_shown
        self._finished = 0
        self._shares: dict[int, float] = {}
        self._bar = bars.Progress(
            bars.SpinnerColumn(),
            bars.TextColumn("{task.description}"),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
        )
        self._row = self._bar.add_task("", total=total)
        self._update()

    @contextmanager
    def shown(self) -> Iterator[None]:
        if not (self._is_shown and sys.stderr.isatty()):
            yield
            return
        with self._bar:
            yield

    def advance(self, scene_number: int, share: float) -> None:
        """Note what share of a scene in flight is done."""
        self._shares[scene_number] = share
        self._update()

    def finish(self, scene_number: int, line: str | None) -> None:
        self._shares.pop(scene_number, None)
        self._finished += 1
        self._update()
        if line and self._is_shown:
            print(f"[{self._finished}/{self._total}] {line}", file=sys.stderr, flush=True)

    def _update(self) -> None:
        description = f"{self._finished:,} of {counted(self._total, 'scene')}"
        completed = self._finished + sum(self._shares.values())
        self._bar.update(self._row, completed=completed, description=description)
