"""The ensemble CRPS, against properscoring with Numba."""

import tracemalloc
from collections.abc import Iterator

import numpy as np
import properscoring
import xarray as xr

from ci.benchmarks.harness import Figure, cells, in_variances, seconds


def _ensemble(members: int) -> xr.Dataset:
    values = np.random.default_rng(0).normal(size=(200_000, members))
    return xr.Dataset({"forecast": (("time", "member"), values), "observed": ("time", values[::-1, 0].copy())})


def _peak(data: xr.Dataset) -> int:
    tracemalloc.start()
    data.ens.crps("observed")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run() -> Iterator[Figure]:
    data = _ensemble(50)
    theirs = seconds(lambda: properscoring.crps_ensemble(data.observed.values, data.forecast.values))
    yield Figure(
        "ensemble CRPS, 200,000 by 50",
        seconds(lambda: data.ens.crps("observed")) / theirs,
        "x properscoring",
        at_most=1,
    )
    yield Figure("its extra memory, with 4 times the members", _peak(_ensemble(200)) / _peak(data), "x", at_most=4)
    few = cells("tmax", 200)
    yield in_variances("verify an ensemble", lambda: few.ens.verify("observed"), 200)
    yield in_variances("verify, with 1,000 resamples", lambda: few.ens.verify("observed", bootstrap=1000), 200)
