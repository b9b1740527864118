"""The mixture families against distribution functions built from SciPy's, and against numerical integration."""

import numpy as np
import pytest
import scoringrules
from scipy import stats

from xens.distributions import family_named

N, K = 6, 7
KINDS = ["normal_mixture", "gamma0_mixture", "dressed_normal", "dressed_resampled"]
KINDS += ["dressed_normal+tails", "dressed_resampled+tails"]
every_kind = pytest.mark.parametrize("kind", KINDS)
STRETCHES = {0: [-3, -1, -0.2, 0.1], 5: [-0.5, 0, 0.6], 9: [0, 0.3, 0.8, 1.5, 4]}
LEVELS = np.array([1e-9, 1e-4, *(np.arange(40) + 0.5) / 40, 1 - 1e-4, 1 - 1e-9])


@pytest.fixture(autouse=True)
def _as_in_a_batch():
    with np.errstate(all="ignore"):
        yield


def example(kind, seed=0):
    """The family, and parameters that range from overlapping components to far-apart ones. The last is absent."""
    random, name = np.random.default_rng(seed), kind.split("+")[0]
    weights = random.dirichlet(np.ones(K + 2), N) * [*[1] * (K - 1), 0, *[kind != name] * 2]
    weights /= weights.sum(axis=1, keepdims=True)
    location = 280 + random.normal(size=(N, K)) * np.geomspace(0.1, 10, N)[:, None]
    location[:, -1] = np.nan
    table = np.concatenate([[*knots, np.nan] for knots in STRETCHES.values()])
    p = {
        "component_weight": weights[:, :K],
        "component_location": location,
        "sigma": random.uniform(0.5, 2, N),
        "component_scale": random.uniform(0.2, 2, (N, K)),
        "component_first_knot": random.choice(list(STRETCHES), (N, K)).astype(float),
        "dressing": np.tile(table, (N, 1)),
        "component_dry": random.uniform(0, 0.6, (N, K)),
        "component_root_mean": random.uniform(0.2, 3, (N, K)),
        "component_root_variance": random.uniform(0.5, 1, (N, K)) * np.geomspace(0.6, 0.002, N)[:, None],
        "tail_weight": weights[:, K:],
        "tail_location": np.column_stack([np.nanmin(location, 1), np.nanmax(location, 1)]),
        "tail_scale": random.uniform(0.3, 1.5, (N, 2)),
        "tail_shape": random.permuted(np.linspace(-0.45, 0.3, 2 * N)).reshape(N, 2),
    }
    family = family_named(name)
    return family, {key: p[key] for key in family.parameters}


def reference_cdf(p, case, x):
    p, total = {name: values[case] for name, values in p.items()}, 0
    for k, weight in enumerate(p["component_weight"][:-1]):
        if "component_dry" in p:
            mean, variance, dry = (p[f"component_{name}"][k] for name in ("root_mean", "root_variance", "dry"))
            own = (x >= 0) * (dry + (1 - dry) * stats.gamma.cdf(np.cbrt(x), mean**2 / variance, scale=variance / mean))
        elif "dressing" in p:
            knots = np.array(STRETCHES[p["component_first_knot"][k]])
            share = np.linspace(0, 1, len(knots))
            own = np.interp(x, p["component_location"][k] + knots, 3 * share**2 - 2 * share**3)
        else:
            own = stats.norm.cdf(x, p["component_location"][k], p["sigma"] if "sigma" in p else p["component_scale"][k])
        total = total + weight * own
    if "tail_weight" in p:
        weight, location, scale, shape = (p[f"tail_{name}"] for name in ("weight", "location", "scale", "shape"))
        total = total + weight[0] * stats.genextreme.sf(location[0] - x, -shape[0], scale=scale[0])
        total = total + weight[1] * stats.genextreme.cdf(x - location[1], -shape[1], scale=scale[1])
    return total


def observations(family, p):
    return family.quantile(p, np.linspace(0.02, 0.99, N)[:, None])[:, 0] + 0.01 * (not family.non_negative)


@every_kind
def test_cdf_and_quantile_invert_each_other(kind):
    family, p = example(kind)
    x = family.quantile(p, LEVELS[None])
    expected = np.array([reference_cdf(p, case, x[case]) for case in range(N)])
    np.testing.assert_allclose(family.cdf(p, x), expected, atol=1e-11)
    np.testing.assert_allclose(family.exceedance(p, x), 1 - expected, atol=1e-11)
    wanted = np.maximum(LEVELS, family.cdf(p, np.zeros((1, 1))) * family.non_negative)
    np.testing.assert_allclose(expected, wanted, atol=1e-8)
    np.testing.assert_allclose(expected[:, :2], wanted[:, :2], rtol=1e-3)
    order = np.random.default_rng(0).permutation(len(LEVELS))
    np.testing.assert_array_equal(family.quantile(p, LEVELS[None, order]), x[:, order])
    np.testing.assert_allclose(family.quantile(p, LEVELS[None, [20]]), x[:, [20]], rtol=1e-7)
    np.testing.assert_array_equal(family.quantile_grid(p, LEVELS)(np.array([4, 1])), x[[4, 1]])


