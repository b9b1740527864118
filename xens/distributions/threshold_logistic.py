"""The squared logistic law, with every amount up to `wet_threshold` moved to 0."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from xens.core.units import inclusive
from xens.distributions import squared_logistic
from xens.distributions.family import Family, Parameters, column
from xens.kernels.compile import Array

_WHOLE = squared_logistic.FAMILY
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def _change(p: Parameters, start: Array, integrand: Callable[[Array, Array], Array]) -> Array:
    """How the threshold changes the integral of `integrand(x, F(x))` from `start` up."""
    edge = column(p["wet_threshold"])
    low, high = np.sqrt(np.clip(column(start), 0, edge)), np.sqrt(edge)
    root = low + (high - low) * (_POINTS + 1) / 2
    gap = integrand(root**2, _WHOLE.cdf(p, edge)) - integrand(root**2, _WHOLE.cdf(p, root**2))
    return (gap * root * (high - low) * _WEIGHTS).sum(axis=1)


def _held(p: Parameters, x: Array) -> Array:
    return np.where(x < 0, x, np.maximum(x, column(p["wet_threshold"])))


class ThresholdLogistic(Family):
    parameters: ClassVar = {"location": (), "scale": (), "wet_threshold": ()}
    non_negative = True

    def mean(self, p: Parameters) -> Array:
        return np.maximum(_WHOLE.mean(p) - _change(p, np.zeros(1), lambda x, below: below), 0)

    def std(self, p: Parameters) -> Array:
        square = _WHOLE.std(p) ** 2 + _WHOLE.mean(p) ** 2 - _change(p, np.zeros(1), lambda x, below: 2 * x * below)
        return np.sqrt(np.maximum(square - self.mean(p) ** 2, 0))

    def cdf(self, p: Parameters, x: Array) -> Array:
        return _WHOLE.cdf(p, _held(p, x))

    def exceedance(self, p: Parameters, x: Array) -> Array:
        return _WHOLE.exceedance(p, _held(p, x))

    def quantile(self, p: Parameters, q: Array) -> Array:
        amounts = _WHOLE.quantile(p, q)
        return np.where(amounts <= column(p["wet_threshold"]), 0, amounts)

    def crps(self, p: Parameters, y: Array) -> Array:
        squares = _change(p, np.zeros(1), lambda x, below: below**2)
        return np.maximum(_WHOLE.crps(p, y) + squares - 2 * _change(p, y, lambda x, below: below), 0)

    def _dried(self, p: Parameters, y: Array) -> Array:
        return np.where((y >= 0) & (y <= inclusive(p["wet_threshold"])), 0, y)

    def pit(self, p: Parameters, y: Array, lot: Array) -> Array:
        return super().pit(p, self._dried(p, y), lot)

    def log_density(self, p: Parameters, y: Array) -> Array:
        return np.where(self._dried(p, y) == 0, np.log(self.cdf(p, np.zeros((1, 1)))[:, 0]), _WHOLE.log_density(p, y))


FAMILY = ThresholdLogistic()
