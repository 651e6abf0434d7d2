"""Put the sea, the wakes, the hulls and the speckle together, for any box of the radar grid.

The wave field is periodic, so one period is imaged once and a scene of any size repeats it. Around each
ship it is imaged again with the Kelvin waves added, which leaves no seam.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from wakeflow.errors import InputError
from wakeflow.simulation import kelvin
from wakeflow.simulation.arms import arm_contrast, wake_box
from wakeflow.simulation.clutter import Clutter
from wakeflow.simulation.description import Sea, Ship
from wakeflow.simulation.hull import CROSS_POL_RATIO, Hull
from wakeflow.simulation.imaging import azimuth_smear_px, bragg_sigma0, image_waves, transfer_functions
from wakeflow.simulation.radar_grid import Box, Target, cut_periodic
from wakeflow.simulation.sea import random_amplitudes, wavenumbers
from wakeflow.simulation.sensors import Sensor
from wakeflow.simulation.speckle import Speckle

_LONGEST_PERIOD_PX = 1024
_SEA_CROSS_POL_RATIO = 0.04
# Independent random streams of one seed.
_WAVES, _CLUTTER, _HULLS, _ARMS, _SPECKLE = range(1, 6)


class Canvas:
    """One simulated acquisition. A pixel's value does not depend on the box that it is asked for in."""

    def __init__(
        self,
        shape: tuple[int, int],
        sensor: Sensor,
        sea: Sea,
        targets: Sequence[Target],
        seed: int,
        incidence_deg: np.ndarray | None = None,
    ) -> None:
        """``incidence_deg``, one for each column, sets the sea's fall in brightness across a wide swath."""
        if seed < 0:
            raise InputError(f"the seed must not be negative, but is {seed}")
        self._sensor, self._sea, self._seed = sensor, sea, seed
        self.box = Box(0, shape[0], 0, shape[1])
        height, width = (min(fft.next_fast_len(n), _LONGEST_PERIOD_PX) for n in shape)
        self._period = height, width
        k = wavenumbers(self._period, sensor.spacing_m)
        amplitudes = random_amplitudes(sea, *k, np.random.default_rng((seed, _WAVES)))
        self._waves = fft.ifft2(transfer_functions(sensor, *k) * amplitudes, norm="forward").real
        self._texture = image_waves(self._waves[0], self._waves[1], sensor, sea)
        incidence = np.full(shape[1], sensor.incidence_deg) if incidence_deg is None else incidence_deg
        sigma0 = bragg_sigma0(sea, sensor.polarisation, incidence)
        self._level = (sigma0 / self._texture.mean()).astype(np.float32)
        self._clutter = Clutter(sea, sensor, shape, np.random.default_rng((seed, _CLUTTER)))
        self._hulls = [
            Hull(t, sensor, np.random.default_rng((seed, _HULLS, i))) for i, t in enumerate(targets)
        ]
        self._wakes = [
            (target.ship, box)
            for target in targets
            if target.ship.has_wake and (box := wake_box(target.ship, sensor).overlap(self.box))
        ]
        self._wake_factor = lru_cache(maxsize=64)(self._paint_wake)
        self._speckle: dict[bool, Speckle] = {}

    def sea_sigma0(self, box: Box) -> np.ndarray:
        """The co-polar backscatter of the sea and the wakes, without speckle or noise."""
        sigma0 = self._clutter.cut(box)
        sigma0 *= cut_periodic(self._texture, box)
        sigma0 *= self._level[box.left : box.right]
        for index, (_, reach) in enumerate(self._wakes):
            if part := reach.overlap(box):
                sigma0[part.within(box)] *= self._wake_factor(index)[part.within(reach)]
        return sigma0

    def observe(self, box: Box, sea_sigma0: np.ndarray, cross_pol: bool = False) -> np.ndarray:
        """The power that the radar measures over a box, thermal noise included."""
        if cross_pol not in self._speckle:
            self._speckle[cross_pol] = Speckle(self._sensor, self._period, (self._seed, _SPECKLE + cross_pol))
        power = sea_sigma0 * (_SEA_CROSS_POL_RATIO if cross_pol else 1.0)
        power += self._sensor.noise_floor
        power *= self._speckle[cross_pol].cut(box)
        for hull in self._hulls:
            hull.add_to(power, box, CROSS_POL_RATIO if cross_pol else 1.0)
        return power

    def _paint_wake(self, index: int) -> np.ndarray:
        ship, box = self._wakes[index]
        factor = arm_contrast(ship, self._sensor, box, np.random.default_rng((self._seed, _ARMS, index)))
        return factor * self._kelvin_factor(ship, box)

    def _kelvin_factor(self, ship: Ship, box: Box) -> np.ndarray | float:
        sensor = self._sensor
        k_down, k_right, heights = kelvin.plane_waves(ship, sensor)
        if not heights.size:
            return 1.0
        # Facets move into the box from as far as their velocity and the smear carry them.
        fastest_ms = float(np.abs(self._waves[1]).max())
        reach_px = fastest_ms * sensor.range_over_velocity_s / sensor.spacing_m[0]
        padded = box.grown(int(reach_px + 3 * azimuth_smear_px(sensor, self._sea)) + 2, 4)
        amplitudes = transfer_functions(sensor, k_down, k_right) * heights
        waves = kelvin.sum_waves(ship, sensor, padded, k_down, k_right, amplitudes)
        modulation, receding_ms = (waves[i] + cut_periodic(self._waves[i], padded) for i in (0, 1))
        imaged = image_waves(modulation, receding_ms, sensor, self._sea)
        return imaged[box.within(padded)] / cut_periodic(self._texture, box)
