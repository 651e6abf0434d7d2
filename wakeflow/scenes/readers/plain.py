"""Rasters that come without a sensor's metadata: settings and careful inference fill the gaps."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np
from pydantic import ValidationError

from wakeflow.backscatter import Scale
from wakeflow.config.scenes import SceneSettings
from wakeflow.errors import InputError
from wakeflow.geometry.geolocation import Geolocation
from wakeflow.geometry.grid import Table
from wakeflow.geometry.viewing import Viewing
from wakeflow.io.rasters.raster import Raster, require_detected
from wakeflow.scenes.calibration import ScaleCalibration
from wakeflow.scenes.product import Band, Product
from wakeflow.scenes.readers.scale import find_scale, sample_values, words
from wakeflow.times import utc

MAX_SIDE_PX = 250_000
_TAGGED_SETTINGS = (
    "incidence_deg",
    "range_over_velocity_s",
    "pixel_spacing_m",
    "scale",
    "time",
    "resolution_m",
    "looks",
    "platform_heading_deg",
    "look_side",
)
_POLARISATIONS = ("VV", "HH", "VH", "HV")
# Over the sea cross-pol lies several decibels under co-pol. Closer than this, two bands are something else.
_CO_OVER_CROSS = 1.05


@dataclass(frozen=True, eq=False)
class Layer:
    """One band of a plain raster, and what its file says about it."""

    raster: Raster
    dtype: np.dtype
    label: str = ""
    units: str = ""
    no_data: float | None = None
    gain: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class PlainImage:
    scene_id: str
    name: str
    source: str
    layers: Sequence[Layer]
    geolocation: Geolocation | None = None
    time: datetime | None = None
    azimuth_axis: int | None = None
    tags: Mapping[str, str] = field(default_factory=dict)
    """Those that are named like a setting stand in for it where the user gives none."""


def plain_product(image: PlainImage, settings: SceneSettings) -> Product:
    scale_source = "the settings" if settings.scale else "the metadata"
    settings = _with_tags(settings, image.tags)
    layers = _chosen_layers(image, settings)
    if 0 in layers[0].raster.shape:
        raise InputError(f"{image.source}: the image is empty")
    if max(layers[0].raster.shape) > MAX_SIDE_PX:
        raise InputError(f"{image.source}: over {MAX_SIDE_PX:,} pixels a side; cut it into scenes")
    require_detected(image.source, layers[0].dtype)
    no_data = layers[0].no_data if settings.no_data is None else settings.no_data
    if settings.scale is None:
        scale, scale_source = find_scale(image.source, image.name, replace(layers[0], no_data=no_data))
    else:
        scale = settings.scale
    bands = [Band(layer.raster, _calibration(layer, scale, image, settings)) for layer in layers]
    named, band_note = _named_bands(image, layers, bands, settings)
    time = settings.time or image.time or time_in_name(image.name)
    product = Product(
        scene_id=image.scene_id,
        name=image.name,
        source=image.source,
        bands=named,
        scale=scale,
        start_time=utc(time) if time else None,
        stop_time=utc(time) if time else None,
        resolution_m=settings.resolution_m,
        looks=settings.looks,
        geolocation=image.geolocation,
        stated_spacing_m=None if image.geolocation else settings.pixel_spacing_m,
        notes={"scale_from": scale_source, **band_note},
    )
    return with_stated_viewing(product, settings, image.azimuth_axis)


def _with_tags(settings: SceneSettings, tags: Mapping[str, str]) -> SceneSettings:
    for name in _TAGGED_SETTINGS:
        if name in tags and getattr(settings, name) == SceneSettings.model_fields[name].default:
            # Other software may use the same word for something else.
            with suppress(ValidationError):
                valid = SceneSettings.model_validate({name: tags[name].strip("()[]")})
                settings = settings.model_copy(update={name: getattr(valid, name)})
    return settings


def time_in_name(name: str) -> datetime | None:
    """The first stamp like 20211223T051122, by which SAR files are commonly named."""
    match = re.search(r"(?<!\d)(?:19|20)\d{6}T\d{6}", name.upper())
    try:
        return utc(match[0]) if match else None
    except ValueError:
        return None


def _chosen_layers(image: PlainImage, settings: SceneSettings) -> Sequence[Layer]:
    if settings.band is not None:
        if settings.band > len(image.layers):
            raise InputError(f"{image.source}: no band {settings.band}; it has {len(image.layers)}")
        return [image.layers[settings.band - 1]]
    # Labelled backscatter often has an incidence or mask band beside it.
    labelled = [layer for layer in image.layers if polarisation_in(layer.label)]
    return labelled if labelled and not settings.polarisations else image.layers


def polarisation_in(label: str) -> str | None:
    found = [name for name in _POLARISATIONS if name.lower() in words(label)]
    return found[0] if len(found) == 1 else None


def _calibration(layer: Layer, scale: Scale, image: PlainImage, settings: SceneSettings) -> ScaleCalibration:
    stated = layer.no_data if settings.no_data is None else settings.no_data
    no_data: tuple[float, ...] = () if stated is None or np.isnan(stated) else (stated,)
    # Processors pad with zeros and seldom say so. In 8 bits, and in chips made from them, zero is dark sea.
    is_padded = image.geolocation is not None if layer.dtype.kind == "f" else layer.dtype.itemsize > 1
    if is_padded and scale != "db" and settings.no_data is None and layer.offset == 0:
        no_data += (0.0,)
    return ScaleCalibration(scale, no_data, layer.gain, layer.offset)


def _named_bands(
    image: PlainImage, layers: Sequence[Layer], bands: list[Band], settings: SceneSettings
) -> tuple[dict[str, Band], dict[str, str]]:
    if settings.polarisations is not None:
        if not len(set(settings.polarisations)) == len(settings.polarisations) == len(bands):
            raise InputError(
                f"{image.source}: scenes.polarisations must name each of its {len(bands)} bands once"
            )
        return dict(zip(settings.polarisations, bands, strict=True)), {}
    names = [polarisation_in(layer.label) for layer in layers]
    if len(bands) == 1:
        return {names[0] or polarisation_in(image.name) or "unknown": bands[0]}, {}
    if None not in names and len(set(names)) == len(names):
        return dict(zip(map(str, names), bands, strict=True)), {}
    if len(bands) == 2:
        levels = [_mean_amplitude(band) for band in bands]
        co = int(levels[1] > levels[0])
        if not levels[co] < _CO_OVER_CROSS * levels[1 - co] or levels[0] == levels[1]:
            note = f"band {co + 1} is taken as co-pol because it is the brighter"
            return {"co": bands[co], "cross": bands[1 - co]}, {"polarisations_from": note}
    raise InputError(
        f"{image.source}: nothing says what its {len(bands)} bands are; "
        "set scenes.polarisations or scenes.band"
    )


def _mean_amplitude(band: Band) -> float:
    power = sample_values(band.raster, lambda raw, window: band.calibration.power(raw, window, False))
    return float(np.sqrt(np.abs(power)).mean()) if power.size else 0.0


def with_stated_viewing(
    product: Product, settings: SceneSettings, azimuth_axis: int | None = None
) -> Product:
    """Add the radar geometry that the settings give."""
    heading = settings.platform_heading_deg
    axis = azimuth_axis if settings.azimuth_axis is None else settings.azimuth_axis
    along_track = None
    if axis is not None and product.geolocation is not None:
        along_track = Table.sampled(lambda *pixel: pixel[axis], product.shape, nodes=2)
    viewing = Viewing(settings.look_side, along_track, heading)
    product = replace(product, viewing=viewing, azimuth_axis=axis or 0)
    across = _across_swath(product)
    incidence, ratio = (
        None if ends is None else across.with_values(ends[0] + (ends[1] - ends[0]) * across.values)
        for ends in (settings.incidence_deg, settings.range_over_velocity_s)
    )
    return replace(product, viewing=replace(viewing, incidence_deg=incidence, range_over_velocity_s=ratio))


def _across_swath(product: Product) -> Table:
    """From 0 at the corner nearest to the radar to 1 at the farthest."""
    local = product.local_geometry(product.shape[0] / 2, product.shape[1] / 2)
    if local is None or local.look_bearing_deg is None:
        per_row, per_col = product.azimuth_axis, 1 - product.azimuth_axis
    else:
        look = np.sin(np.radians(local.look_bearing_deg)), np.cos(np.radians(local.look_bearing_deg))
        per_row, per_col = np.dot(local.row_step_m, look), np.dot(local.col_step_m, look)
    distance = Table.sampled(lambda rows, cols: rows * per_row + cols * per_col, product.shape, nodes=2)
    return distance.with_values((distance.values - distance.values.min()) / np.ptp(distance.values))
