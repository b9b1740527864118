"""Methods that put a distribution around each member."""

from typing import Literal

import xarray as xr

from xens.accessor.base import Observed
from xens.accessor.fitting import FittingMethods, Pool
from xens.core.schemes import Scheme


class MixtureMethods(FittingMethods):
    def fit_bma(
        self,
        observed: Observed = "observed",
        *,
        forecast: str | None = None,
        training: Scheme | None = None,
        pool: Pool = None,
        family: Literal["normal", "gamma0"] = "normal",
    ) -> xr.Dataset:
        """Bayesian model averaging: a mixture with one component for each member f.

        With `family="normal"` (Raftery et al., 2005) a component is N(a + b f, σ²). With `"gamma0"` (Sloughter et al.,
        2007), for precipitation, logit P(dry) = d₀ + d₁ f^⅓ + d₂ [f = 0], and the cube root of a wet amount is gamma
        with mean a + b f^⅓ and variance c₀ + c₁ f. The members of a source share its coefficients and its weight.
        Regressions come first; the weights and the variance then maximise the likelihood.
        """
        return self._fit_with("bma", locals())

    def fit_bmm(
        self,
        observed: Observed = "observed",
        *,
        forecast: str | None = None,
        training: Scheme | None = None,
        pool: Pool = None,
        weighted: bool = True,
        errors: Literal["resample", "regression"] = "resample",
        tails: Literal["gev"] | None = None,
    ) -> xr.Dataset:
        """Best-member dressing (Fortin et al., 2006; Gogonel, Collet and Bar-Hen), for temperature and the like.

        The bias-corrected member of rank k becomes x₍k₎ + ω ε₍k₎, where ε is an error of the member nearest the
        observation, and ω matches the mean predictive variance to the mean squared error of the ensemble mean.
        `weighted` gives each rank its own errors and its share of best members as its weight. `errors="regression"`
        makes them normal, with mean and log scale linear in the member, the season and the rank. `tails="gev"` gives
        the two outer ranks extreme-value laws.
        """
        return self._fit_with("bmm", locals())
