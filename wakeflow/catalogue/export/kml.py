"""KML 2.2, with a folder per table, arms in their colours, and times for the time slider."""

import re
from collections.abc import Mapping
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import shapely

# Colours are alpha, blue, green, red.
_LINE_COLOURS = {"turbulent": "ff00d6ff", "narrow_v": "ff5ec522", "kelvin": "ff4444ef", "scenes": "ffffffff"}
_TYPES = {"double": "double", "int64": "int", "bool": "bool"}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def kml(layers: Mapping[str, tuple[pd.DataFrame, np.ndarray, Mapping[str, str]]]) -> bytes:
    """Each layer is its rows, their shapes, and Arrow's name for each column's type."""
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<kml xmlns="http://www.opengis.net/kml/2.2"><Document>',
    ]
    lines += [
        f'<Style id="{name}"><LineStyle><color>{colour}</color><width>2</width></LineStyle>'
        "<PolyStyle><fill>0</fill></PolyStyle></Style>"
        for name, colour in _LINE_COLOURS.items()
    ]
    for name, (_, _, types) in layers.items():
        fields = (
            f'<SimpleField name="{key}" type="{_TYPES.get(kind, "string")}"/>' for key, kind in types.items()
        )
        lines.append(f'<Schema name="{name}" id="{name}_columns">{"".join(fields)}</Schema>')
    for name, (rows, shapes, _) in layers.items():
        lines.append(f"<Folder><name>{name}</name>")
        records = rows.astype(object).where(rows.notna(), None).to_dict("records")
        lines += [_placemark(name, row, shape) for row, shape in zip(records, shapes, strict=True)]
        lines.append("</Folder>")
    return "\n".join([*lines, "</Document></kml>\n"]).encode()


def _text(value: object) -> str:
    return escape(_NOT_XML.sub("\ufffd", str(value)))


def _placemark(layer: str, row: Mapping[str, Any], shape: shapely.Geometry | None) -> str:
    title = next(row[key] for key in ("name", "ais_name", "ship_id", "scene_id") if row.get(key))
    time = row.get("time") or row.get("start_time")
    style = row.get("kind") or layer
    values = "".join(
        f'<SimpleData name="{key}">{_text(int(value) if isinstance(value, bool) else value)}</SimpleData>'
        for key, value in row.items()
        if value is not None
    )
    parts = [
        f"<name>{_text(title)}</name>",
        f"<TimeStamp><when>{time}</when></TimeStamp>" if time else "",
        f"<styleUrl>#{style}</styleUrl>" if style in _LINE_COLOURS else "",
        f'<ExtendedData><SchemaData schemaUrl="#{layer}_columns">{values}</SchemaData></ExtendedData>',
        "" if shape is None else _geometry(shape),
    ]
    return f"<Placemark>{''.join(parts)}</Placemark>"


def _geometry(shape: shapely.Geometry) -> str:
    if hasattr(shape, "geoms"):
        return f"<MultiGeometry>{''.join(map(_geometry, shape.geoms))}</MultiGeometry>"
    if isinstance(shape, shapely.Polygon):
        return f"<Polygon><outerBoundaryIs>{_geometry(shape.exterior)}</outerBoundaryIs></Polygon>"
    points = " ".join(f"{lon:.7f},{lat:.7f}" for lon, lat in shapely.get_coordinates(shape))
    return f"<{shape.geom_type}><coordinates>{points}</coordinates></{shape.geom_type}>"
