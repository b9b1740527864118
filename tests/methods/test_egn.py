import numpy as np
import pytest
import scoringrules
import xarray as xr
from scipy import optimize, stats

import xens
from tests.support import real_split, reference
from xens.distributions.student import quantile_table

TRUTH = {
    "a0": 280.0,
    "a": [281.0, 279.3, 280.4],
    "b": [1.1, 1.0, 0.9],
    "c": [0.8, 0.7, 1.1],
    "alpha": 2.5,
    "beta": 3.0,
    "lam": 8.0,
}


def scipy_loglik(data, model):
    """The sum of each case's multivariate Student density, over the values present."""
    a, b, c = (
        np.append(first, model[name].sel(source=data.source).values)
        for name, first in (("a", model.a0), ("b", 1), ("c", 1))
    )
    shape = (model.beta / model.alpha).item() * (model.lam.item() * np.outer(b, b) + np.diag(c**2))
    values = np.column_stack([data.observed, data.forecast])
    total = 0.0
    for there in np.unique(np.isfinite(values), axis=0):
        law = stats.multivariate_t(a[there], shape[np.ix_(there, there)], df=2 * model.alpha.item())
        total += law.logpdf(values[(np.isfinite(values) == there).all(axis=1)][:, there]).sum()
    return total


@pytest.mark.parametrize("name", ["egn_five_centres", "egn_one_source"])
def test_references(name):
    expected = reference(name)
    train, test = real_split(expected["file"])
    model = train.ens.fit_egn()
    assert model.status.item() == 0
    assert model.n_cases.item() == expected["n_train"]
    assert model.loglik.item() == pytest.approx(expected["train"]["loglik"], abs=0.01)
    for key, value in expected["coefficients"].items():
        np.testing.assert_allclose(model[key].squeeze(), value, rtol=1e-3)
    assert test.ens.predict(model).ens.crps(test.observed).mean() == pytest.approx(expected["test_crps"], rel=0.002)


def test_loglik_agrees_with_scipy_when_members_are_missing():
    data = xens.simulate_egn(120, [4, 3, 1], **TRUTH)
    data.forecast[::3, :4] = data.forecast[1::5, 5] = data.forecast[2::7, 7] = np.nan
    model = data.ens.fit_egn()
    assert model.loglik.item() == pytest.approx(scipy_loglik(data, model), abs=1e-6)


@pytest.mark.parametrize("members", [[1, 1, 1], [2, 3, 1]])
def test_no_optimiser_improves_on_the_fit(members):
    data = xens.simulate_egn(150, members, **TRUTH, seed=3)
    model = data.ens.fit_egn()

    def loss(x):
        factors = {"b": x[:3], "c": x[3:6], "alpha": x[6], "beta": x[7], "lam": x[8]}
        moved = model.assign({name: model[name] * np.exp(step) for name, step in factors.items()})
        return -scipy_loglik(data, moved.assign(a=model.a + x[9:12], a0=model.a0 + x[12]))

    assert -optimize.minimize(loss, np.zeros(13), method="BFGS", options={"maxiter": 8}).fun < model.loglik + 1e-3


def test_simulated_parameters_are_recovered():
    model = xens.simulate_egn(30_000, [10, 35, 1], **TRUTH).ens.fit_egn()
    for name, value in TRUTH.items():
        np.testing.assert_allclose(model[name], value, **({"atol": 0.06} if name in ("a", "a0") else {"rtol": 0.04}))
    assert model.n_iter < 30
    assert (model.contribution * [10, 35, 1]).sum() == pytest.approx(1)


def test_predictive_is_the_conditional_of_the_joint_student():
    data = xens.simulate_egn(60, [3, 2, 1], **TRUTH)
    model = data.ens.fit_egn()
    case = data.isel(time=[5])
    predictive = case.ens.predict(model)
    grid = np.linspace(150, 410, 13_001)
    joint = [scipy_loglik(case.assign(observed=case.observed * 0 + y), model) for y in grid[6400:6601:50]]
    ours = [-predictive.ens.ignorance(case.observed * 0 + y).item() for y in grid[6400:6601:50]]
    np.testing.assert_allclose(np.diff(ours), np.diff(joint), atol=1e-8)


