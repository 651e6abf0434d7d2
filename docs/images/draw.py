"""Redraw the manual's pictures from simulated data: ``python -m docs.images.draw``."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import wakeflow
from tests.support.browser import chromium
from wakeflow.plots.drawing import ARM_COLOURS, SHIP_COLOUR, to_grey
from wakeflow.simulation import Sea, WakeLook, simulate_tile

FOLDER = Path(__file__).parent
EXAMPLES = {
    "Five arms": {"wake": WakeLook(narrow_v_db=(4, 4), kelvin_db=(3, 3))},
    "Bright only": {"wake": WakeLook(turbulent_db=0, narrow_v_db=(4, 0))},
    "Turning": {"wake": WakeLook(turn_deg_per_km=6)},
    "TerraSAR-X": {"sensor": "terrasar-x", "length_m": 50, "speed_ms": 7},
    "No wake: slicks": {"speed_ms": 0, "sea": Sea(slicks=3)},
    "No wake: sidelobes, swell": {"speed_ms": 0, "brightness_db": 15, "sea": Sea(swell_height_m=2)},
}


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
            axes[1].plot((arm.start[1], arm.end[1]), (arm.start[0], arm.end[0]), color=ARM_COLOURS[arm.kind])
        axes[0].set_title(title)
        axes[1].set_title(f"{'found' if wake.found else 'none'}, score {wake.score:.1f}")
    figure.savefig(path, dpi=100)


def draw_wake_parts(path: Path) -> None:
    look = WakeLook(narrow_v_db=(4, 4), kelvin_db=(4, 4), narrow_v_angle_deg=4.5)
    tile = simulate_tile(2, size_px=520, direction_deg=268, speed_ms=8, length_m=200, wake=look)
    (ship_row, col), (row, _) = tile.ship, tile.apex
    figure = Figure(figsize=(10, 5.6))
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(to_grey(tile.image), cmap="gray", vmin=0, vmax=1)
    axes.set(xlim=(col - 235, col + 165), ylim=(row + 104, row - 120))
    axes.set_axis_off()

    def label(text, place, target=None, colour="white", style="->"):
        box = {"facecolor": "#0f172a", "edgecolor": "none", "alpha": 0.85, "pad": 3}
        arrow = target and {"arrowstyle": style, "color": colour, "linewidth": 1.6, "shrinkB": 3}
        axes.annotate(
            text, target or place, place, color=colour, size=11, va="center", bbox=box, arrowprops=arrow
        )

    def on_arm(kind, pick, distance_px):
        angle = np.radians(pick(arm.direction_deg for arm in tile.arms if arm.kind == kind))
        return col + distance_px * np.sin(angle), row - distance_px * np.cos(angle)

    for kind, text, place, pick, distance_px in [
        ("kelvin", "Kelvin arms: bright, up to 19.5° off the track", (-228, -85), max, 120),
        ("narrow_v", "Narrow V: bright, a few degrees off", (-228, 92), min, 175),
        ("turbulent", "Turbulent wake: dark, along the track", (-125, 62), min, 140),
    ]:
        label(text, (col + place[0], row + place[1]), on_arm(kind, pick, distance_px), ARM_COLOURS[kind])
    label("Where the hull is imaged", (col + 35, ship_row - 12), (col + 10, ship_row))
    label("Apex: where the ship really is", (col + 22, row + 32), (col, row))
    label("", (col, row), (col, ship_row), SHIP_COLOUR, "<->")
    label("Azimuth offset:\ngives the speed", (col + 6, (row + ship_row) / 2), colour=SHIP_COLOUR)
    label("", (col + 4, row), on_arm("turbulent", min, -60))
    label("Heading", (col + 64, row - 2))
    label("Radar looks →\nSatellite flies ↓ (azimuth)", (col + 62, row + 88))
    figure.savefig(path, dpi=100)


def photograph_report(page_path: str, path: Path) -> None:
    with chromium() as browser:
        page = browser.new_page()
        page.goto(Path(page_path).as_uri())
        page.click("tr.dark")
        page.screenshot(path=path)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch, demo = Path(name), Path(name, "wakeflow-demo")
        draw_wake_parts(scratch / "wake.png")
        draw_examples(scratch / "examples.png")
        subprocess.run([sys.executable, "-m", "wakeflow", "demo", "--out", demo], check=True)
        (demo / "detections.png").rename(scratch / "demo.png")
        wakeflow.match_ais(demo / "catalogue", demo / "simulated-ais.csv")
        photograph_report(wakeflow.write_report(demo / "catalogue", demo / "report"), scratch / "report.png")
        for picture in scratch.glob("*.png"):
            Image.open(picture).convert("RGB").save(FOLDER / f"{picture.stem}.jpg", quality=80, optimize=True)
