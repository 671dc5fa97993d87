"""Problems on the unit disc or ball that eigenfunctions suit badly, as (T, terminal, driver)."""

import numpy as np


def heater(x, centre, width):
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2 + x[2] ** 2) / width)


def _spot(x, w, q, r):
    return q * q * q + r / 2 - 300 * (1 + np.sin(w)) * heater(x, (0.4, 0), 0.005)


def _torch(t, x, w, q, r):
    centre = np.cos(12 * t) / 2, np.sin(12 * t) / 2
    return q * q * q + r / 2 - 100 * (1 + np.sin(w)) * heater(x, centre, 0.02)


def _three_noises(x, w, q, r):
    power = 1 + (np.sin(w[0]) + np.sin(w[1]) * np.cos(w[2])) / 2
    return q * q * q + r[0] / 2 - 300 * power * heater(x, (0.4, 0), 0.005)


def _dome(x, w):
    return (1 - np.sum(x**2, axis=0)) * np.cos(w)


LOCAL_FEATURES = {
    "spot": (0.25, lambda: 0.0, _spot),
    "source": (0.25, _dome, lambda w, q, r: np.sin(q) + r / 2 - 8 * np.cos(w) ** 2),
    "flat": (0.05, lambda w: 1 + np.sin(w) / 2, lambda q, r: q * q * q - q + r / 2),
    "wind": (0.125, _dome, lambda w, r, grad_q: 20 * grad_q[0] + r / 2 - 10 * (1 + np.sin(w))),
    "torch": (0.25, lambda: 0.0, _torch),
}
THREE_NOISES = 0.25, lambda: 0.0, _three_noises
