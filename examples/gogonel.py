"""BMA's window length, and table 1 of Gogonel, Collet and Bar-Hen, on a simulated 51-member day-5 temperature."""

import pandas as pd
import xarray as xr
from _common import arguments, panels, save_figure, save_table, standardised_ensemble, summer

import xens

options = arguments(__doc__)
times = pd.date_range("2007-03-30", "2008-03-30" if options.small else "2011-04-20")
ensemble, truth = standardised_ensemble(times, {5: 0.38}, 11 if options.small else 51, spread=0.65, seed=0)
season = summer(ensemble.time)
data = xr.Dataset(
    {
        "forecast": (12 + 8 * season + 3 * ensemble - 0.2 + 0.3 * season).assign_attrs(units="degC"),
        "observed": (12 + 8 * season + 3 * truth).assign_attrs(units="degC"),
    }
).isel(lead=0)

lengths = [10, 50] if options.small else list(range(10, 61, 5))
windows = data.ens.compare(
    {str(days): ("bma", {"training": xens.Rolling(f"{days}D")}) for days in lengths}, bootstrap=0
)

dressing = {"errors": "regression"}
methods = {
    "raw": "raw",
    "weighted dressing": ("bmm", dressing),
    "BMA, 50 days": ("bma", {"training": xens.Rolling("50D")}),
}
scores = data.ens.compare(methods, folds=2, bootstrap=0)
names = {"bias_ratio": "bias", "correlation": "correlation", "rmse": "RMSE", "mae": "MAE", "crps": "CRPS"}
table = scores[list(names)].reset_coords(drop=True).rename(names).to_dataframe()
table["paper, RMSE"], table["paper, CRPS"] = [1.14, 1.74, 1.90], [0.63, 0.63, 0.75]
save_table(table.rename_axis("forecast (°C)"), options.output / "gogonel.md")

first, second = data.isel(time=slice(len(times) // 2)), data.isel(time=slice(len(times) // 2, None))
dressed = second.ens.predict(first.ens.fit_bmm(**dressing)).ens.sample(510)
axes = panels(1, 3)
for score in ("crps", "mae"):
    axes[0].plot(lengths, windows[score], marker="o", label=score.upper())
axes[0].set(xlabel="length of BMA's window (days)", ylabel="score (°C)")
axes[0].legend(frameon=False)
second.ens.plot.rank_histogram(bins=13, ax=axes[1]).set_title("raw members")
dressed.ens.plot.rank_histogram(second.observed, bins=13, ax=axes[2]).set_title("510 dressed scenarios")
save_figure(options.output / "gogonel.png")
