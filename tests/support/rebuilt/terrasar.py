"""TerraSAR-X products with made-up rasters under a real EEC's XML."""

from datetime import datetime
from xml.etree import ElementTree

import numpy as np
from rasterio.transform import Affine

from tests.support.rebuilt.files import writable_copy, write_sparse_tiff
from tests.support.rebuilt.truth import LIGHT_SPEED_MS, Site, Track, distance_m, map_locator


class Eec:
    """The sample as it is, with a full-size blank raster until ``write`` fills patches of it."""

    def __init__(self, samples, parent, mission="TDX1"):
        self.path = writable_copy(next((samples / "products/tsx-stars").glob(f"{mission}_*")), parent)
        self.main = self.path / f"{self.path.name}.xml"
        self.xml = ElementTree.parse(self.main)
        self.shape = tuple(int(self.xml.findtext(f".//imageRaster/numberOf{n}")) for n in ("Rows", "Columns"))
        self.factor = self.number("calFactor")
        self.start = datetime.fromisoformat(self.xml.findtext(".//sceneInfo/start/timeUTC").rstrip("Z"))
        vectors = self.xml.findall(".//stateVec")
        self.track = Track(
            [self.seconds(vector.findtext("timeUTC")) for vector in vectors],
            [[float(vector.findtext(f"pos{axis}")) for axis in "XYZ"] for vector in vectors],
        )
        east, north = (self.number(f"frameCoordsCartographic/upperLeft{n}") for n in ("Easting", "Northing"))
        step = self.number("imageRaster/rowSpacing")
        zone = int(self.number("zoneID")) + (32700 if self.number("sceneCenterCoord/lat") < 0 else 32600)
        self.profile = {"crs": f"EPSG:{zone}", "transform": Affine(step, 0, east, 0, -step, north)}
        self.locate = map_locator(**self.profile)
        self.write([])

    def number(self, path):
        return float(self.xml.findtext(f".//{path}"))

    def seconds(self, time):
        return (datetime.fromisoformat(time.rstrip("Z")) - self.start).total_seconds()

    def edit(self, **values):
        for tag, value in values.items():
            self.xml.find(f".//{tag}").text = str(value)
        self.xml.write(self.main)

    def write(self, patches):
        name = self.xml.findtext(".//imageData//filename")
        write_sparse_tiff(self.path / "IMAGEDATA" / name, self.shape, patches, **self.profile)

    def site(self, row, col):
        return Site(self.locate, (row, col), self.track.view(*self.locate(row, col)))


class Mgd(Eec):
    """The same acquisition as a ground-range image, stored in the given order."""

    def __init__(self, samples, parent, order="EARLYAZNEARRG", numbered_grid=True):
        super().__init__(samples, parent)
        self.shape, self.profile, self.locate = (18751, 10321), {}, self._locate
        self._duration_s = self.seconds(self.xml.findtext(".//sceneInfo/stop/timeUTC"))
        self._centre = self.number("sceneCenterCoord/lon"), self.number("sceneCenterCoord/lat")
        near_s, far_s = (self.number(f"rangeTime/{end}Pixel") for end in ("first", "last"))
        self._ranges_m = np.linspace(near_s, far_s, 41) * LIGHT_SPEED_MS / 2
        line = [self.track.locate(self._duration_s / 2, each, self._centre, 0) for each in self._ranges_m]
        ground_m = np.array([distance_m(line[0], point) for point in line])
        self._shares = ground_m / ground_m[-1]
        self._reversed = "LATEAZ" in order, "FARRG" in order
        self.edit(productVariant="MGD", imageDataStartWith=order, numberOfRows=18751, numberOfColumns=10321)
        self.write([])
        if numbered_grid:
            self._number_grid(near_s)

    def _flip(self, axis, share):
        return 1 - share if self._reversed[axis] else share

    def _locate(self, row, col):
        along, across = (self._flip(axis, at / (self.shape[axis] - 1)) for axis, at in enumerate((row, col)))
        range_m = np.interp(across, self._shares, self._ranges_m)
        return self.track.locate(along * self._duration_s, range_m, self._centre)

    def _number_grid(self, near_s):
        """Give the real grid's points, which lie on terrain, their row and column, counted from 1."""
        file = self.path / "ANNOTATION/GEOREF.xml"
        grid = ElementTree.parse(file)
        across = np.polynomial.Polynomial.fit(self._ranges_m, self._shares, 4)
        points = grid.find("geolocationGrid")
        points[:] = [each for each in points.iter("gridPoint") if int(each.get("iaz")) % 8 == 1]
        for point in points:
            range_m = (near_s + float(point.findtext("tau"))) * LIGHT_SPEED_MS / 2
            shares = float(point.findtext("t")) / self._duration_s, across(range_m)
            for axis, tag in enumerate(("row", "col")):
                position = self._flip(axis, shares[axis]) * (self.shape[axis] - 1)
                ElementTree.SubElement(point, tag).text = str(position + 1)
        grid.write(file)
