"""Timing and tables shared by the benchmarks."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Row:
    """One line of the performance table. ``met`` is None where there is no target."""

    work: str
    beside: str
    measured: str
    target: str = ""
    met: bool | None = None


def best_seconds(work: Callable[[], object], repeats: int = 5, warm_up: bool = True) -> float:
    """The least CPU time of several runs on one thread: other load can only add to it."""
    with threadpool_limits(1):
        if warm_up:
            work()
        times = []
        for _ in range(repeats):
            start = time.process_time()
            work()
            times.append(time.process_time() - start)
    return min(times)


def speed_up(work: str, beside: str, own_s: float, peer_s: float, target: float) -> Row:
    """The row for work that must be ``target`` times faster than its peer."""
    ratio = peer_s / own_s
    measured = f"{ratio:.1f}× faster ({own_s * 1e3:,.1f} ms against {peer_s * 1e3:,.0f} ms)"
    return Row(work, beside, measured, f"{target:g}×", ratio >= target)


def print_table(rows: Iterable[Row]) -> None:
    """Print Markdown, a row as soon as it is measured."""
    print("| Work | Beside | Measured | Target | Met |\n|---|---|---|---|---|")
    for row in rows:
        met = {True: "yes", False: "**no**", None: ""}[row.met]
        print(f"| {row.work} | {row.beside} | {row.measured} | {row.target} | {met} |", flush=True)
