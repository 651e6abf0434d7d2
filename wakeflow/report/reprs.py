"""Short HTML summaries for notebooks. Every value is escaped here."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import shapely
from PIL import Image

from wakeflow.report.drawing import ARM_COLOURS, ARM_NAMES, SHIP_COLOUR, to_grey
from wakeflow.wakes.records import SEA, Tile, Wake

if TYPE_CHECKING:
    import xarray as xr

    from wakeflow.catalogue.read import Catalogue

_PICTURE_PX = 384
_ERRORS_SHOWN = 5
_CELL = '<{0} style="text-align:left;padding:2px 10px 2px 0">{1}</{0}>'


def tile_jpeg(tile: Tile) -> bytes:
    """A small grey picture of a tile, black where there is no data."""
    grey = np.nan_to_num(to_grey(tile.image, tile.mask == SEA), copy=False)
    picture = Image.fromarray((grey * 255).astype(np.uint8))
    picture.thumbnail((_PICTURE_PX, _PICTURE_PX), Image.Resampling.BILINEAR)
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=70)
    return buffer.getvalue()


def wake_html(wake: Wake) -> str:
    facts = {"Score": "" if wake.score is None else f"{wake.score:.3g}"}
    if wake.direction_deg is not None:
        sigma = f" ± {wake.direction_sigma_deg:.1f}°" if wake.direction_sigma_deg else ""
        facts["Trails towards"] = f"{wake.direction_deg:.1f}°{sigma}, clockwise from image up"
    for heading, point in {"Apex": wake.apex, "Ship": wake.ship}.items():
        facts[heading] = f"row {point[0]:.1f}, column {point[1]:.1f}" if point else ""
    if wake.solution:
        state = "converged" if wake.solution.converged else "stopped"
        facts["Solver"] = f"{state} at iteration {wake.solution.iterations}"
    facts["Flags"] = ", ".join(wake.flags)
    arms = [
        (ARM_NAMES[arm.kind], f"{arm.direction_deg:.1f}°", f"{arm.f_index:+.2f}", f"{arm.score:.3g}")
        for arm in wake.arms
    ]
    text = _facts("Wake found" if wake.found else "No wake", facts)
    text += _table(arms, ("Arm", "Direction", "F-index", "Score"))
    picture = _tile_svg(wake, wake.tile) if wake.tile else ""
    return f'<div style="display:flex;flex-wrap:wrap;gap:16px">{picture}<div>{text}</div></div>'


def catalogue_html(catalogue: "Catalogue") -> str:
    from wakeflow.catalogue.summary import summary_lines

    summary = catalogue._summary()
    errors = [(scene["scene_id"], scene["error"]) for scene in summary["errors"][:_ERRORS_SHOWN]]
    facts = summary_lines(summary) | {"Use": ".ships, .wakes, .scenes, .tiles, .plot(), .solve(), .export()"}
    heading = f"wakeflow catalogue {catalogue._store.name}"
    return f"<div>{_facts(heading, facts)}{_table(errors, ('Scene', 'Error'))}</div>"


def scene_html(scene: "xr.Dataset") -> str:
    """What goes above xarray's own view. It reads no pixel, and is empty for what is no longer a scene."""
    known = scene.attrs
    if "scene_id" not in known or "sigma0" not in scene or scene["sigma0"].ndim != 2:
        return ""
    facts = {
        "Sensor": f"{known.get('platform', known.get('sensor', ''))} {known.get('mode', '')}".strip(),
        "Time": known["start_time"][:19].replace("T", " ") + " UTC" if "start_time" in known else "",
        "Pixels": "{:,} × {:,}".format(*scene["sigma0"].shape),
        "Spacing": "{:.3g} × {:.3g} m".format(*known["pixel_spacing_m"])
        if "pixel_spacing_m" in known
        else "",
        "Bands": known.get("polarisations", "") + ("" if known.get("calibrated") else ", uncalibrated"),
        "Footprint": "not georeferenced",
    }
    if "footprint" in known:
        bounds = shapely.from_wkt(known["footprint"]).bounds
        facts["Footprint"] = "longitude {0:.2f} to {2:.2f}, latitude {1:.2f} to {3:.2f}".format(*bounds)
    return f"<div>{_facts('SAR scene ' + known['scene_id'], facts)}</div>"


def _facts(heading: str, facts: Mapping[str, str]) -> str:
    return f"<strong>{escape(heading)}</strong>{_table([fact for fact in facts.items() if fact[1]])}"


def _table(rows: Sequence[Iterable[str]], header: Sequence[str] = ()) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(_CELL.format(tag, escape(cell)) for cell in cells)}</tr>"

    lines = [line("th", header) if header else "", *(line("td", row) for row in rows)]
    return f'<table style="margin:6px 0">{"".join(lines)}</table>' if rows else ""


def _tile_svg(wake: Wake, tile: Tile) -> str:
    """An image, not inline SVG, which Jupyter strips from notebooks that it does not trust."""
    height, width = tile.image.shape
    jpeg = base64.b64encode(tile_jpeg(tile)).decode()
    marks = [
        f'<image href="data:image/jpeg;base64,{jpeg}" x="-.5" y="-.5" width="{width}" height="{height}"/>'
    ]
    for arm in wake.arms if wake.found else ():
        (y1, x1), (y2, x2) = tile.to_tile(arm.start), tile.to_tile(arm.end)
        marks.append(f'<path d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}" stroke="{ARM_COLOURS[arm.kind]}"/>')
    y, x = tile.to_tile(wake.ship or tile.centre)
    marks.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{width / 25}" stroke="{SHIP_COLOUR}"/>')
    svg = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="-.5 -.5 {width} {height}" fill="none" '
        f'stroke-width="{width / 220}">{"".join(marks)}</svg>'
    )
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"
    return f'<img src="{source}" width="280" height="280" alt="The tile with its arms">'
