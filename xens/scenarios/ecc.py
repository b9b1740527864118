"""Ensemble copula coupling: calibrated values in the rank order of the raw members (Schefzik et al., 2013)."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

from xens.core.ensemble import MEMBER, Ensemble
from xens.core.errors import check_choice
from xens.core.keys import case_keys, member_keys
from xens.distributions.family import Family, Parameters
from xens.distributions.forecast import Forecast
from xens.distributions.summaries import row_batches, value_attributes
from xens.kernels.compile import Array, frozen
from xens.kernels.members import member_ranks, place_by_rank

LEVELS: dict[str, Callable[[int], Array]] = {
    "midpoint": lambda size: (np.arange(size) + 0.5) / size,
    "weibull": lambda size: np.arange(1, size + 1) / (size + 1),
}


def _quantiles_by_rank(
    family: Family, p: Parameters, members: Array, keys: Array, labels: Array, levels: str, dtype: np.dtype
) -> Array:
    ranks, sizes = member_ranks(members, keys, labels)
    out = np.empty(members.shape, dtype)
    out[sizes == 0] = np.nan
    for size in (np.flatnonzero(np.bincount(sizes)[1:]) + 1).tolist():
        cases = np.flatnonzero(sizes == size)
        chosen = p if len(cases) == len(sizes) else {name: values[cases] for name, values in p.items()}
        at = family.quantile_grid(chosen, LEVELS[levels](size))
        for rows in row_batches(np.arange(len(cases)), size):
            place_by_rank(frozen(at(rows), np.float64), ranks, cases[rows], out)
    return out


def ecc_q(ensemble: Ensemble, predictive: Forecast, levels: str, seed: int) -> xr.DataArray:
    """Equally spaced quantiles of `predictive`, which lies on the ensemble's cases, placed by the members' ranks."""
    check_choice("levels", levels, LEVELS)
    dtype = np.dtype(np.float32 if ensemble.float_type.itemsize <= 4 else np.float64)
    task = functools.partial(_quantiles_by_rank, labels=member_keys(ensemble), levels=levels, dtype=dtype)
    keys = case_keys(ensemble.frame, seed, "ecc", ensemble.name)
    values = predictive.evaluate(
        task, ensemble.members, keys, name="ecc-q", out={MEMBER: ensemble.size}, dtype=dtype, batched=False
    )
    return ensemble.restore(
        values.astype(ensemble.float_type, copy=False), ensemble.attrs | value_attributes(predictive)
    )
