"""A product's description as JSON, which rides on a dataset through slicing, arithmetic and saving."""

import dataclasses
import json
from datetime import datetime
from typing import Any

import numpy as np

from wakeflow.geometry.geolocation import GridGeolocation, MapGeolocation
from wakeflow.geometry.grid import Table, Window
from wakeflow.geometry.viewing import Viewing
from wakeflow.scenes.product import Product

COORDINATE = "acquisition"
ATTRIBUTE = "wakeflow_product"
_RECORDS = {kind.__name__: kind for kind in (GridGeolocation, MapGeolocation, Table, Viewing)}


def describe(product: Product) -> str:
    """Everything but the pixels."""
    fields = {each.name: getattr(product, each.name) for each in dataclasses.fields(product)}
    del fields["bands"]
    if not isinstance(product.geolocation, GridGeolocation | MapGeolocation | None):
        fields["geolocation"] = GridGeolocation.like(product.geolocation, product.shape)
    return json.dumps(_plain({**fields, "notes": dict(product.notes)}))


def restore(description: str) -> Product:
    """A product without bands."""
    return Product(bands={}, **_typed(json.loads(description)))


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {"$": type(value).__name__, **_plain(vars(value))}
    if isinstance(value, np.ndarray | np.generic):
        return {"$": "array", "value": value.tolist()} if value.ndim else value.item()
    if isinstance(value, datetime):
        return {"$": "time", "value": value.isoformat()}
    if isinstance(value, Window):
        return {"$": "window", "value": list(value)}
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, tuple | list) else value


def _typed(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_typed, value))
    if not isinstance(value, dict):
        return value
    match kind := value.pop("$", None):
        case "array":
            return np.array(value["value"], float)
        case "time":
            return datetime.fromisoformat(value["value"])
        case "window":
            return Window(*value["value"])
    fields = {key: _typed(each) for key, each in value.items()}
    return fields if kind is None else _RECORDS[kind](**fields)
