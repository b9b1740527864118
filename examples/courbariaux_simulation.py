"""The simulation study of Courbariaux et al. (2019), section 5. The data is simulated from the Tobit model itself."""

import numpy as np
import pandas as pd
import xarray as xr
from _common import arguments, panels, save_figure, save_table

import xens

TRUTH = {
    "a0": 0.0,
    "a": [1, 0.7, -0.1],
    "b": [1.1, 1, 0.9],
    "c": [0.8, 0.7, 1.1],
    "alpha": 2.5,
    "beta": 3.0,
    "lam": 0.5,
}
MEMBERS = {"1": 10, "2": 35, "3": 1}
PAPER_COVERAGE = {"estimated": (0.70, 0.78), "oracle": (0.87, 0.86)}

options = arguments(__doc__)
draws = [
    xens.simulate_egn(200, MEMBERS, **TRUTH, censored=True, seed=seed) for seed in range(4 if options.small else 100)
]
data = xr.concat(draws, "replicate", data_vars="all", coords="minimal", compat="override")
train, test = data.isel(time=slice(100)), data.isel(time=slice(100, None))

estimated = train.ens.fit_tobit(gamma=1)
true_values = {name: xr.DataArray(value, dims="source" if np.ndim(value) else ()) for name, value in TRUTH.items()}
oracle = estimated.assign({name: xr.zeros_like(estimated[name]) + value for name, value in true_values.items()})


def by_parameter(model: xr.Dataset) -> pd.DataFrame:
    shared = {name: model[name].values for name in TRUTH if "source" not in model[name].dims}
    return pd.DataFrame(shared | {name + e: model[name].sel(source=e).values for name in "abc" for e in MEMBERS})


estimates, truth = by_parameter(estimated), by_parameter(oracle).iloc[0]
summary = pd.DataFrame({"truth": truth, "median": estimates.median(), "standard deviation": estimates.std()})
save_table(summary.T.rename_axis("estimate"), options.output / "courbariaux_estimates.md", 2)

models = {"estimated": estimated, "oracle": oracle}
forecasts = {name: test.ens.predict(model) for name, model in models.items()}
forecasts |= {f"raw {e}": test.forecast.isel(member=test.source == e) for e in MEMBERS}
crps = pd.DataFrame({name: f.ens.crps(test.observed).mean("time") for name, f in forecasts.items()})
pvalues = pd.DataFrame(
    {name: f.ens.rank_histogram(test.observed, bins=10).pvalue for name, f in forecasts.items() if name != "raw 3"}
)
results = pd.DataFrame({"median CRPS": crps.median(), "median p-value of flatness": pvalues.median()}).reindex(
    forecasts
)
for name, model in models.items():
    latent = test.ens.latent(model, level=0.88)
    for variable, symbol, paper in zip(("z", "omega2"), ("Z", "ω²"), PAPER_COVERAGE[name], strict=True):
        covered = (latent[f"{variable}_lower"] <= test[variable]) & (test[variable] <= latent[f"{variable}_upper"])
        results.loc[name, f"88% interval of {symbol}"] = covered.mean("time").median().item()
        results.loc[name, f"paper, {symbol}"] = paper
save_table(results.rename_axis("forecast"), options.output / "courbariaux_simulation.md", 2)

axes = panels(1, 3)
for ax, table, label in zip(
    axes, (estimates, pvalues, crps), ("estimate (× is the truth)", "p-value of flatness", "CRPS"), strict=True
):
    ax.boxplot(table, tick_labels=table.columns)
    ax.set_ylabel(label)
    ax.tick_params(axis="x", rotation=45)
axes[0].plot(np.arange(len(truth)) + 1, truth, "x", color="#0072B2")
save_figure(options.output / "courbariaux_simulation.png")
