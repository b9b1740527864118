import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xens
from tests.support import simulated


def with_gaps(n, leads):
    data = simulated(n=n, leads=leads, stations=("a",))
    return data.isel(time=np.random.default_rng(0).permutation(n)[: n * 4 // 5])


def assert_fitted_on(model, data, chosen):
    expected = data.assign(observed=data.observed.where(chosen)).ens.fit_egn(
        pool=None if "lead" in model.dims else "lead"
    )
    xr.testing.assert_allclose(model.drop_vars("window").drop_vars("n_iter"), expected.drop_vars("n_iter"), rtol=1e-6)


@pytest.mark.parametrize("pool", [None, "lead"])
def test_rolling_windows_by_brute_force(pool):
    data = with_gaps(60, (0, 1, 4))
    model = data.ens.fit_egn(training=xens.Rolling("20D"), pool=pool)
    valid = data.time + data.lead
    for t in model.window.values[[0, 12, 30, -1]]:
        assert_fitted_on(model.sel(window=t), data, (data.time < t) & (valid > t - pd.Timedelta("20D")) & (valid <= t))


def test_rolling_steps_and_the_choice_of_window():
    data = simulated(n=100, stations=("a",), leads=(1,))
    model = data.isel(time=slice(20, 70)).ens.fit_egn(training=xens.Rolling("30D", step="7D"))
    assert ((model.window - np.datetime64("1970-01-01")).dt.days % 7 == 0).all()
    predictive = data.ens.predict(model)
    assert (predictive.status.sel(time=data.time < model.window[0]) == 10).all()
    for day in (50, 56, 57, 99):
        window = model.sel(window=data.time[day].values, method="ffill")
        xr.testing.assert_equal(predictive.isel(time=[day]), data.isel(time=[day]).ens.predict(window))


@pytest.mark.parametrize("limit", ["300B", "6kB"])
def test_small_chunks_of_a_rolling_model_change_nothing(limit):
    data = simulated(n=40, stations=list("abcdefghijklmnopqrst"), leads=(1,))
    scheme = xens.Rolling("20D", step="4D")
    with dask.config.set({"xens.chunk-bytes": limit}):
        lazy = data.chunk(time=2)
        found = lazy.ens.ecc_q(lazy.ens.fit_egn(training=scheme)).compute()
    xr.testing.assert_allclose(found, data.ens.ecc_q(data.ens.fit_egn(training=scheme)))


def test_a_window_selected_alone_keeps_its_dates():
    data = simulated(stations=("a",), leads=(1,))
    last = data.ens.fit_egn(training=xens.Rolling("30D")).isel(window=-1)
    assert data.ens.predict(last).location.count() == 1


def test_day_of_year_wraps_round_new_year():
    data = with_gaps(800, (1,))
    model = data.ens.fit_egn(training=xens.DayOfYear(before="10D", after="5D", step="7D"))
    dates = data.time.dt.strftime("%m-%d")
    assert_fitted_on(model.sel(window=1), data, (dates >= "12-22") | (dates <= "01-06"))
    assert_fitted_on(model.sel(window=71), data, (dates >= "03-02") & (dates <= "03-17"))
    case = data.sel(time=dates == "03-15")
    xr.testing.assert_equal(case.ens.predict(model), case.ens.predict(model.sel(window=71)))


def test_seasons_in_a_360_day_calendar():
    data = simulated(n=120, stations=("a",), leads=(1,))
    data["time"] = xr.date_range("2020-01-01", periods=120, calendar="360_day")
    model = data.ens.fit_egn(training=xens.Seasons({"first": [1, 2], "fourth": [4]}))
    assert model.n_cases.squeeze().values.tolist() == [60, 30]
    assert (data.ens.predict(model).location.isnull() == (data.time.dt.month == 3)).all()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: xens.Rolling(50), "not a duration"),
        (lambda: xens.Rolling("50"), "not a duration"),
        (lambda: xens.Rolling("-1D"), "positive"),
        (lambda: xens.DayOfYear(step="12h"), "whole number of days"),
        (lambda: xens.Seasons({"a": [1, 2], "b": [2]}), "months 2 are listed twice"),
        (lambda: xens.Seasons({"a": [13]}), "from 1 to 12"),
        (lambda: simulated().ens.fit_egn(training="50D"), "xens.Rolling"),
        (lambda: simulated().ens.fit_egn(pool="basin"), "pool='basin'"),
        (lambda: simulated().ens.fit("egn", famly="x"), "no option 'famly'"),
        (lambda: simulated().ens.fit("magic"), "'magic' is not known"),
    ],
)
def test_bad_options(make, cause):
    with pytest.raises(xens.XensError, match=cause):
        make()
