"""Ten times the ships and ten times the scenes: time may grow with them, memory may not."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import runs
from benchmarks.harness import Row
from wakeflow.simulation import simulate_scene

_FLAT = 1.2
"""The most that memory may grow and still be called flat."""


def more_ships(quick: bool) -> Iterator[Row]:
    shape, ships = runs.usual_size(quick)
    many = runs.timed_run([runs.simulated_safe(shape, 10 * ships)])
    yield from _rows(f"Ten times the ships ({10 * ships:,})", f"{ships} ships", runs.usual_run(quick), many)


def more_scenes(quick: bool) -> Iterator[Row]:
    """Scenes large enough that pixels left on a worker would show."""
    size, count = (((600, 600), 1), 1) if quick else (((4_096, 6_144), 4), 3)
    few, many = (_run_on_copies([_geotiff(*size)], copies) for copies in (count, 10 * count))
    yield from _rows(f"{10 * count} GeoTIFFs of {runs.describe_size(*size)}", f"{count} scenes", few, many)


def many_small_scenes(quick: bool) -> Iterator[Row]:
    count = 2 if quick else 100
    originals = [_geotiff((256, 256), ships) for ships in (1, 0, 0, 0, 0)]
    few, many = (_run_on_copies(originals, copies) for copies in (count, 10 * count))
    work = f"{10 * count:,} GeoTIFFs of 256 × 256 px, a ship in every fifth"
    yield from _rows(work, f"{count} scenes", few, many)


def _geotiff(shape: tuple[int, int], ships: int) -> Path:
    path = runs.data_folder() / f"{shape[0]}x{shape[1]}-{ships}.tif"
    if not path.exists():
        simulate_scene(path, shape=shape, ships=ships, sensor="alos-2")
    return path


def _run_on_copies(originals: list[Path], copies: int) -> runs.Run:
    """A file under many names makes as many scenes."""
    with tempfile.TemporaryDirectory(dir=runs.data_folder()) as folder:
        for number in range(copies):
            (Path(folder) / f"{number:04d}.tif").hardlink_to(originals[number % len(originals)])
        run = runs.timed_run([folder])
    if run.scenes != copies:
        raise RuntimeError(f"{run.scenes} of {copies} scenes were done")
    return run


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


PARTS = {"ships": more_ships, "scenes": more_scenes, "small-scenes": many_small_scenes}


def measure(quick: bool = False) -> list[Row]:
    return list(runs.rows_of(PARTS, quick))


if __name__ == "__main__":
    runs.main(PARTS)
