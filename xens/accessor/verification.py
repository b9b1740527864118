"""Methods that judge a predictive or a raw ensemble against observations."""

from collections.abc import Sequence

import xarray as xr

from xens.accessor.base import AccessorBase, Observed

Dims = str | Sequence[str]


class VerificationMethods(AccessorBase):
    def crps(self, observed: Observed = "observed", fair: bool = False, *, forecast: str | None = None) -> xr.DataArray:
        """The continuous ranked probability score, E|X − y| − ½ E|X − X′|, of each case.

        For an ensemble, `fair` leaves out the pairs of a member with itself (Ferro, 2014), which needs two members.
        """
        from xens.verification import cases

        return cases.crps(self._forecast(forecast), observed, fair)

    def pit(self, observed: Observed = "observed", seed: int = 0, *, forecast: str | None = None) -> xr.DataArray:
        """F(y) of each case, spread at random over ties and masses, so that it is uniform for a calibrated forecast."""
        from xens.verification import cases

        return cases.pit(self._forecast(forecast), observed, seed)

    def ignorance(self, observed: Observed = "observed", *, forecast: str | None = None) -> xr.DataArray:
        """Minus the natural log of a predictive's density at the observation, or of its mass at 0."""
        from xens.verification import cases

        return cases.ignorance(self._forecast(forecast), observed)

    def rank_histogram(
        self,
        observed: Observed = "observed",
        dim: Dims = "time",
        bins: int | None = None,
        seed: int = 0,
        *,
        forecast: str | None = None,
    ) -> xr.Dataset:
        """`counts` along `bin`, and the `pvalue` of the χ² test of flatness, which assumes independent cases.

        An ensemble has K + 1 bins by default, and a predictive 10. Cases without an observation, or with fewer members
        than the fullest case of their cell, are counted in `n_dropped`.
        """
        from xens.verification.histogram import rank_histogram

        return rank_histogram(self._forecast(forecast), observed, dim, bins, seed)
