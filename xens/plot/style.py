"""What the figures share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xens.core import times
from xens.core.roles import Labelled, find_role

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
RAW_COLOUR = "#8c8c8c"
_UNIT_SYMBOLS = {"degC": "°C", "kg m**-2": "kg m⁻²", "kg m-2": "kg m⁻²"}


def text(label: Any) -> str:
    """A label that matplotlib will not read as a formula."""
    return str(label).replace("$", r"\$")


def unit_symbol(units: Any) -> str:
    return _UNIT_SYMBOLS.get(str(units), str(units))


def with_units(label: Any, attrs: Any) -> str:
    units = attrs.get("units")
    return text(f"{label} ({unit_symbol(units)})" if units and units != "1" else label)


def new_axes(ax: Any) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Any, handles: Iterable[Any], labels: Iterable[Any]) -> None:
    # A leading underscore would hide the entry.
    shown = [f"\u200b{text(label)}" if str(label).startswith("_") else text(label) for label in labels]
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18), "ncols": 2} if len(shown) > 5 else {}
    ax.legend(list(handles), shown, frameon=False, fontsize="small", **below)


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def lead_axis(data: Labelled) -> tuple[str | None, np.ndarray, str]:
    """The lead dimension, its values in days where they are whole days and otherwise in hours, and the axis label."""
    lead = find_role(data, "lead")
    if lead is None:
        return None, np.zeros(1), ""
    dim = lead if lead in data.dims else None
    seconds = times.lead_seconds(data[lead].variable)
    if seconds is None:
        return dim, np.atleast_1d(data[lead].values), text(lead)
    values = np.atleast_1d(seconds.values)
    in_days = not (values % times.DAY).any() or values.max() > 5 * times.DAY
    return dim, values / (times.DAY if in_days else 3600), "lead (days)" if in_days else "lead (h)"


def label_leads(ax: Any, leads: np.ndarray, label: str) -> None:
    ax.set_xlabel(label)
    if len(leads) <= 12:
        ax.set_xticks(leads if label else [])


def label_text(value: Any) -> str:
    """A coordinate's value as people write it."""
    value = np.asarray(value)[()]
    if isinstance(value, np.datetime64):
        return f"{pd.Timestamp(value):%Y-%m-%d %H:%M}"
    if isinstance(value, np.timedelta64):
        hours = value / np.timedelta64(1, "h")
        return f"{hours:g} h" if hours % 24 or not hours else f"{hours / 24:g} d"
    return f"{value:g}" if isinstance(value, np.floating) else str(value)


def averaged_note(array: xr.DataArray, dims: list[Any], verb: str = "mean") -> str:
    several = [str(dim) for dim in dims if array.sizes[dim] > 1]
    return text(f"{verb} over {', '.join(several)}") if several else ""
