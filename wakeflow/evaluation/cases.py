"""One labelled ship, named so that any worker can load or simulate its image."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from PIL import Image

from wakeflow.config.scenes import SceneSettings
from wakeflow.errors import InputError, redact
from wakeflow.evaluation.alterations import alter
from wakeflow.evaluation.labels import Label, label_of, read_labels
from wakeflow.scenes.dataset import open_scene
from wakeflow.simulation.sets import TILE_SETS, set_tile


class Case(Protocol):
    def load(self) -> tuple[Any, Label]:
        """An array or a lazy scene, and its label."""


@dataclass(frozen=True)
class SimulatedCase:
    name: str
    index: int
    seed: int

    def load(self) -> tuple[np.ndarray, Label]:
        tile = set_tile(self.name, self.index, self.seed)
        return tile.image, label_of(tile, f"{self.name}-{self.index:04d}")


@dataclass(frozen=True)
class FileCase:
    """An image of any format that ``open_scene`` reads."""

    source: str = field(repr=False)
    label: Label
    settings: SceneSettings
    storage_options: Mapping[str, Any] | None = field(repr=False)

    def load(self) -> tuple[Any, Label]:
        settings = self.settings.model_dump(exclude_defaults=True)
        return open_scene(self.source, self.storage_options, **settings), self.label


@dataclass(frozen=True)
class PictureCase:
    """An 8-bit picture as a bare array, which may be flipped, rescaled or cropped with its label."""

    source: str
    label: Label
    alteration: str | None = None

    def load(self) -> tuple[np.ndarray, Label]:
        label = self.label
        altered = alter(read_picture(self.source), self.alteration, np.array([label.ship]))
        direction_deg = None if label.direction_deg is None else altered.direction_deg(label.direction_deg)
        return altered.image, replace(label, ship=altered.point(*label.ship), direction_deg=direction_deg)


def read_picture(path: str | os.PathLike[str]) -> np.ndarray:
    with Image.open(path) as picture:
        return np.asarray(picture.convert("L"))


def simulated_cases(name: str, count: int | None, seed: int) -> list[SimulatedCase]:
    return [SimulatedCase(name, index, seed) for index in range(count or TILE_SETS[name])]


def labelled_sources(
    path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
) -> list[tuple[str, Label]]:
    """Each label with its image's path or URL, which the file gives relative to its own folder."""
    location = os.fspath(path)
    pairs = []
    for label in read_labels(path, storage_options):
        if "://" in label.image:
            source = label.image
        elif "://" in location:
            source = f"{location.partition('?')[0].rpartition('/')[0]}/{label.image}"
        else:
            image = Path(location).parent / label.image.replace("\\", "/")
            if not image.exists():
                raise InputError(f"{location}: the image {label.image!r} is not at {image}")
            source = str(image.absolute())
        pairs.append((source, replace(label, image=redact(label.image))))
    return pairs
