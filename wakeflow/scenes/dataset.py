"""Scenes as xarray datasets, and the way back."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import dask.array
import numpy as np
import pyproj
import rioxarray  # noqa: F401  (adds the .rio accessor)
import xarray as xr
from dask.base import tokenize

from wakeflow.config.scenes import SceneSettings
from wakeflow.config.template import from_keywords
from wakeflow.geometry.geolocation import MapGeolocation
from wakeflow.scenes import saved_geometry
from wakeflow.scenes.accessor import as_scene
from wakeflow.scenes.lazy import LazyField
from wakeflow.scenes.open import open_product
from wakeflow.scenes.product import Product
from wakeflow.scenes.readers.labelled import in_memory_product

_CHUNK_PX = 1 << 23
_CHUNK_SIDE_PX = 2048
_SIGMA0 = "surface_backwards_scattering_coefficient_of_radar_wave"


def open_scene(
    source: Any,
    storage_options: Mapping[str, Any] | None = None,
    *,
    polarisation: str | None = None,
    denoise: bool = True,
    chunks: Any = None,
    **settings: Any,
) -> xr.Dataset:
    """Open a SAR product, raster or xarray object as a lazy, calibrated dataset.

    ``sigma0`` is linear power in ``polarisation`` (co-pol by default), NaN where there is no data, with the
    thermal noise subtracted if ``denoise`` is set and the product gives it. ``sigma0_cross``, ``longitude``,
    ``latitude`` and ``incidence`` are there when the product has them. ``chunks`` is as in Dask, and follows
    the file's own blocks by default. Other keywords are the ``scenes`` settings, for plain rasters.
    """
    product = open_product(source, storage_options, from_keywords(SceneSettings, settings))
    recipe = tokenize(product.scene_id, product.source, product.polarisations, settings, chunks)

    def chunked(field: LazyField) -> dask.array.Array:
        # The same in every process, because the id of a sliced or changed scene comes from it.
        name = f"{field.quantity}-{tokenize(recipe, field.polarisation, field.denoise)}"
        return dask.array.from_array(
            field,
            chunks=preferred_chunks(product) if chunks is None else chunks,
            name=name,
            fancy=False,
            meta=np.empty((0, 0), field.dtype),
        )

    return as_scene(build_dataset(product, chunked, polarisation, denoise))


def product_of(image: Any, settings: SceneSettings | None = None) -> Product:
    """The product behind a dataset, data array or bare array.

    An untouched scene gives back its own product. A sliced or changed one gives a new product of those very
    pixels, whose rows and columns count from the slice's corner.
    """
    return _untouched_product(image) or in_memory_product(image, settings or SceneSettings())


def _untouched_product(image: Any) -> Product | None:
    if isinstance(image, xr.Dataset):
        arrays = [image[name] for name in ("sigma0", "sigma0_cross") if name in image]
    else:
        arrays = [image] if isinstance(image, xr.DataArray) else []
    # Any change to a Dask array renames it, and only the array made above has its source under this key.
    fields = [each.data.dask.get(f"original-{each.data.name}") if each.chunks else None for each in arrays]
    sources = [each for each in fields if isinstance(each, LazyField) and each.quantity == "power"]
    if not sources or len(sources) < len(fields):
        return None
    product = sources[0].product
    names = [each.polarisation or product.co_pol for each in sources]
    if not all(each.denoise and each.product is product for each in sources):
        return None
    if tuple(names) == tuple(filter(None, (product.co_pol, product.cross_pol))):
        return product
    bands = {name: product.bands[name] for name in names}
    return dataclasses.replace(product, bands=bands, scene_id="-".join([product.scene_id, *names]))


def preferred_chunks(product: Product) -> tuple[int, int]:
    """Whole strips or tiles, a few million pixels at a time."""
    block_rows, block_cols = product.native_block_shape
    cols = min(max(_CHUNK_SIDE_PX // block_cols, 1) * block_cols, product.shape[1])
    rows = max(min(_CHUNK_PX // cols, _CHUNK_SIDE_PX) // block_rows, 1) * block_rows
    return min(rows, product.shape[0]), cols


def build_dataset(
    product: Product, wrap: Callable[[LazyField], Any], polarisation: str | None, denoise: bool
) -> xr.Dataset:
    """``wrap`` makes an array that xarray accepts."""
    main = product.band_name(polarisation)
    dims, coords = _coordinates(product)
    fields = {"sigma0": (LazyField(product, "power", main, denoise), _power_attrs(product, main))}
    if (cross := product.cross_pol) is not None and main == product.co_pol:
        fields["sigma0_cross"] = LazyField(product, "power", cross, denoise), _power_attrs(product, cross)
    fields["valid"] = LazyField(product, "valid", main, False), {"long_name": "the pixel holds data"}
    if product.geolocation is not None:
        fields["longitude"] = (
            LazyField(product, "longitude"),
            {"standard_name": "longitude", "units": "degrees_east"},
        )
        fields["latitude"] = (
            LazyField(product, "latitude"),
            {"standard_name": "latitude", "units": "degrees_north"},
        )
    if product.viewing.incidence_deg is not None:
        fields["incidence"] = (
            LazyField(product, "incidence"),
            {"standard_name": "angle_of_incidence", "units": "degree"},
        )
    encoding = {"grid_mapping": "spatial_ref"} if "spatial_ref" in coords else {}
    variables = {
        name: xr.Variable(dims, wrap(field), attrs, encoding) for name, (field, attrs) in fields.items()
    }
    return xr.Dataset(variables, coords, _scene_attrs(product, main, denoise))


def _coordinates(product: Product) -> tuple[tuple[str, str], dict[str, Any]]:
    rows, cols = (np.arange(size) for size in product.shape)
    dims = ("row", "col")
    coords: dict[str, Any] = {}
    if isinstance(grid := product.geolocation, MapGeolocation):
        a, b, c, d, e, f = grid.transform
        crs = pyproj.CRS(grid.crs_wkt)
        geotransform = " ".join(repr(float(each)) for each in (c, a, b, f, d, e))
        coords["spatial_ref"] = (
            (),
            0,
            {**crs.to_cf(), "spatial_ref": grid.crs_wkt, "GeoTransform": geotransform},
        )
        if b == d == 0:
            dims = ("y", "x")
            axes = {each.get("axis"): each for each in crs.cs_to_cf()}
            coords["y"] = "y", grid.to_map(rows, 0)[1], axes.get("Y", {})
            coords["x"] = "x", grid.to_map(0, cols)[0], axes.get("X", {})
    if dims == ("row", "col"):
        coords |= {"row": rows, "col": cols}
    if (time := product.time_at(product.shape[0] / 2, product.shape[1] / 2)) is not None:
        coords["time"] = (), np.datetime64(time.replace(tzinfo=None), "ns"), {"long_name": "mid-scene, UTC"}
    description = {saved_geometry.ATTRIBUTE: saved_geometry.describe(product)}
    coords[saved_geometry.COORDINATE] = (), np.array(product.scene_id, object), description
    return dims, coords


def _power_attrs(product: Product, polarisation: str) -> dict[str, str]:
    attrs = {"long_name": "uncalibrated backscatter", "units": "1", "polarisation": polarisation}
    return {**attrs, "long_name": "sigma0", "standard_name": _SIGMA0} if product.calibrated else attrs


def _scene_attrs(product: Product, polarisation: str, denoise: bool) -> dict[str, Any]:
    """Only what is known, and only in types that NetCDF can store. The geometry is that of the centre."""
    local = product.local_geometry(product.shape[0] / 2, product.shape[1] / 2)
    has_noise = product.bands[polarisation].calibration.has_noise()
    attrs = {
        **{name: getattr(product, name) for name in ("scene_id", "source", "sensor", "platform", "mode")},
        "polarisations": " ".join(product.polarisations),
        "start_time": product.start_time and product.start_time.isoformat(),
        "stop_time": product.stop_time and product.stop_time.isoformat(),
        "stored_scale": product.scale,
        "calibrated": int(product.calibrated),
        "thermal_noise": ("subtracted" if denoise else "not subtracted")
        if has_noise
        else "noise unavailable",
        "pixel_spacing_m": product.pixel_spacing_m and [round(each, 4) for each in product.pixel_spacing_m],
        "resolution_m": product.resolution_m,
        "looks": product.looks,
        "footprint": footprint.wkt if (footprint := product.footprint()) else None,
    }
    if local is not None:
        attrs["look_side"] = None if local.look_bearing_deg is None else product.viewing.look_side
        for name in ("azimuth_bearing_deg", "look_bearing_deg", "incidence_deg", "range_over_velocity_s"):
            attrs[name] = getattr(local, name)
    return {name: value for name, value in {**attrs, **product.notes}.items() if value is not None}
