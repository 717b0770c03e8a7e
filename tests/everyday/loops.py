"""Plants and independent answers that the tests of the everyday loop share."""

import control
import numpy as np

import symloop as sl

s = control.tf("s")


def at_rest(G, delay=0.0, bounds=None, rate=None):
    plant = sl.as_model(G, "u", "y", delay=delay).with_rate_limits({"u": rate})
    return sl.equilibrium(plant.with_bounds({"u": bounds}) if bounds else plant)


def peak_by_hand(G, delay, k_p, k_i, k_d=0.0, filter_time=0.0):
    """The sensitivity peak on a dense grid, from the transfer functions as they are written."""
    jw = 1j * np.geomspace(1e-4, 1e3, 200_001)
    C = k_p + k_i / jw + k_d * jw / (filter_time * jw + 1)
    return np.abs(1 / (1 + C * G(jw) * np.exp(-delay * jw))).max()


def motor():
    return at_rest(2 / (s**2 + 12 * s + 20.02))


def wood_and_berry():
    gains, lags = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]]
    G = control.tf([[[k] for k in row] for row in gains], [[[T, 1] for T in row] for row in lags])
    return sl.equilibrium(sl.as_model(G, ["R", "S"], ["top", "bottom"], delay=[[1, 3], [7, 3]]))
