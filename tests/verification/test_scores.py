import numpy as np
import properscoring
import pytest
import scores.probability
import scoringrules
import xarray as xr
from scipy import stats

import xens
from tests.support import nothing_computed, simulated, task_count
from xens.tutorial.series import persistent


@pytest.fixture
def ragged():
    """Rounded rain, so with ties, and with missing members and observations."""
    data = simulated("rain").round()
    random = np.random.default_rng(1)
    for name, share in (("forecast", 0.15), ("observed", 0.05)):
        data[name] = data[name].where(random.random(data[name].shape) > share)
    return data


def test_raw_summaries_agree_with_numpy(ragged):
    members = ragged.forecast
    xr.testing.assert_allclose(ragged.ens.mean(), members.mean("member"))
    xr.testing.assert_allclose(ragged.ens.std(), members.std("member", ddof=1))
    expected = members.quantile([0, 0.3, 1], "member").transpose(..., "quantile")
    xr.testing.assert_allclose(ragged.ens.quantile([0, 0.3, 1]), expected)
    np.testing.assert_allclose(ragged.ens.cdf(2), (members <= 2).sum("member") / members.count("member"))
    case = ragged.isel(time=0, lead=0, station=0).assign(forecast=("member", [*[np.nan] * 7, 1, 1, 5]))
    assert case.ens.sample(3000).to_series().value_counts(normalize=True).to_dict() == pytest.approx(
        {1: 2 / 3, 5: 1 / 3}, abs=0.03
    )
    assert xr.DataArray(np.float32([0.1, 0.2]), dims="member").ens.exceedance(0.1) == 0.5


def test_crps_agrees_with_three_libraries(ragged):
    np.testing.assert_allclose(
        ragged.ens.crps("observed"), properscoring.crps_ensemble(ragged.observed, ragged.forecast), atol=1e-12
    )
    fair = scores.probability.crps_for_ensemble(
        ragged.forecast, ragged.observed, "member", method="fair", preserve_dims="all"
    )
    np.testing.assert_allclose(ragged.ens.crps("observed", fair=True), fair, atol=1e-12)
    whole = simulated()
    np.testing.assert_allclose(
        whole.ens.crps("observed"), scoringrules.crps_ensemble(whole.observed.values, whole.forecast.values)
    )


def test_verify_by_brute_force(ragged):
    reference = ragged.forecast.isel(member=[0, 1])
    found = ragged.ens.verify("observed", dim=["time", "station"], reference=reference, level=0.8).isel(lead=0)
    case, theirs = ragged.isel(lead=0), reference.ens.crps(ragged.observed).isel(lead=0)
    y, members = case.observed, case.forecast.where(case.observed.notnull())
    x, (low, high), ours = (
        members.mean("member"),
        case.forecast.quantile([0.1, 0.9], "member"),
        case.ens.crps("observed"),
    )
    expected = {
        "n_cases": y.count(),
        "crps": ours.mean(),
        "crps_fair": case.ens.crps("observed", fair=True).mean(),
        "crpss": 1 - ours.where(theirs.notnull()).mean() / theirs.mean(),
        "me": (x - y).mean(),
        "bias_ratio": x.mean() / y.mean(),
        "mae": abs(x - y).mean(),
        "mse": ((x - y) ** 2).mean(),
        "rmse": ((x - y) ** 2).mean() ** 0.5,
        "correlation": xr.corr(x, y),
        "spread": members.var("member", ddof=1).mean() ** 0.5,
        "coverage": ((low <= y + 1e-9) & (y <= high + 1e-9)).sum() / y.count(),
        "width": (high - low).where(y.notnull()).mean(),
    }
    assert {name: found[name].item() for name in expected} == pytest.approx(
        {name: value.item() for name, value in expected.items()}
    )


