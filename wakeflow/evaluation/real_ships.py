"""Score the ship detector on real chips: against boxes, and against lengths from AIS."""

import math
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from wakeflow.config.scenes import SceneSettings
from wakeflow.evaluation.alterations import alter
from wakeflow.evaluation.cases import read_picture
from wakeflow.evaluation.scoring import box_counts
from wakeflow.geometry.grid import Window
from wakeflow.io.tables.columns import Column
from wakeflow.io.tables.read import read_table
from wakeflow.pipeline.cluster.connect import map_tasks
from wakeflow.scenes.open import open_product
from wakeflow.ships.detect import detect_ships

CHIP_POLARISATIONS = ("VH", "VV")
_CHIP_SPACING_M = 10.0
_CORNERS = ["ymin", "xmin", "ymax", "xmax"]


def score_boxes(folder: Path, alteration: str | None) -> pd.DataFrame:
    """The ships found, false and missed in each image of ``boxes.csv``."""
    columns = [
        Column("image", "text", required=True),
        *(Column(c, "number", required=True) for c in _CORNERS),
    ]
    boxes = dict(list(read_table(folder / "boxes.csv", columns).groupby("image")))
    items = [(folder.absolute() / str(name), part[_CORNERS].to_numpy()) for name, part in boxes.items()]
    counts = map_tasks(partial(_count_boxes, alteration=alteration), items)
    return pd.DataFrame(counts, pd.Index(boxes, name="image"), ["found", "false", "missed"]).reset_index()


def _count_boxes(item: tuple[Path, np.ndarray], alteration: str | None) -> np.ndarray:
    path, boxes = item
    altered = alter(read_picture(path), alteration, boxes.reshape(-1, 2))
    corners = np.sort(boxes.reshape(-1, 2, 2) * altered.gain + altered.shift, axis=1)
    return box_counts(detect_ships(altered.image)[["row", "col"]].to_numpy(), corners.reshape(-1, 4))


def score_lengths(folder: Path, alteration: str | None) -> pd.DataFrame:
    """For each chip of ``ships.csv`` whose AIS length is known, the length measured in each polarisation.

    A ship that is not detected has an infinite length, so that it counts against the median.
    """
    columns = [Column("chip", "text", required=True), Column("length_m", "number", required=True)]
    chips = read_table(folder / "ships.csv", columns).query("length_m > 0").reset_index(drop=True)
    paths = [folder.absolute() / name for name in chips["chip"]]
    chips[list(CHIP_POLARISATIONS)] = map_tasks(partial(_measure_lengths, alteration=alteration), paths)
    return chips


def _measure_lengths(path: Path, alteration: str | None) -> list[float]:
    settings = SceneSettings.model_validate({"scale": "power", "polarisations": CHIP_POLARISATIONS})
    product = open_product(path, settings=settings)
    shape = np.array(product.shape)
    lengths_m = []
    for polarisation in CHIP_POLARISATIONS:
        power = product.read(Window(0, product.shape[0], 0, product.shape[1]), polarisation)
        altered = alter(power, alteration, np.array([shape / 3, shape * 2 / 3]))
        spacing_m = (_CHIP_SPACING_M / abs(altered.gain[0]), _CHIP_SPACING_M / abs(altered.gain[1]))
        ships = detect_ships(altered.image, pixel_spacing=spacing_m)
        distances = np.hypot(*(ships[["row", "col"]].to_numpy() - altered.point(*(shape - 1) / 2)).T)
        length_m = ships["length_m"].iloc[distances.argmin()] if len(ships) else math.nan
        lengths_m.append(math.inf if math.isnan(length_m) else float(length_m))
    return lengths_m
