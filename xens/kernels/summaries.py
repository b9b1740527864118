"""The spread of all the members of a case, whatever their source."""

import numpy as np

from xens.kernels.compile import Array, kernel, vector_kernel
from xens.kernels.members import COUNT, MEAN, SQUARES


@kernel
def pooled_summary(moments: Array) -> Array:
    """Each source's mean, NaN if it is missing; then the mean and the variance (divisor K − 1) of all members."""
    n_cases, n_sources, _ = moments.shape
    out = np.empty((n_cases, n_sources + 2))
    for case in range(n_cases):
        count, total, squares = 0.0, 0.0, 0.0
        for e in range(n_sources):
            count += moments[case, e, COUNT]
            total += moments[case, e, COUNT] * moments[case, e, MEAN]
        mean = total / count
        for e in range(n_sources):
            squares += moments[case, e, SQUARES] + moments[case, e, COUNT] * (moments[case, e, MEAN] - mean) ** 2
            out[case, e] = moments[case, e, MEAN] if moments[case, e, COUNT] > 0 and mean == mean else np.nan
        out[case, n_sources] = mean
        # Identical members have no spread, however their mean was rounded.
        out[case, n_sources + 1] = 0.0 if squares < 1e-26 * total * mean else squares / max(count - 1, 1.0)
    return out


@vector_kernel
def gini_difference(ordered: Array) -> Array:
    """Gini's mean difference, with the divisor K², of members sorted with their NaNs last."""
    out = np.empty(len(ordered))
    for case in range(len(ordered)):
        size = ordered.shape[1]
        while size > 0 and np.isnan(ordered[case, size - 1]):
            size -= 1
        total = 0.0
        for k in range(size):
            total += (2 * k - size + 1) * np.float64(ordered[case, k])
        flat = size > 0 and ordered[case, 0] == ordered[case, size - 1]
        out[case] = 0.0 if flat else 2 * total / (size * size)
    return out
