"""What a run did."""

from dataclasses import dataclass, field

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
