"""Figures. Each takes `ax` and returns matplotlib's axes."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from xens.accessor.base import AccessorBase, Observed

Labelled = xr.Dataset | xr.DataArray


class PlotMethods(AccessorBase):
    def _result(self, holding: str, method: str, *arguments: Any, **options: Any) -> xr.Dataset:
        """The object if it is a result already, and otherwise that result of it."""
        data = self._data
        if isinstance(data, xr.Dataset) and holding in data.data_vars:
            return data
        return getattr(data.ens, method)(*arguments, **options)

    def rank_histogram(self, observed: Observed = "observed", *, ax: Any = None, **options: Any) -> Any:
        """The rank or PIT histogram of a forecast, or of a result of `rank_histogram`, with all cells pooled."""
        from xens.plot import verification

        return verification.rank_histogram(self._result("counts", "rank_histogram", observed, **options), ax)

    def reliability(
        self, observed: Observed = "observed", threshold: Any = None, *, ax: Any = None, **options: Any
    ) -> Any:
        """The reliability diagram of a forecast, or of a result of `reliability`, with all cells pooled."""
        from xens.plot import verification

        return verification.reliability(self._result("frequency", "reliability", observed, threshold, **options), ax)

    def scores(
        self, score: str | Sequence[str] = "crps", *, observed: Observed = "observed", ax: Any = None, **options: Any
    ) -> Any:
        """Scores by lead from `verify` or `compare`, with intervals unless several places have to be averaged."""
        from xens.plot import verification

        return verification.scores(self._result("n_cases", "verify", observed, **options), score, ax)

    def skill_map(self, score: str = "crpss", *, ax: Any = None) -> Any:
        """A score from `verify` on a grid, or at stations that have coordinates. Other dimensions are averaged."""
        from xens.plot import verification

        return verification.skill_map(self._data, score, ax)

    def parameters(self, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """A model's parameters by lead, as medians over places and windows. `ax` holds one axes for each."""
        from xens.plot import models

        return models.parameters(self._data, names, ax)

    def contributions(self, *, ax: Any = None) -> Any:
        """The weight of each source by lead: of one member in an EGN or Tobit model, and of the whole source in BMA."""
        from xens.plot import models

        return models.contributions(self._data, ax)

    def plume(
        self,
        raw: Labelled | None = None,
        observed: Observed | None = None,
        *,
        ax: Any = None,
        forecast: str | None = None,
        **case: Any,
    ) -> Any:
        """Scenarios by lead, over the `raw` members and with the observation.

        `case` selects by label, as in ``time="2014-04-30", basin="Alder"``. The default is the last issue time and the
        first place; the title says which.
        """
        from xens.plot import forecasts

        return forecasts.plume(self._data, raw, observed, forecast, case, ax)

    def distribution(
        self,
        raw: Labelled | None = None,
        observed: Observed | None = None,
        *,
        ax: Any = None,
        forecast: str | None = None,
        **case: Any,
    ) -> Any:
        """The distribution function of one case, beside that of the `raw` members; `case` is as for `plume`."""
        from xens.plot import forecasts

        return forecasts.distribution(self._data, raw, observed, forecast, case, ax)