def test_student_agrees_with_scipy_and_scoringrules():
    data = xens.simulate_egn(50, [2, 1, 1], **TRUTH)
    predictive = data.ens.predict(data.ens.fit_egn())
    df, location, scale = (predictive[name].values for name in ("df", "location", "scale"))
    law, y = stats.t(df, location, scale), data.observed
    np.testing.assert_allclose(predictive.ens.crps(y), scoringrules.crps_t(y.values, df, location, scale), rtol=1e-7)
    np.testing.assert_allclose(predictive.ens.mean(), law.mean())
    np.testing.assert_allclose(predictive.ens.std(), law.std())
    np.testing.assert_allclose(predictive.ens.quantile([0, 0.1, 0.9, 1]).T, law.ppf([[0], [0.1], [0.9], [1]]))
    np.testing.assert_allclose(predictive.ens.cdf(281), law.cdf(281))
    np.testing.assert_allclose(predictive.ens.exceedance(y), law.sf(y))
    np.testing.assert_allclose(predictive.ens.pit(y), law.cdf(y))
    np.testing.assert_allclose(predictive.ens.ignorance(y), -law.logpdf(y))
    assert stats.kstest(law.cdf(predictive.ens.sample(200).T).ravel(), "uniform").pvalue > 0.01


def test_latent_intervals_cover_the_truth():
    data = xens.simulate_egn(20_000, [4, 3, 1], **TRUTH)
    model = data.ens.fit_egn().assign({name: ("source" if np.ndim(v) else (), v) for name, v in TRUTH.items()})
    latent = data.ens.latent(model, level=0.88)
    for name in ("z", "omega2"):
        covered = (latent[f"{name}_lower"] < data[name]) & (data[name] < latent[f"{name}_upper"])
        assert covered.mean() == pytest.approx(0.88, abs=0.01)
        assert (latent[name] - data[name]).mean() == pytest.approx(0, abs=0.04)


def test_useless_sources_do_not_spoil_the_others():
    data = xens.simulate_egn(300, [5, 4, 1], **TRUTH)
    expected = data.ens.predict(data.ens.fit_egn()).ens.quantile(0.8)
    single = data.forecast.isel(member=-1, drop=True)
    parts = {name: data.forecast.isel(member=data.source == name) for name in ("source1", "source2")}
    parts |= {
        "copies": single.expand_dims(member=6),
        "absent": (single * np.nan).expand_dims(member=2),
        "stuck": (single * 0 + 270).expand_dims(member=2),
    }
    forecast = xens.combine(parts)
    model = forecast.ens.fit_egn(data.observed)
    assert model.contribution.sel(source=["absent", "stuck"]).values.tolist() == [0, 0]
    xr.testing.assert_allclose(forecast.ens.predict(model).ens.quantile(0.8), expected, rtol=1e-7)


def test_constant_spread_stops_at_the_bound():
    data = xens.simulate_egn(200, 10, **{**TRUTH, "a": 281, "b": 1, "c": 1, "alpha": 1e9, "beta": 1e9})
    anomaly = data.forecast - data.forecast.mean("member")
    data["forecast"] = data.forecast - anomaly + anomaly / anomaly.std("member")
    model = data.ens.fit_egn()
    assert (model.status, model.usable) == (2, True)
    assert model.n_iter < 60


def test_float32_kelvin_equals_float64_celsius():
    data = xens.simulate_egn(300, [20, 20, 1], **{**TRUTH, "beta": 0.03}).astype(np.float32)
    kelvin, celsius = data.ens.fit_egn(), (data.astype(float) - 273.15).ens.fit_egn()
    xr.testing.assert_allclose(kelvin[["b", "c", "lam", "loglik"]], celsius[["b", "c", "lam", "loglik"]], rtol=1e-6)


def test_simulation_checks_its_arguments():
    with pytest.raises(xens.XensError, match="one for each"):
        xens.simulate_egn(10, [2, 2], **TRUTH)
    with pytest.raises(xens.XensError, match="alpha must be positive"):
        xens.simulate_egn(10, [2, 2, 2], **{**TRUTH, "alpha": 0})


def test_interpolated_student_quantiles_agree_with_scipy():
    df, levels = np.geomspace(1.1, 3000, 400), np.array([2e-4, 0.01, 0.3, 0.5, 0.97])
    law = stats.t(df[:, None])
    expected = law.ppf(levels)
    # The table cannot beat the quantiles that it interpolates. Their own error is 2e-15, but 4e-11 in SciPy 1.14.
    off_zero = levels != 0.5
    slope = (law.pdf(expected) * expected)[:, off_zero]
    own_error = np.abs((law.cdf(expected) - levels)[:, off_zero] / slope).max()
    assert own_error < 1e-10
    np.testing.assert_allclose(quantile_table(df, levels), expected, rtol=max(1e-11, 2 * own_error), atol=1e-14)