def test_verify_a_predictive():
    data = simulated()
    predictive = data.ens.predict(data.ens.fit_egn())
    found = predictive.ens.verify(data.observed)
    xr.testing.assert_allclose(found.ignorance, predictive.ens.ignorance(data.observed).mean("time"))
    climate = data.observed.rename(time="member").expand_dims(time=data.time).ens.crps(data.observed).mean("time")
    xr.testing.assert_allclose(found.crpss, 1 - predictive.ens.crps(data.observed).mean("time") / climate)


def test_hersbach_decomposition(ragged):
    case = simulated(n=300).isel(lead=0, station=0)
    x, y = np.sort(case.forecast.values), case.observed.values[:, None]
    beta = (x[:, 1:] - np.clip(y, x[:, :-1], x[:, 1:])).mean(0)
    below, within = (y[:, 0] < x[:, 0]).mean(), (y[:, 0] <= x[:, -1]).mean()
    widths = np.diff(x).mean(0)
    g = np.r_[
        np.maximum(x[:, 0] - y[:, 0], 0).mean() / below, widths, np.maximum(y[:, 0] - x[:, -1], 0).mean() / (1 - within)
    ]
    o = np.r_[below, beta / widths, within]
    found = case.ens.verify("observed")
    assert found.crps_reliability.item() == pytest.approx((g * (o - np.arange(11) / 10) ** 2).sum())
    assert found.crps_potential.item() == pytest.approx((g * o * (1 - o)).sum())
    assert found.crps_uncertainty.item() == pytest.approx(np.abs(y - y.T).mean() / 2)
    parts = ragged.ens.verify("observed")
    xr.testing.assert_allclose(parts.crps_reliability - parts.crps_resolution + parts.crps_uncertainty, parts.crps)
    assert (parts.crps_reliability > 0).all()


def test_brier_and_reliability(ragged):
    found = ragged.ens.brier("observed", [0, 3])
    chance = ragged.ens.exceedance([0, 3])
    outcome = (ragged.observed > chance.threshold).where(ragged.observed.notnull())
    xr.testing.assert_allclose(found.brier, scores.probability.brier_score(chance, outcome, reduce_dims="time"))
    one = {"lead": 0, "station": 0, "threshold": 1}
    table = xr.Dataset({"p": chance, "o": outcome}).isel(one).to_dataframe().dropna()
    seen = table.groupby("p").o.transform("mean")
    assert found.reliability.isel(one).item() == pytest.approx(((table.p - seen) ** 2).mean())
    assert found.resolution.isel(one).item() == pytest.approx(((seen - table.o.mean()) ** 2).mean())
    assert found.uncertainty.isel(one).item() == pytest.approx(table.o.var(ddof=0))
    xr.testing.assert_allclose(found.skill, 1 - found.brier / found.uncertainty)
    diagram = ragged.ens.reliability("observed", 3, bins=2).isel(lead=0, station=0)
    np.testing.assert_allclose(
        [diagram.probability, diagram.frequency], table.groupby(table.p >= 0.5)[["p", "o"]].mean().T
    )
    by_station = xr.DataArray([3, 0, 3], {"station": ragged.station})
    np.testing.assert_allclose(
        ragged.ens.brier("observed", by_station).brier[:, :2], found.brier.values[:, [0, 1], [1, 0]]
    )


def test_joint_scores_agree_with_scoringrules():
    data = simulated("rain", n=20)
    y, x = data.observed.values.reshape(20, 6), data.forecast.values.reshape(20, 6, 10).swapaxes(1, 2)
    over = ["lead", "station"]
    np.testing.assert_allclose(data.ens.energy_score("observed", over), scoringrules.es_ensemble(y, x))
    for p in (0.5, 1):
        np.testing.assert_allclose(
            data.ens.variogram_score("observed", over, p=p), scoringrules.vs_ensemble(y, x, p=p), atol=1e-12
        )
    data.forecast[:, 0, 0, 0] = data.observed[3, 1, 1] = np.nan
    expected = np.where(np.arange(20) == 3, np.nan, scoringrules.es_ensemble(np.nan_to_num(y), x[:, 1:]))
    np.testing.assert_allclose(data.ens.energy_score("observed", over), expected)


