"""Figures of one forecast."""

from typing import Any

import numpy as np
import xarray as xr

from xens.core.errors import XensError, listing
from xens.core.roles import Labelled
from xens.distributions import summaries
from xens.distributions.forecast import Forecast, read_forecast, read_forecast_on
from xens.plot import style


def _one_case(data: Labelled, name: str | None, case: dict[str, Any], keep_leads: bool) -> tuple[Forecast, str]:
    """The forecast for one issue time and place, and words that say which."""
    frame = read_forecast(data, name).frame
    try:
        data = data.sel(case)
    except (KeyError, ValueError):
        raise XensError(f"There is no case {case}. The dimensions are {listing(frame.dims)}.") from None
    chosen = [dim for dim in frame.dims if not (keep_leads and dim == frame.dim_of("lead"))]
    data = data.isel({dim: -1 if dim == frame.dim_of("time") else 0 for dim in chosen if dim in data.dims})
    named = [key for key in dict.fromkeys((*chosen, frame.roles.time, "basin", "station")) if key in data.coords]
    return read_forecast(data, name), style.text(", ".join(style.label_text(data[key].values) for key in named))


def _companions(
    forecast: Forecast, raw: Labelled | None, observed: str | xr.DataArray | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The raw members and the observations of the same case, in the forecast's units."""
    members = None
    if raw is not None:
        ensemble = read_forecast_on(forecast.frame, raw, "the raw ensemble", forecast.name).ensemble
        if ensemble is None:
            raise XensError("`raw` must be an ensemble, not a predictive.")
        members = ensemble.in_units(forecast.units).members.values
    if isinstance(observed, str) and isinstance(raw, xr.Dataset) and observed in raw:
        observed = raw[observed]
    return members, None if observed is None else forecast.observations(observed).values.values


def _quantity(forecast: Forecast) -> str:
    return style.with_units(forecast.attrs.get("long_name", forecast.name or "value"), forecast.attrs)


def plume(
    data: Labelled, raw: Labelled | None, observed: Any, name: str | None, case: dict[str, Any], ax: Any = None
) -> Any:
    forecast, title = _one_case(data, name, case, keep_leads=True)
    lead, leads, axis_label = style.lead_axis(forecast.frame.labels)
    if lead is None or forecast.ensemble is None:
        raise XensError("A plume needs members along several leads. Plot scenarios, or use .ens.plot.distribution().")
    members, truth = _companions(forecast, raw, observed)
    ax, shown = style.new_axes(ax), {}
    layers = {
        "raw": (members, style.RAW_COLOUR),
        "calibrated" if raw is not None else "members": (forecast.ensemble.members.values, style.COLOURS[0]),
    }
    for label, (values, colour) in layers.items():
        if values is not None:
            ax.plot(leads, values, color=colour, linewidth=0.6, alpha=min(12 / values.shape[-1] + 0.2, 0.8))
            shown[label] = ax.plot([], [], color=colour)[0]
    if truth is not None:
        shown["observed"] = ax.plot(leads, truth, color="black", marker="o", markersize=4, linewidth=1.5)[0]
    style.legend(ax, shown.values(), shown)
    style.label_leads(ax, leads, axis_label)
    ax.set_ylabel(_quantity(forecast))
    ax.set_title(title, fontsize="medium")
    return ax


def _steps(ax: Any, members: np.ndarray, colour: str) -> Any:
    ordered = np.sort(members[np.isfinite(members)])
    return ax.step(
        np.append(ordered[:1], ordered),
        np.linspace(0, 1, len(ordered) + bool(len(ordered))),
        where="post",
        color=colour,
    )[0]


def distribution(
    data: Labelled, raw: Labelled | None, observed: Any, name: str | None, case: dict[str, Any], ax: Any = None
) -> Any:
    forecast, title = _one_case(data, name, case, keep_leads=False)
    members, truth = _companions(forecast, raw, observed)
    ax, shown = style.new_axes(ax), {}
    if members is not None:
        shown["raw"] = _steps(ax, members, style.RAW_COLOUR)
    if forecast.ensemble is not None:
        shown["calibrated" if raw is not None else "members"] = _steps(
            ax, forecast.ensemble.members.values, style.COLOURS[0]
        )
    else:
        levels = np.linspace(0.004, 0.996, 249)
        shown["calibrated"] = ax.plot(
            summaries.quantile_values(forecast, levels).values, levels, color=style.COLOURS[0]
        )[0]
    if truth is not None:
        shown["observed"] = ax.axvline(float(truth), color="black", linestyle="--", linewidth=1)
    style.legend(ax, shown.values(), shown)
    ax.set(xlabel=_quantity(forecast), ylabel="probability of not exceeding", ylim=(0, 1.01))
    ax.set_title(title, fontsize="medium")
    return ax
