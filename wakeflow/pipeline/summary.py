"""What a run has done: its progress while it works, and its summary."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from rich import progress as bars
from rich.console import Console

from wakeflow.errors import WakeflowError, redact

_MAX_ERROR_LENGTH = 600


@dataclass(repr=False)
class Summary:
    """The outcome of ``run``. The counts are of this run alone, not of the whole catalogue."""

    catalogue: str
    done: list[str] = field(default_factory=list)
    """The ids of the scenes that this run committed."""
    skipped: list[str] = field(default_factory=list)
    """The ids of the scenes that the catalogue already held."""
    failed: dict[str, str] = field(default_factory=dict)
    """The cause of each failure, by scene id."""
    unreadable: int = 0
    """How many of the failed scenes could not be read."""
    ships: int = 0
    wakes: int = 0
    """Ships with a wake."""
    failed_tiles: int = 0
    """Ships of committed scenes whose tile raised or killed its worker."""
    elapsed_s: float = 0
    timings: dict[str, float] = field(default_factory=dict)
    """Seconds by stage, summed over all workers."""

    def __repr__(self) -> str:
        scenes = [f"{counted(len(self.done), 'scene')} done"]
        scenes += [f"{len(self.skipped):,} skipped (already done)"] if self.skipped else []
        scenes += [f"{len(self.failed):,} failed"] if self.failed else []
        found = f": {counted(self.ships, 'ship')}, {self.wakes:,} with a wake" if self.done else ""
        found += f", {counted(self.failed_tiles, 'failed tile')}" if self.failed_tiles else ""
        return f"{', '.join(scenes)} in {self.elapsed_s:,.1f} s{found}. Catalogue: {self.catalogue}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe_error(error: BaseException) -> str:
    """One line without secrets. Errors that were not written for users keep their type."""
    text = " ".join(redact(error).split())
    if not (text and isinstance(error, WakeflowError | OSError)):
        text = f"{type(error).__name__}: {text}".removesuffix(": ")
    return text if len(text) <= _MAX_ERROR_LENGTH else f"{text[:_MAX_ERROR_LENGTH]}…"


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
