"""COSMO-SkyMed products under the sample's attributes. The sample has no orbit, so that is made up."""

import h5py
import numpy as np
import pyproj
from rasterio.transform import Affine

from tests.support.rebuilt.truth import Site, Track, distance_m, map_locator

_FIRST_LINE_S, _DURATION_S = 13869.4, 5.9
_NEAR_M = 758_630.0
_SHAPE = (16_000, 15_000)


def _track(seconds):
    """A sun-synchronous circle that passes 40° N, northwards, while the Earth turns beneath it."""
    radius_m, inclination = 6_997_400.0, np.radians(97.86)
    since = seconds - _FIRST_LINE_S
    angle = np.radians(40.2) + since * np.sqrt(3.986004418e14 / radius_m**3)
    plane = radius_m * (np.cos(angle) + 1j * np.sin(angle) * np.cos(inclination))
    turned = plane * np.exp(1j * (np.radians(28.3) - 7.292115e-5 * since))
    return Track(
        seconds, np.column_stack([turned.real, turned.imag, radius_m * np.sin(angle) * np.sin(inclination)])
    )


class Csk:
    """A full-size product of which only the patches given to ``write`` are stored."""

    # The sample's R^2e sin(a) / (F² K).
    factor = 780000.0**3 * np.sin(np.radians(40)) / (0.814665**2 * 2.04456e22)

    def __init__(self, samples, parent, kind="DGM", side="RIGHT", late_first=False, far_m=783_000.0):
        self._sample = next((samples / "products/csk-stars").glob("*/*.h5"))
        self.path = parent / self._sample.name.replace("SCS", kind)
        self.shape, self._late_first = _SHAPE, late_first
        seconds = 13800.0 + 10 * np.arange(15)
        self.track = _track(seconds)
        self._guess = (27.0, 40.5) if side == "RIGHT" else (17.0, 39.0)
        self._ranges_m = np.linspace(_NEAR_M, far_m, 61)
        line = [self.track.locate(_FIRST_LINE_S + _DURATION_S / 2, r, self._guess, 0) for r in self._ranges_m]
        ground_m = np.array([distance_m(line[0], point) for point in line])
        self._range_at = np.polynomial.Polynomial.fit(ground_m / ground_m[-1], self._ranges_m, 6)
        self.root = {
            "Product Type": f"{kind}_B",
            "Look Side": side,
            "Lines Order": "LATE-EARLY" if late_first else "EARLY-LATE",
            "State Vectors Times": seconds,
            "ECEF Satellite Position": [self.track.position(each) for each in seconds],
            "ECEF Satellite Velocity": [self.track.velocity(each) for each in seconds],
        }
        self.image = {
            "Near Incidence Angle": self.track.view(*line[0]).incidence_deg,
            "Far Incidence Angle": self.track.view(*line[-1]).incidence_deg,
            "Equivalent Number of Looks": 3.0,
        }
        as_laid = self._in_ground_range if kind == "DGM" else self._on_map(line[30])
        self.locate = as_laid if kind == "GTC" else self.track.on_sea(as_laid, 0.0)
        for name, row in (("Top", 0), ("Bottom", _SHAPE[0] - 1)):
            for other, col in (("Left", 0), ("Right", _SHAPE[1] - 1)):
                self.image[f"{name} {other} Geodetic Coordinates"] = (*as_laid(row, col)[::-1], 0.0)
        self.write([])

    def _in_ground_range(self, row, col):
        along = row / (_SHAPE[0] - 1)
        second = _FIRST_LINE_S + _DURATION_S * (1 - along if self._late_first else along)
        return self.track.locate(second, self._range_at(col / (_SHAPE[1] - 1)), self._guess, 0)

    def _on_map(self, centre):
        zone = int((centre[0] + 180) // 6) + 1
        east, north = np.round(pyproj.Proj(f"EPSG:{32600 + zone}")(*centre)) + (-18_750, 20_000)  # noqa: RUF005
        self.root |= {
            "Projection ID": "UTM",
            "Map Projection Centre": (0.0, zone * 6.0 - 183),
            "Map Projection False East-North": (500_000.0, 0.0),
            "Map Projection Scale Factor": 0.9996,
        }
        self.image |= {"Top Left East-North": (east, north), "Line Spacing": 2.5, "Column Spacing": 2.5}
        return map_locator(32600 + zone, Affine(2.5, 0, east, 0, -2.5, north))

    def write(self, patches, name="S01/SBI", **storage):
        with h5py.File(self._sample) as sample, h5py.File(self.path, "w") as file:
            image = file.create_dataset(name, _SHAPE, "u2", **{"chunks": (128, 128)} | storage)
            for node, attributes in (
                (file, {**sample.attrs, **self.root}),
                (file.require_group("S01"), sample["S01"].attrs),
                (image, {**sample["S01/B001"].attrs, **self.image}),
            ):
                # Real products hold fixed-length byte strings.
                node.attrs.update(
                    {k: np.bytes_(v) if isinstance(v, str) else v for k, v in attributes.items()}
                )
            for slices, values in patches:
                image[slices] = values

    def site(self, row, col):
        return Site(self.locate, (row, col), self.track.view(*self.locate(row, col)))
