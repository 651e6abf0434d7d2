"""A scene's tile tasks as lazy Dask objects, to inspect and compute in a notebook."""

import os
import uuid
from functools import partial
from typing import Any

import dask
import pandas as pd
from dask.delayed import Delayed

from wakeflow.config.load import Config, ConfigSource, load_config
from wakeflow.errors import InputError
from wakeflow.io.aoi import read_aoi
from wakeflow.pipeline import stages
from wakeflow.pipeline.cluster.workers import on_one_thread
from wakeflow.pipeline.stages import Survey, Target
from wakeflow.scenes.land.mask import load_land
from wakeflow.scenes.product import Product
from wakeflow.scenes.sources.expand import expand_sources
from wakeflow.ships.known import read_known_ships
from wakeflow.ships.table import HULL_COLUMNS


def tile_tasks(
    scene_or_source: Any,
    ships: pd.DataFrame | str | os.PathLike[str] | None = None,
    config: ConfigSource = None,
) -> list[Delayed]:
    """One ``dask.delayed`` task per ship, which does what ``run`` does for it but stores nothing.

    A task's key starts with the ship's id, and it reads only that ship's tile. Its result has ``.wake`` (as
    from ``detect_wake``), and ``.ship`` and ``.arms``, the rows that a catalogue would get.

    Parameters
    ----------
    scene_or_source
        A scene from ``open_scene``, or the path or URL of one.
    ships
        A table with ``row`` and ``col``, as from ``detect_ships``, or a file of known positions. Default:
        search the scene now, on the current Dask client if there is one.
    config
        As for ``run``.
    """
    config = load_config(config)
    sources = list(expand_sources(scene_or_source, config.storage_options, config.stac))
    if len(sources) != 1:
        raise InputError(f"tile_tasks takes one scene, not {len(sources)}")
    product = sources[0].open(config.scenes)
    aoi = None if config.aoi is None else read_aoi(config.aoi, config.storage_options)
    survey = Survey(config.ships, config.wakes, aoi, config.execution.block_px)
    land = load_land(config.land, product, config.storage_options)
    # As nodes of the graph, they are sent to a cluster once and not with every task.
    inputs = [dask.delayed(value, traverse=False) for value in (product, land)]
    if ships is None and not config.known_ships:
        blocks = stages.plan_search(survey, product, land).windows
        searches = [_lazy("search", partial(stages.search, survey, [block]), inputs) for block in blocks]
        results = [result for [(_, result)] in dask.compute(*searches)]
        targets, _ = stages.found_targets(survey, results, product)
    else:
        targets = _given_targets(config.known_ships if ships is None else ships, survey, product, config)
    return [
        _lazy(target.ship["ship_id"], partial(stages.measure_target, survey, target), inputs)
        for target in targets
    ]


def _given_targets(ships: Any, survey: Survey, product: Product, config: Config) -> list[Target]:
    if isinstance(ships, str | os.PathLike):
        return stages.known_targets(survey, product, read_known_ships(ships, config.storage_options))[0]
    if not (isinstance(ships, pd.DataFrame) and {"row", "col"} <= set(ships.columns)):
        raise InputError("ships must be a table with the columns row and col, or a file of positions")
    inside = ships["row"].between(-0.5, product.shape[0] - 0.5) & ships["col"].between(
        -0.5, product.shape[1] - 0.5
    )
    if not inside.all():
        raise InputError(f"the ship at index {ships.index[~inside][0]!r} is outside {product.name}")
    # A catalogue's table also holds earlier results, which must not pass for new ones.
    taken = pd.DataFrame(ships[ships.columns.intersection(["row", "col", "name", *HULL_COLUMNS])])
    return stages.list_targets(survey, product, taken, is_known="length_px" not in taken)


def _lazy(name: str, call: partial[Any], inputs: list[Delayed]) -> Delayed:
    key = f"{name}-{uuid.uuid4().hex}"
    return dask.delayed(partial(on_one_thread, call), pure=False)(*inputs, dask_key_name=key)
