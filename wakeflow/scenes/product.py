"""One scene, whatever its sensor: what a reader returns, and the backend of the scene's dataset."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
import shapely

from wakeflow.backscatter import Scale
from wakeflow.errors import InputError
from wakeflow.geometry.geolocation import Geolocation, ground_steps_m, outline
from wakeflow.geometry.grid import Window
from wakeflow.geometry.viewing import LocalGeometry, Viewing
from wakeflow.io.rasters.raster import Raster
from wakeflow.io.storage import Location
from wakeflow.scenes.calibration import Calibration

_CROSS_POLS = ("VH", "HV")


@dataclass(frozen=True, eq=False)
class Band:
    """One polarisation's pixels, and how they become power."""

    raster: Raster
    calibration: Calibration


@dataclass(frozen=True, eq=False)
class Product:
    """Metadata and the way to the pixels. Small, picklable, and safe to read from several threads."""

    scene_id: str
    """The same for one acquisition wherever it is stored, and safe as a file name."""
    name: str
    """What the user calls it: the folder's name or the file's stem."""
    source: str
    """Where it was opened, without credentials."""
    bands: Mapping[str, Band] = field(repr=False)
    """By polarisation. Under other names, the first stands for co-pol and the second for cross-pol."""
    scale: Scale
    """What the stored values are."""
    calibrated: bool = False
    """Whether power is sigma0."""
    sensor: str | None = None
    platform: str | None = None
    mode: str | None = None
    start_time: datetime | None = None
    stop_time: datetime | None = None
    resolution_m: float | None = None
    looks: float | None = None
    geolocation: Geolocation | None = field(default=None, repr=False)
    viewing: Viewing = field(default_factory=Viewing, repr=False)
    stated_spacing_m: tuple[float, float] | None = None
    """Metres per row and per column of an image without geolocation."""
    azimuth_axis: int = 0
    """The axis that azimuth is taken to run along where ``local_geometry`` does not say."""
    notes: Mapping[str, str] = field(default_factory=dict)
    """What a user should know about how this product was read, by topic."""
    warnings: tuple[str, ...] = ()
    """Guesses and doubts that a run prints."""
    missing: tuple[str, ...] = ()
    """Parts that the product lists but lacks, such as "VV raster"."""
    files: tuple[Location, ...] = field(default=(), repr=False)
    """The files that the content comes from; none for pixels that came as an array."""
    identify: "Callable[[Product], Product] | None" = field(default=None, repr=False)
    """Set while ``scene_id`` is only a stem, because the id depends on pixels that have not been read."""

    def identified(self) -> "Product":
        """The product with its final ``scene_id``. For pixels that came as an array, this reads them all."""
        return self if self.identify is None else self.identify(replace(self, identify=None))

    @property
    def polarisations(self) -> tuple[str, ...]:
        """Co-pol first."""
        return tuple(sorted(self.bands, key=lambda name: name in _CROSS_POLS))

    @property
    def co_pol(self) -> str:
        """The band for wakes. It is a cross-pol one if the product has nothing else."""
        return self.polarisations[0]

    @property
    def has_co_pol(self) -> bool:
        return self.co_pol not in _CROSS_POLS

    @property
    def cross_pol(self) -> str | None:
        return next((name for name in self.polarisations[1:] if name not in ("VV", "HH")), None)

    @property
    def shape(self) -> tuple[int, int]:
        return self.bands[self.co_pol].raster.shape

    @property
    def native_block_shape(self) -> tuple[int, int]:
        """The strip or tile that is stored in one piece."""
        return self.bands[self.co_pol].raster.block_shape

    @property
    def reads_part_rows(self) -> bool:
        """Whether a narrow window of a full-width strip costs only its own bytes."""
        return all(getattr(band.raster, "reads_part_rows", False) for band in self.bands.values())

    @cached_property
    def pixel_spacing_m(self) -> tuple[float, float] | None:
        """Metres per row and per column at the centre."""
        if self.geolocation is None:
            return self.stated_spacing_m
        steps = ground_steps_m(self.geolocation, self.shape[0] / 2, self.shape[1] / 2)
        return math.hypot(*steps[:, 0]), math.hypot(*steps[:, 1])

    def read(self, window: Window, polarisation: str | None = None, denoise: bool = True) -> np.ndarray:
        """Float32 power, co-pol by default; NaN for no data and outside the raster."""
        inside = window.clipped(self.shape)
        power = self.calibrate(self.read_raw(inside, polarisation), inside, polarisation, denoise)
        if inside == window:
            return power
        padded = np.full(window.shape, np.nan, np.float32)
        if power.size:
            top, left = inside.row0 - window.row0, inside.col0 - window.col0
            padded[top : top + power.shape[0], left : left + power.shape[1]] = power
        return padded

    def read_raw(self, window: Window, polarisation: str | None = None) -> np.ndarray:
        """The stored values of the part of a window that is inside the raster."""
        raster = self.bands[self.band_name(polarisation)].raster
        inside = Window(*map(int, window)).clipped(self.shape)
        return np.empty(inside.shape, np.float32) if 0 in inside.shape else raster.read(inside)

    def with_bands(self, names: Sequence[str]) -> "Product":
        """Only these polarisations. Fewer than a run would use make another scene."""
        if tuple(names) == tuple(filter(None, (self.co_pol, self.cross_pol))):
            return self
        bands = {name: self.bands[name] for name in names}
        return replace(self, bands=bands, scene_id="-".join([self.scene_id, *names]))

    def calibrate(
        self, raw: np.ndarray, window: Window, polarisation: str | None = None, denoise: bool = True
    ) -> np.ndarray:
        """Float32 power from ``read_raw`` of the same window."""
        inside = window.clipped(self.shape)
        if raw.shape != inside.shape:
            raise ValueError(f"values of shape {raw.shape} do not fill {inside}")
        if raw.size == 0:
            return np.empty(raw.shape, np.float32)
        return self.bands[self.band_name(polarisation)].calibration.power(raw, inside, denoise)

    def local_geometry(self, row: float, col: float) -> LocalGeometry | None:
        """Metres, bearings and the radar's view at a pixel; None if north is not known."""
        if self.geolocation is not None:
            return self.viewing.local_geometry(row, col, ground_steps_m(self.geolocation, row, col))
        if self.stated_spacing_m is None or self.viewing.heading_deg is None:
            return None
        heading = math.radians(self.viewing.heading_deg)
        look = heading + (math.pi if self.viewing.look_side == "right" else -math.pi) / 2
        bearings = (heading, look) if self.azimuth_axis == 0 else (look, heading)
        steps = np.array([np.sin(bearings), np.cos(bearings)]) * self.stated_spacing_m
        return self.viewing.local_geometry(row, col, steps)

    def time_at(self, row: float, col: float) -> datetime | None:
        """When a pixel was imaged, in UTC; mid-scene if the product has no line times."""
        if self.start_time is None:
            return None
        if self.viewing.seconds is None:
            return self.start_time + ((self.stop_time or self.start_time) - self.start_time) / 2
        return self.start_time + timedelta(seconds=float(self.viewing.value(self.viewing.seconds, row, col)))

    def footprint(self) -> shapely.Geometry | None:
        """The raster's outline in longitude and latitude, cut at the antimeridian."""
        return self._footprint

    @cached_property
    def _footprint(self) -> shapely.Geometry | None:
        return None if self.geolocation is None else outline(self.geolocation, self.shape)

    def band_name(self, polarisation: str | None) -> str:
        """The key of ``bands`` for a polarisation in any letter case, or co-pol for None."""
        for name in self.polarisations:
            if polarisation is None or name.lower() == polarisation.lower():
                return name
        raise InputError(
            f"{self.source}: no polarisation {polarisation}; it has {', '.join(self.polarisations)}"
        )
