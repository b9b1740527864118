"""The five-basin study of Courbariaux et al. (2019), section 6, on simulated data: train on 2013, score on 2014."""

import pandas as pd
from _common import arguments, panels, save_figure, save_table

import xens

options = arguments(__doc__)
data = xens.tutorial.dataset()
if options.small:
    data = data.isel(basin=[0], lead=[0, 4], time=slice(None, None, 4))
train, test = data.sel(time="2013"), data.sel(time="2014")
axes, table = panels(3, 2).reshape(3, 2), {}

for column, (variable, method, emos) in enumerate(
    [("tmax", "egn", {}), ("precip", "tobit", {"family": "censored_logistic"})]
):
    observed, one = f"{variable}_obs", {"sources": ["cwao"]}
    candidates = {
        "one source, raw": ("raw", one),
        "one source, calibrated": (method, one),
        "one source, EMOS": ("emos", one | emos),
        "grand ensemble, raw": ("raw", {}),
        "grand ensemble, calibrated": (method, {}),
        "grand ensemble, EMOS": ("emos", emos),
    }
    scores = data.ens.compare(
        candidates, observed, test=slice("2014", None), bootstrap=0, dim=["time", "basin"], forecast=variable
    )
    scores.ens.plot.scores(ax=axes[0, column]).set_title(f"{variable}, by {method}")
    table[f"CRPS of {variable} ({data[variable].units})"] = scores.crps.mean("lead").to_series()

    model = train.ens.fit(method, observed, forecast=variable)
    model.ens.plot.contributions(ax=axes[1, column])
    scenarios = test.ens.ecc_q(model)
    scenarios.ens.plot.plume(test, observed, time=test.time[len(test.time) // 3], ax=axes[2, column])

# A total over the leads is right only if the scenarios are coherent from day to day.
independent = test.ens.predict(model).ens.sample(test.sizes["member"])
totals = {"raw": test.precip, "calibrated, independent days": independent, "calibrated, ECC-Q": scenarios}
observed_total = test.precip_obs.sum("lead")
found = {
    name: members.sum("lead").ens.verify(observed_total, dim=["time", "basin"]) for name, members in totals.items()
}
columns = {
    "crps": "CRPS (mm)",
    "spread": "spread (mm)",
    "rmse": "RMSE (mm)",
    "coverage": "coverage of the 90% interval",
}
nine_days = pd.DataFrame(
    {title: {name: scores[key].item() for name, scores in found.items()} for key, title in columns.items()}
)

save_table(pd.DataFrame(table).rename_axis("forecast"), options.output / "courbariaux_basins.md")
save_table(nine_days.rename_axis("9-day total"), options.output / "courbariaux_totals.md", 2)
save_figure(options.output / "courbariaux_basins.png")
