"""xarray objects, in memory or from a file, and bare arrays."""

import hashlib
from collections.abc import Callable, Hashable, Mapping
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr

from wakeflow.config.scenes import SceneSettings
from wakeflow.errors import InputError
from wakeflow.io.rasters.picture import bands_first
from wakeflow.io.rasters.raster import ArrayRaster, Raster, require_detected
from wakeflow.scenes import saved_geometry
from wakeflow.scenes.identity import content_id
from wakeflow.scenes.product import Product
from wakeflow.scenes.readers.coordinates import image_dims, read_geolocation, with_saved_geometry
from wakeflow.scenes.readers.metadata import interpreting, utc
from wakeflow.scenes.readers.plain import Layer, PlainImage, plain_product, polarisation_in
from wakeflow.scenes.readers.scale import sample_values, words

Selection = Mapping[Hashable, int]
"""An index for each dimension that is not the image's."""
MakeRaster = Callable[[xr.DataArray, Selection, tuple[Hashable, Hashable]], Raster]

_BACKSCATTER = {"sigma0", "gamma0", "beta0", "sigma", "backscatter", "nrcs", "amplitude", "intensity"}
_ANCILLARY = {"lon", "lat", "longitude", "latitude", "incidence", "angle", "mask", "valid", "noise", "height"}
_TIME_ATTRIBUTES = ("start_time", "time_coverage_start", "datetime", "time")
_MAX_BANDS = 4


def in_memory_product(image: Any, settings: SceneSettings) -> Product:
    if not isinstance(image, xr.Dataset | xr.DataArray):
        image = _labelled(image)
    name = str(image.name or "array") if isinstance(image, xr.DataArray) else "dataset"
    dataset = image.to_dataset(name=name) if isinstance(image, xr.DataArray) else image

    def make_raster(array: xr.DataArray, selection: Selection, dims: tuple[Hashable, Hashable]) -> Raster:
        return ArrayRaster(array.variable.isel(selection).transpose(*dims))

    return labelled_product(dataset, name, f"<{name} in memory>", make_raster, settings)


def _labelled(image: Any) -> xr.DataArray:
    if np.ma.isMaskedArray(image):
        attrs = {} if image.dtype.kind == "f" else {"long_name": "amplitude"}
        return _labelled(np.ma.filled(image.astype(np.float32), np.nan)).assign_attrs(attrs)
    array = image if hasattr(image, "dask") else np.asarray(image)
    require_detected("the image", array.dtype)
    return xr.DataArray(bands_first("the image", array), dims=("band", "row", "col"), name="array")


def labelled_product(
    dataset: xr.Dataset, name: str, source: str, make_raster: MakeRaster, settings: SceneSettings
) -> Product:
    arrays = _backscatter(dataset, source, settings)
    dims = image_dims(arrays[0])
    layers = [
        _layer(array, selection, make_raster(array, selection, dims))
        for array in arrays
        for selection in _selections(array, dims, source, settings)
    ]
    if 0 in layers[0].raster.shape:
        raise InputError(f"{source}: the image is empty")
    with interpreting(source):
        saved = dataset.coords.get(saved_geometry.COORDINATE, xr.DataArray()).attrs.get(
            saved_geometry.ATTRIBUTE
        )
        original = saved_geometry.restore(saved) if saved else None
        geolocation = (
            None if original and "row" in dataset.coords else read_geolocation(dataset, arrays[0], dims)
        )
        positions = [
            np.asarray(dataset[dim], float).tobytes() for dim in dims if dataset[dim].dtype.kind in "uif"
        ]
        scene_id = content_id(original.scene_id if original else name, *map(_fingerprint, layers), *positions)
        image = PlainImage(scene_id, name, source, layers, geolocation, _time(dataset, arrays[0]))
        product = plain_product(image, settings)
        return with_saved_geometry(product, original, dataset) if original else product


