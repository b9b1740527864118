"""Figures of fitted models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xens.core.errors import XensError, listing
from xens.core.model import method_of
from xens.core.roles import find_role
from xens.plot import style

_BOOKKEEPING = {"source_observed", "loglik"}


def _by_lead(model: Any, name: str, reduce: str) -> tuple[xr.DataArray, str]:
    """A variable as (lead, source), and a note of what was averaged."""
    array = model[name].compute()
    kept = [find_role(model, "lead") or "lead", find_role(model, "source") or "source"]
    others = [dim for dim in array.dims if dim not in kept]
    note = style.averaged_note(array, others, reduce)
    array = getattr(array.fillna(np.nan), reduce)(others) if array.notnull().any() else array.mean(others)
    return array.expand_dims([dim for dim in kept if dim not in array.dims]).transpose(*kept), note


def parameters(model: Any, names: str | Sequence[str] | None = None, ax: Any = None) -> Any:
    method_of(model)
    usual = {*model["status"].dims, find_role(model, "source")}
    known = [
        str(name) for name, array in model.data_vars.items() if array.dtype.kind == "f" and set(array.dims) <= usual
    ]
    chosen = (
        [name for name in known if name not in _BOOKKEEPING]
        if names is None
        else [names]
        if isinstance(names, str)
        else list(names)
    )
    if names is None and ax is not None:
        chosen = chosen[: np.size(ax)]
    if unknown := [name for name in chosen if name not in known]:
        raise XensError(f"The model has no parameter {listing(unknown)} to plot, only {listing(known, 30)}.")
    if ax is None:
        import matplotlib.pyplot as plt

        columns = min(len(chosen), 3)
        rows = -(-len(chosen) // columns)
        figure = plt.figure(figsize=(3.4 * columns + 0.6, 2.4 * rows + 0.4), layout="constrained")
        ax = np.array([figure.add_subplot(rows, columns, i + 1) for i in range(len(chosen))])
        ax = ax[0] if isinstance(names, str) else ax
    if np.size(ax) < len(chosen):
        raise XensError(f"{len(chosen)} parameters need as many axes, but `ax` holds {np.size(ax)}.")
    _, leads, axis_label = style.lead_axis(model)
    has_legend = False
    for name, panel in zip(chosen, np.ravel(ax), strict=False):
        table, note = _by_lead(model, name, "median")
        by_source = table.dims[1] in model[name].dims
        style.new_axes(panel)
        lines = [
            panel.plot(leads, column, marker="o", markersize=3, color=style.colour(i) if by_source else "black")[0]
            for i, column in enumerate(table.values.T)
        ]
        if len(lines) > 1 and not has_legend:
            style.legend(panel, lines, table[table.dims[1]].values)
            has_legend = True
        style.label_leads(panel, leads, axis_label)
        panel.set_ylabel(style.with_units(name, model[name].attrs))
    np.ravel(ax)[0].set_title(note, fontsize="medium")
    return ax


def contributions(model: Any, ax: Any = None) -> Any:
    method = method_of(model)
    source = find_role(model, "source")
    name = next((name for name in ("contribution", "weight") if name in model and source in model[name].dims), None)
    if name is None:
        raise XensError(f"A model of the method {method!r} gives no weight to its sources. Try .ens.plot.parameters().")
    table, note = _by_lead(model, name, "mean")
    _, leads, axis_label = style.lead_axis(model)
    width = 0.8 * (np.diff(np.sort(leads)).min() if len(leads) > 1 else 1) / table.shape[1]
    ax = style.new_axes(ax)
    bars = [
        ax.bar(leads + width * (i - (table.shape[1] - 1) / 2), 100 * column, width, color=style.colour(i))
        for i, column in enumerate(table.values.T)
    ]
    ax.margins(y=0.25)
    style.legend(ax, bars, table[source].values)
    style.label_leads(ax, leads, axis_label)
    ax.set_ylabel("weight of one member (%)" if name == "contribution" else "weight of the source (%)")
    ax.set_title(note, fontsize="medium")
    return ax
