import numpy as np
import pytest
import xarray as xr

import xens
from tests.support import simulated


def test_folds_are_blocks_of_time_forecast_from_the_others():
    data = simulated()
    shuffled = data.isel(time=np.random.default_rng(0).permutation(80))
    found = shuffled.ens.compare({"raw": "raw", "south": ("egn", {"sources": ["south"]})}, bootstrap=50)
    south = data.isel(member=data.source == "south")
    halves = south.isel(time=slice(40)), south.isel(time=slice(40, None))
    scores = [test.ens.predict(train.ens.fit_egn()).ens.crps(test.observed) for train, test in (halves, halves[::-1])]
    expected, raw = xr.concat(scores, "time").mean("time"), data.ens.crps("observed").mean("time")
    np.testing.assert_allclose(found.crps, [raw, expected])
    np.testing.assert_allclose(found.crpss, [0 * raw, 1 - expected / raw], atol=1e-12)
    assert (found.crpss_lower <= found.crpss_upper).all()


def test_all_methods_are_scored_on_the_same_cases():
    data = simulated()
    rolling = xens.Rolling("30D")
    found = data.ens.compare(
        {"raw": "raw", "rolling": ("egn", {"training": rolling})}, test=slice(None, "2020-02-15"), bootstrap=0
    )
    scores = (
        data.ens.predict(data.ens.fit_egn(training=rolling)).ens.crps(data.observed).sel(time=slice(None, "2020-02-15"))
    )
    assert (found.n_cases == scores.count("time")).all()
    np.testing.assert_allclose(
        found.crps, [data.ens.crps("observed").where(scores.notnull()).mean("time"), scores.mean("time")]
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"methods": ["raw", "magic"]}, "'magic'"),
        ({"methods": {"x": ("egn", {"sources": "west"})}}, "no source 'west'"),
        ({"methods": ["egn"], "folds": 1}, "at least 2"),
        ({"methods": ["egn"], "test": slice("2030", None)}, "holds no issue time"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(xens.XensError, match=cause):
        simulated().ens.compare(**options)
