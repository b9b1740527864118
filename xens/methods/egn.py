"""The exchangeable Gamma Normal model of Courbariaux, Barbillon, Perreault and Parent (2019)."""

import functools

import numpy as np
import xarray as xr
from scipy import special

from xens.core.blocks import map_cases
from xens.core.model import Fitted
from xens.core.predictive import make_predictive
from xens.core.training import Training, fit_windows
from xens.kernels import egn
from xens.kernels.compile import Array
from xens.methods._gamma_normal import LATENT_NAMES, PARAMETERS

_POSTERIOR = "xens_posterior"


def fit(training: Training) -> xr.Dataset:
    return fit_windows(training, "egn", egn.fit_egn, PARAMETERS)


def _posterior(fitted: Fitted) -> xr.Variable:
    inputs = [fitted.parameter(name) for name in ("a", "b", "c", "identical_members", "alpha", "beta", "lam")]
    return map_cases(fitted.frame, egn.posterior, fitted.ensemble.moments, *inputs, name="egn", out={_POSTERIOR: 4})


def predict(fitted: Fitted) -> xr.Dataset:
    posterior = _posterior(fitted)
    centre, variance, shape, rate = (posterior[..., i] for i in range(4))
    parameters = {
        "location": centre + fitted.parameter("a0"),
        "scale": ((variance + 1) * rate / shape) ** 0.5,
        "df": 2 * shape,
    }
    return make_predictive(fitted, "student", parameters)


def _intervals(posterior: Array, level: float) -> Array:
    centre, variance, shape, rate = posterior.T
    tail = (1 - level) / 2
    reach = -special.stdtrit(2 * shape, tail) * np.sqrt(variance * rate / shape)
    variances = [rate / np.maximum(shape - 1, 0), *(rate / special.gammaincinv(shape, q) for q in (1 - tail, tail))]
    return np.where(np.isnan(rate), np.nan, [centre, centre - reach, centre + reach, *variances]).T


def latent(fitted: Fitted, level: float) -> xr.Dataset:
    task = functools.partial(_intervals, level=level)
    table = map_cases(fitted.frame, task, _posterior(fitted), name="egn-latent", out={"xens_latent": len(LATENT_NAMES)})
    return xr.Dataset(
        {
            name: fitted.frame.label(table[..., i], attrs={"long_name": text})
            for i, (name, text) in enumerate(LATENT_NAMES.items())
        },
        attrs={"level": level},
    )
