"""From a source to the product that backs its dataset."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from wakeflow.config.scenes import SceneSettings
from wakeflow.io.storage import Location, resolve
from wakeflow.scenes.product import Product
from wakeflow.scenes.readers import find_reader
from wakeflow.scenes.readers.labelled import array_product


def open_product(
    source: Any, storage_options: Mapping[str, Any] | None = None, settings: SceneSettings | None = None
) -> Product:
    """Read the metadata of a path, URL, Location, xarray object or array."""
    settings = settings or SceneSettings()
    if not isinstance(source, str | os.PathLike | Location):
        return source if isinstance(source, Product) else array_product(source, settings)
    location, reader = find_reader(resolve(source, storage_options))
    opened: Any = reader.open_product(location, settings)
    if isinstance(opened, Product):
        return opened
    product = array_product(opened, settings)
    # A stem, which `identify` completes from the pixels. A scene from open_scene has its id already.
    scene_id = location.stem if product.identify else product.scene_id
    files = (location,) if location.is_file() else ()
    return replace(product, scene_id=scene_id, name=location.stem, source=str(location), files=files)
