"""The eight experiments of Roulin and Vannitsem (2012), table 2, on simulated forecasts and hindcasts."""

import numpy as np
import pandas as pd
import xarray as xr
from _common import arguments, panels, save_figure, save_table, standardised_ensemble, summer

import xens

options = arguments(__doc__)
leads = [1, 9] if options.small else range(1, 10)
errors = {lead: 0.35 + 0.07 * (lead - 1) for lead in leads}


def simulate(times: pd.DatetimeIndex, members: int, seed: int) -> xr.Dataset:
    """Rain that is too frequent, too heavy in summer, and too confident."""
    ensemble, truth = standardised_ensemble(times, errors, members, spread=0.8, seed=seed)
    forecast = 4.5 * np.maximum(ensemble + 0.55, 0) ** 1.7 * (1.05 + 0.2 * summer(ensemble.time))
    observed = 4.5 * np.maximum(truth + 0.3, 0) ** 1.7
    return xr.Dataset({"forecast": forecast.assign_attrs(units="mm"), "observed": observed.assign_attrs(units="mm")})


eps = simulate(pd.date_range("2006-09-12", "2007-09-11" if options.small else "2010-01-25"), 51, seed=1)
weekly = [pd.date_range(f"{year}-01-01", periods=52, freq="7D") for year in range(1988, 2006)]
hindcasts = simulate(pd.DatetimeIndex(np.concatenate(weekly)), 5, seed=2)

seasons = {"training": xens.Seasons({"winter": [10, 11, 12, 1, 2, 3], "summer": [4, 5, 6, 7, 8, 9]})}
corrected = {"regression_calibration": True}
experiments = {
    "1 EPS-FULL": (eps, seasons),
    "2 EPS-BOOT-51": (eps.ens.subsample(51), seasons),
    "3 EPS-BOOT-5": (eps.ens.subsample(5), seasons),
    "4 EPS-BOOT-5-RC": (eps.ens.subsample(5), seasons | corrected),
    "5 HIN-POOL": (hindcasts, seasons),
    "6 HIN-POOL-RC": (hindcasts, seasons | corrected),
    "7 HIN-WIN5-RC": (hindcasts, {"training": xens.DayOfYear("17D", "17D"), **corrected}),
    "8 HIN-WIN7-RC": (hindcasts, {"training": xens.DayOfYear("31D", "17D"), **corrected}),
}
slopes, skill = {}, {}
for name, (training_data, settings) in experiments.items():
    model = training_data.ens.fit_elr(**settings)
    slopes[name] = model.beta1.median("window")
    skill[name] = eps.ens.predict(model).ens.verify(eps.observed, reference=eps.forecast)

table = {}
for name in experiments:
    table[name] = {f"β₁, day {day}": slopes[name].isel(lead=i).item() for i, day in ((0, 1), (-1, 9))}
    table[name] |= {f"CRPSS, day {day}": skill[name].crpss.isel(lead=i).item() for i, day in ((0, 1), (-1, 9))}
save_table(pd.DataFrame(table).T.rename_axis("experiment"), options.output / "roulin_vannitsem.md")

together = xr.concat(skill.values(), pd.Index(list(skill), name="model"), data_vars="all")
left, right = panels(1, 2)
together.isel(model=slice(4)).ens.plot.scores("crpss", ax=left).set_title("trained on the forecasts themselves")
together.isel(model=slice(4, None)).ens.plot.scores("crpss", ax=right).set_title("trained on 5-member hindcasts")
right.sharey(left)
save_figure(options.output / "roulin_vannitsem.png")
