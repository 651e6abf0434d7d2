"""The default ``detect_wake`` beside one scikit-image transform pair, and the time that start-up takes."""

import subprocess
import sys
import time
from functools import partial

import numpy as np
from skimage.transform import iradon, radon

from benchmarks.harness import Row, best_seconds, print_table, speed_up
from wakeflow import detect_wake
from wakeflow.simulation import simulate_tile

_SIZE_PX, _ANGLES = 512, 360


def measure(quick: bool = False) -> list[Row]:
    # A wake costs more than none, since its arms are fitted, so every tile here has one.
    tiles = [simulate_tile(seed, size_px=_SIZE_PX) for seed in range(2 if quick else 8)]
    if not all(detect_wake(tile.image, tile.ship).found for tile in tiles):
        raise RuntimeError("a wake was missed, so the time is not for the whole work")
    own_s = float(np.mean([best_seconds(partial(detect_wake, t.image, t.ship), repeats=3) for t in tiles]))
    angles_deg = np.arange(_ANGLES) * 180 / _ANGLES

    def pair() -> np.ndarray:
        sinogram = radon(tiles[0].image, angles_deg, circle=False)
        return iradon(sinogram, angles_deg, output_size=_SIZE_PX, circle=False)

    peer_s = best_seconds(pair, repeats=1 if quick else 2, warm_up=False)
    work = f"Default `detect_wake`, {_SIZE_PX} px, with a wake"
    return [
        speed_up(work, f"scikit-image `radon` + `iradon`, {_ANGLES} angles", own_s, peer_s, 10),
        *_start_up(),
    ]


def _start_up() -> list[Row]:
    bare_s = _wall_seconds("-c", "pass")
    rows = []
    for work, words in (
        ("wakeflow --help", ("-m", "wakeflow", "--help")),
        ("import wakeflow", ("-c", "import wakeflow")),
    ):
        seconds = _wall_seconds(*words)
        rows.append(
            Row(
                f"`{work}`",
                "starting Python",
                f"{seconds:.2f} s against {bare_s:.2f} s",
                "0.5 s",
                seconds < 0.5,
            )
        )
    return rows


def _wall_seconds(*words: str) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run([sys.executable, *words], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    print_table(measure())
