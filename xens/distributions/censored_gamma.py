"""Y = max(0, G − `delta`), with G gamma of shape `k` and scale `scale` (Scheuerer and Hamill, 2015)."""

from typing import ClassVar

import numpy as np
from scipy import special

from xens.distributions._regression import NonNegative
from xens.distributions.family import Parameters
from xens.kernels.compile import Array


class CensoredGamma(NonNegative):
    parameters: ClassVar = {"k": (), "scale": (), "delta": ()}

    def _moments(self, p: Parameters) -> tuple[Array, Array]:
        k, scale, low = p["k"], p["scale"], p["delta"] / p["scale"]
        wet, first, second = (special.gammaincc(k + more, low) for more in range(3))
        squares = k * (k + 1) * second - 2 * low * k * first + low**2 * wet
        return scale * (k * first - low * wet), scale**2 * squares

    def _exceedance(self, p: Parameters, x: Array) -> Array:
        return special.gammaincc(p["k"], (x + p["delta"]) / p["scale"])

    def _quantile(self, p: Parameters, q: Array) -> Array:
        # The inverse is costly, and the dry levels do not need it.
        k, q, dry = np.broadcast_arrays(p["k"], q, special.gammainc(p["k"], p["delta"] / p["scale"]))
        standard, wet = np.zeros(q.shape), ~(q < dry)
        standard[wet] = special.gammaincinv(k[wet], q[wet])
        return p["scale"] * standard - p["delta"]

    def _crps(self, p: Parameters, y: Array) -> Array:
        k, x, low = p["k"], (y + p["delta"]) / p["scale"], p["delta"] / p["scale"]
        dry = special.gammainc(k, low)
        pair = special.beta(0.5, k + 0.5) / np.pi * special.gammaincc(2 * k, 2 * low)
        inner = 1 + dry * (2 * special.gammainc(k + 1, low) - dry) - 2 * special.gammainc(k + 1, x) - pair
        return p["scale"] * (x * (2 * special.gammainc(k, x) - 1) - low * dry**2 + k * inner)

    def _log_density(self, p: Parameters, y: Array) -> Array:
        k, x = p["k"], (y + p["delta"]) / p["scale"]
        wet = special.xlogy(k - 1, x) - x - special.gammaln(k) - np.log(p["scale"])
        return np.where(y > 0, wet, np.log(special.gammainc(k, x)))


FAMILY = CensoredGamma()
