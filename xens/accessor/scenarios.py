"""Methods that turn a raw ensemble into calibrated scenarios."""

from typing import Literal

import xarray as xr

from xens.accessor.base import AccessorBase, Observed


class ScenarioMethods(AccessorBase):
    def ecc_q(
        self,
        calibration: xr.Dataset,
        observed: Observed | None = None,
        levels: Literal["midpoint", "weibull"] = "midpoint",
        *,
        seed: int = 0,
        forecast: str | None = None,
    ) -> xr.DataArray:
        """Ensemble copula coupling: the member of rank k gets the calibrated quantile at (k − ½)/K.

        `calibration` is a model or a predictive. `levels="weibull"` uses k/(K + 1). Ties are broken at random. The
        result has the input's name, layout, float type and missing members, in the observations' units.
        """
        from xens.workflows import scenarios

        return scenarios.ecc_q(self._data, calibration, observed=observed, levels=levels, seed=seed, forecast=forecast)
