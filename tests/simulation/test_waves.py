from dataclasses import replace

import numpy as np
import pytest
from scipy import fft, integrate, signal

from wakeflow.simulation import SENSORS, Sea, Ship, WakeLook
from wakeflow.simulation.radar_grid import Box
from wakeflow.simulation.waves import (
    bragg_sigma0,
    free_wave_spectrum,
    image_waves,
    plane_waves,
    random_amplitudes,
    short_wave_velocity_variance,
    sum_waves,
    transfer_functions,
    wavenumbers,
)

G = 9.81
RADAR = SENSORS["terrasar-x"]


def wake_height(ship, box):
    k_down, k_right, heights = plane_waves(ship, RADAR)
    return sum_waves(ship, RADAR, box, k_down, k_right, heights[None])[0]


def northbound(speed_ms, **look):
    return Ship(0, 0, 0, speed_ms, 50, WakeLook(length_m=20_000, **look))


@pytest.mark.parametrize("speed_ms", [6, 9])
def test_the_waves_end_at_the_kelvin_angle(speed_ms):
    # Far astern the cusp is an Airy function, which has 66% of its peak on the edge of the wedge.
    height = wake_height(northbound(speed_ms), Box(1600, 1640, 0, 900))
    envelope = np.abs(signal.hilbert(height[20]))
    angles = np.degrees(np.arctan(np.arange(900) / 1620))
    peak = envelope[angles > 18].max()
    assert angles[envelope > 0.66 * peak].max() == pytest.approx(19.47, abs=0.4)
    assert np.abs(height[20, angles > 21.5]).max() < 0.03 * peak


@pytest.mark.parametrize("speed_ms", [5, 7.5, 10])
def test_the_transverse_wavelength(speed_ms):
    track = wake_height(northbound(speed_ms), Box(200, 1224, -4, 4))[:, 4]
    spectrum = np.abs(fft.rfft(track * np.hanning(track.size), 16_384))
    wavelength_m = 1 / fft.rfftfreq(16_384, 2.5)[spectrum.argmax()]
    assert wavelength_m == pytest.approx(2 * np.pi * speed_ms**2 / G, rel=0.005)


def test_there_are_no_waves_ahead_or_on_a_side_that_is_switched_off():
    height = wake_height(northbound(8, kelvin_waves=(False, True)), Box(-100, 500, -200, 200))
    assert not height[:85].any()
    assert height[500:, :120].std() < 0.05 * height[500:, 280:].std()


def test_the_closed_hull_integral_is_michells():
    ship, angle = Ship(0, 0, 0, 9, 50, beam_m=7, draft_m=3), 0.6
    k0 = G / 81
    k = k0 / np.cos(angle) ** 2
    x, z = np.linspace(-25, 25, 1001)[:, None], np.linspace(-3, 0, 201)
    half_breadth = 3.5 * (1 - (x / 25) ** 2) * (1 - (z / 3) ** 2)
    integrand = half_breadth * np.exp(k * z + 1j * k * x * np.cos(angle))
    expected = 2 / np.pi * k**2 * integrate.simpson(integrate.simpson(integrand, z), x[:, 0])
    assert abs(free_wave_spectrum(ship, np.array([angle]))[0]) == pytest.approx(abs(expected), rel=1e-4)


def test_the_wigley_hull_has_its_published_wave_resistance():
    # Michell's integral gives a coefficient near 4.5e-3 for the standard hull at a Froude number of 0.5.
    speed_ms = 0.5 * np.sqrt(G * 100)
    angles = np.linspace(-1.55, 1.55, 8001)
    spectrum = free_wave_spectrum(Ship(0, 0, 0, speed_ms, 100, beam_m=10, draft_m=6.25), angles)
    wetted_area_m2 = 0.1488 * 100**2
    coefficient = np.pi * integrate.simpson(abs(spectrum) ** 2 * np.cos(angles) ** 3, angles) / wetted_area_m2
    assert coefficient == pytest.approx(4.5e-3, rel=0.05)


def significant_height_m(sea, spacing_m):
    k = wavenumbers((512, 512), (spacing_m, spacing_m))
    return 4 * fft.ifft2(random_amplitudes(sea, *k, np.random.default_rng(0)), norm="forward").real.std()


@pytest.mark.parametrize(("wind_ms", "spacing_m"), [(4, 1), (8, 4), (12, 10)])
def test_wave_height_follows_pierson_moskowitz(wind_ms, spacing_m):
    assert significant_height_m(Sea(wind_ms), spacing_m) == pytest.approx(0.21 * wind_ms**2 / G, rel=0.04)


def test_swell_has_the_height_asked_for():
    assert significant_height_m(Sea(1, swell_height_m=2), 20) == pytest.approx(2, rel=0.06)


def test_short_wave_velocity_is_the_integral_of_the_spectrum():
    variance, _ = integrate.quad(
        lambda k: G * k * 0.0081 / (2 * k**3) * np.exp(-0.74 * G**2 / (k**2 * 6**4)), 0.3, np.inf
    )
    assert short_wave_velocity_variance(Sea(6), 0.3) == pytest.approx(variance)


def test_backscatter_is_stronger_in_vv_at_low_incidence_and_in_wind():
    usual = bragg_sigma0(Sea(6), "VV", 35)
    assert -18 < 10 * np.log10(usual) < -10
    assert bragg_sigma0(Sea(6), "HH", 35) < usual / 2
    assert bragg_sigma0(Sea(3), "VV", 35) < usual < bragg_sigma0(Sea(6), "VV", 25)


@pytest.mark.parametrize("polarisation", ["VV", "HH"])
def test_tilt_modulation_is_the_slope_of_the_bragg_curve(polarisation):
    sensor = replace(RADAR, polarisation=polarisation, incidence_deg=30)
    k = 20.0  # so short that the hydrodynamic term has no part in quadrature
    tilt = transfer_functions(sensor, np.zeros(1), np.array([k]))[0, 0].imag / k
    slope = np.diff(np.log(bragg_sigma0(Sea(), polarisation, np.array([30.01, 29.99]))))[0] / np.radians(0.02)
    assert tilt == pytest.approx(slope, rel=0.15)
    assert transfer_functions(sensor, np.array([k]), np.zeros(1))[0, 0] == 0


def test_a_crest_moves_the_way_its_wave_travels_and_a_rising_face_approaches():
    receding = transfer_functions(RADAR, np.zeros(1), np.array([0.1]))[1, 0]
    crest, front_face = (receding * np.exp(1j * phase) for phase in (0, np.pi / 2))
    assert crest.real > 0 > front_face.real


def test_velocity_bunching_moves_receding_water_back_along_the_track_and_keeps_the_power():
    modulation = np.zeros((128, 8), np.float32)
    modulation[80] = 2
    imaged = image_waves(modulation, np.full((128, 8), 1.0, np.float32), RADAR, Sea(2))
    assert imaged[:, 0].argmax() == pytest.approx(80 - RADAR.range_over_velocity_s / 2.5, abs=0.6)
    assert imaged.sum() == pytest.approx(np.exp(modulation).sum(), rel=1e-4)
