"""EMOS, and the automatic choice."""

from collections.abc import Sequence
from typing import Literal

import xarray as xr

from xens.accessor.base import Observed
from xens.accessor.fitting import FittingMethods, Pool
from xens.core.schemes import Scheme


class RegressionMethods(FittingMethods):
    def fit_emos(
        self,
        observed: Observed = "observed",
        *,
        forecast: str | None = None,
        training: Scheme | None = None,
        pool: Pool = None,
        family: Literal["normal", "truncated_normal", "censored_logistic", "censored_gev", "censored_gamma"] = "normal",
        loss: Literal["crps", "likelihood"] = "crps",
        harmonics: int = 0,
        recent_errors: bool = False,
        predictors: Sequence[str] = (),
    ) -> xr.Dataset:
        """Ensemble model output statistics: a regression of the forecast's location and scale on the ensemble.

        The location is a + Σ b_e x̄_e over the sources' means, with b ≥ 0. `family` gives the rest:

        - "normal" (Gneiting et al., 2005) and "truncated_normal" have the variance c + d S².
        - "censored_logistic" is for the square roots of rain, with log scale c + d S (Messner et al., 2014).
        - "censored_gev" has that mean plus s × the dry share, and the scale c + d × Gini's mean difference
          (Scheuerer, 2014).
        - "censored_gamma" is max(0, G − delta), where G has that mean and the variance c + d x̄
          (Scheuerer and Hamill, 2015).

        `harmonics` adds that many annual waves to location and log scale. `predictors` adds other variables to the
        location, by their ensemble mean. `recent_errors` adds the errors verified by each issue time, which `predict`
        takes from its `observed`.
        """
        return self._fit_with("emos", locals())

    def fit_auto(
        self,
        observed: Observed = "observed",
        *,
        forecast: str | None = None,
        training: Scheme | None = None,
        pool: Pool = None,
        kind: Literal["continuous", "precipitation"] | None = None,
    ) -> xr.Dataset:
        """The best forecast that the data allows, with no options to set.

        In each cell and window it blends the raw ensemble with three regressions of growing reach, by their CRPS in
        cross-validation on blocks of time, then adds recent errors, which `predict` takes from its `observed`.
        `chosen`, `candidate_weight` and `cv_crps` say what it found. `kind=None` reads the units and the standard name.
        """
        return self._fit_with("auto", locals())
