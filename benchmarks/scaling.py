"""Ten times the ships and ten times the scenes: time may grow with them, memory may not."""

from collections.abc import Iterator

from benchmarks import runs
from benchmarks.harness import Row

_FLAT = 1.2
"""The most that memory may grow and still be called flat."""


def more_ships(quick: bool) -> Iterator[Row]:
    shape, ships = runs.usual_size(quick)
    many = runs.timed_run([runs.simulated_safe(shape, 10 * ships)])
    yield from _rows(f"Ten times the ships ({10 * ships:,})", f"{ships} ships", runs.usual_run(quick), many)


def many_small_scenes(quick: bool) -> Iterator[Row]:
    count = 2 if quick else 100
    few, many = (runs.run_on_copies(runs.small_geotiffs(), copies) for copies in (count, 10 * count))
    work = f"{10 * count:,} GeoTIFFs of 256 × 256 px, a ship in every fifth"
    yield from _rows(work, f"{count} scenes", few, many)


def _rows(work: str, beside: str, usual: runs.Run, tenfold: runs.Run) -> Iterator[Row]:
    ratio = tenfold.wall_s / usual.wall_s
    measured = f"{ratio:.1f}× the time ({tenfold.wall_s:.1f} s; found {tenfold.ships:,} ships)"
    yield Row(work, f"{beside}: {usual.wall_s:.1f} s", measured, "11×", ratio <= 11)
    client, worker = tenfold.client_gb / usual.client_gb, tenfold.worker_gb / usual.worker_gb
    yield Row(
        "Peak memory in that run",
        f"{beside}: client {usual.client_gb:.2f} GB, worker {usual.worker_gb:.2f} GB",
        f"client {client:.2f}×, worker {worker:.2f}×",
        f"flat ({_FLAT}×)",
        max(client, worker) <= _FLAT,
    )


PARTS = {"ships": more_ships, "small-scenes": many_small_scenes}


def measure(quick: bool = False) -> list[Row]:
    return list(runs.rows_of(PARTS, quick))


if __name__ == "__main__":
    runs.main(PARTS)
