"""GeoTIFFs and chips: TIFF, PNG, JPEG, NumPy and MATLAB files."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from wakeflow.config.scenes import SceneSettings
from wakeflow.errors import InputError
from wakeflow.geometry.grid import Window
from wakeflow.io.rasters.colour import GreyRaster
from wakeflow.io.rasters.picture import PictureRaster, decode
from wakeflow.io.rasters.raster import RowRaster, require_detected
from wakeflow.io.rasters.tiff import TiffRaster, read_header
from wakeflow.io.storage import Location
from wakeflow.scenes.identity import content_id, file_sample
from wakeflow.scenes.product import Product
from wakeflow.scenes.readers.georeferencing import Georeferencing, has_sidecar, read_georeferencing
from wakeflow.scenes.readers.plain import Layer, PlainImage, plain_product, polarisation_in
from wakeflow.scenes.readers.scale import sample_values
from wakeflow.times import utc

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_TIFF_SUFFIXES = (".tif", ".tiff", ".gtif", ".gtiff", ".geotiff", ".cog")
_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")
_TIME_TAGS = ("ACQUISITION_START_TIME", "ACQUISITION_TIME", "ACQUISITION_START_UTC", "START_TIME", "DATETIME")
# JPEG leaves a grey image's channels a few percent apart. A colour composite's are far more.
_MAX_TINT = 0.25


def recognises(location: Location, names: list[str]) -> bool:
    return not names and location.suffix in (*_TIFF_SUFFIXES, *_PICTURE_SUFFIXES, ".npy", ".mat")


def open_product(location: Location, settings: SceneSettings) -> Product:
    return plain_product(read_image(location, settings), settings)


def read_image(location: Location, settings: SceneSettings) -> PlainImage:
    if location.size() == 0:
        raise InputError(f"{location}: the raster is empty (the file has 0 B)")
    is_tiff = location.signature().startswith(TIFF_SIGNATURES)
    if is_tiff:
        layers = _tiff_layers(location, settings)
    else:
        layers = _npy_layers(location) or _picture_layers(location, settings)
    image = PlainImage(content_id(location.stem, file_sample(location)), location.stem, str(location), layers)
    if is_tiff or (location.suffix in _PICTURE_SUFFIXES and has_sidecar(location)):
        incidence_deg = settings.incidence_deg if settings.azimuth_axis == 0 else None
        image = _described(image, read_georeferencing(location, layers[0].raster.shape, incidence_deg))
    return image


def _described(image: PlainImage, found: Georeferencing) -> PlainImage:
    tags = {name.upper(): value for name, value in found.tags.items()}
    layers = image.layers
    if len(found.labels) == len(layers):
        whole_label = tags.get("POLARISATION") or tags.get("POLARIZATION") or ""
        layers = [
            replace(
                layer,
                label=found.labels[k] or polarisation_in(whole_label) or "",
                units=found.units[k] or tags.get("UNITS") or tags.get("UNIT") or "",
                gain=found.gains[k],
                offset=found.offsets[k],
            )
            for k, layer in enumerate(layers)
        ]
    return replace(
        image,
        layers=layers,
        geolocation=found.geolocation,
        time=next(filter(None, (_time(tags.get(name, "")) for name in _TIME_TAGS)), None),
        tags={name.lower(): value for name, value in tags.items()},
        azimuth_axis=0 if found.is_sentinel_1 else None,
    )


def _time(text: str) -> datetime | None:
    try:
        return utc(text)
    except ValueError:
        return None


def _tiff_layers(location: Location, settings: SceneSettings) -> list[Layer]:
    header = read_header(location)
    layers = [
        Layer(TiffRaster.open(location, band), header.dtype, no_data=header.no_data)
        for band in range(header.bands)
    ]
    palette = header.palette
    if palette is not None:
        palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
    return _as_grey(location, layers, settings, header.has_alpha, palette)


def _npy_layers(location: Location) -> list[Layer]:
    """An ordinary two-dimensional array is read by window; any other is left to be decoded whole."""
    if location.suffix != ".npy":
        return []
    with location.parsing("NumPy array") as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        )
        shape, is_columns_first, dtype = read(file)
        first_byte = file.tell()
    require_detected(location, dtype)
    if len(shape) != 2 or is_columns_first:
        return []
    raster = RowRaster(location, (shape[0], shape[1]), dtype, first_byte, shape[1] * dtype.itemsize)
    raster.check_size()
    return [Layer(raster, dtype)]


def _picture_layers(location: Location, settings: SceneSettings) -> list[Layer]:
    variable = settings.variable if location.suffix == ".mat" else None
    pixels = decode(location, variable)
    layers = [
        Layer(PictureRaster(location, pixels.shape[1:], band, variable), pixels.dtype)
        for band in range(len(pixels))
    ]
    has_alpha = location.suffix not in (".npy", ".mat") and len(layers) in (2, 4)
    return _as_grey(location, layers, settings, has_alpha)


def _as_grey(
    location: Location,
    layers: list[Layer],
    settings: SceneSettings,
    has_alpha: bool,
    palette: np.ndarray | None = None,
) -> list[Layer]:
    """Merge colour channels, a palette and transparency into one layer. Other bands are left as they are."""
    channels = layers[:-1] if has_alpha else layers
    is_colour = len(channels) == 3 and layers[0].dtype.kind == "u"
    is_dressed = len(channels) == 1 and (has_alpha or palette is not None)
    if is_colour and (settings.band or settings.polarisations):
        return channels
    if not (is_colour or is_dressed):
        return layers
    grey = GreyRaster(
        tuple(each.raster for each in channels), layers[-1].raster if has_alpha else None, palette
    )

    def tint(raw: np.ndarray, window: Window) -> np.ndarray:
        colours = grey.colours(window)
        return np.ptp(colours, axis=0) / (colours.max(axis=0) + 16.0)

    if np.median(sample_values(grey, tint)) <= _MAX_TINT:
        return [replace(layers[0], raster=grey)]
    if is_colour and layers[0].dtype.itemsize > 1:
        return channels
    raise InputError(f"{location}: a colour image, not a grey one; set scenes.band to choose a channel")
