"""From a raw ensemble and a calibration to scenarios."""

import xarray as xr

from xens.core.ensemble import Ensemble, read_ensemble
from xens.core.errors import XensError
from xens.core.model import is_model, read_fitted
from xens.core.predictive import is_predictive
from xens.core.roles import Labelled
from xens.distributions.forecast import Forecast, read_forecast_on
from xens.scenarios import ecc
from xens.workflows.calibration import predict


def _calibrated(
    data: Labelled, calibration: xr.Dataset, observed: str | xr.DataArray | None, forecast: str | None
) -> tuple[Ensemble, Forecast]:
    """The raw ensemble, and the predictive on its cases."""
    if is_model(calibration):
        forecast = read_fitted(data, calibration, forecast).ensemble.name
        calibration = predict(data, calibration, forecast, observed)
    elif not is_predictive(calibration):
        raise XensError("`calibration` must be a model from .ens.fit_...(), or a predictive from .ens.predict().")
    ensemble = read_ensemble(data, forecast)
    return ensemble, read_forecast_on(ensemble.frame, calibration, "the predictive")


def ecc_q(
    data: Labelled,
    calibration: xr.Dataset,
    *,
    observed: str | xr.DataArray | None,
    levels: str,
    seed: int,
    forecast: str | None,
) -> xr.DataArray:
    return ecc.ecc_q(*_calibrated(data, calibration, observed, forecast), levels, seed)
