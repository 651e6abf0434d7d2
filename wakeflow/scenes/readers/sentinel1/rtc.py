"""Terrain-corrected Sentinel-1 (RTC): one gamma0 GeoTIFF for each polarisation, and no radar geometry."""

import re
from dataclasses import replace

import numpy as np

from wakeflow.errors import InputError
from wakeflow.scenes.archive import Zipped
from wakeflow.scenes.calibration import ScaleCalibration
from wakeflow.scenes.naming import safe_name, scene_id_from_name
from wakeflow.scenes.product import Band, Product
from wakeflow.scenes.readers.images import read_image
from wakeflow.scenes.readers.plain import plain_product, time_in_name
from wakeflow.scenes.readers.sentinel1.annotation import Annotation, read_annotation
from wakeflow.scenes.readers.sentinel1.manifest import MANIFEST, read_manifest
from wakeflow.scenes.scene_settings import SceneSettings
from wakeflow.scenes.storage import Location, resolve
from wakeflow.scenes.table import Table

# As Planetary Computer and AWS name them.
_RASTER = re.compile(r"(?P<before>[ie]w-(?=..\.rtc)|Gamma0_)(?P<pol>[hvHV]{2})(?P<after>(\.rtc)?\.tiff?)")
_MAX_TIME_MISFIT_S = 5


def recognises(location: Location, names: list[str]) -> bool:
    return _first_raster(location, names) is not None


def _first_raster(location: Location, names: list[str]) -> Location | None:
    if not names:
        return location if _RASTER.fullmatch(location.name) else None
    if "measurement" in names:
        location = location / "measurement"
        names = location.names()
    return next((location / name for name in names if _RASTER.fullmatch(name)), None)


def open_product(location: Location, settings: SceneSettings) -> Product:
    first = _first_raster(location, [] if location.is_file() else location.names())
    assert first is not None
    folder = first.parent.parent if first.parent.name == "measurement" else first.parent
    plain = settings.model_copy(update={"scale": "power", "band": None, "polarisations": None})
    parts = {
        name: plain_product(replace(read_image(file, plain), name=folder.name), plain)
        for name, file in _siblings(first).items()
    }
    product = next(iter(parts.values()))
    if product.geolocation is None or len({part.shape for part in parts.values()}) > 1:
        raise InputError(f"{folder}: RTC rasters must be georeferenced, and all of one size")
    grd_id = scene_id_from_name(folder.name.removesuffix("_rtc"))
    product = replace(
        product,
        scene_id=f"{grd_id}_rtc" if grd_id else safe_name(folder.name) + product.scene_id[-9:],
        source=str(folder),
        bands={name: part.bands[part.co_pol] for name, part in parts.items()},
        sensor="Sentinel-1",
        platform=folder.name[:3] if re.match(r"S1[A-Z]_", folder.name) else None,
        mode="EW" if first.name.startswith("ew") else "IW",
        stop_time=(grd_id and time_in_name(grd_id[32:])) or product.stop_time,
        notes={"calibration": "gamma0: sigma0 needs the incidence; set scenes.matching_grd"},
    )
    if annotation := _matching_annotation(folder, grd_id, settings):
        product = _with_grd_geometry(product, annotation)
    return product if product.viewing.incidence_deg is None else _as_sigma0(product)


def _siblings(first: Location) -> dict[str, Location]:
    """Co-pol first."""
    match = _RASTER.fullmatch(first.name)
    assert match is not None
    sent = match["pol"][0]
    other = dict(zip("hvHV", "vhVH", strict=True))[sent]
    files = {
        pol.upper(): first.parent / f"{match['before']}{pol}{match['after']}"
        for pol in (sent * 2, sent + other)
    }
    return {name: file for name, file in files.items() if file == first or file.is_file()}


def _matching_annotation(folder: Location, grd_id: str | None, settings: SceneSettings) -> Annotation | None:
    """From the GRD that the settings name, or from the GRD's files where they lie beside the rasters."""
    grd = folder
    if settings.matching_grd is not None:
        grd = _find_grd(resolve(settings.matching_grd), grd_id)
    elif not (folder / MANIFEST).is_file():
        return None
    channel = next(iter(read_manifest(grd).channels("annotation").values()), None)
    if channel is not None and channel.annotation.is_file():
        return read_annotation(channel.annotation)
    if grd is folder:
        return None
    raise InputError(f"{grd}: the product has no annotation")


def _find_grd(location: Location, grd_id: str | None) -> Location:
    """A GRD's folder, zip or manifest, or a folder of such products."""
    if location.name.lower() == MANIFEST:
        return location.parent
    if location.suffix == ".zip":
        location = Zipped.root(location)
    if (location / MANIFEST).is_file():
        return location
    names = [name for name in location.names() if scene_id_from_name(name)]
    matching = [name for name in names if scene_id_from_name(name) == grd_id or len(names) == 1]
    if not matching:
        raise InputError(f"{location}: scenes.matching_grd holds no GRD product of {grd_id or 'this scene'}")
    return _find_grd(location / matching[0], grd_id)


def _with_grd_geometry(product: Product, grd: Annotation) -> Product:
    own = product.geolocation
    assert own is not None
    if product.start_time and abs((product.start_time - grd.start_time).total_seconds()) > _MAX_TIME_MISFIT_S:
        raise InputError(f"{product.source}: scenes.matching_grd is another acquisition, of {grd.start_time}")
    viewing = grd.viewing.through(
        lambda *pixel: grd.geolocation.to_pixel(*own.to_lonlat(*pixel)), product.shape
    )
    return replace(product, viewing=viewing, start_time=grd.start_time, stop_time=grd.stop_time)


def _as_sigma0(product: Product) -> Product:
    """On the level sea, sigma0 = gamma0 x cos(incidence)."""
    viewing = product.viewing
    incidence = viewing.incidence_deg
    assert incidence is not None
    cosine = Table.sampled(lambda *pixel: np.cos(np.radians(viewing.value(incidence, *pixel))), product.shape)
    bands = {}
    for name, band in product.bands.items():
        assert isinstance(band.calibration, ScaleCalibration)
        bands[name] = Band(band.raster, replace(band.calibration, factor=cosine))
    return replace(product, bands=bands, calibrated=True, notes={"calibration": "gamma0 x cos(incidence)"})