@every_kind
def test_crps_and_moments_agree_with_integration(kind):
    family, p = example(kind)
    y = observations(family, p)
    crps, mean, std = family.crps(p, y), family.mean(p), family.std(p)
    for case in range(N):
        edges = np.append(0, np.geomspace(1e-5, 1e6, 30_000))
        if family.non_negative:
            left = np.linspace(0, 1, 30_000) ** 3 * y[case]
            left, width = (left[1:] + left[:-1]) / 2, np.diff(left)
        else:
            left, width = y[case] - (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        right = y[case] + (edges[1:] + edges[:-1]) / 2
        below, above = reference_cdf(p, case, left), 1 - reference_cdf(p, case, right)
        above[above < 1e-14] = 0
        tolerance = 2e-4 if "+" in kind else 2e-6
        assert crps[case] == pytest.approx(below**2 @ width + above**2 @ np.diff(edges), rel=tolerance)
        shift = above @ np.diff(edges) - below @ width
        square = 2 * (above * (right - y[case])) @ np.diff(edges) + 2 * (below * (y[case] - left)) @ width
        assert mean[case] == pytest.approx(y[case] + shift, abs=1e-5)
        assert std[case] == pytest.approx(np.sqrt(square - shift**2), rel=1e-4)


def test_normal_mixture_agrees_with_scoringrules():
    family, p = example("normal_mixture")
    y, location, weight = observations(family, p), p["component_location"][:, :-1], p["component_weight"][:, :-1]
    scale = np.broadcast_to(p["sigma"][:, None], location.shape)
    np.testing.assert_allclose(family.crps(p, y), scoringrules.crps_mixnorm(y, location, scale, weight), rtol=1e-10)
    np.testing.assert_allclose(-family.log_density(p, y), scoringrules.logs_mixnorm(y, location, scale, weight))
    assert np.isfinite(family.log_density(p, y + 1000)).all()


@every_kind
def test_density_is_the_slope_of_the_cdf(kind):
    family, p = example(kind)
    y = observations(family, p)
    slopes = [np.diff(reference_cdf(p, case, y[case] + np.array([-1e-6, 1e-6])))[0] / 2e-6 for case in range(N)]
    masses = [reference_cdf(p, case, 0.0) for case in range(N)]
    np.testing.assert_allclose(np.exp(family.log_density(p, y)), np.where(y == 0, masses, slopes), rtol=1e-5, atol=1e-9)


@every_kind
def test_draws_follow_the_distribution(kind):
    family, p = example(kind)
    draws = family.sample(p, np.arange(N, dtype=np.uint64), 4000)
    edges = family.quantile(p, LEVELS[None])
    found = (draws[:, :, None] <= edges[:, None]).mean(axis=1)
    assert np.abs(found - family.cdf(p, edges)).max() < 0.03


@every_kind
def test_ends_and_missing_values(kind):
    family, p = example(kind)
    ends = family.quantile(p, np.array([[0, 1e-12, np.nan, 1 - 1e-12, 1]]))
    assert (np.isnan(ends) == [False, False, True, False, False]).all()
    assert (np.diff(ends[:, [0, 1, 3, 4]]) >= 0).all()
    np.testing.assert_allclose(family.cdf(p, np.array([[-np.inf, np.nan, np.inf]])), [[0, np.nan, 1]] * N, atol=1e-14)
    np.testing.assert_allclose(family.below(p, ends[:, :1]), 0, atol=1e-14)
    np.testing.assert_allclose(family.cdf(p, ends[:, -1:]), 1)
    y = observations(family, p)
    y[2] = np.nan
    for values in p.values():
        values[0] = np.nan
    p["component_weight"][1, 0] = 0  # as if a component had been selected away
    for values in (family.mean(p), family.std(p), family.sample(p, np.arange(N, dtype=np.uint64), 1)[:, 0]):
        assert np.isnan(values).tolist() == [True, True, False, False, False, False]
    assert ((np.arange(N) < 2) == np.isnan(family.quantile(p, np.array([[0, 0.5, 1]]))).T).all()
    for values in (family.crps(p, y), family.log_density(p, y), family.pit(p, y, np.full(N, 0.5))):
        assert np.isnan(values).tolist() == [True, True, True, False, False, False]


def test_errors_of_zero_leave_the_weighted_members():
    family, p = example("dressed_resampled")
    p["dressing"] = p["dressing"] * 0
    members, weight = p["component_location"][:, :-1], p["component_weight"][:, :-1]
    levels, y = LEVELS[2:-2], members[:, 2]
    expected = np.quantile(members, levels, axis=1, weights=weight, method="inverted_cdf").T
    np.testing.assert_array_equal(family.quantile(p, levels[None]), expected)
    spread = np.einsum("ni,nj,nij->n", weight, weight, np.abs(members[:, None] - members[:, :, None]))
    np.testing.assert_allclose(family.crps(p, y), (weight * np.abs(members - y[:, None])).sum(1) - spread / 2)
    np.testing.assert_allclose((family.cdf(p, y[:, None]) - family.below(p, y[:, None]))[:, 0], weight[:, 2])
    np.testing.assert_allclose(family.log_density(p, y), np.log(weight[:, 2]))


def test_a_cut_table_of_errors_gives_nan():
    family, p = example("dressed_resampled")
    p["component_first_knot"][:] = 9
    for cut in (slice(12), slice(1, None), slice(None, None, -1)):
        assert np.isnan(family.mean(p | {"dressing": p["dressing"][:, cut]})).all()


def test_rain_crps_below_zero_grows_by_the_distance():
    family, p = example("gamma0_mixture")
    np.testing.assert_allclose(family.crps(p, np.full(N, -2.0)), family.crps(p, np.zeros(N)) + 2)


@pytest.mark.parametrize("kind", ["dressed_normal", "dressed_normal+tails"])
def test_quantiles_of_spikes(kind):
    family, p = example(kind)
    p["component_scale"], p["tail_scale"] = p["component_scale"] * 1e-6, p["tail_scale"] * 1e-6
    x = family.quantile(p, LEVELS[None])
    np.testing.assert_allclose([reference_cdf(p, case, x[case]) for case in range(N)], [LEVELS] * N, atol=1e-6)
