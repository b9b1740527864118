"""The Tobit model."""

from collections.abc import Sequence
from typing import Literal

import xarray as xr

from xens.accessor.base import Observed
from xens.accessor.fitting import FittingMethods, Pool
from xens.core.schemes import Scheme


class TobitMethods(FittingMethods):
    def fit_tobit(
        self,
        observed: Observed = "observed",
        *,
        forecast: str | None = None,
        training: Scheme | None = None,
        pool: Pool = None,
        solver: Literal["quadrature", "sem"] = "quadrature",
        gamma: float | None = None,
        wet_threshold: float = 0,
        seed: int = 0,
        sem_steps: int = 1000,
        recalibrate: bool = False,
        harmonics: int = 0,
        recent_errors: bool = False,
        predictors: Sequence[str] = (),
    ) -> xr.Dataset:
        """The Tobit extension of the EGN model (Courbariaux et al., 2019), for precipitation.

        Members and observation are X^(1/γ), or 0 where that is at most `wet_threshold`, with X from the model of
        `fit_egn`. γ is the maximum-likelihood power of the observations unless `gamma` fixes it. `wet_threshold` is in
        the observations' units. The solver "quadrature" is deterministic; "sem" is the paper's stochastic EM, with
        `sem_steps` steps drawn from `seed`, and forecasts by Gibbs sampling. Forecasts are censored above at `upper`,
        ten times the largest training value.

        `recalibrate` adds a censored logistic regression of the observation's root on the model's location and scale,
        fitted by CRPS. `harmonics`, `recent_errors` and `predictors` are those of `fit_emos`, and imply `recalibrate`.
        """
        return self._fit_with("tobit", locals())
