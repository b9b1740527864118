"""Lining observations, models and other forecasts up with a forecast's labels. Nothing is joined in silence."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xens.core import times
from xens.core.errors import XensError, listing
from xens.core.frame import Frame, check_unique, load_labels, texts
from xens.core.roles import Same, find_role

_FLOAT32_STEP = 2.0**-22


def positions(wanted: xr.Variable, have: xr.Variable, name: str, owner: str) -> np.ndarray:
    """Where each wanted label stands in `have`, or −1. Numbers may differ by float32 rounding."""
    check_unique(name, np.ravel(have.values), owner)
    calendars = times.calendar(wanted), times.calendar(have)
    if calendars[0] != calendars[1]:
        kinds = [f"dates of the {kind} calendar" if kind else "labels that are not dates" for kind in calendars]
        raise XensError(f"{name!r} holds {kinds[0]} in the forecast, but {kinds[1]} in {owner}. Convert one of them.")
    if calendars[0]:
        wanted, have = times.date_seconds(wanted), times.date_seconds(have)
    elif (ours := times.lead_seconds(wanted)) is not None and (theirs := times.lead_seconds(have)) is not None:
        wanted, have = ours, theirs
    left, right = np.ravel(wanted.values), np.ravel(have.values)
    kinds = [left.dtype.kind, right.dtype.kind]
    if "f" in kinds and set(kinds) <= set("fiu"):
        return _nearest(left.astype(float), right.astype(float))
    if set(kinds) & set("OUST") and not (left.size and isinstance(left[0], tuple)):
        left, right = texts(left), texts(right)
    return pd.Index(right).get_indexer(pd.Index(left))


def _nearest(wanted: np.ndarray, have: np.ndarray) -> np.ndarray:
    order = np.argsort(have)
    ordered = have[order]
    found = order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, wanted)]
    tolerance = _FLOAT32_STEP * np.nanmax(np.abs(have), initial=0)
    if len(have) > 1:
        tolerance = min(tolerance, np.diff(ordered).min() / 4)
    same = (np.abs(have[found] - wanted) <= tolerance) | (np.isnan(wanted) & np.isnan(have[found]))
    return np.where(same, found, -1)


def show_labels(labels: xr.Variable, chosen: Any = slice(None)) -> str:
    values = np.ravel(labels.values)[chosen]
    return listing(pd.Index(values) if values.dtype.kind in "mM" else values.tolist())


def adopt_role_names(data: Same, frame: Frame, roles: Collection[str] = ("time", "lead")) -> Same:
    """`data` with the forecast's names for these roles."""
    for role in roles:
        theirs, ours = find_role(data, role), getattr(frame.roles, role)
        if theirs and ours and theirs != ours:
            data = data.drop_vars(ours, errors="ignore").rename({theirs: ours})
    return data


def conform(data: Same, frame: Frame, owner: str, *, own: Collection[Any] = (), strict: bool = False) -> Same:
    """`data` selected and ordered as the frame's cases are. Its dimensions `own` are left alone.

    A scalar coordinate on both sides must agree if it names something. With `strict` it must agree in any case.
    """
    data = load_labels(data)
    for name in [name for name in (*data.dims, *data.coords) if name not in own]:
        if name in data.dims:
            data = _conform_dimension(data, str(name), frame, owner)
        elif name in data.coords and data.coords[name].ndim == 0:
            _check_scalar(data.coords[name].variable, str(name), frame, owner, strict)
    return data


def _conform_dimension(data: Same, dim: str, frame: Frame, owner: str) -> Same:
    wanted = frame.coordinate(dim)
    if wanted is not None and dim in data.coords and (dim in frame.sizes or wanted.ndim == 0):
        have = data.coords[dim].variable
        found = positions(wanted, have, dim, owner)
        if (found < 0).any():
            raise XensError(
                f"The forecast has {dim} {show_labels(wanted, found < 0)}, not found in {owner}, whose labels are "
                f"{show_labels(have)}. Select what the two share, or correct the labels."
            )
        if wanted.ndim == 0:
            return data.isel({dim: found[0]}, drop=True)
        return data if np.array_equal(found, np.arange(have.size)) else data.isel({dim: found})
    if dim in frame.sizes:
        if data.sizes[dim] != frame.sizes[dim]:
            raise XensError(
                f"{dim!r} has length {frame.sizes[dim]} in the forecast but {data.sizes[dim]} in {owner}. "
                "Label it on both sides, so that they can be matched."
            )
        return data
    if data.sizes[dim] > 1:
        raise XensError(
            f"There is a dimension {dim!r} in {owner}, but the forecast's cases have only {listing(frame.dims)}. "
            "Select along it, or rename it."
        )
    return data.isel({dim: 0}, drop=True)


def _check_scalar(have: xr.Variable, name: str, frame: Frame, owner: str, strict: bool) -> None:
    wanted = frame.coordinate(name)
    if wanted is None or name == "valid_time" or (wanted.ndim and name not in frame.sizes):
        return
    # A station's own latitude or height may differ from its grid point's.
    if not strict and wanted.ndim == 0 and have.dtype.kind == "f" and name != frame.roles.lead:
        return
    missing = positions(wanted, have, name, owner) < 0
    if missing.any():
        raise XensError(
            f"The forecast has {name} {show_labels(wanted, missing)}, not found in {owner}, which is for {name} "
            f"{show_labels(have)} only. If that is intended, drop the coordinate with .drop_vars({name!r})."
        )
