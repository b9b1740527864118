"""Summaries of each case's members, for regressions."""

import functools

import numpy as np
import xarray as xr

from xens.core.blocks import map_cases
from xens.core.ensemble import Ensemble
from xens.kernels.compile import Array, frozen
from xens.kernels.members import source_moments, source_runs
from xens.kernels.summaries import gini_difference, pooled_summary

COLUMN = "xens_statistic"


def means_and_variance(ensemble: Ensemble) -> xr.Variable:
    """Each source's mean, NaN if it is missing; then the mean and the variance of all members."""
    out = {COLUMN: len(ensemble.sources) + 2}
    return map_cases(ensemble.frame, pooled_summary, ensemble.moments, name="statistics", out=out)


def _rain_summary(members: Array, runs: Array, n_sources: int, rooted: bool, gini: bool) -> Array:
    values = np.where(members < 0, np.inf, np.sqrt(members, dtype=np.float64)) if rooted else members
    summary = pooled_summary(frozen(source_moments(frozen(values), frozen(runs), n_sources)))
    dry = np.count_nonzero(members == 0, axis=1) / np.count_nonzero(members == members, axis=1)
    return np.column_stack([summary, dry, *([gini_difference(np.sort(values, axis=1))] if gini else [])])


def rain_summary(ensemble: Ensemble, rooted: bool, gini: bool = False) -> xr.Variable:
    """`means_and_variance` of the members or their roots, the share of dry members, and perhaps Gini's difference."""
    count = len(ensemble.sources)
    runs = source_runs(ensemble.source_of)
    task = functools.partial(_rain_summary, runs=runs, n_sources=count, rooted=rooted, gini=gini)
    return map_cases(ensemble.frame, task, ensemble.members, name="statistics", out={COLUMN: count + 3 + gini})
