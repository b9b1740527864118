import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xens
from tests.support import simulated


def numbered():
    """Each member's value is its position; the first is missing."""
    data = simulated(n=500)
    data.forecast[:] = np.arange(10)
    data.forecast[..., 0] = np.nan
    return data


@pytest.mark.parametrize("replace", [True, False])
def test_members_present_are_drawn_evenly(replace):
    drawn = numbered().forecast.ens.subsample(4, replace=replace).values.reshape(-1, 4)
    for slot in drawn.T:
        assert stats.chisquare(np.bincount(slot.astype(int))[1:]).pvalue > 0.001
    distinct = (np.diff(np.sort(drawn)) > 0).all(axis=1).mean()
    assert distinct == (pytest.approx(8 * 7 * 6 / 9**3, abs=0.03) if replace else 1)


def test_too_few_members():
    forecast = numbered().forecast
    assert (forecast.ens.subsample(10, replace=False).count("member") == 9).all()
    assert forecast.ens.subsample(25).notnull().all()
    with pytest.raises(xens.XensError, match="replace=True"):
        forecast.ens.subsample(11, replace=False)
    with pytest.raises(xens.XensError, match="n must"):
        forecast.ens.subsample(0)


def test_a_model_of_the_draw_serves_the_whole_ensemble():
    data = simulated("rain", members=(20,))
    small = data.assign(other=data.forecast).ens.subsample(5, forecast="forecast")
    assert set(small) == {"forecast", "observed"}
    xr.testing.assert_identical(small.observed, data.observed)
    assert data.ens.remap(small.ens.fit_elr(regression_calibration=True)).notnull().all()