def _backscatter(dataset: xr.Dataset, source: str, settings: SceneSettings) -> list[xr.DataArray]:
    """The variables that hold the image: one, or one for each polarisation."""
    images = {str(name): array for name, array in dataset.data_vars.items() if array.ndim >= 2}
    if not images:
        raise InputError(f"{source}: none of its variables is an image")
    if settings.variable in images:
        return [images[settings.variable]]
    if len(images) == 1:
        return [*images.values()]
    if "sigma0" in images and settings.variable is None:
        return [images[name] for name in ("sigma0", "sigma0_cross") if name in images]
    rest = [name for name in images if not words(name) & _ANCILLARY]
    for chosen in (
        [name for name in rest if polarisation_in(name)],
        [name for name in rest if words(name) & _BACKSCATTER],
        rest,
    ):
        are_polarisations = len({polarisation_in(name) for name in chosen} - {None}) == len(chosen)
        if chosen and (len(chosen) == 1 or are_polarisations) and settings.variable is None:
            return [images[name] for name in chosen]
    raise InputError(f"{source}: set scenes.variable to one of {', '.join(images)}")


def _selections(
    array: xr.DataArray, dims: tuple[Hashable, Hashable], source: str, settings: SceneSettings
) -> list[Selection]:
    first = {dim: 0 for dim in array.dims if dim not in dims}
    longer = [dim for dim in first if array.sizes[dim] != 1]
    if not longer:
        return [first]
    dim, count = longer[0], array.sizes[longer[0]]
    is_series = dim == "time" or array[dim].dtype.kind == "M" or count > _MAX_BANDS
    if len(longer) > 1 or count == 0 or (is_series and settings.band is None):
        raise InputError(f"{source}: it holds {count} images along {dim!r}; select one, or set scenes.band")
    return [{**first, dim: index} for index in range(count)]


def _layer(array: xr.DataArray, selection: Selection, raster: Raster) -> Layer:
    attrs = array.attrs
    names = attrs.get("long_name", "")
    if not isinstance(names, str):  # rioxarray lists the bands' descriptions there
        names = names[max(selection.values(), default=0)]
    labels = [str(array[dim].values[index]) for dim, index in selection.items()]
    labels += [str(attrs.get(key, "")) for key in ("polarisation", "polarization")] + [str(array.name), names]
    stored = np.dtype(array.encoding.get("dtype", array.encoding.get("rasterio_dtype", array.dtype)))
    if stored.kind == "u" and array.dtype.kind == "f" and array.encoding.get("scale_factor", 1) == 1:
        labels.append("amplitude")  # integers that xarray turned into floats in order to mask them
    no_data = next((attrs[key] for key in ("_FillValue", "missing_value", "nodata") if key in attrs), None)
    return Layer(
        raster,
        array.dtype,
        label=" ".join(filter(None, labels)),
        units=str(attrs.get("units", "")),
        no_data=None if no_data is None else float(np.ravel(no_data)[0]),
        gain=float(attrs.get("scale_factor", 1)),
        offset=float(attrs.get("add_offset", 0)),
    )


def _fingerprint(layer: Layer) -> bytes:
    """All pixels that are in memory, the recipe of a Dask array, or a sample of those in a file."""
    if isinstance(layer.raster, ArrayRaster):
        variable = layer.raster.array
        if variable.chunks:
            return variable.data.name.encode()
        if variable._in_memory:
            return hashlib.sha256(np.ascontiguousarray(variable.values).data).digest()
    return sample_values(layer.raster, lambda raw, _: raw).tobytes()


def _time(dataset: xr.Dataset, array: xr.DataArray) -> datetime | None:
    if "time" in dataset.variables and dataset["time"].size == 1 and dataset["time"].dtype.kind == "M":
        return utc(time) if (time := dataset["time"].values.astype("M8[us]").item()) else None
    attrs = {**dataset.attrs, **array.attrs}
    for key in _TIME_ATTRIBUTES:
        try:
            return utc(str(attrs[key]))
        except (KeyError, ValueError):
            continue
    return None
