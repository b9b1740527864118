import matplotlib.pyplot as plt
import numpy as np
import pytest

import xens
from tests.support import simulated


@pytest.fixture
def data():
    yield simulated(stations=("a", "$\\broken$"), leads=(1, 2, 3)).assign_coords(
        lat=("station", [50, 51]), lon=("station", [4, 5])
    )
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_histograms(data):
    counts = data.ens.rank_histogram("observed", dim=["time", "lead", "station"]).counts
    ax = plt.subplots()[1]
    assert data.ens.plot.rank_histogram(ax=ax) is ax
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], counts / counts.sum())
    assert "PIT" in data.ens.predict(data.ens.fit_egn()).ens.plot.rank_histogram(data.observed).get_xlabel()


def test_reliability_pools_cells(data):
    pooled = data.ens.reliability("observed", 10, dim=["time", "lead", "station"])
    curve = data.ens.reliability("observed", 10).ens.plot.reliability().lines[1]
    np.testing.assert_allclose(curve.get_data(), [pooled.probability, pooled.frequency])


def test_scores_by_lead(data):
    found = data.isel(station=0).ens.compare({"_raw": "raw", "egn": "egn"}, bootstrap=30)
    ax = found.ens.plot.scores()
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.collections)) == ("lead (days)", "CRPS (°C)", 2)
    np.testing.assert_allclose(ax.lines[1].get_data(), [[1, 2, 3], found.crps.sel(model="egn")])
    assert len(ax.get_legend().texts) == 2
    assert data.assign_coords(lead=data.lead / 4).ens.plot.scores("rmse").get_xlabel() == "lead (h)"
    with pytest.raises(xens.XensError, match="no score 'skill'"):
        found.ens.plot.scores("skill")


def test_models(data):
    model = data.ens.fit_egn()
    np.testing.assert_allclose(
        model.ens.plot.parameters("b").lines[1].get_ydata(), model.b.sel(source="south").median("station")
    )
    assert len(model.isel(lead=0).ens.plot.parameters()) > 6
    heights = [bar.get_height() for bar in model.ens.plot.contributions().patches]
    np.testing.assert_allclose(heights, 100 * model.contribution.mean("station").T.values.ravel())


def test_one_case(data):
    model, case = data.ens.fit_egn(), {"time": "2020-02-01", "station": "$\\broken$"}
    ax = data.ens.ecc_q(model).ens.plot.plume(data, "observed", **case)
    assert len([line for line in ax.lines if len(line.get_xdata())]) == 21
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), data.observed.sel(case))
    predictive = data.ens.predict(model)
    x, p = predictive.ens.plot.distribution(data.forecast, data.observed, **case).lines[1].get_data()
    np.testing.assert_allclose(predictive.sel(case).isel(lead=0).ens.cdf(x), p)


def test_maps(data):
    scores = data.ens.verify("observed")
    np.testing.assert_allclose(scores.ens.plot.skill_map().collections[0].get_array(), scores.crpss.mean("lead"))
    gridded = (
        data.drop_vars(["lat", "lon"])
        .rename(station="latitude", lead="longitude")
        .assign_coords(latitude=[51, 50], longitude=[3, 4, 5])
    )
    scores = gridded.ens.verify("observed")
    np.testing.assert_allclose(scores.ens.plot.skill_map("crps").collections[0].get_array(), scores.crps.T)
