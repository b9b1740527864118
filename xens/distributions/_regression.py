"""What the families of the regression share: a scale of 0 is all the mass at 0, which is how a desert is forecast."""

from typing import ClassVar

import numpy as np

from xens.distributions.family import Family, Parameters, column
from xens.kernels.compile import Array


class NonNegative(Family):
    """A law on [0, ∞). Subclasses give the methods with an underscore, for a positive scale and values from 0 up."""

    parameters: ClassVar = {"location": (), "scale": ()}
    non_negative = True

    def _moments(self, p: Parameters) -> tuple[Array, Array]:
        """E[Y] and E[Y²]."""
        raise NotImplementedError

    def _exceedance(self, p: Parameters, x: Array) -> Array:
        raise NotImplementedError

    def _quantile(self, p: Parameters, q: Array) -> Array:
        """Before censoring at 0."""
        raise NotImplementedError

    def _crps(self, p: Parameters, y: Array) -> Array:
        raise NotImplementedError

    def _log_density(self, p: Parameters, y: Array) -> Array:
        raise NotImplementedError

    def mean(self, p: Parameters) -> Array:
        return np.where(p["scale"] == 0, 0, np.maximum(self._moments(p)[0], 0))

    def std(self, p: Parameters) -> Array:
        first, second = self._moments(p)
        return np.where(p["scale"] == 0, 0, np.sqrt(np.maximum(second - first**2, 0)))

    def exceedance(self, p: Parameters, x: Array) -> Array:
        p = _columns(p)
        above = np.where(p["scale"] == 0, 0 * np.sign(x), self._exceedance(p, np.maximum(x, 0)))
        return np.where((x < 0) & (above == above), 1, above)

    def cdf(self, p: Parameters, x: Array) -> Array:
        return 1 - self.exceedance(p, x)

    def quantile(self, p: Parameters, q: Array) -> Array:
        p = _columns(p)
        return np.where(p["scale"] == 0, 0 * q, np.maximum(self._quantile(p, q), 0))

    def crps(self, p: Parameters, y: Array) -> Array:
        amount = np.maximum(y, 0)
        return np.where(p["scale"] == 0, amount, np.maximum(self._crps(p, amount), 0)) + (amount - y)

    def log_density(self, p: Parameters, y: Array) -> Array:
        found = np.where(p["scale"] == 0, np.log(1.0 - np.sign(y)), self._log_density(p, np.maximum(y, 0)))
        return np.where((y < 0) & (found == found), -np.inf, found)


def _columns(p: Parameters) -> Parameters:
    return {name: column(values) for name, values in p.items()}
