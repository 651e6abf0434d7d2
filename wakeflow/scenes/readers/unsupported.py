"""Why a source that no reader knows cannot be used, and what to do instead."""

import re

from wakeflow.io.storage import Location

_UNPACK = "only zip archives are read in place; unpack it first"
_PASS_RASTER = "this vendor's metadata is not read; pass its GeoTIFF, with geometry from the scenes settings"
_ADVICE = {
    r".*\.(tar|tgz|gz|bz2|7z|rar)": _UNPACK,
    r"S1.*_GRD.*\.zarr(\.zip)?": "EOPF Zarr is not supported; use the same product as a SAFE",
    r".*_(SCS_[BU]|SSC)_.*": "complex (SLC) data is not supported; use a detected product",
    r"(ICEYE|CAPELLA|.*UMBRA).*": _PASS_RASTER,
    r"S1.*_SLC_.*|.*\.(cos|nitf|ntf|slc)": "complex (SLC) data is not supported; use a GRD product",
}
_SUPPORTED = "Sentinel-1, TerraSAR-X, COSMO-SkyMed, ALOS-2, GeoTIFF, NetCDF, Zarr, PNG, JPEG, .npy and .mat"


def refusal(location: Location, names: list[str]) -> str:
    if not names and location.info() is None:
        return "no such file or folder"
    for pattern, advice in _ADVICE.items():
        if re.fullmatch(pattern, location.name, re.IGNORECASE):
            return advice
    kind = "this kind of file is not supported" if location.is_file() else "no scene was found in it"
    return f"{kind}; wakeflow reads {_SUPPORTED}"
