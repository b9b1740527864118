import numpy as np
import pytest
from scipy import integrate, stats

from xens.distributions.squared_logistic import FAMILY

LAWS = [(1.5, 0.6), (0.0, 1.0), (-2.0, 0.7), (-9.0, 0.4), (12.0, 0.3)]


def one(location, scale):
    return {"location": np.array([location]), "scale": np.array([scale])}


def integral(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-11, limit=200)[0]


@pytest.mark.parametrize(("location", "scale"), LAWS)
def test_moments_and_crps_agree_with_quadrature(location, scale):
    root, p = stats.logistic(location, scale), one(location, scale)
    end = max(location, 0) + 60 * scale
    first, second = (integral(lambda t, k=k: t**k * root.pdf(t), 0, end) for k in (2, 4))
    assert FAMILY.mean(p) == pytest.approx(first, rel=1e-9, abs=0)
    assert FAMILY.std(p) == pytest.approx(np.sqrt(second - first**2), rel=1e-8, abs=0)
    for y in (0.0, 0.3, 7.0, 300.0):
        below = integral(lambda t: 2 * t * root.cdf(t) ** 2, 0, y**0.5)
        above = integral(lambda t: 2 * t * root.sf(t) ** 2, y**0.5, y**0.5 + end)
        assert FAMILY.crps(p, np.array([y])) == pytest.approx(below + above, rel=1e-9, abs=1e-13)
    assert FAMILY.crps(p, np.array([-2.0])) == pytest.approx(FAMILY.crps(p, np.array([0.0])) + 2)


@pytest.mark.parametrize(("location", "scale"), LAWS)
def test_probabilities_quantiles_and_density_agree_with_scipy(location, scale):
    root, p = stats.logistic(location, scale), one(location, scale)
    x, q = np.array([[0, 0.2, 5, 150, np.inf]]), np.array([[0, 0.01, 0.5, 0.999, 1]])
    np.testing.assert_allclose(FAMILY.cdf(p, x), root.cdf(x**0.5), rtol=1e-12)
    np.testing.assert_allclose(FAMILY.exceedance(p, x), root.sf(x**0.5), rtol=1e-12)
    assert FAMILY.cdf(p, np.array([[-1.0]])) == FAMILY.below(p, np.array([[0.0]])) == 0
    np.testing.assert_allclose(FAMILY.quantile(p, q), np.maximum(root.ppf(q), 0) ** 2, rtol=1e-12)
    with np.errstate(all="ignore"):
        found = [FAMILY.log_density(p, np.array([y])).item() for y in (-1.0, 0.0, 9.0)]
    np.testing.assert_allclose(found, [-np.inf, root.logcdf(0), root.logpdf(3) - np.log(6)], rtol=1e-12)


@pytest.mark.parametrize(("law", "value"), [((np.nan, np.nan), -1.0), ((np.nan, np.nan), 0.0), ((1.0, 1.0), np.nan)])
def test_nan_in_gives_nan_out(law, value):
    p = one(*law)
    with np.errstate(all="ignore"):
        found = [method(p, np.array([[value]])) for method in (FAMILY.cdf, FAMILY.exceedance, FAMILY.quantile)]
        found += [method(p, np.array([value])) for method in (FAMILY.crps, FAMILY.log_density)]
    assert all(np.isnan(values).all() for values in found)
