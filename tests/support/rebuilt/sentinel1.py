"""Sentinel-1 SAFEs with made-up rasters under real XML."""

import zipfile
from datetime import datetime
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from tests.support.rebuilt.files import writable_copy, write_sparse_tiff
from tests.support.rebuilt.truth import Site, Track

SAMPLES = {
    "italy": "s1-sarsen/S1B_*",
    "france": "s1-stactools/S1A_IW_*",
    "arctic": "s1-stactools/S1A_EW_*",
    "stripmap": "s1-stactools/S1C_S4_*",
    "ipf-2.70": "s1-pyrosar/*_6D00.zip",
    "ipf-2.36": "s1-pyrosar/*_3768.zip",
}


class Safe:
    """A writable copy of a sample, whose rasters are blank until ``write`` fills patches of them."""

    def __init__(self, samples, name, parent):
        source = next((samples / "products").glob(SAMPLES[name]))
        if source.suffix == ".zip":
            with zipfile.ZipFile(source) as archive:
                archive.extractall(parent)
            self.path = Path(parent) / f"{source.stem}.SAFE"
        else:
            self.path = writable_copy(source, parent)
        self.read_annotation()
        for pol in self.stems:
            self.write([], pol)

    def read_annotation(self):
        stems = [file.stem for file in self.path.glob("annotation/*.xml")]
        self.stems = {
            pol.upper(): stem for stem in stems for pol in ("vv", "hh", "vh", "hv") if f"-{pol}" in stem
        }
        self.co_pol = "VV" if "VV" in self.stems else "HH"
        self.xml = ElementTree.parse(self.path / f"annotation/{self.stems[self.co_pol]}.xml")
        self.shape = tuple(
            int(self.xml.findtext(f".//{name}")) for name in ("numberOfLines", "numberOfSamples")
        )
        self.start = datetime.fromisoformat(self.xml.findtext(".//productFirstLineUtcTime"))
        self.nodes = {
            name: np.array(
                [float(node.text) for node in self.xml.iterfind(f".//geolocationGridPoint/{name}")]
            )
            for name in ("line", "pixel", "longitude", "latitude", "height")
        }
        orbits = self.xml.findall(".//orbitList/orbit")
        positions = [[float(orbit.findtext(f"position/{axis}")) for axis in "xyz"] for orbit in orbits]
        self.track = Track([self._seconds(orbit.findtext("time")) for orbit in orbits], positions)

    def write(self, patches, pol=None, **profile):
        return write_sparse_tiff(self.raster(pol), self.shape, patches, **profile)

    def raster(self, pol=None):
        return self.path / f"measurement/{self.stems[pol or self.co_pol]}.tiff"

    def table_file(self, kind, pol=None):
        return self.path / f"annotation/calibration/{kind}-{self.stems[pol or self.co_pol]}.xml"

    def lookup(self, kind, vector_tag, values_tag, row, col, pol=None):
        """A calibration or noise table at one pixel."""
        vectors = ElementTree.parse(self.table_file(kind, pol)).findall(f".//{vector_tag}")
        at_col = [np.interp(col, _floats(each, "pixel"), _floats(each, values_tag)) for each in vectors]
        return np.interp(row, [float(each.findtext("line")) for each in vectors], at_col)

    def gain(self, row, col, pol=None):
        return self.lookup("calibration", "calibrationVector", "sigmaNought", row, col, pol)

    def locate(self, row, col, height_m=None):
        """Sea-level position by range and Doppler. The geolocation grid gives only the first guess."""
        second = row * float(self.xml.findtext(".//azimuthTimeInterval"))
        ground_m = col * float(self.xml.findtext(".//rangePixelSpacing"))
        conversions = self.xml.findall("coordinateConversion/coordinateConversionList/coordinateConversion")
        times = [self._seconds(each.findtext("azimuthTime")) for each in conversions]
        ranges_m = [np.polyval(_floats(each, "grsrCoefficients")[::-1], ground_m) for each in conversions]
        near = np.argmin(np.hypot(self.nodes["line"] - row, self.nodes["pixel"] - col))
        guess = self.nodes["longitude"][near], self.nodes["latitude"][near]
        return self.track.locate(second, np.interp(second, times, ranges_m), guess, height_m)

    def site(self, row, col):
        return Site(self.locate, (row, col), self.track.view(*self.locate(row, col)))

    def _seconds(self, time):
        return (datetime.fromisoformat(time) - self.start).total_seconds()


def _floats(element, tag):
    return np.array(element.findtext(tag).split(), float)