def test_rank_histogram(ragged):
    data = simulated()
    data.forecast[0, ..., 0] = data.observed[1] = np.nan
    found = data.ens.rank_histogram("observed").isel(lead=0, station=0)
    expected = np.bincount((data.forecast < data.observed).sum("member")[2:, 0, 0], minlength=11)
    assert (found.counts.values.tolist(), found.n_dropped) == (expected.tolist(), 2)
    assert found.pvalue.item() == pytest.approx(stats.chisquare(expected).pvalue)
    dry = np.maximum(np.random.default_rng(0).normal(-0.5, 1, (200, 400, 6)), 0)
    tied = xr.Dataset(
        {"forecast": (("time", "cell", "member"), dry[..., 1:]), "observed": (("time", "cell"), dry[..., 0])}
    )
    for bins in (None, 4):
        assert stats.kstest(tied.ens.rank_histogram("observed", bins=bins).pvalue, "uniform").pvalue > 0.001


def everything(data):
    return [
        data.ens.verify("observed", bootstrap=50, reference=data.forecast.isel(member=[0])),
        data.ens.verify("observed", dim=["time", "lead"]),
        data.ens.verify("observed", dim="station"),
        data.ens.brier("observed", 1.0),
        data.ens.reliability("observed", [1.0, 2.0]),
        data.ens.rank_histogram("observed", dim=["time", "station"]),
        data.ens.energy_score("observed", "lead"),
        data.ens.variogram_score("observed", "station"),
        data.ens.exchangeability(),
        data.ens.compare(["raw", "egn"], bootstrap=20),
    ]


def test_lazy_equals_eager(ragged):
    with nothing_computed():
        lazy = everything(ragged.chunk(time=15, member=4, station=2))
    for found, expected in zip(lazy, everything(ragged), strict=True):
        assert found.chunks
        xr.testing.assert_allclose(found.compute(), expected)


@pytest.mark.parametrize("memory", [0, 0.7])
def test_bootstrap_covers_on_autocorrelated_scores(memory):
    errors = persistent(np.random.default_rng(0).normal(size=(2, 365, 600)), memory, 1)
    forecast, reference = (
        xr.DataArray(scale * part[..., None], dims=("time", "cell", "member"))
        for scale, part in zip((1, 2), errors, strict=True)
    )
    found = forecast.ens.verify(
        xr.DataArray(np.zeros((365, 600)), dims=("time", "cell")), reference=reference, bootstrap=300, confidence=0.9
    )
    for name, truth in (("me", 0), ("crps", np.sqrt(2 / np.pi)), ("crpss", 0.5)):
        covered = ((found[f"{name}_lower"] < truth) & (truth < found[f"{name}_upper"])).mean().item()
        assert covered == pytest.approx(0.9, abs=0.04)


def test_skill_is_resampled_in_pairs_inside_the_task():
    data = simulated()
    halved = (data.forecast + data.observed) / 2
    found = halved.ens.verify(data.observed, reference=data.forecast, bootstrap=100, block="5D")
    np.testing.assert_allclose([found.crpss_lower, found.crpss_upper], 0.5)
    assert (found.crps_lower < 0.95 * found.crps).all()
    assert len({task_count(data.chunk(time=20).ens.verify("observed", bootstrap=count)) for count in (10, 10_000)}) == 1


def test_wrong_kinds_are_refused():
    data = simulated()
    model = data.ens.fit_egn()
    with pytest.raises(xens.XensError, match="no density"):
        data.ens.ignorance("observed")
    with pytest.raises(xens.XensError, match="This is a model"):
        model.ens.mean()
    with pytest.raises(xens.XensError, match="judges scenarios"):
        data.ens.predict(model).ens.energy_score(data.observed, "lead")
    with pytest.raises(xens.XensError, match="between 0 and 1"):
        data.ens.quantile(90)
