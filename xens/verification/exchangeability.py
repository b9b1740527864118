"""Whether the members of a source are exchangeable, and if not, how to split it."""

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import special

from xens.core.ensemble import MEMBER, Ensemble
from xens.core.errors import check_fraction
from xens.core.frame import texts
from xens.core.keys import case_keys, member_keys
from xens.core.series import map_series
from xens.core.sources import member_numbers, sources_along_members
from xens.kernels.compile import Array
from xens.kernels.members import member_ranks

_SPLITS = np.array(["not needed", "parity", "set apart", "not found", "not tested"], object)
_MOST_APART = 3
_SCALARS = {
    "statistic": "corrected chi-squared of the table of members by rank",
    "pvalue": "p-value of the rank test",
    "first_component": "share of the variance in the first principal component",
    "pvalue_split": "p-value after the suggested split",
    "n_cases": "complete cases",
    "split": "a split that would pass",
}


def _rank_table(ranks: Array) -> Array:
    size = ranks.shape[1]
    return np.bincount((ranks + size * np.arange(size)).ravel(), minlength=size * size).reshape(size, size)


def _rank_test(ranks: Array, *groups: Array) -> tuple[float, float]:
    """The table is a sum of permutation matrices, so Pearson's statistic is too large by K / (K − 1)."""
    statistic, freedom = 0.0, 0
    for group in (group for group in groups if len(group) > 1):
        size = len(group)
        expected = len(ranks) / size
        table = _rank_table(ranks[:, group].argsort(axis=1).argsort(axis=1))
        statistic += ((table - expected) ** 2).sum() / expected * (size - 1) / size
        freedom += (size - 1) ** 2
    return statistic, special.chdtrc(freedom, statistic) if freedom else np.nan


def _suggest(ranks: Array, odd: Array | None, level: float) -> tuple[int, float, Array]:
    """The position in `_SPLITS`, its p-value, and the members to set apart."""
    everyone = kept = np.arange(ranks.shape[1])
    while len(kept) > 2 and len(everyone) - len(kept) < _MOST_APART:
        table = _rank_table(ranks[:, kept].argsort(axis=1).argsort(axis=1))
        kept = np.delete(kept, table.var(axis=1).argmax())
        if (pvalue := _rank_test(ranks, kept)[1]) >= level:
            break
    else:
        pvalue = 0.0
    by_parity = np.nan if odd is None else _rank_test(ranks, everyone[odd], everyone[~odd])[1]
    if by_parity >= level and (pvalue < level or len(kept) < len(everyone) - 1):
        return 1, by_parity, everyone[:0]
    return (2, pvalue, np.setdiff1d(everyone, kept)) if pvalue >= level else (3, np.nan, everyone[:0])


def _examine(members: Array, keys: Array, labels: Array, odd: Array | None, level: float, width: int) -> Array:
    """For each cell: `_SCALARS`, then the members to set apart, then the table of ranks."""
    out = np.zeros((len(members), len(_SCALARS) + width + width * width))
    for cell, (values, found) in enumerate(zip(members, out, strict=True)):
        there = np.flatnonzero(~np.isnan(values).all(axis=0))
        complete = np.isfinite(values[:, there]).all(axis=1) & (len(there) > 0)
        values = values[complete][:, there]
        found[: len(_SCALARS)] = np.nan, np.nan, np.nan, np.nan, len(values), 4
        if len(there) < 2 or len(values) < 2:
            continue
        ranks = member_ranks(values, keys[cell][complete], labels[there])[0]
        variances = np.linalg.eigvalsh(np.cov(values, rowvar=False))
        found[:3] = *_rank_test(ranks, np.arange(len(there))), variances[-1] / variances.sum()
        found[5] = 0
        if found[1] < level:
            found[5], found[3], apart = _suggest(ranks, None if odd is None else odd[there], level)
            found[len(_SCALARS) + there[apart]] = 1
        found[len(_SCALARS) + width :].reshape(width, width)[there, : len(there)] = _rank_table(ranks)
    return out


def exchangeability(ensemble: Ensemble, dim: str | Sequence[str], seed: int, level: float) -> xr.Dataset:
    check_fraction("level", level)
    frame, labels = ensemble.frame, member_keys(ensemble)
    over, keys = frame.resolve(dim, "dim"), case_keys(frame, seed, "exchangeability", ensemble.name)
    numbers = member_numbers(sources_along_members(ensemble.array), str(frame.roles.member))
    groups = [np.flatnonzero(ensemble.source_of == source) for source in range(len(ensemble.sources))]
    width = max(map(len, groups))
    source, member, out = frame.roles.source or "source", str(frame.roles.member), len(_SCALARS) + width + width * width
    parts = []
    for group in groups:
        odd = None if numbers is None else numbers[group] % 2 == 1
        task = functools.partial(_examine, labels=labels[group], odd=odd, level=level, width=width)
        own = ensemble.members.isel({MEMBER: group})
        parts.append(map_series(frame, over, task, own, keys, name="exchangeability", out={"xens_packed": out}))
    cells = frame.without(over)
    found = xr.Variable.concat(parts, source).transpose(*cells.dims, source, ...)
    dims, first = found.dims[:-1], len(_SCALARS)
    result = {
        name: cells.label(found[..., i], attrs={"long_name": text}) for i, (name, text) in enumerate(_SCALARS.items())
    }
    result["n_cases"] = result["n_cases"].astype(np.int64)
    result["split"] = xr.apply_ufunc(
        _SPLITS.take, result["split"].astype(int), dask="parallelized", output_dtypes=[object], keep_attrs=True
    )
    apart = xr.Variable((*dims, member), found.data[..., first : first + width] > 0)
    counts = found.data[..., first + width :].reshape((*found.shape[:-1], width, width)).astype(np.int64)
    result["apart"] = cells.label(apart, attrs={"long_name": "members to set apart as sources of their own"})
    result["counts"] = cells.label(
        xr.Variable((*dims, member, "rank"), counts), attrs={"long_name": "cases at each rank"}
    )
    names = np.array(
        [[*texts(ensemble.member_labels[group]), *[""] * (width - len(group))] for group in groups], object
    )
    coords = {
        source: texts(ensemble.sources),
        "rank": np.arange(1, width + 1),
        "member_label": ((source, member), names),
    }
    if all(np.array_equal(row, names[0]) for row in names):
        coords[member] = ensemble.member_labels[groups[0]]
    return xr.Dataset(result).assign_coords(coords)
