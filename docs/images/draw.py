"""Redraw the manual's pictures from simulated data: ``python docs/images/draw.py``."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import wakeflow
from wakeflow.simulation import Sea, WakeLook, simulate_tile

FOLDER = Path(__file__).parent
COLOURS = {"turbulent": "#ffd400", "narrow_v": "#22c55e", "kelvin": "#ef4444"}
EXAMPLES = {
    "Five arms": {"wake": WakeLook(narrow_v_db=(4, 4), kelvin_db=(3, 3))},
    "Bright only": {"wake": WakeLook(turbulent_db=0, narrow_v_db=(4, 0))},
    "Turning": {"wake": WakeLook(turn_deg_per_km=6)},
    "TerraSAR-X": {"sensor": "terrasar-x", "length_m": 50, "speed_ms": 7},
    "No wake: slicks": {"speed_ms": 0, "sea": Sea(slicks=3)},
    "No wake: sidelobes, swell": {"speed_ms": 0, "brightness_db": 15, "sea": Sea(swell_height_m=2)},
}


def save_small(source: Path, name: str) -> None:
    Image.open(source).convert("RGB").save(FOLDER / name, quality=80, optimize=True)


def draw_examples(path: Path) -> None:
    figure = Figure(figsize=(15, 5.5), layout="constrained")
    for seed, (axes, (title, options)) in enumerate(
        zip(figure.subplots(2, 6).T, EXAMPLES.items(), strict=True)
    ):
        tile = simulate_tile(seed, size_px=400, direction_deg=125 + 40 * seed, max_offset_px=25, **options)
        wake = wakeflow.detect_wake(tile.image, tile.ship)
        amplitude = np.sqrt(tile.image)
        for panel in axes:
            panel.imshow(amplitude, cmap="gray", vmax=2 * np.median(amplitude))
            panel.autoscale(False)
            panel.set_axis_off()
        for arm in wake.arms:
            axes[1].plot((arm.start[1], arm.end[1]), (arm.start[0], arm.end[0]), color=COLOURS[arm.kind])
        axes[0].set_title(title)
        axes[1].set_title(f"{'found' if wake.found else 'none'}, score {wake.score:.1f}")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        draw_examples(scratch / "examples.png")
        save_small(scratch / "examples.png", "examples.jpg")
        subprocess.run([sys.executable, "-m", "wakeflow", "demo", "--out", name], check=True)
        save_small(scratch / "detections.png", "demo.jpg")
