"""Methods that fit and apply models. The command line makes its flags from these signatures."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from xens.accessor.base import AccessorBase, Observed
from xens.core.schemes import Scheme

Pool = str | Sequence[str] | None


class FittingMethods(AccessorBase):
    def fit(
        self,
        method: str,
        observed: Observed = "observed",
        *,
        forecast: str | None = None,
        training: Scheme | None = None,
        pool: Pool = None,
        **options: Any,
    ) -> xr.Dataset:
        """Fit the named method, with the `options` of its own `fit_NAME`, and return the model.

        Every dimension but issue time, member and source is fitted independently, unless `pool` names it. `training`
        is `Seasons`, `DayOfYear` or `Rolling`, and adds the dimension `window`. The model is a plain Dataset, lazy if
        the data is, with `status`, `usable` and `n_cases` beside the method's parameters.
        """
        from xens.workflows import calibration

        return calibration.fit(self._data, method, observed, forecast=forecast, training=training, pool=pool, **options)

    def _fit_with(self, method: str, arguments: dict[str, Any]) -> xr.Dataset:
        return self.fit(method, **{name: value for name, value in arguments.items() if name != "self"})

    def fit_egn(
        self,
        observed: Observed = "observed",
        *,
        forecast: str | None = None,
        training: Scheme | None = None,
        pool: Pool = None,
        recalibrate: bool = False,
        harmonics: int = 0,
        recent_errors: bool = False,
        predictors: Sequence[str] = (),
    ) -> xr.Dataset:
        """The exchangeable Gamma Normal model (Courbariaux et al., 2019), for temperature and the like.

        Member k of source e is a_e + b_e Z + c_e ε, and the observation is a₀ + Z + ε, with ε ~ N(0, ω²),
        Z ~ N(0, λω²) and ω⁻² ~ Gamma(α, rate β). The predictive is Student's t.

        `recalibrate` adds a normal regression of the observation on that location and scale, fitted by CRPS.
        `harmonics`, `recent_errors` and `predictors` are those of `fit_emos`, and each of them implies `recalibrate`.
        """
        return self._fit_with("egn", locals())

    def predict(
        self, model: xr.Dataset, *, forecast: str | None = None, observed: Observed | None = None
    ) -> xr.Dataset:
        """The predictive: one distribution for each case, in the units of the model's observations.

        Sources and places are matched by label, and the number of members may differ from training. `observed` feeds
        a model with `recent_errors` or from `fit_auto`, whose errors are those of the earlier forecasts in this same
        data: so predict for the last months too. Other models ignore it.
        """
        from xens.workflows import calibration

        return calibration.predict(self._data, model, forecast, observed)

    def latent(self, model: xr.Dataset, level: float = 0.9, *, forecast: str | None = None) -> xr.Dataset:
        """The latent `z` and `omega2` of an EGN or Tobit model given the ensemble alone, with credible intervals."""
        from xens.workflows import calibration

        return calibration.latent(self._data, model, level, forecast)
