"""Scores of whole scenarios, over several leads or places at once."""

import functools
from collections.abc import Callable, Sequence
from numbers import Real

import xarray as xr

from xens.core.errors import XensError
from xens.core.series import map_series
from xens.distributions.forecast import Forecast
from xens.kernels import scores
from xens.kernels.compile import Array


def _score(
    forecast: Forecast, observed: str | xr.DataArray, over: str | Sequence[str], name: str, kernel: Callable[..., Array]
) -> tuple[xr.DataArray, str | None]:
    forecast = forecast.in_units_of(observed)
    if forecast.ensemble is None:
        raise XensError(f"{name} judges scenarios, and a predictive has none. Make them with .ens.ecc_q(...).")
    frame, paired = forecast.frame, forecast.observations(observed)
    joint = frame.resolve(over, "over")
    values = map_series(frame, joint, kernel, forecast.ensemble.members, paired.values, name=name)
    return frame.without(joint).label(values, name, {"long_name": name.replace("_", " ")}), paired.units


def energy_score(forecast: Forecast, observed: str | xr.DataArray, over: str | Sequence[str]) -> xr.DataArray:
    score, units = _score(forecast, observed, over, "energy_score", scores.energy_scores)
    return score.assign_attrs(units=units) if units else score


def variogram_score(
    forecast: Forecast, observed: str | xr.DataArray, over: str | Sequence[str], p: float
) -> xr.DataArray:
    if not isinstance(p, Real) or not float(p) > 0:
        raise XensError(f"The order p must be positive, not {p!r}.")
    return _score(
        forecast, observed, over, "variogram_score", functools.partial(scores.variogram_scores, order=float(p))
    )[0]
