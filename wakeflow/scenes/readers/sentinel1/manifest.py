"""The manifest, and the files that it leads to. Nothing here lists a folder unless it has to."""

import posixpath
import re
from dataclasses import dataclass

from wakeflow.errors import InputError
from wakeflow.io.rasters.raster import complex_refusal
from wakeflow.io.storage import Location
from wakeflow.scenes.readers.metadata import interpreting, parse_xml
from wakeflow.scenes.readers.sentinel1.annotation import SLC_ADVICE

MANIFEST = "manifest.safe"
_MEASUREMENT = re.compile(r"(?:s1\w-)?(\w+)-(?:(\w+)-)?([hv]{2})(?:-.*)?\.tiff?", re.IGNORECASE)


@dataclass(frozen=True)
class Channel:
    """The files of one polarisation."""

    raster: Location
    annotation: Location
    calibration: Location
    noise: Location

    @classmethod
    def named(cls, folder: Location, raster_name: str) -> "Channel":
        # Derived from the raster's name, because catalogues have linked the wrong XML.
        stem = posixpath.splitext(raster_name)[0]
        return cls(
            folder / f"measurement/{raster_name}",
            folder / f"annotation/{stem}.xml",
            folder / f"annotation/calibration/calibration-{stem}.xml",
            folder / f"annotation/calibration/noise-{stem}.xml",
        )


@dataclass(frozen=True)
class Manifest:
    """What a manifest says of the processor and of the rasters."""

    folder: Location
    ipf_version: float | None
    raster_names: dict[str, str]
    """By polarisation, co-pol first."""

    def channels(self, marker: str = "raster") -> dict[str, Channel]:
        """The polarisations whose ``marker`` file is there, under ESA's name or the short one."""
        found = {}
        for polarisation, name in self.raster_names.items():
            candidates = [Channel.named(self.folder, each) for each in _spellings(name)]
            if channel := next((each for each in candidates if getattr(each, marker).is_file()), None):
                found[polarisation] = channel
        if not found:
            names = _by_polarisation((self.folder / "measurement").names())
            found = {pol: Channel.named(self.folder, name) for pol, name in names.items()}
        return found


def read_manifest(folder: Location) -> Manifest:
    """Parse a folder's manifest. Products other than a Sentinel-1 GRD are refused by name."""
    if re.match(r"RCM\d_", folder.name):
        raise _rcm_refusal(folder)
    location = folder / MANIFEST
    if not location.is_file() and (names := folder.names()):
        advice = "; without its XML, name one of its TIFFs to read that uncalibrated" * (
            "measurement" in names
        )
        raise InputError(f"{folder}: the product is incomplete: {MANIFEST} is missing{advice}")
    with interpreting(location):
        root = parse_xml(location.read_bytes())
        product_type = (root.findtext(".//{*}productType") or "GRD").strip()
        family = (root.findtext(".//{*}platform/{*}familyName") or "SENTINEL-1").strip().upper()
        links = [each.get("href", "") for each in root.iterfind(".//{*}fileLocation")]
        if re.search("RCM|RADARSAT", family) or any(link.endswith("metadata/product.xml") for link in links):
            raise _rcm_refusal(folder)
        if family != "SENTINEL-1":
            raise InputError(f"{folder}: a {family} product, not a SAR image")
        if product_type == "SLC":
            raise complex_refusal(folder, SLC_ADVICE)
        if product_type != "GRD":
            raise InputError(f"{folder}: a Sentinel-1 {product_type} product; use {SLC_ADVICE}")
        versions = [each.get("version") for each in root.iterfind(".//{*}software")]
        names = [posixpath.basename(link) for link in links if "measurement/" in link]
        version = re.match(r"\d+\.\d+", versions[0] or "") if versions else None
        return Manifest(folder, float(version[0]) if version else None, _by_polarisation(names))


def _rcm_refusal(folder: Location) -> InputError:
    return InputError(
        f"{folder}: RADARSAT Constellation (RCM) products are not supported; "
        "pass a TIFF of its imagery folder to read that uncalibrated"
    )


def _by_polarisation(names: list[str]) -> dict[str, str]:
    found = {match[3].upper(): name for name in names if (match := _MEASUREMENT.fullmatch(name))}
    return dict(sorted(found.items(), key=lambda item: item[0][0] != item[0][1]))


def _spellings(name: str) -> list[str]:
    match = _MEASUREMENT.fullmatch(name)
    assert match is not None
    return list(dict.fromkeys([name, f"{match[1]}-{match[3]}.tiff"]))
