"""Confidence intervals from a circular block bootstrap of daily sums."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from xens.kernels.compile import Array, frozen
from xens.kernels.scores import resample_sums


def _persistence(series: Array) -> float:
    """The largest lag-one autocorrelation among the columns."""
    anomaly = series - series.mean(axis=0)
    found = (anomaly[1:] * anomaly[:-1]).sum(axis=0) / (anomaly**2).sum(axis=0)
    return float(np.clip(np.nan_to_num(found).max(), 0, 0.95))


@dataclass(frozen=True)
class Bootstrap:
    resamples: int
    confidence: float
    block: int | None  # in issue times
    per_day: int

    def interval(self, daily: Array, watched: Array, key: np.uint64, scores: Callable[[Array], Array]) -> Array:
        """Lower and upper ends, for `scores` of the column sums of `daily`. `watched` sets the length of blocks."""
        n_days = len(daily)
        if n_days < 4:
            return np.full((2, scores(np.zeros(daily.shape[1])).shape[-1]), np.nan)
        rho = _persistence(watched)
        memory = 2 * rho / (1 - rho**2)
        automatic = min(np.ceil(1.5 * (1.5 * n_days * memory**2) ** (1 / 3)), n_days // 6)
        length = int(min(self.block or max(automatic, self.per_day), n_days // 2))
        found = np.sort(scores(resample_sums(frozen(daily), length, key, self.resamples)), axis=0)

        # Blocks cut some of the dependence and are few, which both make plain percentiles too narrow.
        kept = (1 - length / n_days) * max(1 - memory * (1 - rho**length) / length, 0.5)
        tail = special.ndtr(special.stdtrit(1.5 * n_days / length, (1 - self.confidence) / 2) / np.sqrt(kept))
        last = np.maximum((found == found).sum(axis=0) - 1, 0)
        step = np.rint(tail * last).astype(np.intp)
        return np.take_along_axis(found, np.stack([step, last - step]), axis=0)
