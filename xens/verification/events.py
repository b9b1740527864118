"""The Brier score and the reliability diagram, for the event Y > threshold."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xens.core import units
from xens.core.errors import check_integer
from xens.core.frame import Frame
from xens.core.series import map_series
from xens.distributions.family import Family, Parameters
from xens.distributions.forecast import Forecast
from xens.distributions.summaries import numbers, place_thresholds
from xens.kernels.compile import Array

_BRIER_PARTS = {
    "brier": "Brier score",
    "reliability": "reliability part of the Brier score",
    "resolution": "resolution part of the Brier score",
    "uncertainty": "Brier score of the observed frequency",
    "skill": "Brier skill score against the observed frequency",
}


def _chance_and_outcome(family: Family, p: Parameters, y: Array, x: Array) -> Array:
    x = x.reshape(len(y), -1)
    outcome = np.where(np.isnan(y[:, None] + x), np.nan, y[:, None] > units.inclusive(x))
    return np.stack([family.exceedance(p, x), outcome], axis=-1)


def _by_threshold(pairs: Array, function: Callable[[Array, Array], Array]) -> Array:
    """`function(chance, outcome)` on the complete cases of each cell and threshold."""
    series = pairs.transpose(0, 2, 1, 3).reshape(-1, pairs.shape[1], 2)
    found = np.array([function(*cases[~np.isnan(cases).any(axis=1)].T) for cases in series])
    return found.reshape(len(pairs), pairs.shape[2], *found.shape[1:])


def _summarise(
    forecast: Forecast,
    observed: str | xr.DataArray,
    threshold: Any,
    dim: str | Sequence[str],
    function: Callable[[Array, Array], Array],
    out: dict[str, int],
) -> tuple[Frame, xr.Variable, dict[Any, Any]]:
    """The frame of the result, the result with its thresholds after the frame's dimensions, and their labels."""
    forecast = forecast.in_units_of(observed)
    frame, paired = forecast.frame, forecast.observations(observed)
    if isinstance(threshold, xr.DataArray):
        placed, labels = place_thresholds(forecast, threshold, paired.units)
        coords: dict[Any, Any] = dict(labels.coords)
    else:
        given = numbers("threshold", threshold)
        coords = {"threshold": xr.Variable(("threshold",) * given.ndim, given, paired.attrs)}
        placed = units.convert(coords["threshold"].to_base_variable(), paired.units, forecast.units)
    own = next((str(name) for name in placed.dims if name not in frame.sizes), None)
    listed = {own or "threshold": placed.sizes[own] if own else 1}
    pairs = forecast.evaluate(_chance_and_outcome, paired.values, placed, name="event", out=listed | {"xens_pair": 2})
    over = frame.resolve(dim, "dim")
    found = map_series(
        frame, over, functools.partial(_by_threshold, function=function), pairs, name="events", out=listed | out
    )
    return frame.without(over), found if own else found.isel(threshold=0), coords


def _bin_of(chance: Array, bins: int) -> Array:
    return np.minimum(chance * bins + 1e-9, bins - 1).astype(np.intp)


def _bin_means(chance: Array, outcome: Array, group: Array, size: int = 0) -> Array:
    counts = np.bincount(group, minlength=size)
    return np.stack([counts, np.bincount(group, chance, size) / counts, np.bincount(group, outcome, size) / counts])


def _brier(chance: Array, outcome: Array, bins: int | None) -> Array:
    n = np.float64(len(chance))
    group = _bin_of(chance, bins) if bins else np.unique(chance.round(12), return_inverse=True)[1]
    counts, issued, seen = _bin_means(chance, outcome, group)
    score, frequency = ((chance - outcome) ** 2).sum() / n, outcome.sum() / n
    reliability, uncertainty = np.nansum(counts * (issued - seen) ** 2) / n, frequency * (1 - frequency)
    skill = 1 - score / uncertainty if uncertainty > 0 else np.nan
    return np.array([score, reliability, reliability + uncertainty - score, uncertainty, skill, n])


def brier(
    forecast: Forecast, observed: str | xr.DataArray, threshold: Any, dim: str | Sequence[str], bins: int | None
) -> xr.Dataset:
    if bins is not None:
        check_integer("bins", bins, 1)
    task = functools.partial(_brier, bins=bins or (None if forecast.ensemble else 10))
    cells, found, coords = _summarise(forecast, observed, threshold, dim, task, {"xens_part": len(_BRIER_PARTS) + 1})
    result = {
        name: cells.label(found[..., i], attrs={"long_name": text})
        for i, (name, text) in enumerate(_BRIER_PARTS.items())
    }
    result["n_cases"] = cells.label(found[..., -1].astype(np.int64), attrs={"long_name": "number of cases scored"})
    return xr.Dataset(result).assign_coords(coords)


def _diagram(chance: Array, outcome: Array, bins: int) -> Array:
    return _bin_means(chance, outcome, _bin_of(chance, bins), bins)


def reliability(
    forecast: Forecast, observed: str | xr.DataArray, threshold: Any, dim: str | Sequence[str], bins: int
) -> xr.Dataset:
    check_integer("bins", bins, 1)
    task = functools.partial(_diagram, bins=bins)
    cells, found, coords = _summarise(forecast, observed, threshold, dim, task, {"xens_part": 3, "bin": bins})
    result = {
        "counts": cells.label(found[..., 0, :].astype(np.int64), attrs={"long_name": "number of cases"}),
        "probability": cells.label(found[..., 1, :], attrs={"long_name": "mean forecast probability"}),
        "frequency": cells.label(found[..., 2, :], attrs={"long_name": "observed frequency"}),
    }
    return xr.Dataset(result).assign_coords(
        coords | {"bin": ("bin", (np.arange(bins) + 0.5) / bins, {"long_name": "centre of the bin"})}
    )
