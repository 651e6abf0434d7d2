"""Join a SAFE's manifest, annotation, tables and rasters into a Product."""

from dataclasses import replace

from wakeflow.config.scenes import SceneSettings
from wakeflow.errors import InputError
from wakeflow.io.rasters.tiff import TiffRaster, read_header
from wakeflow.io.storage import Location
from wakeflow.scenes.identity import safe_name, scene_id_from_name
from wakeflow.scenes.product import Band, Product
from wakeflow.scenes.readers.sentinel1.annotation import Annotation, read_annotation
from wakeflow.scenes.readers.sentinel1.manifest import MANIFEST, Channel, Manifest, read_manifest
from wakeflow.scenes.readers.sentinel1.radiometry import BORDER_PX, BorderMasked, SafeCalibration
from wakeflow.urls import printable

_FIRST_IPF_WITH_CLEAN_BORDERS = 2.90
_LAST_IPF_WITH_UNSCALED_NOISE = 2.50

# By (mode, resolution class): nominal pixel spacing, resolution and equivalent number of looks.
_CLASSES = {
    ("SM", "F"): (3.5, 9.0, 3.7),
    ("SM", "H"): (10.0, 23.0, 29.7),
    ("SM", "M"): (40.0, 84.0, 398.4),
    ("IW", "H"): (10.0, 22.0, 4.4),
    ("IW", "M"): (40.0, 88.0, 81.8),
    ("EW", "H"): (25.0, 50.0, 2.7),
    ("EW", "M"): (40.0, 93.0, 10.7),
}


def recognises(location: Location, names: list[str]) -> bool:
    if location.parent.name == "measurement" and location.suffix == ".tiff":
        return (location.parent.parent / MANIFEST).is_file()
    if scene_id_from_name(location.name) and ("measurement" in names or "productInfo.json" in names):
        return True
    return location.name.lower() == MANIFEST or MANIFEST in names or {"measurement", "annotation"} <= {*names}


def open_product(location: Location, settings: SceneSettings) -> Product:
    """Open a SAFE's folder, its manifest or one of its rasters."""
    folder = location.parent if location.name.lower() == MANIFEST else location
    if location.suffix == ".tiff":  # alone, a SAFE's raster would be uncalibrated and have no speeds
        folder = location.parent.parent
    manifest = read_manifest(folder)
    channels = manifest.channels()
    if not channels:
        expected = next(iter(manifest.raster_names.values()), "*.tiff")
        raise InputError(f"{folder}: the product has no raster; measurement/{expected} is missing")
    # A mirror that keeps only co-pol may leave the other raster as an empty file.
    channels = {
        name: each for name, each in channels.items() if name[0] == name[1] or each.raster.size()
    } or channels
    annotation = read_annotation(next(iter(channels.values())).annotation)
    version = manifest.ipf_version or float("inf")
    noise_files, notes = _noise_files(channels, version, annotation)
    missing = [f"{name} noise table" for name, file in noise_files.items() if file is None]
    if absent := [name for name in manifest.raster_names if name not in channels]:
        notes["absent_polarisations"] = " ".join(absent)
    bands = {name: _band(each, noise_files.get(name), annotation.shape) for name, each in channels.items()}
    first = next(iter(bands))
    if version < _FIRST_IPF_WITH_CLEAN_BORDERS and first in ("VV", "HH"):
        notes["border_noise"] = f"masked within {BORDER_PX} pixels of the edges"
        bands = {
            name: replace(band, raster=BorderMasked(band.raster, bands[first].raster, noise_files.get(first)))
            for name, band in bands.items()
        }
    files = [file for each in channels.values() for file in (each.raster, each.calibration)]
    resolution_class = _resolution_class(annotation)
    _, resolution_m, looks = _CLASSES[resolution_class]
    return Product(
        scene_id=scene_id_from_name(folder.name) or _scene_id(annotation, manifest, resolution_class[1]),
        name=printable(folder.stem if folder.suffix in (".safe", ".zip") else folder.name),
        source=str(folder),
        bands=bands,
        scale="amplitude",
        calibrated=True,
        sensor="Sentinel-1",
        platform=annotation.mission,
        mode=annotation.mode,
        start_time=annotation.start_time,
        stop_time=annotation.stop_time,
        resolution_m=resolution_m,
        looks=looks,
        geolocation=annotation.geolocation,
        viewing=annotation.viewing,
        notes=notes,
        warnings=annotation.warnings,
        missing=(*(f"{name} raster" for name in absent), *missing),
        files=(annotation.location, *files, *filter(None, noise_files.values())),
    )


def _noise_files(
    channels: dict[str, Channel], version: float, annotation: Annotation
) -> tuple[dict[str, Location | None], dict[str, str]]:
    """The noise tables that are needed, with None for an absent one, and a note if any is not applied."""
    if annotation.is_denoised:
        return {}, {"thermal_noise": "already removed by the processor"}
    if version <= _LAST_IPF_WITH_UNSCALED_NOISE:
        return {}, {"thermal_noise": f"noise unavailable: the tables of IPF {version:.2f} are not calibrated"}
    files = {name: each.noise if each.noise.is_file() else None for name, each in channels.items()}
    absent = " or ".join(name for name, file in files.items() if file is None)
    return files, {
        "thermal_noise": f"noise unavailable: the product has no noise file for {absent}"
    } if absent else {}


def _band(channel: Channel, noise_file: Location | None, shape: tuple[int, int]) -> Band:
    raster = TiffRaster.open(channel.raster)
    if raster.shape != shape:
        raise InputError(
            f"{channel.raster}: the raster has {raster.shape[0]} x {raster.shape[1]} pixels, "
            f"but its annotation describes {shape[0]} x {shape[1]}"
        )
    if not channel.calibration.is_file():
        raise InputError(f"{channel.calibration}: no such file; the product cannot be calibrated")
    no_data = read_header(channel.raster).no_data or 0.0
    return Band(raster, SafeCalibration(channel.calibration, noise_file, no_data))


def _resolution_class(annotation: Annotation) -> tuple[str, str]:
    mode = annotation.mode if annotation.mode in ("IW", "EW") else "SM"
    return min(
        (key for key in _CLASSES if key[0] == mode),
        key=lambda key: abs(_CLASSES[key][0] - annotation.spacing_m),
    )


def _scene_id(annotation: Annotation, manifest: Manifest, resolution_letter: str) -> str:
    """ESA's name for a product whose folder was renamed."""
    first = next(iter(manifest.raster_names), "VV")
    polarisation = ("D" if len(manifest.raster_names) > 1 else "S") + first[0]
    return safe_name(
        f"{annotation.mission}_{annotation.swath}_GRD{resolution_letter}_1S{polarisation}"
        f"_{annotation.start_time:%Y%m%dT%H%M%S}_{annotation.stop_time:%Y%m%dT%H%M%S}"
        f"_{annotation.orbit:06d}_{annotation.data_take:06X}"
    )
