"""What the EGN model and its Tobit extension share."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xens.core.ensemble import DEFAULT_SOURCE, SOURCE
from xens.core.errors import XensError, check_integer, listing
from xens.core.training import Parameter
from xens.kernels.compile import Array

PARAMETERS = {
    "a0": Parameter("mean of the observation"),
    "alpha": Parameter("shape of the gamma law of the precision"),
    "beta": Parameter("rate of the gamma law of the precision"),
    "lam": Parameter("variance of the latent state relative to the noise"),
    "loglik": Parameter("log-likelihood of members and observations"),
    "n_iter": Parameter("EM steps", whole=True),
    "a": Parameter("mean of the source", (SOURCE,)),
    "b": Parameter("response of the source to the latent state", (SOURCE,)),
    "c": Parameter("noise of a member relative to that of the observation", (SOURCE,)),
    "contribution": Parameter("weight of one member in the forecast", (SOURCE,)),
    "identical_members": Parameter("1 if the members are copies of one another, and count once", (SOURCE,), whole=True),
}

LATENT_NAMES = {
    "z": "posterior mean of the latent state Z",
    "z_lower": "lower end of the credible interval of Z",
    "z_upper": "upper end of the credible interval of Z",
    "omega2": "posterior mean of the latent variance",
    "omega2_lower": "lower end of the credible interval of the latent variance",
    "omega2_upper": "upper end of the credible interval of the latent variance",
}


def latent_intervals(posterior: Array, level: float) -> Array:
    """The columns `LATENT_NAMES`, from those of `xens.kernels.egn.posterior`."""
    centre, variance, shape, rate = posterior.T
    tail = (1 - level) / 2
    reach = -special.stdtrit(2 * shape, tail) * np.sqrt(variance * rate / shape)
    variances = [rate / np.maximum(shape - 1, 0), *(rate / special.gammaincinv(shape, q) for q in (1 - tail, tail))]
    return np.where(np.isnan(rate), np.nan, [centre, centre - reach, centre + reach, *variances]).T


def _per_source(name: str, given: Any, sources: list[str]) -> np.ndarray:
    try:
        values = [given[source] for source in sources] if isinstance(given, Mapping) else given
        return np.broadcast_to(np.asarray(values, float), len(sources))
    except (KeyError, TypeError, ValueError):
        raise XensError(f"{name} needs one number, or one for each of {listing(sources)}, not {given!r}.") from None


def simulate_egn(
    n: int,
    members: Any,
    *,
    a0: float,
    a: Any,
    b: Any,
    c: Any,
    alpha: float,
    beta: float,
    lam: float,
    censored: bool = False,
    gamma: float = 1,
    seed: int = 0,
) -> xr.Dataset:
    """Draw `n` cases from the EGN model of Courbariaux et al. (2019).

    `members` is a count, a list of counts or a mapping from source to count; `a`, `b` and `c` have one value for each
    source. With `censored`, values are max(X, 0)^(1/`gamma`): the Tobit model. The result has `forecast`, `observed`
    and the latent `z` and `omega2`, on daily times with a lead of one day.
    """
    check_integer("n", n, 1)
    check_integer("seed", seed)
    if not isinstance(members, Mapping):
        several = np.iterable(members)
        members = {f"source{i + 1}": k for i, k in enumerate(members)} if several else {DEFAULT_SOURCE: members}
    for count in members.values() or [0]:
        check_integer("members", count, 1)
    a, b, c = (_per_source(name, given, list(members)) for name, given in (("a", a), ("b", b), ("c", c)))
    for name, value in (("alpha", alpha), ("beta", beta), ("lam", lam), ("gamma", gamma), ("c", c.min())):
        if not isinstance(value, Real) or not float(value) > 0:
            raise XensError(f"{name} must be positive, not {value!r}.")
    if gamma != 1 and not censored:
        raise XensError("gamma applies to censored draws only. Pass censored=True.")

    random = np.random.default_rng(seed)
    omega2 = 1 / random.gamma(alpha, 1 / beta, n)
    z = random.normal(0, np.sqrt(lam * omega2))
    source = np.repeat(np.arange(len(members)), list(members.values()))
    noise = random.normal(size=(n, len(source) + 1)) * np.sqrt(omega2)[:, None]
    forecast, observed = a[source] + b[source] * z[:, None] + c[source] * noise[:, 1:], a0 + z + noise[:, 0]
    if censored:
        forecast, observed = (np.maximum(values, 0) ** (1 / gamma) for values in (forecast, observed))
    names = np.array([str(name) for name in members], object)[source]
    numbers = np.concatenate([np.arange(1, count + 1) for count in members.values()])
    return xr.Dataset(
        {
            "forecast": (("time", "member"), forecast),
            "observed": ("time", observed),
            "z": ("time", z),
            "omega2": ("time", omega2),
        },
        coords={
            "time": (np.datetime64("2000-01-01") + np.arange(n)).astype(
                "datetime64[ns]" if n < 90_000 else "datetime64[s]"
            ),
            "lead": np.timedelta64(1, "D").astype("timedelta64[ns]"),
            "member": np.array([f"{name}:{number}" for name, number in zip(names, numbers, strict=True)], object),
            "source": ("member", names),
            "number": ("member", numbers),
        },
        attrs={"title": "Simulated from the exchangeable Gamma Normal model"},
    )
