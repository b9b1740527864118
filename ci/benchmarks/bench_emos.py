"""EMOS in each family, and with every further term."""

import functools
from collections.abc import Iterator

import xens
from ci.benchmarks.harness import YARDSTICK_CELLS, Figure, cells, in_variances

_RAIN_CELLS = 90


def run() -> Iterator[Figure]:
    warm = cells("tmax")
    yield in_variances("fit_emos, normal", warm.ens.fit_emos, YARDSTICK_CELLS, at_most=4)
    full = functools.partial(warm.ens.fit_emos, harmonics=2, recent_errors=True)
    yield in_variances("fit_emos, normal, with season and recent errors", full, YARDSTICK_CELLS)
    rolling = functools.partial(warm.isel(cell=slice(45)).ens.fit_emos, training=xens.Rolling("50D"))
    yield in_variances("fit_emos, 365 rolling windows of 50 days", rolling, 45)
    rain = cells("precip", _RAIN_CELLS)
    targets = {"truncated_normal": None, "censored_logistic": None, "censored_gev": 200, "censored_gamma": 300}
    for family, target in targets.items():
        fit = functools.partial(rain.ens.fit_emos, family=family)
        yield in_variances(f"fit_emos, {family.replace('_', ' ')}", fit, _RAIN_CELLS, at_most=target)
