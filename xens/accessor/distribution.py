"""Methods that read a predictive, or a raw ensemble with all its sources pooled, as a distribution."""

from typing import Any

import xarray as xr

from xens.accessor.base import AccessorBase


class DistributionMethods(AccessorBase):
    def mean(self, *, forecast: str | None = None) -> xr.DataArray:
        """The mean of each case."""
        from xens.distributions import summaries

        return summaries.mean(self._forecast(forecast))

    def std(self, *, forecast: str | None = None) -> xr.DataArray:
        """The standard deviation of each case; for a raw ensemble, with the divisor K − 1."""
        from xens.distributions import summaries

        return summaries.std(self._forecast(forecast))

    def quantile(self, q: Any, *, forecast: str | None = None) -> xr.DataArray:
        """Quantiles at the levels `q`; a list adds the dimension `quantile`. Raw members are interpolated linearly."""
        from xens.distributions import summaries

        return summaries.quantile(self._forecast(forecast), q)

    def cdf(self, x: Any, *, forecast: str | None = None) -> xr.DataArray:
        """P(Y ≤ x). A list adds the dimension `threshold`, and a DataArray is matched to the cases by label."""
        from xens.distributions import summaries

        return summaries.probability(self._forecast(forecast), x, "cdf")

    def exceedance(self, x: Any, *, forecast: str | None = None) -> xr.DataArray:
        """P(Y > x), with `x` as for `cdf`."""
        from xens.distributions import summaries

        return summaries.probability(self._forecast(forecast), x, "exceedance")

    def sample(self, n: int, seed: int = 0, *, forecast: str | None = None) -> xr.DataArray:
        """`n` draws along `member`, independent between cases. For coherent scenarios, use `ecc_q`."""
        from xens.distributions import summaries

        return summaries.sample(self._forecast(forecast), n, seed)
