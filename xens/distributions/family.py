"""What a family of distributions provides, on plain arrays."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from xens.kernels.compile import Array
from xens.kernels.draws import uniforms

Parameters = Mapping[str, Array]


class Family:
    """A family of distributions, in the observations' units.

    `p` maps each parameter to an array shaped (case, *its own dimensions). `x` and `q` are (case, k), or (1, k) when
    the cases share them, and give (case, k). `y` is (case,). NaN in gives NaN out; floating-point warnings are off.
    The module `xens.distributions.NAME` holds the family `NAME` as `FAMILY`.
    """

    parameters: ClassVar[Mapping[str, tuple[str, ...]]]  # each with its own dimensions
    non_negative: ClassVar[bool] = False

    def mean(self, p: Parameters) -> Array:
        raise NotImplementedError

    def std(self, p: Parameters) -> Array:
        raise NotImplementedError

    def cdf(self, p: Parameters, x: Array) -> Array:
        """P(Y ≤ x)."""
        raise NotImplementedError

    def quantile(self, p: Parameters, q: Array) -> Array:
        raise NotImplementedError

    def crps(self, p: Parameters, y: Array) -> Array:
        raise NotImplementedError

    def log_density(self, p: Parameters, y: Array) -> Array:
        """The log of the density, or of the mass where `y` is a censoring point."""
        raise NotImplementedError

    def below(self, p: Parameters, x: Array) -> Array:
        """P(Y < x). A family with a mass anywhere but at 0 overrides this."""
        return self.cdf(p, x) * (x > 0) if self.non_negative else self.cdf(p, x)

    def exceedance(self, p: Parameters, x: Array) -> Array:
        return 1 - self.cdf(p, x)

    def pit(self, p: Parameters, y: Array, lot: Array) -> Array:
        """F(y), spread by the uniform `lot` over any mass at `y`."""
        low, high = self.below(p, y[:, None])[:, 0], self.cdf(p, y[:, None])[:, 0]
        return low + lot * (high - low)

    def sample(self, p: Parameters, keys: Array, count: int) -> Array:
        return self.quantile(p, uniforms(keys, count))

    def quantile_grid(self, p: Parameters, levels: Array) -> Callable[[Array], Array]:
        """A function from case numbers to their quantiles at shared `levels`. Override it to share work."""
        return lambda rows: self.quantile({name: values[rows] for name, values in p.items()}, levels[None, :])


def column(values: Array) -> Array:
    return np.asarray(values)[:, None]
