"""Rank and PIT histograms, with the χ² test of flatness."""

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import special

from xens.core.ensemble import SOURCE
from xens.core.errors import check_integer
from xens.core.series import map_series
from xens.distributions.forecast import Forecast
from xens.kernels.compile import Array
from xens.kernels.members import COUNT
from xens.verification.cases import pit_values

PIT_BINS = 10


def _histogram(pit: Array, sizes: Array, width: int, by_rank: bool) -> Array:
    """Counts, then the statistic, its p-value, the cases dropped and the bins in use."""
    sizes = np.where(np.isfinite(pit), sizes, -1)
    full = sizes.max(axis=1, keepdims=True)
    kept = np.isfinite(pit) & (sizes == full)
    used = np.maximum(full, 0) + 1 if by_rank else np.full(full.shape, width)
    bins = np.minimum(np.nan_to_num(pit) * used, used - 1).astype(np.intp) + width * np.arange(len(pit))[:, None]
    counts = np.bincount(bins[kept], minlength=width * len(pit)).reshape(-1, width)
    total, used = counts.sum(axis=1), used[:, 0]
    statistic = (counts**2.0).sum(axis=1) * used / total - total
    return np.column_stack(
        [counts, statistic, special.chdtrc(used - 1, np.maximum(statistic, 0)), pit.shape[1] - total, used]
    )


def rank_histogram(
    forecast: Forecast, observed: str | xr.DataArray, dim: str | Sequence[str], bins: int | None, seed: int
) -> xr.Dataset:
    frame, ensemble = forecast.frame, forecast.ensemble
    over = frame.resolve(dim, "dim")
    if bins is not None:
        check_integer("bins", bins, 2)
    width = bins or (ensemble.size + 1 if ensemble else PIT_BINS)
    sizes = xr.Variable((), 0.0)
    if ensemble is not None:
        sizes = ensemble.moments[..., COUNT].sum(SOURCE)
    task = functools.partial(_histogram, width=width, by_rank=ensemble is not None and bins is None)
    table = map_series(
        frame, over, task, pit_values(forecast, observed, seed), sizes, name="histogram", out={"bin": width + 4}
    )
    rest = frame.without(over)
    result = {
        "counts": rest.label(table[..., :width].astype(np.int64), attrs={"long_name": "number of cases"}),
        "statistic": rest.label(table[..., width], attrs={"long_name": "Pearson's chi-squared"}),
        "pvalue": rest.label(table[..., width + 1], attrs={"long_name": "p-value of the flatness test"}),
        "n_dropped": rest.label(
            table[..., width + 2].astype(np.int64), attrs={"long_name": "incomplete cases left out"}
        ),
        "n_bins": rest.label(table[..., width + 3].astype(np.int64), attrs={"long_name": "bins that can be reached"}),
    }
    kind = "rank" if ensemble is not None and bins is None else "PIT"
    return xr.Dataset(result).assign_coords(bin=("bin", np.arange(1, width + 1), {"long_name": kind}))
