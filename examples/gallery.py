"""The README's figure, and one of each kind of plot, on simulated data."""

import xarray as xr
from _common import arguments, panels, save_figure

import xens

options = arguments(__doc__)
data = xens.tutorial.dataset()[["tmax", "tmax_obs"]].rename(tmax_obs="observed")
data = data.isel(time=slice(None, None, 5 if options.small else 1))
train, test = data.sel(time="2013"), data.sel(time="2014")
model = train.ens.fit_egn()
predictive, scenarios = test.ens.predict(model), test.ens.ecc_q(model)
case = {"time": test.time[20], "basin": "Alder"}
comparison = data.sel(basin="Alder").ens.compare(["raw", "egn", "auto"], test=slice("2014", None))

left, right = panels(1, 2)
scenarios.ens.plot.plume(test, "observed", ax=left, **case)
comparison.ens.plot.scores(ax=right)
save_figure(options.output / "overview.png")

# Lay the basins out on a map, only to have something to draw.
placed = xr.Dataset(
    coords={"lat": ("basin", [50, 50.6, 51.5, 49.6, 51]), "lon": ("basin", [-70, -68, -69, -67.4, -67])}
)
skill = predictive.ens.verify(test.observed, reference=test.tmax).assign_coords(placed.coords)
axes = panels(3, 2)
test.ens.plot.rank_histogram(ax=axes[0])
predictive.ens.plot.rank_histogram(test.observed, ax=axes[1])
predictive.ens.plot.reliability(test.observed, [0, 20], ax=axes[2])
predictive.ens.plot.distribution(test, "observed", ax=axes[3], **case)
model.ens.plot.parameters("c", ax=axes[4])
skill.ens.plot.skill_map(ax=axes[5])
save_figure(options.output / "gallery.png")
