"""A scene that is one GeoTIFF for each polarisation, as terrain-corrected products and STAC items are."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

import numpy as np

from wakeflow.config.scenes import SceneSettings
from wakeflow.errors import InputError
from wakeflow.geometry.grid import Table
from wakeflow.io.storage import Location, resolve
from wakeflow.io.zip import Zipped
from wakeflow.scenes.calibration import ScaleCalibration
from wakeflow.scenes.identity import safe_name, scene_id_from_name
from wakeflow.scenes.product import Band, Product
from wakeflow.scenes.readers.images import read_image
from wakeflow.scenes.readers.plain import plain_product
from wakeflow.scenes.readers.sentinel1.annotation import Annotation, read_annotation
from wakeflow.scenes.readers.sentinel1.manifest import MANIFEST, read_manifest

_MAX_TIME_MISFIT_S = 60


def open_bands(
    files: Mapping[str, Location],
    settings: SceneSettings,
    *,
    name: str,
    scene_id: str | None = None,
    platform: str | None = None,
    start_time: datetime | None = None,
    stop_time: datetime | None = None,
    gamma0: bool = False,
    grd: Location | None = None,
) -> Product:
    """``files`` is by polarisation. ``grd`` is the Sentinel-1 product that they were made from, if known."""
    single = settings.model_copy(update={"band": None, "polarisations": None})
    if gamma0 and settings.scale is None:
        single = single.model_copy(update={"scale": "power"})
    parts = {
        pol: plain_product(replace(read_image(file, single), name=name), single)
        for pol, file in files.items()
    }
    first = next(iter(parts.values()))
    if len({part.shape for part in parts.values()}) > 1:
        raise InputError(f"{first.source}: its polarisations differ in size")
    product = replace(
        first,
        scene_id=scene_id or f"{safe_name(name)}-{first.scene_id.rpartition('-')[2]}",
        bands={pol: part.bands[part.co_pol] for pol, part in parts.items()},
        platform=platform,
        sensor="Sentinel-1" if (platform or "").upper().startswith(("S1", "SENTINEL-1")) else None,
        start_time=start_time or first.start_time,
        stop_time=stop_time or start_time or first.stop_time,
    )
    if not gamma0:
        return product
    if settings.matching_grd is not None:
        grd = resolve(settings.matching_grd)
    if grd is not None and product.geolocation is not None:
        product = _with_grd_view(product, _annotation(grd, scene_id_from_name(name.removesuffix("_rtc"))))
    return _as_sigma0(product)


def _annotation(location: Location, grd_id: str | None) -> Annotation:
    """Of a GRD's folder, zip or manifest, or of the right one in a folder of GRDs."""
    if location.name.lower() == MANIFEST:
        location = location.parent
    elif location.suffix == ".zip":
        location = Zipped.root(location)
    if (location / MANIFEST).is_file():
        for channel in read_manifest(location).channels("annotation").values():
            return read_annotation(channel.annotation)
        raise InputError(f"{location}: the product has no annotation")
    names = [name for name in location.names() if scene_id_from_name(name)]
    for name in names:
        if len(names) == 1 or scene_id_from_name(name) == grd_id:
            return _annotation(location / name, grd_id)
    raise InputError(
        f"{location}: holds no GRD product of {grd_id or 'this scene'}; check scenes.matching_grd"
    )


def _with_grd_view(product: Product, grd: Annotation) -> Product:
    own = product.geolocation
    assert own is not None
    if product.start_time and abs((product.start_time - grd.start_time).total_seconds()) > _MAX_TIME_MISFIT_S:
        raise InputError(f"{product.source}: its GRD is another acquisition, of {grd.start_time:%F %T}")
    viewing = grd.viewing.through(
        lambda *pixel: grd.geolocation.to_pixel(*own.to_lonlat(*pixel)), product.shape
    )
    return replace(product, viewing=viewing, start_time=grd.start_time, stop_time=grd.stop_time)


def _as_sigma0(product: Product) -> Product:
    """On the level sea, sigma0 = gamma0 x cos(incidence)."""
    viewing, incidence = product.viewing, product.viewing.incidence_deg
    if incidence is None:
        return replace(
            product, notes={"calibration": "gamma0; for sigma0 and speeds, set scenes.matching_grd"}
        )
    cosine = Table.sampled(lambda *pixel: np.cos(np.radians(viewing.value(incidence, *pixel))), product.shape)
    bands = {}
    for name, band in product.bands.items():
        assert isinstance(band.calibration, ScaleCalibration)
        bands[name] = Band(band.raster, replace(band.calibration, factor=cosine))
    return replace(product, bands=bands, calibrated=True, notes={"calibration": "gamma0 x cos(incidence)"})
