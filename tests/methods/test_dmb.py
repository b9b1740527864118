import numpy as np
import pytest
import xarray as xr

from tests.support import simulated


def test_members_are_divided_by_the_ratio_of_means():
    data = simulated("rain")
    data.forecast[::3, ..., :4] = np.nan
    data.observed[5] = np.nan
    ratio = data.forecast.mean("member").where(data.observed.notnull()).mean("time") / data.observed.mean("time")
    model = data.ens.fit_dmb()
    np.testing.assert_allclose(model.dmb, ratio)
    corrected = data.ens.remap(model)
    xr.testing.assert_allclose(corrected, data.forecast / ratio)
    predictive = data.ens.predict(model)
    assert predictive.members.dims[-1] == "component"
    xr.testing.assert_allclose(predictive.ens.crps(data.observed), corrected.ens.crps(data.observed))
    dry = data.observed.fillna(0) * 0
    np.testing.assert_allclose(np.exp(-predictive.ens.ignorance(dry)), corrected.ens.cdf(0))


@pytest.mark.parametrize(
    ("forecast", "observed", "status", "factor"), [(1, 0, 3, 0), (1e-3, 1, 2, 10), (0, 1, 12, np.nan)]
)
def test_extreme_ratios(forecast, observed, status, factor):
    data = simulated("rain")
    model = data.assign(forecast=data.forecast * forecast, observed=data.observed * observed).ens.fit_dmb()
    assert (model.status == status).all()
    np.testing.assert_allclose(data.ens.remap(model), data.forecast * factor)
