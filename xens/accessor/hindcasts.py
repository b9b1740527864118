"""The methods of Roulin and Vannitsem (2012), for precipitation."""

from collections.abc import Sequence
from typing import Any, Literal

import xarray as xr

from xens.accessor.base import Observed
from xens.accessor.fitting import FittingMethods, Pool
from xens.core.schemes import Scheme


class HindcastMethods(FittingMethods):
    def fit_elr(
        self,
        observed: Observed = "observed",
        *,
        forecast: str | None = None,
        training: Scheme | None = None,
        pool: Pool = None,
        thresholds: Sequence[float] | None = None,
        threshold_quantiles: Sequence[float] | None = None,
        regression_calibration: bool = False,
        power: float = 0.25,
        transform: Literal["members", "mean"] = "members",
        spread: bool = False,
        interaction: bool = False,
    ) -> xr.Dataset:
        """Extended logistic regression (Roulin and Vannitsem, 2012), for precipitation.

        P(Y ≤ q) = logistic(β₀ + β₁ x + β₂ √q), with x the mean of the members raised to `power`, or with
        `transform="mean"` the power of their mean. It is fitted at `thresholds`, in the observations' units, or at
        `threshold_quantiles` of the observations: by default 0.5, 0.7, 0.8, 0.9, 0.95, 0.98 and 0.99.

        `regression_calibration` undoes the attenuation of β₁ by a small training ensemble. `spread` adds the
        log-linear scale of Messner et al. (2014), and `interaction` the term x √q of Ben Bouallègue (2013).
        """
        return self._fit_with("elr", locals())

    def fit_dmb(
        self,
        observed: Observed = "observed",
        *,
        forecast: str | None = None,
        training: Scheme | None = None,
        pool: Pool = None,
    ) -> xr.Dataset:
        """The degree of mass balance (McCollor and Stull, 2008): mean forecast over mean observation.

        `remap` and `predict` divide every member by it.
        """
        return self._fit_with("dmb", locals())

    def remap(self, model: xr.Dataset, seed: int = 0, *, forecast: str | None = None) -> xr.DataArray:
        """Correct each member with an ELR or DMB model (Roulin and Vannitsem, 2012, section 2c).

        With ELR the member of rank k, from 1, gets the quantile at (k + ½)/(K + 1), and the k₀ dry members are spread
        at random over the levels up to that of rank k₀. The result is shaped like the input, as for `ecc_q`.
        """
        from xens.workflows import calibration

        return calibration.remap(self._data, model, seed, forecast)

    def subsample(self, n: int, replace: bool = True, seed: int = 0, *, forecast: str | None = None) -> Any:
        """`n` members drawn anew for each case, from those present in all sources together.

        A Dataset keeps its variables that have no members, such as the observations. Without `replace`, a case that
        has fewer than `n` members is padded with NaN.
        """
        from xens.scenarios.subsample import subsample

        return subsample(self._data, n, replace, seed, forecast)
