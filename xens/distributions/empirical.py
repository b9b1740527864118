"""A raw ensemble as a distribution: equal mass on each member present."""

from typing import ClassVar

import numpy as np

from xens.core.ensemble import MEMBER
from xens.distributions.family import Family, Parameters, column
from xens.kernels import members as kernels
from xens.kernels.compile import Array, frozen
from xens.kernels.draws import uniforms

_TIE = 2.0**-23  # values this close are equal: float32 0.1 is 0.1, also after a change of units


def count_members(members: Array) -> Array:
    """K of each case; NaN where it is 0 or a member is invalid."""
    count = np.count_nonzero(members == members, axis=1)
    return np.where((count > 0) & ~np.isinf(members).any(axis=1), count, np.nan)


def count_up_to(members: Array, x: Array, strictly: bool = False) -> Array:
    """How many members lie at or below each `x`, or strictly below it."""
    slack = np.where(np.isfinite(x), np.abs(x) * _TIE, 0)
    counts = [
        np.count_nonzero(members < column(edge - gap) if strictly else members <= column(edge + gap), axis=1)
        for edge, gap in zip(x.T.astype(np.float64), slack.T, strict=True)
    ]
    return np.where(np.isnan(x), np.nan, np.column_stack(counts))


class Empirical(Family):
    parameters: ClassVar = {"members": (MEMBER,)}

    def _ordered(self, p: Parameters) -> Array:
        return frozen(np.sort(p["members"], axis=1))

    def _moments(self, p: Parameters) -> Array:
        return kernels.source_moments(frozen(p["members"]), frozen(np.array([[0, p["members"].shape[1], 0]])), 1)[
            :, 0
        ].T

    def mean(self, p: Parameters) -> Array:
        count, mean, _ = self._moments(p)
        return np.where(count > 0, mean, np.nan)

    def std(self, p: Parameters) -> Array:
        count, mean, squares = self._moments(p)
        return np.where((count > 1) & (mean == mean), np.sqrt(squares / (count - 1)), np.nan)

    def cdf(self, p: Parameters, x: Array) -> Array:
        return count_up_to(p["members"], x) / column(count_members(p["members"]))

    def below(self, p: Parameters, x: Array) -> Array:
        return count_up_to(p["members"], x, strictly=True) / column(count_members(p["members"]))

    def quantile(self, p: Parameters, q: Array) -> Array:
        ordered, last = self._ordered(p), column(count_members(p["members"])) - 1
        position = q * last
        lower = np.nan_to_num(position).astype(np.intp)
        low = np.take_along_axis(ordered, lower, axis=1).astype(np.float64)
        high = np.take_along_axis(ordered, np.fmin(lower + 1, last).astype(np.intp) * (last > 0), axis=1)
        return low + (position - lower) * (high - low)

    def crps(self, p: Parameters, y: Array, fair: bool = False) -> Array:
        return kernels.sorted_crps(self._ordered(p), frozen(y), fair)

    def pit(self, p: Parameters, y: Array, lot: Array) -> Array:
        """The observation's rank among K + 1, with ties at random, spread over its share of the unit interval."""
        members = p["members"]
        low, high = count_up_to(members, column(y), strictly=True)[:, 0], count_up_to(members, column(y))[:, 0]
        return (low + lot * (high - low + 1)) / (count_members(members) + 1)

    def sample(self, p: Parameters, keys: Array, count: int) -> Array:
        position = uniforms(keys, count) * column(count_members(p["members"]))
        drawn = np.take_along_axis(self._ordered(p), np.nan_to_num(position).astype(np.intp), axis=1)
        return np.where(position == position, drawn, np.nan)


class Sorted(Empirical):
    """For members that are in order already, when several scores are wanted of them."""

    def _ordered(self, p: Parameters) -> Array:
        return frozen(p["members"])


EMPIRICAL = Empirical()
